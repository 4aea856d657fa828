"""Kernels check their arguments, agree with NumPy, and give the same on any number of cores."""

import time

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from jaxtyping import Float

import bifkit as bk
from bifkit import _parallel
from bifkit._budget import check_budget
from bifkit._curves.collocation import measures, mesh
from bifkit._dynamics import dense
from bifkit._integrate.path import extremes
from bifkit._native import linear
from bifkit._native.arrays import Array
from bifkit._native.kernel import native

SEEDS = given(st.integers(0, 10**6))
QUICK = settings(max_examples=20, deadline=None, derandomize=True)


def test_shapes_that_do_not_fit_are_refused():
    for matrices, right in (
        (np.ones((3, 2, 2)), np.ones((3, 4))),
        (np.ones((3, 2, 2)), np.ones((2, 2))),
    ):
        with pytest.raises(ValueError, match="cannot take the shapes"):
            dense.solve(matrices, right)
    with pytest.raises(ValueError, match="cannot take the shapes"):
        measures.ranges(np.ones((2, 7, 1)), 0.5)


def test_views_other_types_and_no_rows_are_taken():
    points = np.arange(24).reshape(2, 4, 3)[:, ::-2, ::2]
    np.testing.assert_array_equal(extremes(points), np.stack([points.min(1), points.max(1)], 1))
    assert extremes(np.zeros((0, 5, 2))).shape == (0, 2, 2)
    assert np.isnan(extremes([[1.0], [np.nan], [2.0]])).all()


@QUICK
@SEEDS
@pytest.mark.parametrize("unit", [1, 1j])
def test_dense_systems_and_null_vectors(unit, seed):
    random = np.random.default_rng(seed)
    size = random.choice([2, 5])
    matrices = random.normal(size=(3, size, size)) + unit * random.normal(size=(3, size, size))
    right = random.normal(size=(3, size))
    np.testing.assert_allclose(
        matrices @ dense.solve(matrices, right)[..., None], right[..., None], atol=1e-9
    )
    matrices[:, 0] = matrices[:, 1:].sum(axis=1)
    q, p = dense.null_vectors(matrices, 10 ** random.uniform(-1, 1, (3, size)))
    assert np.abs(matrices @ q[..., None]).max() < 1e-9 < np.abs(q).max(axis=1).min()
    assert np.abs(p[:, None] @ matrices).max() < 1e-9 < np.abs(p).max(axis=1).min()


@QUICK
@SEEDS
def test_the_measures_of_a_wave(seed):
    random = np.random.default_rng(seed)
    widths, (mean, size, phase) = random.dirichlet(np.full(24, 30)), random.uniform(0.1, 6, 3)
    nodes = mean + size * np.cos(4 * np.pi * mesh.node_places(widths, 6) + phase)[..., None]
    places = random.random(5)
    np.testing.assert_allclose(
        mesh.evaluate(nodes, widths, places)[:, 0],
        mean + size * np.cos(4 * np.pi * places + phase),
        atol=1e-6,
    )
    nodes, widths = np.concatenate([nodes, 99 + nodes[:2]]), np.append(widths, [0, 0])
    found = *measures.ranges(nodes, widths), *measures.moments(nodes, widths)
    np.testing.assert_allclose(
        np.ravel(found), [mean - size, mean + size, mean, size / 2**0.5], atol=1e-6
    )
    waves = [0, size / 2 * np.exp(1j * phase), 0, 0]
    np.testing.assert_allclose(measures.harmonics(nodes, widths, [1.0])[0, :, 0], waves, atol=1e-6)


@pytest.mark.parametrize(
    "analysis",
    [
        lambda: bk.diagram(bk.example("song2025-asymmetric"), {"b1": (0.5, 0.8)}),
        lambda: bk.diagram(bk.example("brusselator"), {"a": (0.5, 1.2), "b": (1, 3)}),
        lambda: bk.continuation(
            bk.example("brusselator"),
            {"b": (1, 3)},
            [1, 1.5],
            across={"a": np.linspace(0.5, 1.2, 2000)},
        ),
    ],
    ids=["witnesses", "lines", "batch"],
)
def test_the_number_of_cores_changes_no_digit(analysis, monkeypatch):
    results = []
    for count in (1, 5):
        monkeypatch.setattr(_parallel, "cores", lambda count=count: count)
        results.append(analysis())
    xr.testing.assert_identical(*results)


def test_an_interrupt_ends_the_work_of_other_cores(monkeypatch):
    def work(interrupts):
        if interrupts:
            raise KeyboardInterrupt
        for _ in range(3000):
            check_budget()
            time.sleep(0.01)
        finished.append(True)

    finished = []
    monkeypatch.setattr(_parallel, "cores", lambda: 2)
    with pytest.raises(KeyboardInterrupt):
        _parallel.in_parallel(work, [False, True])
    assert not finished


@pytest.mark.parametrize("step", [0.05, 0.06, 0.07, 0.08, 0.1])
def test_a_long_step_is_not_taken_for_a_collapse(step):
    """The harmonics of this cycle turn round within one step, far from any Hopf point."""
    model, over = (
        bk.example("song2025-asymmetric").with_parameters(c=0.15, b1=0.54),
        {"b1": (0.53, 0.6)},
    )
    hopf = bk.point(bk.continuation(model, over, (0.033355249, 1.361799608)), "HB1")
    options = bk.Options(max_period=1e4, max_step=step, mesh_tolerance=5e-6)
    found = bk.special_points(bk.continuation(model, over, hopf, options=options))
    assert found["b1"].to_dict() == {"HOM1": pytest.approx(0.5707186606, abs=1e-7)}


@native("row", "column")
def _eliminated(given: Float[Array, "row column"], *, count: int, candidates: int) -> None:
    matrix = linear.tableau(*given.shape)
    matrix[:, : given.shape[1]] = given
    linear.eliminate(matrix, count, candidates)
    given[:] = matrix[:, : given.shape[1]]


@pytest.mark.parametrize(("count", "more"), [(1, 2), (4, 1), (6, 5), (13, 3), (50, 47)])
@QUICK
@SEEDS
def test_elimination_leaves_the_solution_and_the_schur_complement(count, more, seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(count + more,) * 2) * (random.random((count + more,) * 2) < 0.3)
    matrix[:count, :count] += 9 * random.permutation(np.eye(count))
    matrix[count:] *= 100  # these rows must not become pivots
    solution = np.linalg.solve(matrix[:count, :count], matrix[:count, count:])
    rest = matrix[count:, count:] - matrix[count:, :count] @ solution
    _eliminated(matrix, count=count, candidates=count)
    np.testing.assert_allclose(matrix[:, count:], np.vstack([solution, rest]), atol=1e-9)


@QUICK
@SEEDS
def test_a_new_mesh_shares_the_need_evenly_and_keeps_a_polynomial(seed):
    random = np.random.default_rng(seed)
    widths, parts = random.dirichlet(np.full(9, 3.0)), random.uniform(0.4, 8, 9)
    new = mesh.equidistributed(widths, parts, int(random.integers(1, 30)))
    needs = np.diff(np.interp(mesh.edges(new), mesh.edges(widths), mesh.edges(parts)))
    np.testing.assert_allclose(needs, parts.sum() / len(new))
    curve = np.polynomial.Polynomial(random.normal(size=7))
    nodes = curve(mesh.node_places(widths, 6))[..., None]
    moved = mesh.shape_of([0.0, 0.0], nodes, widths, np.zeros(0)).on(new)
    np.testing.assert_allclose(moved.nodes[0, ..., 0], curve(moved.places), atol=1e-11)
