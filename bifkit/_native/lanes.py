"""Several linear systems at once, one in each lane of the processor's vectors.

Alone, a small system spends most of its time waiting for pivots.
"""

import operator
from functools import reduce

import numpy as np
from jaxtyping import Float

from bifkit._native import xp
from bifkit._native.arrays import Array, Vector, constant, empty
from bifkit._native.compiler import processor
from bifkit._native.control import Cell, loop, when
from bifkit._native.listing import fusing
from bifkit._native.scalars import Real, Truth, Whole, in_any_lane, in_lane, spread

LANES = 8 if "+avx512f" in processor()[1] else 4  # those of its widest vectors
# A pivot stays in its row unless it is below this share of its column's largest entry. Sparse
# solvers do with 0.001 to 0.1, and rows are exchanged one lane at a time.
_PIVOT = 1 / 16
_IN_REGISTERS = 10  # sums
_ROWS = LANES // 2  # cleared at once: processors with wider vectors also have more registers


def systems(count: int, sides: int) -> Float[Array, "row column"]:
    """Room for [A B], with so many unknowns and right-hand sides."""
    # Rows are cleared in groups. An odd width spreads a column over the processor's cache.
    matrix = empty(count + _ROWS - 1, (count + sides) | 1, lanes=LANES)
    matrix[count:] = 0.0
    return matrix[:count, : count + sides]


def table(values: Float[np.ndarray, "case ..."]) -> Float[Array, "group ..."]:
    """Constants, with a case in each lane. Spare lanes repeat the last."""
    padded = values.take(range(-(-len(values) // LANES) * LANES), axis=0, mode="clip")
    groups = np.moveaxis(padded.reshape(-1, LANES, *values.shape[1:]), 1, -1)
    return Array(constant(groups).pointer, groups.shape[:-1], lanes=LANES)


def _sums(first: list[Real], factors: Vector, rows: Float[Array, "term column"]) -> list[Real]:
    sums = list(map(Cell, first))
    with fusing():
        for k in loop(rows.shape[0]):
            factor = factors[k]
            for total, entry in zip(sums, rows[k], strict=True):
                total.set(total.get() + factor * entry)
    return [total.get() for total in sums]


def add_rows(row: Array, factors: Vector, rows: Float[Array, "term column"]) -> None:
    """row += factors @ rows."""
    for low in range(0, row.size, _IN_REGISTERS):
        part = slice(low, min(low + _IN_REGISTERS, row.size))
        row[part] = _sums(list(row[part]), factors, rows[:, part])


def _subtract_outer(rows: Float[Array, "row column"], factors: Vector, values: list[Real]) -> None:
    for i in loop(rows.shape[0]):
        factor = factors[i]
        for j, value in enumerate(values):
            rows[i, j] = rows[i, j] - factor * value


def _choose_pivot(matrix: Array, k: Whole, first: Whole) -> None:
    count, least = matrix.shape[0], abs(matrix[k, k]) * (1 / _PIVOT)
    weak = (abs(matrix[k + 1 :, k]) > least).any()
    with when(in_any_lane(weak)):
        for lane in loop(LANES):
            with when(in_lane(weak, lane)):
                own = matrix.lane(lane)
                best = k + xp.argmax(abs(own[k:count, k]))
                for j in loop(first, matrix.shape[1]):
                    own[k, j], own[best, j] = own[best, j], own[k, j]


def _factorise_panel(matrix: Array, first: Whole, width: int) -> None:
    """The multipliers stay in the cleared places, and each pivot gives way to its inverse."""
    for k in loop(first, first + width):
        _choose_pivot(matrix, k, first)
        matrix[k, k] = inverse = 1 / matrix[k, k]
        for j in loop(k + 1, first + width):
            matrix[k, j] = entry = matrix[k, j] * inverse
            matrix[k + 1 :, j] = matrix[k + 1 :, j] - entry * matrix[k + 1 :, k]


def _factorise_as_it_stands(matrix: Array, first: Whole, width: int) -> Truth:
    """`_factorise_panel` in one pass, if no rows need exchanging. Otherwise nothing changes."""
    panel = matrix[first:, first:][:, :width]
    top, kept = [list(panel[k]) for k in range(width)], empty(matrix.shape[0], width, lanes=LANES)
    largest = [Cell(spread(0.0, LANES)) for _ in top]

    def eliminate(row: list[Real], pivots: int) -> None:
        for k in range(pivots):
            size, most = abs(row[k]), largest[k].get()
            largest[k].set(xp.where(size > most, size, most))
            row[k + 1 :] = [row[j] - top[k][j] * row[k] for j in range(k + 1, width)]

    for k, row in enumerate(top):
        eliminate(row, k)
        row[k:] = [inverse := 1 / row[k], *(entry * inverse for entry in row[k + 1 :])]
    for i in loop(width, panel.shape[0]):
        kept[i] = row = list(panel[i])
        eliminate(row, width)
        panel[i] = row
    strong = [x.get() * abs(top[k][k]) <= 1 / _PIVOT for k, x in enumerate(largest)]
    weak = in_any_lane(~reduce(operator.and_, strong))
    with when(weak):
        panel[width:] = kept[width:]
    with when(~weak):
        panel[:width] = top
    return ~weak


def _clear_panel(matrix: Array, first: Whole, width: int) -> None:
    end, pivots = first + width, [matrix[first + k] for k in range(width)]
    within = [[row[first + j] for j in range(k + 1)] for k, row in enumerate(pivots)]

    def less(entry: Real, factors: list[Real], others: list[Real]) -> Real:
        for factor, other in zip(factors, others, strict=False):
            entry = entry - factor * other
        return entry

    for j in loop(end, matrix.shape[1]):
        done: list[Real] = []
        for row, factors in zip(pivots, within, strict=True):
            row[j] = entry = less(row[j], factors, done) * factors[-1]
            done.append(entry)
    for group in loop((matrix.shape[0] - end + _ROWS - 1) // _ROWS):
        rows = [matrix[end + _ROWS * group + k] for k in range(_ROWS)]
        both = [[row[first + k] for k in range(width)] for row in rows]
        for j in loop(end, matrix.shape[1]):
            others = [pivot[j] for pivot in pivots]
            for row, factors in zip(rows, both, strict=True):
                row[j] = less(row[j], factors, others)


def solve(
    matrix: Float[Array, "row column"], wanted: int | None = None
) -> Float[Array, "row side"]:
    """X with A X = B, in the place of B, for a matrix from `systems`. Only so many of its last
    rows may be `wanted`. This is Gaussian elimination with threshold pivoting."""
    count = matrix.shape[0]
    width, wanted = next(k for k in (4, 5, 3, 2, 1) if not count % k), wanted or count
    with fusing():
        for panel in loop(count // width):
            with when(~_factorise_as_it_stands(matrix, panel * width, width)):
                _factorise_panel(matrix, panel * width, width)
            _clear_panel(matrix, panel * width, width)
    for back in loop(1, wanted):
        i = count - 1 - back
        add_rows(matrix[i, count:], -matrix[i, i + 1 : count], matrix[i + 1 :, count:])
    return matrix[count - wanted :, count:]


def triangularise(matrix: Float[Array, "row column"], count: int, reflected: int) -> None:
    """Clear the first `count` columns by Householder's reflections of the first `reflected` rows,
    and in the later rows by Gaussian elimination. Each pivot gives way to its inverse."""
    (rows, columns), shares = matrix.shape, empty(matrix.shape[0], lanes=LANES)
    with fusing():
        for k in loop(count):
            normal, column = empty(rows, lanes=LANES)[k:reflected], matrix[k:reflected, k]
            length = xp.copysign(xp.sqrt((column**2).sum()), column[0])
            normal[:], normal[0] = column, column[0] + length
            shares[k:reflected] = normal * (1 / (length * normal[0]))
            shares[reflected:] = matrix[reflected:, k] * (inverse := -1 / length)
            for low in range(0, columns, _IN_REGISTERS):
                part = matrix[:, low : min(low + _IN_REGISTERS, columns)]
                sums = _sums([spread(0.0, LANES)] * part.shape[1], normal, part[k:reflected])
                _subtract_outer(part[k:reflected], shares[k:], sums)
                _subtract_outer(part[reflected:], shares[reflected:], list(part[k]))
            matrix[k, k] = inverse
