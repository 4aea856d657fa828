"""Delay equations. Values are from the characteristic equations by mpmath, and from DDE-BIFTOOL."""

import json

import numpy as np
import pytest
from classics import assert_points, branch_count, of_kind, places, values_of
from scipy.special import lambertw

import bifkit as bk

LAKKIES = bk.example("lakkies")
NEURONS = bk.Model(
    {
        "x1": "-0.5*x1 - tanh(x1(t - taus)) + tanh(x2(t - 0.2))",
        "x2": "-0.5*x2 - tanh(x2(t - taus)) + a21*tanh(x1(t - 0.2))",
    },
    {"a21": 0.5, "taus": 1.5},
    domain=dict.fromkeys(("x1", "x2"), (-3, 3)),
)
HUTCHINSON = bk.Model({"x": "r*x*(1 - x(t - tau))"}, {"r": 1, "tau": 1}, domain={"x": (0.5, 5)})


def multipliers(point):
    return point.multipliers_real.values + 1j * point.multipliers_imag.values


@pytest.mark.parametrize("tau", [1, 7.5, 200])
def test_roots_are_those_of_lamberts_function(tau):
    result = bk.equilibria(HUTCHINSON.with_parameters(r=2, tau=tau)).isel(point=0)
    exact = lambertw(-2 * tau, np.arange(100)) / tau
    found = result.eigenvalues_real.values + 1j * result.eigenvalues_imag.values
    assert result.unstable == 2 * (exact.real > 0).sum()
    count = int(result.unstable) // 2 + 1
    np.testing.assert_allclose(found[found.imag > 0][:count], exact[:count], 1e-10)


def test_hutchinsons_hopf_points_and_cycles():
    result = bk.continuation(HUTCHINSON, {"r": (0.5, 9)}, [1])
    assert_points(result, 1e-10, HB=[np.pi / 2, 5 * np.pi / 2])
    first = (2 - 3 * np.pi) / (10 * (1 + np.pi**2 / 4))
    np.testing.assert_allclose(
        result.lyapunov_coefficient.dropna("point"), [first, -0.071985116061], 1e-9
    )
    cycles = bk.continuation(HUTCHINSON, {"r": (1, 2)}, bk.point(result, "HB1"), marks={"r": [1.8]})
    point = bk.point(cycles, "UZ1")
    found = [point.period, point.states_min[0], point.states_max[0]]
    np.testing.assert_allclose(found, [4.1835338564, 0.19725356, 2.29853382], rtol=0, atol=1e-7)


def test_both_doublings_of_mackey_glass():
    model = bk.Model(
        {"x": "2*x(t - tau)/(1 + x(t - tau)^10) - x"}, {"tau": 0.1}, domain={"x": (0, 3)}
    )
    result = bk.diagram(model, {"tau": (0.1, 1.6)}, options=bk.Options(doublings=1))
    hopf = np.arccos(-1 / 4) / 15**0.5
    assert_points(result, 1e-8, HB=[hopf], PD=[1.3249215258, 1.5792961941])
    np.testing.assert_allclose(places(result, "PD", "period"), [3.9196496081, 9.4863455749], 1e-8)


def test_the_neurons_have_a_fold_of_cycles_and_a_hopf_curve_with_a_double_zero():
    branch = bk.continuation(NEURONS, {"a21": (0, 3)}, [0, 0])
    assert_points(branch, 1e-10, HB=[0.80712322496798], BP=[2.25])
    hopf, options = bk.point(branch, "HB1"), bk.Options(max_period=70)
    assert float(hopf.lyapunov_coefficient) == pytest.approx(-0.3961571214518, 1e-9)
    cycles = bk.continuation(NEURONS, {"a21": (0.8, 2.4)}, hopf, options=options)
    assert_points(cycles, 1e-8, LPC=[2.3506027041])
    curve = bk.continuation(NEURONS, {"a21": (0, 3), "taus": (0, 10)}, hopf)
    np.testing.assert_allclose(places(curve, "BT"), [[2.25, 1.3]], rtol=0, atol=1e-9)
    assert np.abs(places(curve, "HH") - [0.2072962660744, 8.6340742188674]).max(axis=1).min() < 1e-9


def test_all_six_crossings_beside_the_papers_first_critical_delay():
    first = bk.diagram(LAKKIES.with_parameters(tau2=0), {"tau1": (0, 1)}, cycles=False)
    assert_points(first, 1e-10, HB=[0.6867561485435])
    result = bk.diagram(LAKKIES.with_parameters(tau1=0.686756), {"tau2": (0, 4)}, cycles=False)
    crossings = [0.5555873345, 0.8408574174, 1.9918169877, 2.3991791108, 3.0268758838, 3.9836425886]
    assert_points(result, 1e-9, HB=crossings)
    assert bk.special_points(result).loc["HB1", "detail"] == "subcritical"


@pytest.mark.parametrize(
    ("delays", "period", "lowest", "multiplier"),
    [
        ((1, 0), 2.8621094531, [0.56125143, 1.69832641], 0.28621138),
        ((0.6, 0.7), 2.0107008522, [0.64699986, 0.67130929], 0.50182802),
        ((0.8, 0.8), 2.5268052834, [0.26001765, 0.26001765], -0.24023491 + 0.08363472j),
    ],
)
def test_cycles_of_lakkies_from_trajectories(delays, period, lowest, multiplier):
    model = LAKKIES.with_parameters(tau1=delays[0], tau2=delays[1])
    run = bk.simulate(model, [1, 3], np.linspace(0, 100, 5001))
    result = bk.continuation(
        model, {"tau1": (delays[0], delays[0] + 0.01)}, run, options=bk.Options(max_step=0.2)
    )
    point = bk.point(result, int(values_of(result, "tau1").argmin()))
    assert float(point.period) == pytest.approx(period, 1e-8)
    np.testing.assert_allclose(point.states_min, lowest, rtol=0, atol=1e-7)
    np.testing.assert_allclose(multipliers(point)[:2], [1, multiplier], rtol=0, atol=1e-6)


def test_the_chart_of_lakkies():
    result = bk.diagram(
        LAKKIES, {"tau1": (0, 4), "tau2": (0, 4)}, marks={"tau1": [0.6]}, cycles=False
    )
    assert branch_count(result, "HB") == 13
    half = [
        (0.620508265866, 0.768433888028),
        (0.663761754532, 2.94711940652),
        (0.705495036714, 2.45313910661),
        (2.60478207474, 2.75088623082),
        (3.75133463725, 3.84353626705),
    ]
    double = sorted(half + [pair[::-1] for pair in half])
    np.testing.assert_allclose(places(result, "HH"), double, rtol=0, atol=1e-9)
    window = places(of_kind(result, "HB"), "UZ", "tau2")[1:3]
    np.testing.assert_allclose(window, [0.74400883120803, 0.74692832013523], rtol=0, atol=1e-9)
    inside = result.regime.sel(tau1=0.6, tau2=0.7455, method="nearest")
    assert result.stable[inside] == 1
    assert sorted(result.unstable_roots.values) == [0, 2, 4, 6, 8, 10]
    assert "cycles are left out" in json.loads(result.attrs["notes"])[0]
