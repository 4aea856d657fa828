"""Trajectories of delay equations, and the order of the integrator."""

from fractions import Fraction
from math import factorial

import numpy as np
import pytest

import bifkit as bk
from bifkit._integrate.flow import Trajectory

LINEAR = bk.Model({"x": "-x(t - tau)"}, {"tau": 1})
TIMES = np.linspace(0, 8, 33)


def exact(t, tau):
    """The method of steps from the history 1, in rational arithmetic."""
    t, tau = Fraction(t), Fraction(tau)
    return float(sum((-max(t - (k - 1) * tau, 0)) ** k / factorial(k) for k in range(60)))


@pytest.mark.parametrize("tau", [1, 0.3, 1e-3, 1e-9, 0])
def test_delays_long_short_and_zero(tau):
    result = bk.simulate(LINEAR.with_parameters(tau=tau), [1], TIMES)
    np.testing.assert_allclose(result.states[:, 0], [exact(t, tau) for t in TIMES], atol=1e-9)


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize(("tau", "start"), [(np.pi / 2, np.sin), (0.3, None), (0.002, None)])
def test_the_error_falls_as_the_fifth_power_of_the_steps(tau, start, stiff, monkeypatch):
    """With a smooth solution, with propagated kinks, and with a delay shorter than the steps."""
    monkeypatch.setattr(Trajectory, "_choose_method", lambda *_: None)
    truth = np.sin(TIMES) if start else [exact(t, tau) for t in TIMES]
    history = (lambda t: np.array([start(t)])) if start else np.ones(1)
    steps, errors = [], []
    for tolerance in np.geomspace(1e-8, 1e-12, 9):
        settings = {"log": np.zeros(1, bool), "scale": np.ones(1), "tolerance": tolerance}
        run = Trajectory(LINEAR._field, np.array([tau]), history, **settings)
        run.stiff = stiff
        errors.append(np.abs(run.advance(8, 100_000).at(TIMES)[:, 0] - truth).max())
        steps.append(run.steps)
    assert 4.5 < -np.polyfit(np.log(steps), np.log(errors), 1)[0] < 6.5


def test_a_jump_in_the_history_is_stepped_onto():
    result = bk.simulate(LINEAR, lambda t: [float(t > -0.3)], [0, 0.7, 1.7, 2.2])
    np.testing.assert_allclose(result.states[:, 0], [1, 1, 0, -0.375], atol=1e-9)


def test_a_stiff_delay_equation():
    model = bk.Model({"x": "-1e6*(x - sin(t)) + cos(t) + x(t - 1) - sin(t - 1)"})
    result = bk.simulate(model, np.sin, TIMES)
    np.testing.assert_allclose(result.states[:, 0], np.sin(TIMES), atol=2e-7)


@pytest.mark.parametrize(
    ("delays", "period", "low", "high"),  # from DDE-BIFTOOL
    [
        ((1, 0), 2.8621094531, [0.56125143, 1.69832641], [3.11108878, 2.10012465]),
        ((0.6, 0.7), 2.0107008522, [0.64699986, 0.67130929], [3.09446387, 3.01499567]),
        ((0.8, 0.8), 2.5268052834, [0.26001765, 0.26001765], [3.35614616, 3.35614616]),
    ],
)
def test_runs_settle_on_the_cycles_of_the_two_delay_model(delays, period, low, high):
    model = bk.example("lakkies").with_parameters(tau1=delays[0], tau2=delays[1])
    times = np.append(0, 300 + np.linspace(0, period, 20001))
    turn = bk.simulate(model, [2.1, 1.9], times).states[1:]
    np.testing.assert_allclose(turn[-1], turn[0], atol=1e-7)
    np.testing.assert_allclose([turn.min("time"), turn.max("time")], [low, high], atol=1e-7)


def test_bad_histories_and_times_are_named():
    with pytest.raises(bk.BifkitError, match="cannot be run backward"):
        bk.simulate(LINEAR, [1], [1, 0])
    with pytest.raises(bk.BifkitError, match="the history fails at t = "):
        bk.simulate(LINEAR, lambda t: [1, 2], [0, 1])
