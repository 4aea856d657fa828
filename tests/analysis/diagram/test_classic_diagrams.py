"""Textbook models in one parameter. Values are from AUTO-07p, most refined at 40 digits."""

import numpy as np
import pytest
from classics import CIRCUIT, CUSP, LORENZ84, REACTION, assert_points, of_kind, places, values_of

import bifkit as bk


def test_the_reaction_has_two_folds_and_cycles_up_to_a_homoclinic_orbit():
    result = bk.diagram(REACTION, {"D": (0, 0.25)}, marks={"period": [10, 40], "D": [0.12]})
    folds = [0.088931846186, 0.10573897827]
    assert_points(result, 1e-9, LP=folds, HB=[0.13090004482], HOM=[0.10550707])
    marked = places(of_kind(result, "cycle"), "UZ", "D", "period")
    np.testing.assert_allclose(
        marked, [[0.1055070702, 40], [0.1066152886, 10], [0.12, 2.672766141]], 1e-8
    )
    hopf = bk.special_points(result).loc["HB1"]
    assert hopf.lyapunov_coefficient == pytest.approx(-0.3889545355, 1e-8)
    assert hopf.detail == "supercritical" and hopf.error < 1e-10


def test_a_harvested_prey_has_a_heteroclinic_cycle_along_its_axis():
    model = bk.Model(
        {"u": "3*u*(1-u) - u*v - q*(1 - exp(-5*u))", "v": "-v + 3*u*v"},
        {"q": 0},
        domain={"u": (0, 1.2), "v": (0, 4)},
    )
    result = bk.diagram(model, {"q": (0, 1)})
    points = {"LP": [0.8329293222], "HB": [0.6715938475], "BP": [0.6, 0.8219043452]}
    assert_points(result, 2e-8, **points, HET=[0.70807280])
    assert bk.point(result, "HET1").saddle_states.shape == (2, 2)


def test_lorenz_cycles_are_saddles_that_end_in_a_homoclinic_orbit():
    result = bk.diagram(bk.example("lorenz"), {"rho": (0, 30)})
    assert_points(result, 1e-7, BP=[1], HB=[470 / 19] * 2, HOM=[13.926557408] * 2)
    cycles = of_kind(result, "cycle")
    assert set(cycles.unstable.values[cycles.stop.values != "a Hopf point"]) == {1}
    # Liouville's formula: the multipliers' product is exp(T trace).
    short = cycles.isel(point=cycles.period.values < 2)
    np.testing.assert_allclose(short.log_multipliers.sum("mode"), -41 / 3 * short.period, 1e-5)


def test_the_lorenz_cascade_from_a_trajectory():
    model, over = bk.example("lorenz").with_parameters(rho=270), {"rho": (200, 270)}
    start = bk.simulate(model, [1, 1, 200], np.linspace(0, 100, 20001))
    for value in (229.40670856, 218.21012778, 215.96593063):
        result = bk.continuation(model, over, start)
        assert_points(result, 1e-6, PD=[value])
        start = bk.point(result, "PD1")


def test_the_circuit_breaks_symmetry_and_has_a_torus_and_doublings():
    result = bk.diagram(CIRCUIT, {"nu": (-0.6175, -0.4)})
    doublings = [-0.61735431861] * 2 + [-0.61495522318] * 2
    points = {"LPC": [-0.58433477187], "BPC": [-0.58702900347], "NS": [-0.59165019503] * 2}
    assert_points(result, 1e-7, HB=[-0.58933647799], BP=[-0.5], PD=doublings, **points)


def test_the_canard_explosion_has_no_false_fold():
    model = bk.Model(
        {"x": "(y - x^3/3 + x)/0.01", "y": "a - x"}, {"a": 1}, domain=dict.fromkeys("xy", (-3, 3))
    )
    result = bk.diagram(model, {"a": (0.5, 1.1)}, marks={"period": [2], "a": [0.99]})
    assert_points(result, 1e-10, HB=[1])
    marked = places(of_kind(result, "cycle"), "UZ", "a", "period")
    np.testing.assert_allclose(marked, [[0.99, 3.408661722], [0.99874045125, 2]], 1e-8)


def test_lorenz84_has_its_fold_and_a_subcritical_hopf_point():
    result = bk.diagram(LORENZ84, {"F": (1, 2)}, cycles=False)
    assert_points(result, 1e-9, LP=[1.546648373], HB=[1.619657821])
    assert places(result, "HB", "lyapunov_coefficient")[0] == pytest.approx(2.928456617, 1e-8)


def test_a_branch_without_a_domain_reaches_both_ends_of_the_range():
    model = bk.Model(dict(CUSP.equations), {"mu": 0.01, "lam": 1})
    result = bk.continuation(model, {"mu": (-6, 2)}, [0.001])
    assert_points(result, 1e-12, LP=np.array([-2, 2]) / 27**0.5)
    assert sorted(values_of(result, "mu")[[0, -1]]) == [-6, 2]


def test_the_forced_oscillator_has_two_folds_of_responses():
    model = bk.Model(
        {"q": "v", "v": "-0.1*v - q + q^3 + 0.05*cos(eta*t)"},
        {"eta": 1},
        period="2*pi/eta",
        domain={"q": (-0.9, 0.9), "v": (-1, 1)},
    )
    result = bk.diagram(model, {"eta": (0.7, 1.2)})
    assert_points(result, 1e-7, LPC=[0.8627056, 0.8927792])
    np.testing.assert_allclose(result.period, 2 * np.pi / values_of(result, "eta"), 1e-9)
    np.testing.assert_allclose(result.log_multipliers.sum("mode"), -0.1 * result.period, 1e-6)
