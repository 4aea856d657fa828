"""Passes along the rows of a branch, for the places where an event may lie."""

import numpy as np
from jaxtyping import Bool, Float, Int, Int8

from bifkit._engine.rows import UNTAGGED, Rows
from bifkit._native import xp
from bifkit._native.arrays import Array
from bifkit._native.control import Variables, loop, when
from bifkit._native.kernel import native
from bifkit._native.scalars import Real, Truth, Whole

MARGIN = 3  # rows either side of an event, which are all that finding it looks at
_STEEP = 0.7  # of a value: a little less than the fall in one step that would take it to zero


@native(bulk=True, scans=True)
def mark_changes(
    signs: Int8[Array, "row column"],
    tangents: Float[Array, "row unknown"],
    flat: Real,
    marked: Bool[Array, " row"],
) -> None:
    def mark(row: Whole, before: Whole) -> None:
        slope = tangents[row, 0]
        steady = (signs[row] * signs[before] > 0).all() & (slope * tangents[before, 0] > 0)
        marked[row] = ~(steady & (abs(slope) > flat))

    mark(0, 0)  # apart, so that the loop can be vectorised
    for row in loop(1, marked.size):
        mark(row, row - 1)


def is_steep(before: Array, here: Array, after: Array, column: Whole, ratio: Real) -> Truth:
    """In a kernel: whether a value falls to the middle one of three rows so fast that it may have
    crossed zero twice. `ratio` is that of the second step to the first."""
    own = here[column]
    # Two real roots have a corner where they become a pair, but their mean is smooth.
    other = xp.clip(column + xp.where(own > 0, 1, -1), 0, here.size - 1)
    other = xp.where(here[other] == own, other, column)
    left, right = ((row[column] + row[other]) / 2 for row in (before, after))
    return xp.maximum(abs(left - own) * ratio, abs(right - own) / ratio) > _STEEP * abs(own)


@native(bulk=True, scans=True)
def _find_dips(
    numbers: Float[Array, "row column part"],
    signs: Int8[Array, "row column"],
    arc: Float[Array, " row"],
    piece: Int[Array, " row"],
    found: Int[Array, "room 2"],
) -> Whole:
    now, values = Variables(count=0), numbers.real
    for row in loop(1, arc.size - 1):
        for column in loop(values.shape[1]):
            before, here, after = (abs(values[row + k, column]) for k in (-1, 0, 1))
            with when((here <= before) & (here <= after)):
                ratio = (arc[row + 1] - arc[row]) / (arc[row] - arc[row - 1])
                sign, beside = signs[row, column], (values[row - 1], values[row], values[row + 1])
                steady = (sign != 0) & (signs[row - 1, column] == sign)
                steady &= (signs[row + 1, column] == sign) & (piece[row - 1] == piece[row + 1])
                with when(steady & is_steep(*beside, column, ratio)):
                    found[now.count], now.count = [row, column], now.count + 1
    return now.count


def dips(values: np.ndarray, signs: np.ndarray, rows: Rows) -> np.ndarray:
    """The rows and columns at which a real part is least in size, and `is_steep`."""
    found = np.empty((values.size, 2), np.int64)
    numbers = np.ascontiguousarray(values)[..., None].view(float)
    return found[: _find_dips(numbers, signs, rows.arc, rows.piece, found)].T


@native(scans=True)
def _find_sign_changes(
    signs: Int8[Array, "row column"],
    tag: Int[Array, " row"],
    piece: Int[Array, " row"],
    last: Int[Array, " column"],
    found: Int[Array, "room 2"],
) -> Whole:
    now = Variables(count=0)
    for row in loop(tag.size):
        joined = (row > 0) & (piece[xp.maximum(row - 1, 0)] == piece[row])
        for column in loop(last.size):
            sign = signs[row, column]
            with when(joined & (sign * last[column] < 0)):
                found[now.count], now.count = [row - 1, column], now.count + 1
            last[column] = xp.where(
                joined & (sign == 0) & (tag[row] == UNTAGGED), last[column], sign
            )
    return now.count


def sign_changes(signs: np.ndarray, rows: Rows) -> np.ndarray:
    """The rows after which a sign changes, and its columns. A zero at a plain row hides none."""
    last, found = np.zeros(signs.shape[1], np.int64), np.empty((signs.size, 2), np.int64)
    return found[: _find_sign_changes(signs, rows.tag, rows.piece, last, found)].T
