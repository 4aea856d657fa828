"""Changes of stability at which no exponent is seen to cross the axis smoothly.

Along a canard a multiplier may pass from 1e-9 to 1e9 within rounding of the parameter, and in a
conservative system a pair leaves the axis without crossing it. The number of unstable directions
still tells on which side a solution lies, so such a change is found by bisection.
"""

import numpy as np

from bifkit._engine.curve import Branch
from bifkit._engine.locate import probe_between
from bifkit._engine.rows import UNTAGGED, Rows, concatenate

_HALVINGS = 40
_EXACT, _NARROW = 1e-11, 1e-6  # in the scaled parameters: where bisection ends, and must get to


def changes(rows: Rows, crossing: np.ndarray) -> np.ndarray:
    """The steps `crossing`, and those in which a pair that lay on the axis leaves it."""
    row, column = np.divmod(np.flatnonzero(rows.signs == 0), rows.signs.shape[1])
    row = row[rows.spectrum[row, column].imag != 0]
    pairs, centre = row[:-1][row[1:] == row[:-1] + 1], np.zeros(len(rows), bool)
    if not (pairs.size or crossing.size):
        return pairs
    centre[pairs] = centre[pairs + 1] = True
    known = (rows.tag == UNTAGGED) & ~np.isnan(rows.spectrum[:, 0])
    leaves = (np.diff(rows.unstable) != 0) & (centre[1:] | centre[:-1]) & known[1:] & known[:-1]
    return np.union1d(crossing, np.flatnonzero(leaves & rows.joined))


def label_jumps(branch: Branch, at: np.ndarray) -> None:
    """Narrow the steps after the rows `at`, and label the changes that the curve can name."""
    curve, rows = branch.curve, branch.rows
    left, right = rows[at], rows[at + 1]

    def gaps() -> np.ndarray:
        """How far the parameters may be from those of the change."""
        slopes = np.fmax(*(np.abs(side.tangent[:, : curve.free]) for side in (left, right)))
        apart = np.abs(right.x - left.x)[:, : curve.free]
        return np.fmax(apart, slopes * (right.arc - left.arc)[:, None])

    live = np.arange(len(at))
    for _ in range(_HALVINGS):
        live = live[(gaps() / curve.units).max(axis=1)[live] > _EXACT]
        if not live.size:
            break
        pairs = concatenate([left[live], right[live]])
        pairs = pairs[np.arange(len(pairs)).reshape(2, -1).T.ravel()]
        found = probe_between(curve, pairs, 2 * np.arange(live.size), np.full(live.size, 0.5))
        live, found = live[found.solved], found[found.solved]
        if live.size:
            before = curve.measure(found).unstable == left[live].unstable
            left[live[before]], right[live[~before]] = found[before], found[~before]
    error, (low, high) = gaps(), (left[np.arange(len(at))], right[np.arange(len(at))])
    falling = left.unstable > right.unstable
    low[falling], high[falling] = right[falling], left[falling]
    for k in np.flatnonzero((error / curve.units).max(axis=1) < _NARROW)[::-1].tolist():
        point = low[k]
        if (special := curve.name_jump(point, high[k])) is not None:
            special.error = error[k]
            point.signs[0, point.unstable[0] : high[k].unstable[0]] = 0
            branch.add(at[[k]], point, [special])
