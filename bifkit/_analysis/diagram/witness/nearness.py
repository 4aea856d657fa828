"""Whether a run has reached a known attractor. Kernels and the host share these rules."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from bifkit._dynamics.state_space import StateSpace
from bifkit._integrate.path import extremes
from bifkit._model.angles import embedded, for_embedded
from bifkit._native import xp
from bifkit._native.arrays import Array, Vector, empty, stored
from bifkit._native.control import Variables, loop, while_
from bifkit._native.kernel import rowwise
from bifkit._native.scalars import Real, Whole
from bifkit._results.witnesses import Attractor

# A run has reached a stable equilibrium within this share of the states' sizes, or within ten
# times as much if it is closing in. It has reached a cycle within this share of the cycle's extent
# and period, and an irregular set if it fills the same box to this share.
_AT_REST, ON_CYCLE, _SAME_BOX = 2e-3, 2e-2, 0.15
_LEAST_EXTENT = 3e-2  # of a state's size: a smaller ripple does not tell cycles apart
_STILL = 1e-3  # of a state's size: a run backward in time that moves less has come to rest
_FAR = 10.0  # misses, beyond which they are not measured
_SAMPLES = 24


def _from_chord(point: Array, line: Float[Array, "corner n"], k: Whole, weights: Array) -> Real:
    chord, offset = (line[k + 1] - line[k]) * weights, (point - line[k]) * weights
    along = (offset * chord).sum() / ((chord**2).sum() + 1e-300)
    return abs(offset - xp.clip(along, 0.0, 1.0) * chord).max()


@rowwise("n")
def from_line(
    point: Float[Array, " n"], line: Float[Array, "corner n"], unit: Float[Array, " n"]
) -> Float[Any, ""]:
    """The distance to a polyline."""
    weights = stored(1 / unit)
    return Vector(line.shape[0] - 1, lambda k: _from_chord(point, line, k, weights)).min()


def unit_of(line: Float[Array, "point n"], sizes: Array) -> tuple[Array, Float[Array, "2 n"]]:
    """In a kernel: what distances from an attractor are relative to, and its extremes."""
    extremes(line, out=(box := empty(2, sizes.size)))
    return stored(box[1] - box[0] + _LEAST_EXTENT * sizes), box


def _boxes_apart(v: Array, unit: Array, box: Array) -> Real:
    extremes(v, out=(own := empty(*box.shape)))
    return (xp.maximum(abs(own[0] - box[0]), abs(own[1] - box[1])) / unit).max()


@rowwise("n")
def _miss_of_box(
    v: Float[Array, "point n"], line: Float[Array, "corner n"], sizes: Float[Array, " n"]
) -> Float[Any, ""]:
    return _boxes_apart(v, *unit_of(line, sizes)) / _SAME_BOX


@rowwise("n")
def miss_of_loop(
    v: Float[Array, "point n"], line: Float[Array, "corner n"], sizes: Float[Array, " n"]
) -> Float[Any, ""]:
    """That of the farthest of some points. Each is looked for from where the one before was,
    and only until a chord shows that it is not the farthest."""
    (unit, box), chords = unit_of(line, sizes), line.shape[0] - 1
    now = Variables(gap=_boxes_apart(v, unit, box) / 2, chord=0)
    weights, far = stored(1 / unit), _FAR * ON_CYCLE
    own = Variables(gap=np.inf, chord=0, left=0)
    for k in loop(_SAMPLES):
        point = v[k * (v.shape[0] - 1) // (_SAMPLES - 1)]
        own.gap, own.chord, own.left = np.inf, now.chord, chords
        with while_(lambda: (now.gap < far) & (own.gap > now.gap) & (own.left > 0)):
            gap = _from_chord(point, line, own.chord, weights)
            now.chord = xp.where(gap < own.gap, own.chord, now.chord)
            own.gap, own.left = xp.minimum(own.gap, gap), own.left - 1
            own.chord = xp.where(own.chord + 1 < chords, own.chord + 1, 0)
        now.gap = xp.maximum(now.gap, own.gap)
    return xp.where(now.gap < far, now.gap / ON_CYCLE, np.inf)


@rowwise()
def is_still(v: Float[Array, "point n"], sizes: Float[Array, " n"]) -> Bool[Any, ""]:
    """Whether the last quarter of a run hardly moves."""
    late = v[3 * v.shape[0] // 4 :]
    extents = Vector(sizes.size, lambda k: late[:, k].max() - late[:, k].min())
    return (extents < _STILL * sizes).all()


@rowwise()
def miss_of_rest(
    v: Float[Array, "point n"], rest: Float[Array, " n"], sizes: Float[Array, " n"]
) -> Float[Any, ""]:
    def gap(points: Array) -> Real:
        farthest = Vector(rest.size, lambda k: abs(points[:, k] - rest[k]).max() / sizes[k])
        return xp.maximum(farthest.max(), 0.0) / _AT_REST

    count = v.shape[0]
    early, late = gap(v[: (count + 1) // 2]), gap(v[(count + 1) // 2 :])
    closing = (late < 0.8 * early) & (early < 10)
    return xp.where(closing, late / 10, gap(v[count - xp.maximum(1, count // 8) :]))


def miss(space: StateSpace, v: np.ndarray, period: float, known: Attractor) -> float:
    """How far a run, through the states v, is from an attractor; below 1, it has reached it.

    With a `period`, v is one loop of the run."""
    turns = period / known.period
    off = abs(turns / max(round(turns), 1) - 1) if math.isfinite(turns) else np.inf
    if known.kind == "cycle" and not off < _FAR * ON_CYCLE:
        return np.inf
    sizes, line = space.sizes(known.centre), known.v
    if space.periods.any():
        sizes = for_embedded(sizes, space.periods)
        v, line = embedded(v, space.periods), embedded(line, space.periods)
    if known.kind == "equilibrium":
        return float(miss_of_rest(v, line.sum(axis=0) / len(line), sizes))
    if known.kind != "cycle":
        return float(_miss_of_box(v, line, sizes)) if np.isnan(period) else np.inf
    return max(off / ON_CYCLE, float(miss_of_loop(v, line, sizes)))


def reached(
    space: StateSpace, v: np.ndarray, period: float, known: Sequence[Attractor]
) -> Attractor | None:
    misses = [miss(space, v, period, attractor) for attractor in known]
    near = [k for k, value in enumerate(misses) if value < 1]
    return known[min(near, key=misses.__getitem__)] if near else None
