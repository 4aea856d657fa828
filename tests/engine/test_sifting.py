"""A large batch keeps only the rows near its events. The result must be the same."""

import numpy as np
import pytest
import xarray as xr
from classics import CUSP
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk
from bifkit._analysis.continuation import growth
from bifkit._engine import sifting, wide_loop
from bifkit._engine.rows import Rows
from bifkit._engine.trail import NO_JOB, Half, Trail, joined

REACTOR = bk.Model(
    {"u": "-u + D*(1 - u)*exp(v)", "v": "-3*v + B*D*(1 - u)*exp(v)"},
    {"D": 0.0, "B": 14},
    domain={"u": (0, 1), "v": (0, 8)},
    outputs={"heat": "B*u"},
)
ISOLA = bk.Model({"x": "r - x^2 - a^2"}, {"a": 0, "r": 1}, domain={"x": (-3, 3)})
LORENZ = bk.Model(
    {"x": "s*(y - x)", "y": "x*(r - z) - y", "z": "x*y - b*z"},
    {"s": 10, "r": 10, "b": 8 / 3},
    domain={"x": (-9, 9), "y": (-9, 9), "z": (-5, 60)},
)
# Its eigenvalues are double, so none is clear. The next conserves a total.
RING = bk.Model(
    {
        f"x{k}": f"a - x{k}^3 + x{k} + d*(x{(k + 1) % 3} + x{(k + 2) % 3} - 2*x{k})"
        for k in range(3)
    },
    {"a": 1, "d": 1},
    domain={f"x{k}": (-3, 3) for k in range(3)},
)
CYCLE = bk.Model(
    {"u": "k*w - u*(0.1 + v^2)", "v": "u*(0.1 + v^2) - a*v", "w": "a*v - k*w"},
    {"a": 1, "k": 1},
    start={"u": 0.3, "v": 1.8, "w": 0.9},
)
# The loop knows no wall of the state that the total gives, so these are cut afterwards.
WALLED = [CYCLE.replace(domain=dict.fromkeys("uvw", (0, 3)) | {cut: (0.2, 2)}) for cut in "uvw"]
KINKED = bk.Model({"x": "a + x - x^3 - k*max(x - 1, 0)"}, {"a": 0, "k": 1}, domain={"x": (-5, 5)})
PREY = bk.Model(
    {"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(x/(1 + x) - m)"},
    {"K": 2, "m": 0.4},
    domain={"x": (1e-3, 20), "y": (1e-3, 20)},
    log=["x", "y", "K"],
)
PENDULUM = bk.Model(
    {"phi": "w", "w": "I - d*w - sin(phi)"}, {"I": 0, "d": 1}, domain={"w": (-3, 3)}, angles=["phi"]
)
# Between two steps, its pair of roots crosses the axis and comes back.
BUBBLE = bk.Model(
    {"x": "(e - (a - 0.3137)^2)*x - y - x^3", "y": "x + (e - (a - 0.3137)^2)*y"},
    {"a": -1, "e": 0},
    domain={"x": (-1, 1), "y": (-1, 1)},
)
CASES = {
    "folds and outputs": (REACTOR, {"D": (0, 0.3)}, [0, 0], "B", (8, 18)),
    "closed": (ISOLA, {"a": (-1.2, 1.2)}, [1], "r", (0.3, 2)),
    "walls": (LORENZ, {"r": (0.5, 40)}, [4.9, 4.9, 9], "s", (8, 12)),
    "double roots": (RING, {"a": (-2, 2)}, [1.3] * 3, "d", (0.5, 1)),
    "total": (CYCLE, {"a": (0.5, 4)}, [0.3, 1.8, 0.9], "k", (1, 3)),
    **{
        f"total and wall {k}": (model, {"a": (0.1, 4)}, [0.3, 1.8, 0.9], "k", (1.5, 2.5))
        for k, model in enumerate(WALLED)
    },
    "kink": (KINKED, {"a": (-1, 3)}, [-1], "k", (0.01, 1)),
    "logarithms": (PREY, {"K": (1, 30)}, [0.7, 1.1], "m", (0.3, 0.45)),
    "angle": (PENDULUM, {"I": (-2, 2)}, [0, 0], "d", (0.5, 3)),
    "two folds in a step": (CUSP, {"mu": (-2, 2)}, [1.2], "lam", (1e-6, 1e-3)),
    "two Hopf points in a step": (BUBBLE, {"a": (-1, 1)}, [0, 0], "e", (1e-7, 1e-5)),
}


@pytest.mark.filterwarnings("ignore::bifkit.BifkitWarning")  # they are compared
@pytest.mark.parametrize("on_cpu", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_a_sifted_batch_is_the_same(case, on_cpu, monkeypatch):
    model, over, start, name, ends = CASES[case]
    marks = {free: [0.43 * low + 0.57 * high, high] for free, (low, high) in over.items()}

    def batch():
        across = {name: np.linspace(*ends, 12)}
        return bk.continuation(model, over, start, across=across, marks=marks)

    monkeypatch.setattr("bifkit._runtime.on_cpu", lambda: on_cpu)
    monkeypatch.setattr(growth, "_MANY_STEPS", np.inf)
    expected, write, plain = batch(), growth.ManyEquilibria.write, []
    monkeypatch.setattr(growth, "_MANY_STEPS", 0)
    monkeypatch.setattr("bifkit._results.dataset.IN_CACHE", 97)
    monkeypatch.setattr(
        growth.ManyEquilibria, "write", lambda *a: plain.append(a[2].count.sum()) or write(*a)
    )
    found = batch()
    assert plain and (sum(plain) > 0.1 * found.sizes["point"] or case == "double roots")
    assert len(bk.special_points(expected)) >= 6
    assert found.attrs["warnings"] == expected.attrs["warnings"]
    assert dict(found.dtypes) == dict(expected.dtypes)
    roots = ["eigenvalues_real", "eigenvalues_imag", "coefficients"]
    xr.testing.assert_allclose(found.drop_vars(roots), expected.drop_vars(roots), 1e-9, 1e-9)
    xr.testing.assert_allclose(found[roots], expected[roots], 1e-6, 1e-6)


def test_a_branch_may_lie_in_many_trails(monkeypatch):
    monkeypatch.setattr(growth, "_MANY_STEPS", 0)
    monkeypatch.setattr("bifkit._engine.tracer._WIDE_STEPS", 0)
    arguments, across = (REACTOR, {"D": (0, 0.3)}, [0, 0]), {"B": np.linspace(8, 18, 23)}
    expected = bk.continuation(*arguments, across=across)
    monkeypatch.setattr(wide_loop, "_TRIPS", 5)
    xr.testing.assert_identical(bk.continuation(*arguments, across=across), expected)


def test_the_columns_of_a_batch_share_no_memory(monkeypatch):
    monkeypatch.setattr(growth, "_MANY_STEPS", 0)
    found = bk.continuation(ISOLA, {"a": (-2, 2)}, [1], across={"r": np.linspace(0.3, 2, 13)})
    arrays = [each.values for each in found.data_vars.values()]
    assert all(each.flags.writeable for each in arrays)
    assert not any(np.shares_memory(a, b) for k, a in enumerate(arrays) for b in arrays[:k])


def random_half(random, size):
    """Some of the starts, with trails in which their rows are mixed with others and with gaps."""
    starts = np.flatnonzero(random.random(size) < 0.8)
    jobs = np.repeat(np.arange(-1, len(starts)), random.integers(1, 60, len(starts) + 1))
    pieces = np.split(jobs, np.sort(random.integers(0, len(jobs), 12)))
    jobs = np.concatenate([pieces[k] for k in random.permutation(len(pieces))])
    arc, rates = np.zeros(len(jobs)), np.ones((len(jobs), 2))
    for job in range(len(starts)):
        own = jobs == job
        arc[own] = np.arange(own.sum())
        rates[own, 0] = (-1) ** np.cumsum(random.random(own.sum()) < 0.04)
    x = random.random((len(jobs), 2))
    columns = x, 1 + x, rates, x[:, 0].copy(), arc, np.where(jobs < 0, NO_JOB, jobs)
    cuts = np.sort(random.integers(0, len(jobs), 3))
    return Half(
        [*map(Trail._make, zip(*(np.split(x, cuts) for x in columns), strict=True))], starts
    )


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 6))
def test_windows_and_plain_rows_make_up_the_joined_rows(seed, size):
    random, ones, every = np.random.default_rng(seed), np.ones((size, 2)), np.arange(size)
    starts = Rows(
        -ones, ones, ones, random.random((size, 3)), *np.zeros((2, size)), every, 0 * every - 1
    )
    halves = [random_half(random, size) for _ in range(2)]
    whole = joined(starts, *halves)
    rows, plain = sifting.sifted(
        starts, halves, 0.0, lambda trail, _: np.zeros((len(trail.x), 0), int)
    )
    numbers, runs = plain.among(rows)
    for ours, theirs in zip(rows.columns()[:8], whole[numbers].columns(), strict=False):
        np.testing.assert_array_equal(ours, theirs)
    x = np.full_like(whole.x, np.nan)
    x[numbers] = rows.x
    for run in map(sifting.Runs._make, np.transpose(runs)):
        steps = np.arange(run.count)
        assert np.isnan(x[run.first + steps]).all()
        assert (whole.piece[run.first + steps] == run.start).all()
        x[run.first + steps] = plain.x[run.trail][run.row + run.sign * steps]
    np.testing.assert_array_equal(x, whole.x)
    changes = np.flatnonzero((np.diff(whole.payload[:, 0]) != 0) & whole.joined)
    for offset in range(-2, 4):
        near = (changes + offset).clip(0, len(whole) - 1)
        assert np.isin(near[whole.piece[near] == whole.piece[changes]], numbers).all()
