"""Relaxation cycles, canards and their multipliers. Hopf points are from closed forms."""

import tracemalloc

import numpy as np
import pytest
from cells import OREGONATOR, period_by_scipy, stable_at
from classics import assert_points, branch_count, of_kind, places, values_of

import bifkit as bk

HODGKIN_HUXLEY = bk.Model(
    {
        "V": "I - 120*m^3*h*(V - 50) - 36*n^4*(V + 77) - 0.3*(V + 54.387)",
        "m": "0.1*(V + 40)/(1 - exp(-(V + 40)/10))*(1 - m) - 4*exp(-(V + 65)/18)*m",
        "h": "0.07*exp(-(V + 65)/20)*(1 - h) - h/(1 + exp(-(V + 35)/10))",
        "n": "0.01*(V + 55)/(1 - exp(-(V + 55)/10))*(1 - n) - 0.125*exp(-(V + 65)/80)*n",
    },
    {"I": 0},
    start=[-65, 0.05, 0.6, 0.32],
)


def test_the_planar_oregonator_passes_both_explosions_once_in_few_steps():
    model = bk.Model(
        {"x": "(x*(1 - x) - f*z*(x - q)/(x + q))/0.04", "z": "x - z"},
        {"f": 1, "q": 8e-4},
        domain=dict.fromkeys("xz", (0, 1)),
    )
    result = bk.diagram(model, {"f": (0.3, 3)}, marks={"f": [1]})
    np.testing.assert_allclose(places(result, "HB"), [0.5226119873, 2.33804018], 1e-8)
    assert branch_count(result, "cycle") == 1 and of_kind(result, "cycle").sizes["point"] < 300
    assert stable_at(result, "cycle", "f", 1).period.item() == pytest.approx(5.759267, 1e-6)


def test_a_canard_is_no_homoclinic_orbit_and_takes_little_memory():
    over = {"f": (0.3, 3)}
    bk.diagram(OREGONATOR, {"f": (0.9, 1)})  # so that compiling is not counted
    tracemalloc.start()
    result = bk.diagram(OREGONATOR, over, marks={"f": [1]})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert set(result["type"].values).isdisjoint({"HOM", "HET", "SNIC", "BPC"})
    assert stable_at(result, "cycle", "f", 1).period.item() == pytest.approx(6.983466, 1e-6)
    assert peak < 30 * result.nbytes


@pytest.mark.parametrize("top", [2.6, 3.8])
def test_a_ripple_along_a_canard_is_no_second_fold(top):
    result = bk.diagram(OREGONATOR, {"f": (0.3, top)})
    assert_points(result, 1e-5, HB=[0.505613, 2.266862], LPC=[0.503134, 2.402177])


def test_a_stiff_brusselator_has_the_period_of_a_stiff_solver():
    model = bk.Model({"x": "1 - (b + 1)*x + x^2*y", "y": "b*x - x^2*y"}, {"b": 30}, start=[1, 1])
    result = bk.diagram(model, {"b": (1, 40)}, marks={"b": [30]})
    assert_points(result, 1e-9, HB=[2])
    exact = period_by_scipy(model, [1, 1], 1000, lambda u: u[0] - 5)
    assert stable_at(result, "cycle", "b", 30).period.item() == pytest.approx(exact, 1e-6)


def test_a_mode_that_grows_very_fast_is_not_damped():
    # Across the unit circle, z grows at the rate k(1.5 + x), too fast for any step to resolve.
    model = bk.Model(
        {"x": "x*(1 - x^2 - y^2) - y", "y": "y*(1 - x^2 - y^2) + x", "z": "k*z*(1.5 + x)"},
        {"k": 1e5},
        domain=dict.fromkeys("xyz", (-2, 2)),
    )
    times = np.linspace(0, 2 * np.pi, 200)
    circle = times, np.c_[np.cos(times), np.sin(times), 0 * times]
    result = bk.continuation(model, {"k": (1e5, 1.1e5)}, circle, options=bk.Options(max_step=0.2))
    assert set(result.unstable.values) == {1}
    exact = 3 * np.pi * values_of(result, "k")
    np.testing.assert_allclose(result.log_multipliers[:, 0], exact, 1e-2)


def test_hodgkin_and_huxleys_axon_is_quiet_and_physical_without_a_domain():
    result = bk.diagram(HODGKIN_HUXLEY, {"I": (0, 200)})
    # From AUTO-07p.
    np.testing.assert_allclose(places(result, "HB"), [9.775437995, 154.5224337], 1e-8)
    assert places(result, "LPC")[0] == pytest.approx(6.260321275, 1e-7)
    gates = result.sel(state=["m", "h", "n"])
    assert gates.states_min.min() >= 0 and gates.states_max.max() <= 1


def test_extrapolated_multipliers_are_marked():
    result = of_kind(bk.diagram(bk.example("lorenz"), {"rho": (10, 30)}), "cycle")
    marked = result.extrapolated.values
    assert marked.any() and result.period[marked].min() > 2 > result.period[~marked].min()
    assert np.abs(values_of(result, "rho")[marked] - 13.926557408).max() < 20 * 1e-4
