"""What a start settles on, with its statistics and exponents."""

import numpy as np
import pytest
from scipy.special import lambertw
from song_scenarios import SCENARIOS

import bifkit as bk

DIAZ = bk.example("diaz-marin")


def statistics(result):
    return [result.states_mean, result.states_min, result.states_max]


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_attractors_of_song(name):
    scenario = SCENARIOS[name]
    result = bk.attractor(scenario.model, scenario.start)
    if len(scenario.attractor) == 2:
        assert result.kind == "equilibrium"
        np.testing.assert_allclose(result.states_mean, scenario.attractor, rtol=1e-9)
    else:
        assert result.kind == "cycle"
        found = [result.period, *result.states_min, *result.states_max]
        np.testing.assert_allclose(found, scenario.attractor[:5], rtol=1e-6)
        multipliers = np.exp(result.lyapunov_exponents * result.period)
        np.testing.assert_allclose(multipliers, [1, scenario.attractor[5]], rtol=1e-4)


def test_lorenz_is_chaotic():
    result = bk.attractor(bk.example("lorenz"), [1, 1, 1])
    assert result.kind == "chaos"
    assert result.lyapunov_exponents.sum() == pytest.approx(-41 / 3, rel=1e-6)
    np.testing.assert_allclose(result.lyapunov_exponents[:2], [0.906, 0], atol=0.015)


@pytest.mark.parametrize(
    ("r2", "mean", "low", "high", "exponents"),  # over the whole torus, by pullback with DOP853
    [
        (0.2, [3.40631984, 1.46277801], [1.743935, 1.05668], [11.693184, 2.281146],
         [-0.036935159, -0.36649956]),
        (1.8, [6.63448955, 4.04326463], [1.476569, 0.753982], [703.66656, 482.57542],
         [-0.18925484, -0.92154025]),
    ],
)  # fmt: skip
def test_the_almost_periodic_solution_by_pullback(r2, mean, low, high, exponents):
    result = bk.attractor(DIAZ.with_parameters(r2=r2), [0.3, 0.01])
    assert result.kind == "almost periodic"
    np.testing.assert_allclose(statistics(result), [mean, low, high], rtol=1e-4)
    np.testing.assert_allclose(result.lyapunov_exponents, exponents, rtol=1e-4)
    assert result.pullback_spread[-1] < 1e-7 < result.pullback_spread[0]


def test_the_pullback_orbit_is_the_exact_solution():
    result = bk.attractor(bk.Model({"x": "sin(t) + sin(2^0.5*t) - x"}), [5])
    t = result.time.values
    exact = sum((np.sin(w * t) - w * np.cos(w * t)) / (1 + w**2) for w in (1, 2**0.5))
    assert t[0] == 0
    np.testing.assert_allclose(result.orbit[:, 0], exact, atol=1e-7)


def test_periodic_forcing_is_recognised_without_its_period():
    result = bk.attractor(DIAZ.with_parameters(eta=2), [0.3, 0.01])
    assert result.kind == "cycle"
    assert result.period == pytest.approx(100, rel=1e-8)
    multipliers = np.exp(100 * result.lyapunov_exponents)
    np.testing.assert_allclose(multipliers, [0.0249113215, 1.30112692e-16], rtol=1e-5)
    np.testing.assert_allclose(result.states_mean, [3.30608184078, 1.47096925608], rtol=1e-7)


def test_a_torus():
    rates = {"x": "x*(1 - x^2 - y^2) - y", "y": "y*(1 - x^2 - y^2) + x", "z": "cos(2^0.5*t) - z"}
    result = bk.attractor(bk.Model(rates, period="2^0.5*pi"), [0.5, 0, 0])
    assert result.kind == "torus"
    np.testing.assert_allclose(result.lyapunov_exponents, [0, -1, -2], atol=1e-3)
    np.testing.assert_allclose(result.states_max, [1, 1, 3**-0.5], rtol=1e-6)


def test_a_delay_cycle():
    """The period and the multipliers are DDE-BIFTOOL's."""
    result = bk.attractor(bk.example("lakkies"), [2.1, 1.9])
    assert result.period == pytest.approx(2.0107008522, abs=1e-8)
    multipliers = np.exp(result.lyapunov_exponents * result.period)
    np.testing.assert_allclose(multipliers, [1, 0.501828, 0.147867, 0.147867], atol=1e-3)


def test_an_epidemic_ends_at_its_final_size():
    model = bk.Model({"S": "-2*S*I", "I": "2*S*I - I", "R": "I"})
    result, left = bk.attractor(model, [0.999, 0.001, 0]), -lambertw(-1.998 * np.exp(-2)).real / 2
    np.testing.assert_allclose(result.states_mean, [left, 0, 1 - left], rtol=1e-8)


def test_a_ghost_is_not_an_attractor_and_growth_is_escape():
    model = bk.Model({"x": "1e-12 + (x - 1)^2*(3 - a*x)"}, {"a": 1})
    assert bk.attractor(model, [0]).states_mean.item() == pytest.approx(3)
    assert bk.attractor(model.with_parameters(a=0), [0]).kind == "escape"


def test_doubtful_outcomes_come_with_a_warning():
    model = bk.Model({"x": "x*(1 - y - k*x)", "y": "y*(x - 1)"}, {"k": 0})
    with pytest.warns(bk.BifkitWarning, match="neutral"):
        assert bk.attractor(model, [2, 1]).kind == "cycle"
    with pytest.warns(bk.BifkitWarning, match="unstable"):
        on_axis = bk.attractor(model.with_parameters(k=0.5), [1, 0])
    np.testing.assert_allclose(on_axis.states_mean, [2, 0])
    with pytest.warns(bk.BifkitWarning, match="undecided"):
        assert bk.attractor(model.with_parameters(k=1e-6), [2, 1]).kind == "undecided"
