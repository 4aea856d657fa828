"""Trajectories of ODEs, against exact solutions and other solvers."""

import numpy as np
import pytest
from song_scenarios import SCENARIOS

import bifkit as bk

POWER = bk.Model({"x": "a*x^k"}, {"a": 1, "k": 2})


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_time_series_of_song(name):
    scenario = SCENARIOS[name]
    result = bk.simulate(scenario.model, scenario.start, np.linspace(0, 12000, 401))
    np.testing.assert_allclose(result.states.sel(time=3000), scenario.at_3000, rtol=1e-5)
    assert result.states.dims == ("time", "state")
    assert (result.states > 0).all()


@pytest.mark.parametrize(
    ("eta", "r2", "at_100", "at_1000"),  # from DOP853 and LSODA at 1e-12
    [
        (7**0.5, 0.2, [2.37268627187, 0.308230640232], [2.98064933839, 1.27039672439]),
        (7**0.5, 1.8, [4.0418094789, 2.20569247026], [2.88994241313, 1.51193898067]),
        (2, 0.8, [1.58778868302, 0.868642919756], [1.58804836491, 0.868853289905]),
    ],
)
def test_almost_periodic_forcing(eta, r2, at_100, at_1000):
    model = bk.example("diaz-marin").with_parameters(eta=eta, r2=r2)
    result = bk.simulate(model, [0.3, 0.01], [0, 100, 1000])
    np.testing.assert_allclose(result.states[1:], [at_100, at_1000], rtol=1e-8)


def test_robertsons_stiff_reactions():
    """In the end b = 4e-6 a, so a' = -3e7 b² gives a = 1/(4.8e-4 t)."""
    model = bk.Model({"a": "1e4*b*c - 0.04*a", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"})
    end = bk.simulate(model, [1, 0, 0], [0, 1e11]).states[-1]
    np.testing.assert_allclose(end, [1 / 4.8e7, 4e-6 / 4.8e7, 1], rtol=2e-5)


def test_a_population_keeps_its_relative_accuracy_forward_and_backward():
    model, times = POWER.with_parameters(a=-1, k=1), np.linspace(0, 600, 7)
    np.testing.assert_allclose(bk.simulate(model, [1], times).states[:, 0], np.exp(-times), 1e-9)
    np.testing.assert_allclose(bk.simulate(model, [1], -times).states[:, 0], np.exp(times), 1e-9)


def test_extinction_in_finite_time():
    times = np.linspace(0, 4, 9)
    result = bk.simulate(POWER.with_parameters(a=-1, k=0.5), [1], times)
    np.testing.assert_allclose(result.states[:, 0], np.maximum(1 - times / 2, 0) ** 2, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "start", "end"),
    [
        (POWER, 1, 1),
        (bk.Model({"x": "mu + x^2"}, {"mu": 1e-4}), -1, 100 * (np.pi / 2 + np.arctan(100))),
    ],
)
def test_a_blow_up_ends_the_run_with_its_time(model, start, end):
    with pytest.warns(bk.BifkitWarning, match="blows up at t = "):
        result = bk.simulate(model, [start], [0, 0.9 * end, 2 * end])
    assert result.attrs["end_time"] == pytest.approx(end, rel=1e-8)
    assert np.isfinite(result.states[:, 0]).values.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("1e4*heav(t - 50)*heav(50.0001 - t)", 1),
        ("cos(pi*t) + 1e4*exp(-1e8*(t - 50)^2)", np.pi**0.5),
        ("1e4*exp(1e8*(cos(t - 1) - 1))", 16 * (2 * np.pi) ** 0.5),
    ],
)
def test_no_step_passes_over_a_short_pulse(rate, total):
    result = bk.simulate(bk.Model({"x": rate}), [0], [0, 100])
    assert result.states[-1].item() == pytest.approx(total, rel=1e-6)


@pytest.mark.parametrize(
    ("start", "times", "words"),
    [
        ([1], 100, "flat array"),
        ([1], [0, 2, 1], "in order"),
        ([1], [0, np.inf], "finite"),
        ([1, 2], [0, 1], "needs 1 values"),
        (None, [0, 1], "give a start"),
        (np.cos, [0, 1], "only a delay equation"),
        ([1e200], [0, 1], "gives inf at the start"),
    ],
)
def test_bad_arguments_are_named(start, times, words):
    with pytest.raises(bk.BifkitError, match=words):
        bk.simulate(POWER, start, times)
