"""Equilibria from many starts, by Newton's method."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bifkit._budget import is_spent
from bifkit._dynamics import dense
from bifkit._dynamics.derivatives import linearise, steady
from bifkit._dynamics.newton import ITERATIONS
from bifkit._dynamics.root_search import EXACT, searched
from bifkit._dynamics.state_space import Box, StateSpace
from bifkit._integrate.coordinates import inward, outward
from bifkit._model.angles import reduced
from bifkit._native import xp
from bifkit._native.arrays import Array, Vector
from bifkit._native.control import Variables, loop, when, while_
from bifkit._native.kernel import native, rowwise
from bifkit._native.scalars import Real, Whole
from bifkit._remarks import Doubt, Remark

# Newton's last step, in the states' sizes: below which a root is simple, and as short as it gets
# at a double root, which is the square root of rounding.
_SIMPLE, _ROUGH = 1e-11, 1e-7
_SLACK = 0.02  # of the box: a root on a wall may be reached from outside
_RECENT = 16  # roots, with which a new one is compared
_FEW = 8192  # random numbers, which are worth keeping
_WORK = 3e7  # about the number of starts times n³ that one search may take


class Roots(NamedTuple):
    v: np.ndarray
    p: np.ndarray
    degenerate: np.ndarray


def start_count(space: StateSpace, share: float = 1.0) -> int:
    starts = space.options.starts
    return int(
        np.ceil(share * min(starts, max(starts / 64, starts / 1024 * _WORK / space.size**3)))
    )


def _draws(count: int, size: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each start and state: its share of the box, that of the decades by which it shrinks, and
    whether it lies on a face."""
    random, shape = np.random.default_rng(seed), (count, size)
    diagonal = random.random((count, 1)) < (0.15 if size < 12 else 0.6)
    unit = np.where(diagonal, random.random((count, 1)), random.random(shape))
    decades = np.where(diagonal, random.random((count, 1)), random.random(shape)) ** 2
    decades *= random.random((count, 1)) < 0.5
    return unit, decades, (random.random(shape) < 0.5) & (random.random((count, 1)) < 0.4)


_few_draws = lru_cache(64)(_draws)


def scattered(space: StateSpace, count: int, seed: int = 0) -> Float[np.ndarray, "start n"]:
    return scattered_sets(space, count, [seed])[0]


def scattered_sets(
    space: StateSpace, count: int, seeds: Iterable[int]
) -> Float[np.ndarray, "seed start n"]:
    """Starts in the box: spread evenly, near zero on all scales, on the diagonal, and on faces."""
    draws, (low, high) = _few_draws if count * space.size <= _FEW else _draws, space.walls
    unit, decades, on_face = map(
        np.array, zip(*(draws(count, space.size, k) for k in seeds), strict=True)
    )
    anchor, shrink = np.clip(0.0, low, high), 10 ** (np.where(space.log, -3, -7) * decades)
    v = anchor + (low + unit * (high - low) - anchor) * shrink
    v[space.populations & (anchor == 0) & on_face] = 0.0
    v[:, -1] = anchor
    if space.model.start is not None:
        given = space.model._state_vector(space.model.start)[space.kept]
        given = np.nan_to_num(inward(reduced(given, space.periods), space.log))
        v[:, 0] = np.clip(given, low, high)
    return v


def _bounds(space: StateSpace, boxed: bool) -> Box:
    """For the states and then the free parameters. Iterates may stray a little, but not below
    the zero of a population."""
    (low, high), free = space.walls, space.log_free
    slack = np.where(boxed & (space.periods == 0), _SLACK, np.inf) * (high - low)
    ends = outward(np.array([low - slack, high + slack]), space.log)
    ends[0, space.populations & (low >= 0)] = 0.0
    scale = np.ptp(np.hstack([space.box[:, space.kept], space.ranges]), axis=0)
    log, invariant = np.append(space.log, free), np.append(space.invariant, free & False)
    low, high = np.hstack([ends, space.ranges])
    return Box(low, high, scale, log, invariant)


@native(scans=True)
def _first_arrivals(
    u: Float[Array, "start n"],
    least: Float[Array, " start"],
    p: Float[Array, "start parameter"],
    per_head: Bool[Array, " start"],
    kept: Int[Array, " start"],
) -> Whole:
    """List the starts that have converged, but not most of those that repeat a simple root."""
    now = Variables(count=0, back=0, new=True)
    for k in loop(least.size):
        now.back, now.new = xp.minimum(now.count, _RECENT) * (least[k] <= _SIMPLE), True
        with while_(lambda: (now.back > 0) & now.new):
            j, now.back = kept[now.count - now.back], now.back - 1
            with when((per_head[j] == per_head[k]) & (least[j] <= _SIMPLE) & (p[j] == p[k]).all()):
                now.new = ~(abs(u[j] - u[k]) <= _SIMPLE * abs(u[k])).all()
        with when(now.new & (least[k] < _ROUGH)):
            kept[now.count], now.count = k, now.count + 1
    return now.count


def converge(
    space: StateSpace,
    v: Float[np.ndarray, "start state"],
    p: np.ndarray,
    loose: bool = False,
    boxed: bool = True,
    iterations: int = ITERATIONS,
) -> Roots:
    """The equilibria that starts reach, some more than once. If `loose`, the parameters move too.

    In the box, most starts solve per head, and the others can reach a face."""
    n, free = space.size, list(space.free)
    p = np.array(np.broadcast_to(p, (len(v), len(space.values))))
    v = space.physical(v, p) if boxed else v
    per_head = (np.arange(len(v)) % 4 > 0)[:, None] & boxed
    populations = space.populations
    best, least = searched(space, _bounds(space, boxed), v, p, per_head[:, 0], loose, iterations)
    p[:, free], kept = best[:, n:], np.empty(len(v), np.int64)
    kept = kept[: _first_arrivals(best[:, :n], least, p, per_head[:, 0], kept)]
    best, least, p, per_head = (each[kept] for each in (best, least, p, per_head))
    with np.errstate(all="ignore"):
        v = inward(reduced(best[:, :n], space.periods), space.log)
        reach = EXACT * space.sizes(v) * ~(populations & per_head)
        for wall in (*space.walls * (space.periods == 0), 0.0):
            v = np.where(np.abs(v - wall) < reach, wall, v)
        reached = np.isfinite(v).all(axis=1)
        v, p, least = v[reached], p[reached], least[reached]
        keep = _is_root(space, v, p)
        if boxed:
            keep &= (space.margins(v, p) > -1e-10).all(axis=1)
    return Roots(v[keep], p[keep], least[keep] > _SIMPLE)


def _is_root(space: StateSpace, v: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Newton's steps are also small beside a pole or a jump, where the rate is not."""
    sizes = space.sizes(v)
    nudge = 1e-4 * sizes * np.abs(dense.generic(space.size))
    local = linearise(
        space, steady(space, np.vstack([v, v + nudge, v - nudge])), np.vstack([p] * 3)
    )
    (here, *beside), blocks = local.rate.reshape(3, *v.shape), local.blocks[: len(v)]
    hidden = dense.hidden_steps(blocks.sum(axis=1) * sizes[:, None], here)
    return _is_small(here, *beside, blocks, nudge) & ~(hidden > _SLACK)


@rowwise()
def _is_small(
    rate: Float[Array, " n"],
    above: Float[Array, " n"],
    below: Float[Array, " n"],
    blocks: Float[Array, "lag n n"],
    nudge: Float[Array, " n"],
) -> Bool[Any, ""]:
    """Beside the rates at a nudge to either side, or beside the change that the slopes foretell."""

    def change(i: Whole) -> Real:
        return Vector(blocks.shape[0], lambda k: (abs(blocks[k, i]) * nudge).sum()).sum()

    here, around = abs(rate), xp.fmax(abs(above), abs(below))
    foretold = (here <= 1e-6 * Vector(rate.size, change)) & (here <= 10 * around)
    return ((here <= 0.02 * around) | foretold).all()


@native()
def _thin(
    marks: Float[Array, "root mark"],
    apart: Float[Array, " root"],
    order: Int[Array, " root"],
    most: Whole,
) -> Whole:
    """Move those that are `apart` from all chosen before them to the front of `order`."""
    now = Variables(place=0, chosen=0, other=0, new=True)
    with while_(lambda: (now.place < order.size) & (now.chosen < most)):
        root, now.other, now.new = order[now.place], 0, True
        with while_(lambda: (now.other < now.chosen) & now.new):
            gaps, now.other = abs(marks[root] - marks[order[now.other]]), now.other + 1
            with when(~(gaps[0] > apart[root])):
                now.new = gaps.max() > apart[root]
        with when(now.new):
            order[now.chosen], now.chosen = root, now.chosen + 1
        now.place += 1
    return now.chosen


def distinct(space: StateSpace, roots: Roots, most: int = 2000) -> Roots:
    """One of each cluster of roots, in order of their states."""
    if len(roots.v) <= min(most, 1):
        return roots
    marks = np.hstack([space.unit(space.free_of(roots.p)), space.warped(roots.v)])
    order = np.lexsort((-(roots.v == 0).sum(axis=1), roots.degenerate))
    index = order[: _thin(marks, np.where(roots.degenerate, 1e-4, 1e-7), order, most)]
    index = index[np.lexsort(np.round(marks[index], 9).T[::-1])]
    return Roots(*(each[index] for each in roots))


def find_roots(space: StateSpace, p: np.ndarray, share: float = 1.0) -> Roots:
    """The equilibria in the box at each of the parameter vectors p."""
    p = np.atleast_2d(p)
    count = start_count(space, share)
    starts = scattered_sets(space, count, range(len(p))).reshape(-1, space.size)
    return distinct(space, converge(space, starts, np.repeat(p, count, axis=0)))


def all_roots(space: StateSpace, p: np.ndarray) -> tuple[Roots, list[Remark]]:
    """Search again, also from between the roots found, until a round finds no more."""
    roots, count = find_roots(space, p), start_count(space)
    for seed in range(1, 7):
        if is_spent():
            when = "before a further search had confirmed that there are no more equilibria"
            return roots, [Doubt.OUT_OF_TIME(seconds=space.options.max_seconds, when=when)]
        starts, random = scattered(space, count, seed), np.random.default_rng(seed)
        if known := len(roots.v):
            first, second = roots.v[random.integers(known, size=(2, count // 2))]
            nudge = 10 ** random.uniform(-5, -1, (len(first), 1)) * random.normal(size=first.shape)
            mixed = first + random.random((len(first), 1)) ** 2 * (second - first)
            starts[: len(first)] = np.clip(mixed + nudge * space.sizes(mixed), *space.walls)
        pairs = zip(roots, converge(space, starts, p), strict=True)
        roots = distinct(space, Roots(*(np.concatenate(pair) for pair in pairs)))
        if len(roots.v) <= known:
            return roots, []
        if len(roots.v) > known + count // 8 + 2:
            break
    return roots, [Doubt.EVER_MORE_ROOTS(count=len(roots.v))]
