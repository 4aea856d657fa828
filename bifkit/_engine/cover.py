"""Whether solutions lie on a branch that has been followed already."""

import numpy as np

from bifkit._engine.curve import Curve
from bifkit._engine.locate import probe_between
from bifkit._engine.rows import Rows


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
    pairs = []
    for low in range(0, len(targets), 64):
        offsets = targets[low : low + 64, None] - marks
        distances = np.square(offsets).sum(axis=2)
        exact = distances.min(axis=1) < curve.same**2
        result[low : low + 64][exact] = distances.argmin(axis=1)[exact]
        inside = (distances[:, :-1] + distances[:, 1:] < 1.3 * squares) & ~exact[:, None]
        pairs.append(np.argwhere(inside) + [low, 0])
    which, at = np.concatenate(pairs).T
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
