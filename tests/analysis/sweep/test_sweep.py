"""Sweeps of equilibria, against closed forms, eigenvalues and published tables."""

import json

import numpy as np
import pytest
import song_census
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

import bifkit as bk
from bifkit._analysis.sweep.counts import count_unstable
from bifkit._analysis.sweep.survey import Surveyor
from bifkit._engine.lanes import run_lanes

SONG = bk.example("song2025")
CUSP = bk.Model({"x": "a + b*x - k*x^3"}, {"a": 0, "b": 1, "k": 1}, domain={"x": (-3, 3)})
# From Chebyshev eigenvalues and the argument principle, at 30 digits. A row is one tau1.
LAKKIES_ROOTS = [
    [0, 0, 2, 2, 2, 2, 4, 4, 4],
    [0, 2, 2, 2, 4, 2, 4, 6, 4],
    [2, 2, 2, 4, 4, 4, 6, 4, 6],
    [2, 2, 4, 4, 4, 4, 6, 6, 6],
    [2, 4, 4, 4, 6, 4, 6, 8, 6],
    [2, 2, 4, 4, 4, 6, 6, 6, 6],
    [4, 4, 6, 6, 6, 6, 6, 8, 8],
    [4, 6, 4, 6, 8, 6, 8, 8, 8],
    [4, 4, 6, 6, 6, 6, 8, 8, 10],
]


def total(result):
    return (result.stable + result.saddles + result.repellers).values


def test_song_has_the_equilibria_of_its_closed_forms():
    grid = {"b": np.linspace(0.01, 1, 18), "c": np.linspace(0, 0.5, 19)}
    result = bk.sweep(SONG, grid)
    assert result.states.dims == ("b", "c", "equilibrium", "state")
    for i, j in np.ndindex(result.status.shape):
        b, c = grid["b"][i], grid["c"][j]
        states = [(0, 0), *sorted(song_census.interior_equilibria(b, c))]
        spare = result.sizes["equilibrium"] - len(states)
        padded = [*states, *[(np.nan, np.nan)] * spare]
        np.testing.assert_allclose(result.states.values[i, j], padded, rtol=1e-8)
        counts = [song_census.unstable_count(state, b, c) for state in states]
        assert result.unstable.values[i, j].tolist() == counts + [-1] * spare


def test_moore_on_the_papers_grid():
    axis = np.logspace(-2, 2, 55)
    result = bk.sweep(bk.example("moore2018"), {"theta": axis, "beta": axis})
    assert np.bincount(total(result).ravel()).tolist() == [1362, 1517, 146]
    assert float(result.states.max()) == pytest.approx(4.72157960787e14, rel=1e-10)


def test_lakkies_has_the_reference_counts_of_unstable_roots():
    axis = np.linspace(0, 4, 9)
    result = bk.sweep(bk.example("lakkies"), {"tau1": axis, "tau2": axis})
    assert result.unstable_roots.values.tolist() == LAKKIES_ROOTS
    np.testing.assert_allclose(result.states, 1.96882219981, rtol=1e-10)


def test_long_delays_have_the_roots_of_lamberts_function():
    model = bk.Model({"x": "a*x + b*x(t - tau)"}, {"a": 0, "b": 1, "tau": 1}, domain={"x": (-1, 1)})
    grid = {"a": [-2.1, -0.3, 0.7], "b": [-5, -1, 0.2, 3], "tau": [1e-6, 0.4, 3, 100]}
    a, b, tau = np.meshgrid(*grid.values(), [0], indexing="ij")[:3]
    roots = a + lambertw(b * tau * np.exp(-a * tau), np.arange(-200, 201)) / tau
    assert (bk.sweep(model, grid).unstable_roots == (roots.real > 0).sum(axis=-1)).all()


def test_tiles_that_differ_only_in_a_delay_share_their_search(monkeypatch):
    """Hutchinson's equation: x = K is stable while r·tau < π/2."""
    rates = {"x": "2*x*(1 - x(t - tau)/K)"}
    model = bk.Model(rates, {"K": 1, "tau": 1}, domain={"x": (0.1, 5)})
    searched, search = [], Surveyor._search
    monkeypatch.setattr("bifkit._analysis.grids.workers._thread_count", lambda: 1)
    monkeypatch.setattr(Surveyor, "_search", lambda *a: searched.append(str(a[1])) or search(*a))
    grid = {"K": np.linspace(1, 4, 24), "tau": np.linspace(0.1, 2, 24)}
    result = bk.sweep(model, grid, options=bk.Options(memory=0.1))
    assert len(searched) == len(set(searched)) > 1
    assert (abs(result.states - result.K) < 1e-10).all()
    assert (result.stable == (2 * result.tau < np.pi / 2)).all()


def linear(u, p):
    names = [f"a{k}" for k in range(25)]
    return sum(getattr(p, name) * u[k % 5] * np.eye(5)[k // 5] for k, name in enumerate(names))


LINEAR = bk.Model.from_function(linear, list("vwxyz"), {f"a{k}": 1.0 for k in range(25)})


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.integers(0, 6))
def test_counts_equal_those_of_the_eigenvalues_in_any_units(seed, decades):
    random = np.random.default_rng(seed)
    matrices = random.normal(size=(50, 5, 5)) * 10 ** random.uniform(-decades / 2, 0, (50, 5, 1))
    units = 10 ** random.uniform(-decades, decades, (50, 5, 1))
    entries = (matrices * units / units.swapaxes(1, 2)).reshape(50, 25)
    counts = run_lanes(count_unstable, LINEAR._field, None, None, np.ones((50, 5)), entries)
    assert (counts == (np.linalg.eigvals(matrices).real > 0).sum(axis=1)).all()


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6))
def test_three_shuffled_axes_in_small_tiles_give_the_cusp(seed):
    random = np.random.default_rng(seed)
    ranges = {"k": (1, 2, 3), "a": (-1, 1, 11), "b": (-1, 2, 7)}
    grid = {name: random.uniform(*each) for name, each in ranges.items()}
    result = bk.sweep(CUSP, grid, options=bk.Options(memory=0.2))
    three = 4 * result.b**3 > 27 * result.k * result.a**2
    assert (result.stable == 1 + three).all()
    assert (result.repellers == three).all()
    assert (result.regime_stable[result.regime] == result.stable).all()


def test_roots_on_the_faces_count_and_close_ones_are_told_apart():
    result = bk.sweep(CUSP, {"b": [-1e-9, 1e-12, 9, 9.001]})
    assert total(result).tolist() == [1, 3, 3, 1]


def test_every_subcommunity_of_competitors_is_found():
    names = "wxyz"
    rates = {s: f"{s}*(1 - (1 - a)*{s} - a*({' + '.join(names)}))" for s in names}
    model = bk.Model(rates, {"a": 0.5}, domain=dict.fromkeys(names, (0, 2)))
    result = bk.sweep(model, {"a": [0.1, 0.9, 1.1, 3]})
    assert total(result).tolist() == [16] * 4
    assert result.stable.values.tolist() == [1, 1, 4, 4]


def test_a_conserved_total_comes_from_the_start():
    rates = {"K": "1 - d*K", "X": "5*Xp - 2*K*X", "Xp": "2*K*X - 5*Xp"}
    model = bk.Model(rates, {"d": 1}, domain={"K": (0, 20), "X": (0, 1), "Xp": (0, 1)})
    with pytest.raises(bk.BifkitError, match="give the model a start"):
        bk.sweep(model, {"d": [1]})
    result = bk.sweep(model.replace(start=[1, 1, 0]), {"d": np.linspace(0.1, 10, 5)})
    np.testing.assert_allclose(result.states.sel(state="Xp")[:, 0], 2 / (2 + 5 * result.d))
    assert (result.stable == 1).all()


def test_without_a_domain_the_box_suits_the_whole_grid():
    result = bk.sweep(CUSP.replace(domain=None), {"b": [1, 1e4, 1e8]})
    assert total(result).tolist() == [3, 3, 3]
    assert json.loads(result.attrs["domain"])["x"][1] >= 1e4


@pytest.mark.parametrize(
    ("values", "grid", "status", "words"),
    [
        ({}, {"b": [-1, 0, 1]}, 1, "not hyperbolic"),
        ({"b": 0}, {"k": [-1, 0, 1], "a": [0.0]}, 2, "not isolated"),
    ],
)
def test_doubtful_cells_are_flagged(values, grid, status, words):
    with pytest.warns(bk.BifkitWarning):
        result = bk.sweep(CUSP.with_parameters(**values), grid)
    assert result.status.values.flat[1] & status
    assert result.regime.values.flat[1] == -1
    assert words in result.attrs["warnings"]


def test_rounding_errors_at_a_fold_make_no_extra_roots():
    model = bk.Model({"x": "1 - x^2 - q^2"}, {"q": 0}, domain={"x": (-2, 2)})
    with pytest.warns(bk.BifkitWarning):
        result = bk.sweep(model, {"q": [1 - 1e-7, 1 - 1e-11, 1, 1 + 1e-11]})
    assert result.states.count(["equilibrium", "state"]).values.tolist() == [2, 2, 1, 0]
    assert result.status.values.tolist() == [0, 3, 3, 0]


def test_undefined_cells_do_not_spoil_their_neighbours_and_a_pole_is_no_root():
    model = bk.Model({"x": "1/(x - 1) - sqrt(a)"}, {"a": 1}, domain={"x": (-5, 5)})
    with pytest.warns(bk.BifkitWarning, match="1 of 3 cells the equations are not finite"):
        result = bk.sweep(model, {"a": [-1, 1, 4]})
    assert result.status.values.tolist() == [8, 0, 0]
    np.testing.assert_allclose(result.states[:, :, 0], [[np.nan], [2], [1.5]])


def test_a_sweep_is_saved_and_plotted(tmp_path):
    from matplotlib.figure import Figure

    result = bk.sweep(CUSP, {"a": np.linspace(-1, 1, 6), "b": np.linspace(-1, 2, 6)})
    bk.save(result, tmp_path / "cusp.nc")
    loaded = bk.load(tmp_path / "cusp.nc")
    xr.testing.assert_identical(loaded, result)
    ax = bk.plot(loaded, Figure().add_subplot())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")


@pytest.mark.parametrize(
    ("model", "grid", "more", "words"),
    [
        ("song2025", {"c": [1]}, {}, "needs a bifkit.Model"),
        (SONG, [1, 2], {}, "must map names"),
        (SONG, {}, {}, "1 to 3 axes"),
        (SONG, dict.fromkeys("abcd", [1]), {}, "1 to 3 axes"),
        (SONG, {"C": [1]}, {}, "did you mean 'c'"),
        (SONG, {"x": [1]}, {}, "is a state"),
        (SONG, {"c": (0, 1)}, {}, "reads as a range"),
        (SONG, {"c": 1}, {}, "array of values"),
        (SONG, {"c": []}, {}, "no values"),
        (SONG, {"c": [0, np.nan]}, {}, "finite"),
        (SONG, {"c": [1, 1]}, {}, "repeats"),
        (SONG, {"c": [[1, 2]]}, {}, "flat array"),
        (SONG, dict.fromkeys("abc", range(10**4)), {}, "the limit is"),
        (SONG, {"c": [1]}, {"cycles": "yes"}, "True or False"),
        (SONG, {"c": [1]}, {"executor": 2}, "Dask"),
        (SONG, {"c": [1]}, {"checkpoint": 2}, "path of a folder"),
        (bk.example("lakkies"), {"tau1": [-1, 1]}, {}, "delay is -1 at tau1 = -1"),
        (bk.example("diaz-marin"), {"r2": [1]}, {}, "depends on the time"),
    ],
)
def test_bad_input_names_its_cause(model, grid, more, words):
    with pytest.raises(bk.BifkitError, match=words):
        bk.sweep(model, grid, **more)


def test_roots_that_are_twenty_decades_apart_keep_their_signs():
    model = bk.Model(
        {"x": "1 - x + y/2", "y": "k*(x - y)"}, {"k": 1e20}, domain={"x": (0, 5), "y": (0, 5)}
    )
    assert bk.equilibria(model).stability.item() == "stable node"
    swept = bk.sweep(model, {"k": [1.0, 1e20]})
    assert (swept.stable == 1).all() and (swept.status == 0).all()
