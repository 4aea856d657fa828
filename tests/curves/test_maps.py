"""Maps, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk
from bifkit._analysis.diagram.plane.starts import local_start
from bifkit._dynamics.state_space import make_space
from bifkit._remarks import End

LOGISTIC = bk.example("logistic")
HENON = bk.Model(
    {"x": "y", "y": "alpha - beta*x - y^2 + R*x*y"},
    {"alpha": 0.2, "beta": 0.3, "R": -0.5},
    domain={"x": (-3, 3), "y": (-3, 3)},
    discrete=True,
)
# Two rotations that lose stability at m = 0 and k = 0, and a state that folds at a = 0 and flips
# at a = 1.
BLOCKS = bk.Model(
    {
        "x": "g*(x*cos(theta) - y*sin(theta))",
        "y": "g*(x*sin(theta) + y*cos(theta))",
        "u": "h*(u*cos(0.7) - v*sin(0.7))",
        "v": "h*(u*sin(0.7) + v*cos(0.7))",
        "z": "z + a - z^2 + c*(x^2 + y^2)",
    },
    {"m": -0.1, "k": -0.2, "a": 0.25, "theta": 1.1, "d": -1, "c": 0, "e": 0},
    definitions={"g": "1 + m + d*(x^2 + y^2) + e*(z - 0.5)", "h": "1 + k - u^2 - v^2"},
    domain=dict.fromkeys("xyuvz", (-2, 2)),
    start=[0, 0, 0, 0, 0.5],
    discrete=True,
)


@pytest.fixture(scope="module")
def logistic():
    return bk.diagram(LOGISTIC, {"r": (2.5, 4)}, marks={"r": [3.2, 3.835]})


def test_the_logistic_map_has_its_cascade_and_its_window(logistic):
    table = bk.special_points(logistic)
    doublings = table.query("type == 'PD'").sort_values("r")
    expected = [3, 1 + 6**0.5, 3.5440903596, 3.5644072661, 3.8414990075]
    assert doublings.r.values[:5] == pytest.approx(expected, abs=1e-9)
    assert doublings.period.values[1:5].tolist() == [2, 4, 8, 3]
    assert set(doublings.detail) == {"supercritical"}
    assert table.query("type == 'LPC'").r.values == pytest.approx([1 + 8**0.5], abs=1e-11)
    assert logistic.attrs["warnings"] == "[]"


def test_each_orbit_counts_once_with_its_multiplier(logistic):
    marks = bk.table(logistic).query("type == 'UZ' and unstable == 0")
    assert sorted(zip(marks.r, marks.period, strict=True)) == [(3.2, 2), (3.835, 3)]
    two = bk.point(logistic, marks.query("period == 2").label.item())
    assert two.multipliers_real[0] == pytest.approx(4 + 2 * 3.2 - 3.2**2)
    assert two.orbit[:2].sum() == pytest.approx(4.2 / 3.2)


def test_chaos_is_drawn_by_its_iterates(logistic):
    chaotic = logistic.isel(witness=logistic.witness_kind == "chaos")
    r = chaotic.witness_parameters.sel(parameter="r")
    assert 3.5699 < r.min() < 3.58
    assert (chaotic.witness_peaks.max("witness_peak") <= r / 4).all()


def test_a_saved_point_of_a_map_starts_a_branch(logistic, tmp_path):
    bk.save(logistic, tmp_path / "r.nc")
    model, result = bk.load_model(tmp_path / "r.nc"), bk.load(tmp_path / "r.nc")
    doubled = bk.continuation(model, {"r": (2.5, 4)}, bk.point(result, "PD1"))
    assert bk.special_points(doubled).r.values == pytest.approx([1 + 6**0.5])


def test_runs_of_the_logistic_map():
    chaos = bk.attractor(LOGISTIC.with_parameters(r=4))
    assert chaos.kind == "chaos"
    assert chaos.lyapunov_exponents[0] == pytest.approx(np.log(2), abs=2e-3)
    swept = bk.sweep(LOGISTIC, {"r": [2.8, 3.2, 3.5, 3.56, 3.835, 3.9]}, cycles=True)
    assert swept.cycle_period.values.tolist() == [0, 2, 4, 8, 3, 0]
    assert swept.irregular.values.tolist() == [0, 0, 0, 0, 0, 1]
    assert swept.stable.values.tolist() == [1, 0, 0, 0, 0, 0]


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(r=st.floats(3.02, 3.43), x=st.floats(0.01, 0.6))
def test_the_two_cycle_attracts_almost_every_start(r, x):
    found = bk.attractor(LOGISTIC.with_parameters(r=r), [x])
    assert found.period == 2
    assert found.states_mean[0] == pytest.approx((r + 1) / (2 * r), rel=1e-9)


def test_basins_of_a_map_resume(tmp_path):
    model = bk.Model({"x": "a*x - x^3"}, {"a": 2.2}, discrete=True)
    grid = {"x": np.array([-2.0, -1.0, -0.3, 0.3, 1.0, 2.0])}
    for _ in range(2):
        found = bk.basins(model, grid, checkpoint=tmp_path / "tiles")
        assert found.basin.values.tolist() == [-2, 0, 0, 1, 1, -2]
        assert found.period.values.tolist() == [2, 2]


def test_what_does_not_apply_to_a_map_says_so():
    with pytest.warns(bk.BifkitWarning, match="overflow.* at step 12"):
        run = bk.simulate(LOGISTIC.with_parameters(r=5), None, np.arange(30))
    assert run.states[1:3, 0].values == pytest.approx([1.05, -0.2625])
    for call, words in [
        (lambda: bk.simulate(LOGISTIC, None, [0, 0.5]), "whole numbers"),
        (lambda: bk.transients(LOGISTIC, run), "does not apply to maps"),
        (lambda: bk.dulac(HENON), "does not hold for maps"),
    ]:
        with pytest.raises(bk.BifkitError, match=words):
            call()


def test_an_orbit_on_a_kink_is_marked():
    tent = bk.Model({"x": "m*min(x, 1 - x)"}, {"m": 1}, domain={"x": (0, 1)}, discrete=True)
    with pytest.warns(bk.BifkitWarning, match="kink"):
        bk.diagram(tent, {"m": (0.5, 1.9)}, cycles=False)


def curve(model, start, code, over):
    name, ends = next(iter(over.items()))
    branch = bk.continuation(model, {name: ends}, start)
    return bk.special_points(bk.continuation(model, over, bk.point(branch, code)))


def test_the_strong_resonances_of_the_generalised_henon_map():
    model, over = HENON.with_parameters(beta=0.9), {"alpha": (-1.2, 2.5), "beta": (-1.2, 1.6)}
    table = curve(model, [0.1, 0.1], "NS1", over).sort_values("type")
    assert table.type.tolist() == ["R1", "R2", "R3", "R4"]
    expected = [[-0.96, 1.4], [2.24, 0.6], [0.96, 0.8], [0, 1]]
    assert table[["alpha", "beta"]].values == pytest.approx(np.array(expected), abs=1e-7)
    table = curve(HENON, [0.1, 0.1], "PD1", over).set_index("type")
    assert table.loc[["LPPD", "R2"], "beta"].values == pytest.approx([-1, 0.6], abs=1e-8)


@pytest.mark.parametrize(
    ("code", "name", "ends", "value", "others"),
    [
        ("NSNS", "k", (-0.5, 0.5), 0, {}),
        ("PDNS", "a", (0.1, 1.5), 1, {}),
        ("LPNS", "a", (-0.5, 0.5), 0, {}),
        ("R4", "theta", (1, 2), np.pi / 2, {}),
        # The mean shift of z adds c e to the cubic coefficient.
        ("CH", "d", (-1.5, 1), -0.15, {"c": 0.3, "e": 0.5}),
    ],
)
def test_points_on_a_neimark_sacker_curve(code, name, ends, value, others):
    model = BLOCKS.with_parameters(**others)
    table = curve(model, None, "NS1", {"m": (-0.3, 0.3), name: ends})
    assert table.query("type == @code")[name].values == pytest.approx([value], abs=1e-7)
    own = model.parameters[name]
    beside = sorted([2 * own - value, value + 1e-3 * np.sign(own - value)])
    assert code not in curve(model, None, "NS1", {"m": (-0.3, 0.3), name: beside}).type.values


def test_the_plane_of_a_cubic_map():
    model = bk.Model({"x": "a + b*x - x^3"}, {"a": 0, "b": 0}, domain={"x": (-3, 3)}, discrete=True)
    result = bk.diagram(model, {"a": (0.3, 0.7), "b": (-0.9, -0.5)}, marks={"b": [-0.55]})
    table = bk.special_points(result)
    assert table.query("type == 'GPD'")[["a", "b"]].values[0] == pytest.approx([16 / 27, -2 / 3])
    assert table.query("kind == 'LPC'").a.values == pytest.approx([0.67204772758])
    assert "1 repeller, 1 stable cycle of period 2" in result.description
    assert result.attrs["warnings"] == "[]"


def test_a_curve_ends_where_rounding_hides_its_multipliers():
    """This flip of period 16 runs on to orbits that stretch by 1e9, with multipliers near 1."""
    model = HENON.with_parameters(alpha=0.9002430268638807, beta=0.7512502277442653)
    over = {"alpha": (-1.2, 2.5), "beta": (-1.2, 1.6)}
    space = make_space(model, bk.Options(), np.array([[-3.0, -3], [3, 3]]), over)
    state = np.array([0.7001062569274875, -0.7079778883346023])
    curve, start = local_start(space, "PD", state, space.with_steps(space.values, 16), 0)
    branch = curve.follow(start)
    points, beta = curve.points(branch.rows.x)[:, :-1], branch.rows.x[:, 1:2]
    determinant = (beta + 0.5 * points[..., 1]).prod(axis=1)
    assert End.CUT in branch.ends and len(branch.rows) > 100
    other = np.exp(branch.rows.spectrum[:, 0]).real
    np.testing.assert_allclose(-other, determinant, rtol=1e-3, atol=1e-3)
