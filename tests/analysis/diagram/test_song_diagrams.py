"""Song et al. (2025). Values are from AUTO-07p, refined at 40 digits or checked by shooting."""

import jax
import numpy as np
import pytest
from classics import assert_points, branch_count, censuses, of_kind, places, values_of
from song_census import census

import bifkit as bk

SONG = bk.example("song2025")
PLANE = {"b": (0.01, 1), "c": (0, 1)}
# For each b: c at the asymmetric fold, the symmetric fold, the two pitchforks, the Hopf point and
# the heteroclinic cycle.
SLICES = {
    0.05: (
        0.019641232364,
        0.026023700635,
        0.020211342254,
        0.025765308332,
        0.022856454418,
        0.023468982949,
    ),
    0.2: (
        0.054999736000,
        0.159909639954,
        0.080867661373,
        0.150490679756,
        0.069770972396,
        0.088613455276,
    ),
    0.5: (
        0.120089339402,
        0.440931043714,
        0.203314730264,
        0.420378584025,
        0.163002952619,
        0.220625231170,
    ),
    1.0: (
        0.224137037830,
        0.919468485008,
        0.407465656085,
        0.886366500756,
        0.318228320501,
        0.440767975470,
    ),
}


def expected_at(b):
    pair, fold, upper, lower, hopf, connection = SLICES[b]
    return {
        "LP": [pair, pair, fold],
        "BP": [upper, lower],
        "HB": [hopf] * 2,
        "HET": [connection] * 2,
    }


@pytest.fixture(scope="module")
def line():
    return bk.diagram(SONG, {"c": (0, 0.5)}, marks={"c": [0.18, 0.21, 0.22]})


@pytest.fixture(scope="module")
def plane():
    return bk.diagram(SONG, PLANE, marks={"b": list(SLICES)})


def test_the_asymmetric_model_has_detached_cycles_and_no_hopf_point():
    result = bk.diagram(bk.example("song2025-asymmetric"), {"b1": (0.5, 0.8)})
    folds, connections = [0.5063325029, 0.6713027270, 0.7359366112], [0.5318729645, 0.6590609258]
    assert_points(result, 1e-8, LP=folds, HOM=connections, LPC=[0.6614173550])
    assert branch_count(result, "cycle") == 2
    assert set(result.stop.values) == {"", "the end of the range", "a homoclinic orbit"}


@pytest.mark.parametrize(("tolerance", "error"), [(5e-6, 1e-7), (1e-10, 1e-11)])
def test_cycles_reach_their_homoclinic_orbit_at_any_mesh_tolerance(tolerance, error):
    model = bk.example("song2025-asymmetric").with_parameters(c=0.15, b1=0.54)
    over = {"b1": (0.53, 0.6)}
    hopf = bk.point(bk.continuation(model, over, (0.033355249, 1.361799608)), "HB1")
    options = bk.Options(mesh_tolerance=tolerance, max_period=1e4)
    assert_points(bk.continuation(model, over, hopf, options=options), error, HOM=[0.570718660553])


def test_every_point_over_c(line):
    assert_points(line, 1e-9, **expected_at(0.5))
    np.testing.assert_allclose(places(line, "HB", "lyapunov_coefficient"), -0.1235718960121, 1e-8)
    np.testing.assert_allclose(places(line, "HET", "saddle_ratio"), 7.26158510749, 1e-6)
    assert all("pitchfork" in each for each in line.detail.values[line["type"].values == "BP"])


def test_long_cycles_are_stable_with_the_right_multipliers(line):
    cycles = of_kind(line, "cycle")
    assert set(cycles.stability.values[cycles.stop.values != "a Hopf point"]) == {"stable cycle"}
    marked = cycles.isel(point=cycles["type"].values == "UZ")
    np.testing.assert_allclose(marked.period, [274.19957025, 586.72269846, 1171.6553504] * 2, 1e-7)
    logs = [-0.31298719697, -3.41673241543, -17.3154400557]
    np.testing.assert_allclose(marked.log_multipliers[:, 1], logs * 2, 1e-6)
    np.testing.assert_allclose(cycles.states_min.min(), 6.244543e-10, 1e-4)


def test_other_values_compile_nothing(line):
    compilations = []

    def listen(event, duration, **details):
        compilations.extend([event] if "compile" in event else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        result = bk.diagram(SONG.with_parameters(b=0.05), {"c": (0, 0.1)})
        before = len(compilations)
        jax.jit(lambda x: x + 1)(1.0)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert before == 0 < len(compilations)
    assert_points(result, 1e-9, **expected_at(0.05))


def test_a_batch_has_the_points_of_each_member():
    b = np.linspace(0.2, 1, 41)
    result = bk.continuation(SONG.with_parameters(c=0.05), {"c": (0, 1)}, [2, 2], across={"b": b})
    a, h, r, d = 0.45, 0.5, 0.004, 0.01
    fold = b + r - d - a * h * r - 2 * np.sqrt(a * (b + r) * h * (d - r))
    np.testing.assert_allclose(places(result, "LP", "b", "c"), np.c_[b, fold], rtol=0, atol=1e-11)
    pitchforks = places(result, "BP", "b", "c")[:, 1].reshape(41, 2)
    np.testing.assert_allclose(
        pitchforks[[0, 15, 40]], [SLICES[k][2:4] for k in (0.2, 0.5, 1)], 1e-8
    )
    assert result.branch.max() == 40


def test_the_plane_has_the_seven_domains_and_the_empty_one(plane):
    domains = [(1, 1, 0, 0), (3, 3, 0, 0), (1, 3, 2, 2), (2, 2, 0, 0), (0, 2, 2, 2), (0, 2, 2, 0)]
    domains += [(0, 1, 1, 0), (0, 0, 0, 0)]
    with_origin = sorted((stable + 1, *rest, 0) for stable, *rest in domains)
    names = "stable", "saddles", "repellers", "stable_cycles", "unstable_cycles"
    assert censuses(plane, *names) == with_origin
    assert set(np.unique(plane.regime)) == set(range(8))


def test_the_curves_pass_through_the_slices(plane):
    degenerate, double_zero = [0.042932685914, 0.017816249001], [0.043915831121, 0.020930263427]
    assert_points(plane, 1e-9, CP=[degenerate], BT=[double_zero])
    for b in SLICES:
        marked = plane.isel(point=(plane["type"].values == "UZ") & (values_of(plane, "b") == b))
        for kind, values in expected_at(b).items():
            found = np.sort(values_of(of_kind(marked, kind), "c"))
            np.testing.assert_allclose(found, values, rtol=0, atol=1e-9, err_msg=f"{kind} at {b}")


def test_the_raster_agrees_with_closed_forms(plane):
    random = np.random.default_rng(0)
    for i, j in random.integers(1, 500, (300, 2)):
        cell = plane.regime.isel(b=i, c=j)
        legend = plane.sel(regime_id=int(cell))
        found = [int(legend[name]) for name in ("stable", "saddles", "repellers")]
        assert found == list(census(float(cell.b), float(cell.c), cycles=False)[:3])


@pytest.mark.parametrize("label", ["LP1", "BP1", "HB1", "HET1"])
def test_sensitivities_agree_with_finite_differences(line, label):
    point, step = bk.point(line, label), 2e-4
    code, place = point["type"].item(), float(point.parameters.sel(parameter="c"))
    moved = []
    for sign in (-1, 1):
        model = SONG.with_parameters(b=0.5 + sign * step)
        found = places(bk.diagram(model, {"c": (0, 0.5)}, cycles=code == "HET"), code)
        moved.append(found[np.abs(found - place).argmin()])
    table = bk.sensitivity(SONG, point)
    assert list(table.columns) == ["c"] and set(table.index) == set(SONG.parameters) - {"c"}
    assert table.loc["b", "c"] == pytest.approx(np.diff(moved)[0] / (2 * step), abs=1e-6)
