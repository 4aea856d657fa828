"""Whether solutions lie on a branch that has been followed already."""

import numpy as np
from jaxtyping import Float, Int

from bifkit._engine.curve import Curve
from bifkit._engine.locate import probe_between
from bifkit._engine.rows import Rows
from bifkit._native import xp
from bifkit._native.arrays import Array, workspace
from bifkit._native.control import Variables, loop, when
from bifkit._native.kernel import native
from bifkit._native.scalars import Real, Whole

_ROOM = 2  # steps for each target, at first


@native(scans=True)
def _near(
    targets: Float[Array, "target mark"],
    marks: Float[Array, "row mark"],
    squares: Float[Array, " step"],
    same: Real,
    rows: Int[Array, " target"],
    pairs: Int[Array, "room 2"],
) -> Whole:
    """`rows` gets the row that a target is the `same` as, and `pairs` each other target with each
    step whose chord it is near. Returns the number of those, which may be more than fit."""
    now = Variables(count=0)
    with workspace(1, marks.shape[0]) as (distances,):
        for k in loop(rows.size):
            for row in loop(distances.size):
                distances[row] = ((targets[k] - marks[row]) ** 2).sum()
            exact = distances[nearest := xp.argmax(-distances)] < same**2
            rows[k] = xp.where(exact, nearest, -1)
            for step in loop(squares.size * ~exact):
                with when(distances[step] + distances[step + 1] < 1.3 * squares[step]):
                    pairs[xp.minimum(now.count, pairs.shape[0] - 1)] = [k, step]
                    now.count += 1
    return now.count


def passes(
    curve: Curve, rows: Rows, targets: np.ndarray, marks: np.ndarray | None = None
) -> np.ndarray:
    """For each target signature, the step of `rows` that passes through it, or -1.

    A target that is near a chord is compared with true solutions there, not with the chord.
    `marks` are the signatures of the rows, if they are at hand.
    """
    result = np.full(len(targets), -1)
    if not len(targets) or not len(rows):
        return result
    marks = curve.signature(rows) if marks is None else marks
    chords = np.diff(marks, axis=0) * rows.joined[:, None]
    squares = np.square(chords).sum(axis=1)
    pairs = np.empty((_ROOM * len(targets), 2), np.int64)
    while (count := _near(targets, marks, squares, curve.same, result, pairs)) > len(pairs):
        pairs = np.empty((count, 2), np.int64)
    which, at = pairs[:count].T
    fraction = ((targets[which] - marks[at]) * chords[at]).sum(axis=1) / squares[at]
    slope = chords[at]
    before = None
    for _ in range(6):
        if not at.size:
            break
        found = probe_between(curve, rows, at, np.clip(fraction, -0.2, 1.2))
        found.x[~found.solved] = rows.between(at, fraction)[0][~found.solved]
        here = curve.signature(found)
        if before is not None:
            slope = (here - before[0]) / (fraction - before[1])[:, None]
        miss = targets[which] - here
        hit = np.square(miss).sum(axis=1) < curve.same**2
        result[which[hit]] = at[hit]
        shift = (miss * slope).sum(axis=1) / np.maximum(np.square(slope).sum(axis=1), 1e-300)
        live = (result[which] < 0) & (np.abs(shift) * np.sqrt(squares[at]) > 0.05 * curve.same)
        live &= np.abs(shift) < 1
        before = here[live], fraction[live]
        which, at, fraction, slope = which[live], at[live], (fraction + shift)[live], slope[live]
    return result
