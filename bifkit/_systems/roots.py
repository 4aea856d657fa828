"""Equilibria from many starts, by a damped Newton method on the host."""

from typing import NamedTuple

import numpy as np

from bifkit._budget import is_spent
from bifkit._systems import spectra
from bifkit._systems.derivatives import linearise, steady
from bifkit._systems.frame import Frame, inward

_ITERATIONS = 90
_WORK = 3e7  # about the number of starts times n³ that one search may take


class Roots(NamedTuple):
    v: np.ndarray
    p: np.ndarray
    degenerate: np.ndarray


def start_count(frame: Frame, share: float = 1.0) -> int:
    starts = frame.options.starts
    return int(
        np.ceil(share * min(starts, max(starts / 64, starts / 1024 * _WORK / frame.size**3)))
    )


def scattered(frame: Frame, count: int, seed: int = 0) -> np.ndarray:
    """Starts in the box: spread evenly, near zero on all scales, on the diagonal, and on faces."""
    random, (low, high) = np.random.default_rng(seed), frame.walls
    shape = (count, frame.size)
    diagonal = random.random((count, 1)) < (0.15 if frame.size < 12 else 0.6)
    unit = np.where(diagonal, random.random((count, 1)), random.random(shape))
    anchor = np.clip(0.0, low, high)
    decades = np.where(diagonal, random.random((count, 1)), random.random(shape)) ** 2
    shrink = np.where(
        random.random((count, 1)) < 0.5, 10 ** (-np.where(frame.log, 3, 7) * decades), 1
    )
    v = anchor + (low + unit * (high - low) - anchor) * shrink
    faces = frame.invariant & ~frame.log & (anchor == 0)
    v[faces & (random.random(shape) < 0.5) & (random.random((count, 1)) < 0.4)] = 0.0
    v[-1] = anchor
    if frame.model.start is not None:
        given = frame.model._state_vector(frame.model.start)[frame.kept]
        v[0] = np.clip(np.nan_to_num(inward(given, frame.log)), low, high)
    return v


def _steps(
    frame: Frame, v: np.ndarray, p: np.ndarray, per_capita: np.ndarray, loose: bool
) -> np.ndarray:
    """Newton steps [free parameters, states] over their sizes; the shortest ones if `loose`."""
    local, sizes = linearise(frame, steady(frame, v), p), frame.sizes(v)
    jacobian, populations = local.blocks.sum(axis=1), frame.invariant & ~frame.log
    still = populations & (v == 0)
    diagonal = np.einsum("rii->ri", jacobian)
    # Dividing a population's rate by its size removes the root at zero.
    diagonal -= np.where(populations & per_capita[:, None] & ~still, local.rate / v, 0.0)
    jacobian = jacobian * sizes[:, None] * ~still[:, None] + still[:, None] * np.eye(frame.size)
    rate = np.where(still, 0.0, local.rate)
    if not loose:
        step = np.hstack([np.zeros((len(v), len(frame.free))), -spectra.solve(jacobian, rate)])
    else:
        wide = np.concatenate([local.by_parameter * np.diff(frame.span, axis=0), jacobian], axis=2)
        largest = np.abs(wide).max(axis=2, initial=1e-300)
        wide /= largest[:, :, None]
        step = -np.einsum(
            "rab,ra->rb", wide, spectra.solve(wide @ wide.transpose(0, 2, 1), rate / largest)
        )
    step[:, len(frame.free) :][still] = 0.0
    step[(rate == 0).all(axis=1)] = 0.0
    return step


def converge(
    frame: Frame,
    v: np.ndarray,
    p: np.ndarray,
    loose: bool = False,
    boxed: bool = True,
    iterations: int = _ITERATIONS,
) -> Roots:
    """The starts that reach an equilibrium. If `loose`, the free parameters move too."""
    v, p = np.array(v), np.array(np.broadcast_to(p, (len(v), len(frame.values))))
    (low, high), count = frame.walls, len(frame.free)
    slack = (0.02 if boxed else np.inf) * (high - low)
    populations = frame.invariant & ~frame.log
    per_capita = (np.arange(len(v)) % 4 > 0) & boxed
    last, best = np.full(len(v), np.inf), np.full(len(v), np.inf)
    stuck, live = np.zeros(len(v), int), np.arange(len(v))
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            here = v[live]
            step = _steps(frame, here, p[live], per_capita[live], loose)
            length, sizes = np.abs(step).max(axis=1), frame.sizes(here)
            moves = step[:, count:] * sizes
            damping = np.minimum(1, 0.5 / np.abs(moves / (high - low)).max(axis=1))[:, None]
            moved = np.clip(here + damping * moves, low - slack, high + slack)
            # A population that would change sign shrinks instead, and in the end vanishes.
            crossing = populations & (moved * here < 0) & ((low >= 0) | per_capita[live, None])
            moved = np.where(crossing, 0.05 * here, moved)
            moved[
                populations
                & ~per_capita[live, None]
                & (np.abs(moved) < 1e-13 * sizes)
                & (np.abs(moved) < 0.5 * np.abs(here))
            ] = 0.0
            v[live] = moved
            if loose:
                free = frame.free_of(p[live]) + damping * step[:, :count] * np.diff(
                    frame.span, axis=0
                )
                p[live] = frame.parameters(p[live], np.clip(free, *frame.span))
            blocked = (np.abs(moved - here) / sizes).max(axis=1) < 1e-3 * np.minimum(length, 1)
            stuck[live] += blocked | (length > 0.98 * best[live]) & ~frame.log.any()
            settled = (length < 1e-13) | (length < 1e-7) & (length > 0.9 * last[live])
            last[live], best[live] = length, np.minimum(best[live], length)
            stuck[live] += 4 * blocked
            live = live[~settled & np.isfinite(length) & (stuck[live] < 20)]
            if not live.size:
                break
        keep = (last < 1e-7) & np.isfinite(v).all(axis=1)
        v, p, last = v[keep], p[keep], last[keep]
        for wall in (low, high, 0.0):
            v = np.where(
                np.abs(v - wall) < 1e-13 * frame.sizes(v),
                np.where(populations & per_capita[keep, None], v, wall),
                v,
            )
        keep = _is_root(frame, v, p) & ((frame.margins(v, p) > -1e-10).all(axis=1) | (not boxed))
    return Roots(v[keep], p[keep], last[keep] > 1e-11)


def _is_root(frame: Frame, v: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Newton's steps are also small beside a pole or a jump, where the rate is not."""
    nudge = 1e-4 * frame.sizes(v) * np.abs(spectra.generic(frame.size))
    local = linearise(
        frame, steady(frame, np.vstack([v, v + nudge, v - nudge])), np.vstack([p] * 3)
    )
    here, *beside = np.split(np.abs(local.rate), 3)
    slope = np.einsum("rab,rb->ra", np.abs(local.blocks[: len(v)]).sum(axis=1), nudge)
    around = np.fmax(*beside)
    return ((here <= 0.02 * around) | (here <= 1e-6 * slope) & (here <= 10 * around)).all(axis=1)


def distinct(frame: Frame, roots: Roots, most: int = 2000) -> Roots:
    """One of each cluster of roots, in order of their states."""
    marks = np.hstack([frame.unit(frame.free_of(roots.p)), frame.warped(roots.v)])
    order = np.lexsort((-(roots.v == 0).sum(axis=1), roots.degenerate))
    chosen: list[int] = []
    while order.size and len(chosen) < most:
        chosen.append(order[0])
        distance = np.abs(marks[order] - marks[order[0]]).max(axis=1)
        order = order[distance > np.where(roots.degenerate[order], 1e-4, 1e-7)]
    index = np.array(chosen, int)
    index = index[np.lexsort(np.round(marks[index], 9).T[::-1])]
    return Roots(*(each[index] for each in roots))


def find_roots(frame: Frame, p: np.ndarray, share: float = 1.0) -> Roots:
    """The equilibria in the box at each of the parameter vectors p."""
    p = np.atleast_2d(p)
    count = start_count(frame, share)
    starts = np.vstack([scattered(frame, count, seed) for seed in range(len(p))])
    return distinct(frame, converge(frame, starts, np.repeat(p, count, axis=0)))


def all_roots(frame: Frame, p: np.ndarray) -> tuple[Roots, list[str]]:
    """Search again, also from between the roots found, until a round finds no more."""
    roots, count = find_roots(frame, p), start_count(frame)
    for seed in range(1, 7):
        if is_spent():
            return roots, [
                f"the time (max_seconds = {frame.options.max_seconds:g}) ran out before a further "
                "search had confirmed that there are no more equilibria"
            ]
        starts, random = scattered(frame, count, seed), np.random.default_rng(seed)
        if known := len(roots.v):
            first, second = roots.v[random.integers(known, size=(2, count // 2))]
            nudge = 10 ** random.uniform(-5, -1, (len(first), 1)) * random.normal(size=first.shape)
            mixed = first + random.random((len(first), 1)) ** 2 * (second - first)
            starts[: len(first)] = np.clip(mixed + nudge * frame.sizes(mixed), *frame.walls)
        pairs = zip(roots, converge(frame, starts, p), strict=True)
        roots = distinct(frame, Roots(*(np.concatenate(pair) for pair in pairs)))
        if len(roots.v) <= known:
            return roots, []
        if len(roots.v) > known + count // 8 + 2:
            break
    return roots, [
        f"each search finds more equilibria ({len(roots.v)} so far): they may not be isolated, "
        "or there are too many for the option starts"
    ]
