"""Curves, points of codimension two and regimes. Values are closed forms, or from AUTO-07p."""

import numpy as np
import pytest
from classics import (
    BAUTIN,
    CIRCUIT,
    CUSP,
    LORENZ84,
    REACTION,
    assert_points,
    censuses,
    of_kind,
    places,
    values_of,
)  # fmt: skip

import bifkit as bk
from bifkit._analysis.diagram.plane.regions import Regions


def test_the_cusp_and_its_two_regimes():
    result = bk.diagram(CUSP, {"mu": (-2, 2), "lam": (-1, 2)})
    assert_points(result, 1e-10, CP=[[0, 0]])
    mu, lam = values_of(result, "mu"), values_of(result, "lam")
    np.testing.assert_allclose(27 * mu**2, 4 * lam**3, atol=1e-10)
    depth = (4 * result.lam**3 - 27 * result.mu**2).transpose("mu", "lam").values
    stable = result.stable.values[result.regime.values]
    assert (stable == 1 + (depth > 0))[np.abs(depth) > 1e-3].all()


def test_the_fold_curve_of_moore2018_over_four_decades():
    model = bk.example("moore2018")
    result = bk.diagram(model, {"theta": (0.01, 100), "beta": (0.01, 100)}, cycles=False)
    theta, beta = values_of(result, "theta"), values_of(result, "beta")
    size = result.states.values[:, 0]
    np.testing.assert_allclose(2 * theta * size ** (theta - 1), beta, 1e-8)
    near = theta < 0.999
    exact = 2 * theta[near] * (2 / (1 - theta[near])) ** (1 - 1 / theta[near])
    np.testing.assert_allclose(beta[near], exact, 1e-8)
    assert_points(result, 0)
    assert censuses(result, "stable", "saddles") == [(0, 0), (1, 0), (1, 1)]


def test_the_reaction_has_a_double_zero_a_cusp_and_a_generalized_hopf_point():
    result = bk.diagram(REACTION, {"D": (0, 0.3), "B": (0, 30)}, cycles=False)
    points = {"BT": [[0.11156508007, 13.5]], "CP": [[0.13533528324, 12]]}
    assert_points(result, 1e-9, GH=[[0.20796663102, 9.6037961003]], **points)
    # The cusp is at D = exp(-2) and B = 4 (1 + beta).
    moved = bk.sensitivity(REACTION, bk.point(result, "CP1"))
    np.testing.assert_allclose(moved.loc["beta", ["D", "B"]], [0, 4], atol=1e-6)


def test_the_fold_curve_of_lorenz84():
    branch = bk.continuation(LORENZ84, {"F": (1, 3.5)}, [1.15, -0.03, 0.21, -0.41])
    result = bk.continuation(LORENZ84, {"F": (1, 3.5), "S": (-1, 1)}, bk.point(branch, "LP1"))
    mirror = np.array([[1, -1], [1, 1]])
    double_zero, zero_hopf = [1.4467167011, 0.0209401697], [1.2834192961, 0.0001265408]
    assert_points(
        result, 1e-9, BT=mirror * double_zero, ZH=mirror * zero_hopf, CP=[[1.2782833099, 0]]
    )


def test_cycles_fold_on_a_parabola_from_the_generalized_hopf_point():
    result = bk.diagram(BAUTIN, {"mu": (-0.5, 0.4), "b": (-1, 1.2)})
    assert_points(result, 1e-9, GH=[[0, 0]])
    assert places(result, "GH", "l2")[0] == pytest.approx(-4, 1e-5)
    folds = of_kind(result, "LPC")
    np.testing.assert_allclose(values_of(folds, "mu"), -(values_of(folds, "b") ** 2) / 4, atol=1e-9)
    assert values_of(folds, "b").min() < 1e-3 and values_of(folds, "b").max() == 1.2
    names = "stable", "repellers", "stable_cycles", "unstable_cycles"
    assert censuses(result, *names) == [(0, 1, 1, 0), (1, 0, 0, 0), (1, 0, 1, 1)]


def test_a_fold_on_an_invariant_circle_is_marked():
    result = bk.diagram(BAUTIN.with_parameters(mu=1, b=0), {"omega": (0.5, 1.5), "k": (0.7, 1.2)})
    assert set(result.kind.values) == {"SNIC"}
    np.testing.assert_allclose(values_of(result, "omega"), values_of(result, "k"), 1e-10)
    assert censuses(result, "stable", "saddles", "stable_cycles") == [(0, 0, 1), (1, 1, 0)]


def test_all_curves_leave_a_double_zero_and_the_homoclinic_one_has_its_asymptotics():
    model = bk.Model(
        {"x": "y", "y": "m1 + m2*x + x^2 - x*y"},
        {"m1": 0, "m2": -0.3},
        domain=dict.fromkeys("xy", (-2, 2)),
    )
    over = {"m1": (-0.2, 0.2), "m2": (-0.5, 0.5)}
    point = bk.point(bk.continuation(model, over, [0, 0], follow="LP"), "BT1")
    result = bk.continuation(model, over, point, marks={"m2": [-0.02, -0.01]})
    assert set(result.kind.values) == {"LP", "HB", "HOM"}
    m1, m2 = places(of_kind(result, "HOM"), "UZ").T
    assert np.polyfit(m2, m1 / m2**2, 1)[1] == pytest.approx(-6 / 25, abs=1e-5)
    assert set(bk.continuation(model, over, point, follow="HB").kind.values) == {"HB"}


def test_a_homoclinic_curve_from_a_given_orbit():
    # Sandstede's model.
    model = bk.Model(
        {
            "x": "a*x + b*y - a*x^2 + (m - alpha*z)*x*(2 - 3*x)",
            "y": "b*x + a*y - 1.5*b*x^2 - 1.5*a*x*y - (m - alpha*z)*2*y",
            "z": "-2*z + mu*x",
        },
        {"a": 0, "b": 1, "alpha": 0, "m": 0, "mu": 0},
    )
    times = np.linspace(-20, 20, 801)
    x = 1 - np.tanh(times / 2) ** 2
    orbit = times, np.c_[x, -np.tanh(times / 2) * x, 0 * x]
    result = bk.continuation(model, {"a": (0, 0.25), "m": (-1, 1)}, orbit)
    assert values_of(result, "a").max() == 0.25 and np.abs(values_of(result, "m")).max() < 1e-9
    model = model.with_parameters(a=0.5, b=3, alpha=1)
    orbit = bk.simulate(model, [1e-7, 1e-7, 0], np.linspace(0, 11, 1000))
    result = bk.continuation(
        model, {"mu": (0, 0.25), "m": (-1, 1)}, orbit, marks={"mu": [0.1, 0.25]}
    )
    np.testing.assert_allclose(places(result, "UZ", "m"), [0.02696536685, 0.0673262169], atol=1e-9)


def test_curves_of_cycles_agree_with_one_parameter_runs():
    line, plane = {"nu": (-0.617, -0.4)}, {"nu": (-0.7, -0.5), "gamma": (-0.62, -0.58)}
    here = bk.diagram(CIRCUIT, line, options=bk.Options(doublings=0))
    there = bk.diagram(CIRCUIT.with_parameters(gamma=-0.59), line, options=bk.Options(doublings=0))
    for code in ("LPC", "NS", "PD"):
        curve = bk.continuation(
            CIRCUIT, plane, bk.point(here, f"{code}1"), marks={"gamma": [-0.59]}
        )
        assert set(curve.kind.values) == {code}
        assert places(curve, "UZ", "nu")[0] == pytest.approx(places(there, code)[-1], abs=1e-8)
    hopf = bk.continuation(CIRCUIT, {"nu": (-1.5, 0), "gamma": (-1, 0)}, bk.point(here, "HB1"))
    assert_points(hopf, 1e-9, GH=[[-0.5425058652, -0.5498711012]], ZH=[[-0.5, -0.5]])


@pytest.mark.parametrize("seed", range(5))
def test_lines_cut_a_square_into_as_many_regions_as_eulers_formula_says(seed):
    ends = np.random.default_rng(seed).uniform(0.02, 0.98, (5, 2))
    paths = [np.linspace([0, left], [1, right], 9) for left, right in ends]
    crossings = np.sum((ends[:, None] - ends).prod(axis=2) < 0) // 2
    assert Regions(paths, np.zeros(0)).count == 1 + len(paths) + crossings


@pytest.mark.parametrize(
    ("force", "walls", "melnikov", "count"),
    [
        ("x - x^2 + 0.3*y*(0.6 + a^2 + b^2 - x)", (-1, 2), 6 / 7, 1),
        ("x - x^3 + 0.2*y*(0.6 + a^2 + b^2 - x^2)", (-2, 2), 4 / 5, 2),
    ],
)
def test_a_closed_curve_of_homoclinic_orbits_is_followed_once(force, walls, melnikov, count):
    """Melnikov's method gives 0.6 + a² + b² at the loops."""
    domain = {"x": walls, "y": (-1.5, 1.5)}
    model = bk.Model({"x": "y", "y": force}, {"a": 0, "b": 0}, domain=domain)
    result = bk.diagram(model, {"a": (-0.58, 0.58), "b": (-0.58, 0.58)})
    curves = result.isel(point=result.kind == "HOM").groupby("branch")
    assert len(curves) == count
    for _, loops in curves:
        places = loops.parameters.values @ [1, 1j]
        np.testing.assert_allclose(abs(places) ** 2, melnikov - 0.6, atol=1e-3)
        assert np.ptp(abs(places)) < 1e-9
        assert np.ptp(np.unwrap(np.angle(places))) == pytest.approx(2 * np.pi, abs=1e-6)
