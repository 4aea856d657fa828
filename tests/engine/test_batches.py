"""A batch of branches has short cuts of its own. They must change nothing."""

import numpy as np
import pytest
import xarray as xr
from classics import CUSP
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk
from bifkit._engine import events, wide_loop
from bifkit._engine.rows import Rows, roomy

# The A -> B reaction, with folds and Hopf points; an isola, which closes; and a map that flips.
REACTOR = bk.Model(
    {"u": "-u + D*(1 - u)*exp(v)", "v": "-3*v + B*D*(1 - u)*exp(v)"},
    {"D": 0.0, "B": 14},
    domain={"u": (0, 1), "v": (0, 8)},
)
ISOLA = bk.Model({"x": "r - x^2 - a^2"}, {"a": 0, "r": 1}, domain={"x": (-3, 3)})
RICKER = bk.Model(
    {"x": "x*exp(r*(1 - x/K))"}, {"r": 1, "K": 1}, domain={"x": (0, 9)}, discrete=True
)
BATCHES = [
    (REACTOR, {"D": (0, 0.3)}, [0, 0], {"B": np.linspace(8, 18, 23)}),
    (ISOLA, {"a": (-1.2, 1.2)}, [1], {"r": np.linspace(0.3, 2, 13)}),
    (RICKER, {"r": (0.5, 3)}, [1], {"K": np.linspace(0.8, 1.3, 11)}),
]


def assert_same(found, expected, tolerance):
    assert len(bk.special_points(expected)) >= 11
    for name in ("branch", "type", "stop", "unstable"):
        np.testing.assert_array_equal(found[name], expected[name])
    for name in ("states", "parameters"):
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=tolerance)


@pytest.mark.parametrize(("model", "over", "start", "across"), BATCHES)
def test_vector_lanes_take_the_steps_of_single_branches(model, over, start, across, monkeypatch):
    expected = bk.continuation(model, over, start, across=across)
    walked, jobs = wide_loop.walked, []
    monkeypatch.setattr("bifkit._engine.tracer._WIDE_STEPS", 0)
    monkeypatch.setattr(wide_loop, "_TRIPS", 50)
    monkeypatch.setattr(wide_loop, "walked", lambda *a: jobs.append(a[1].count) or walked(*a))
    assert_same(bk.continuation(model, over, start, across=across), expected, 1e-10)
    assert model.discrete or max(jobs) > wide_loop.LANES  # iterating a map takes a loop


@pytest.mark.parametrize(("model", "over", "start", "across"), BATCHES)
def test_windows_hold_every_event(model, over, start, across, monkeypatch):
    found = bk.continuation(model, over, start, across=across)
    monkeypatch.setattr(events, "_find_in_windows", events._find_all)
    assert_same(found, bk.continuation(model, over, start, across=across), 0)


@pytest.mark.parametrize(("model", "over", "start", "across"), BATCHES)
def test_a_batch_in_parts_is_the_same(model, over, start, across, monkeypatch):
    monkeypatch.setattr("bifkit._analysis.continuation.growth._FIRST_GROUP", 99)
    expected = bk.continuation(model, over, start, across=across)
    monkeypatch.setattr("bifkit._results.dataset.IN_CACHE", 97)
    found = bk.continuation(model, over, start, across=across)
    xr.testing.assert_identical(found, expected)
    found.eigenvalues_real[:] = found.parameters[:] = 7.0
    xr.testing.assert_identical(found.eigenvalues_imag, expected.eigenvalues_imag)


def test_two_folds_within_one_step_are_in_a_window():
    lam = np.geomspace(1e-6, 1, 12)
    found = bk.special_points(bk.continuation(CUSP, {"mu": (-2, 2)}, [1.2], across={"lam": lam}))
    exact = np.outer((lam / 3) ** 1.5, [-2, 2]).ravel()
    np.testing.assert_allclose(np.sort(found["mu"]), np.sort(exact), rtol=1e-6)


def numbered(first, count, width):
    column = np.arange(first, first + count)
    wide = column[:, None] + np.zeros(width)
    return Rows(wide, -wide, wide[:, :0], wide, 1.0 * column, 2.0 * column, column, column)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 8), max_size=6), st.integers(1, 3))
def test_rows_are_inserted_as_in_a_list(at, width):
    rows = (
        numbered(0, 9, 2).reversed().with_inserted(np.array(at, int), numbered(9, len(at), width))
    )
    expected = [x for k in range(9) for x in (8 - k, *(9 + np.flatnonzero(np.equal(at, k))))]
    assert rows.tag.tolist() == rows.x[:, 0].tolist() == expected


def test_spent_rows_take_insertions_until_their_room_is_used_up():
    rows, expected = numbered(0, 3000, 2), list(range(3000))
    for k in range(40):
        at = np.array([7 * k, 2900 - k])
        rows = rows.with_inserted(at, numbered(3000 + 2 * k, 2, 2), spent=True)
        expected.insert(at[1] + 1, 3001 + 2 * k)
        expected.insert(at[0] + 1, 3000 + 2 * k)
        assert rows.tag.tolist() == rows.x[:, 0].tolist() == expected


def test_rows_are_taken_out_singly_or_side_by_side():
    rows = numbered(0, 7, 2).without(np.array([0, 3, 4, 6]))
    assert rows.tag.tolist() == rows.x[:, 0].tolist() == [1, 2, 5]


def test_rows_beyond_the_end_are_refused():
    with pytest.raises(IndexError):
        numbered(0, 3, 1).with_inserted(np.array([3]), numbered(0, 1, 1))


@pytest.mark.parametrize("seed", range(20))
def test_rows_that_move_within_their_memory_are_those_of_a_copy(seed):
    random = np.random.default_rng(seed)

    def made(count):
        columns = [roomy(count, *shape) for shape in [(3,)] * 4 + [()] * 4]
        for each in columns:
            each[:] = random.random(each.shape)
        return Rows(*columns)

    rows, other = made(1000), made(30)
    old = np.sort(random.choice(20, 6)).reshape(3, 2).T + 490 * np.arange(3)
    new = np.sort(random.choice(31, 6)).reshape(3, 2).T
    copied = rows.with_replaced(old, other, new)
    assert not np.shares_memory(rows.with_replaced(old, other, new, True).x, rows.x)
    moved = rows.alone().with_replaced(old, other, new, True)
    for ours, theirs in zip(moved.columns()[:8], copied.columns(), strict=False):
        np.testing.assert_array_equal(ours, theirs)
    growth = (np.diff(new, axis=0) - np.diff(old, axis=0)).clip(0).sum()
    assert np.shares_memory(moved.x, rows.x) == (0 < growth <= 34)
