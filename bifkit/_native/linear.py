"""Dense linear algebra in a kernel.

Row operations take `WIDTH` numbers at a time, so a matrix for them comes from `tableau`.
"""

from collections.abc import Sequence
from typing import Any

from jaxtyping import Float

from bifkit._native import scalars, xp
from bifkit._native.arrays import Array, empty
from bifkit._native.control import Cell, each, loop, when
from bifkit._native.listing import current
from bifkit._native.scalars import REAL, WHOLE, Real, Value, Whole, operand

WIDTH = 4
_WIDE = f"<{WIDTH} x double>"
_FEW = 10  # groups, which fit in registers. A wider matrix may be sparse.
_MOST_ROWS = 1 << 16
WRITTEN_OUT = 6  # unknowns


def tableau(rows: int, columns: int) -> Float[Array, "row column"]:
    """Zeros, with more of them after the last column."""
    matrix = empty(rows, -(-columns // WIDTH) * WIDTH)
    clear(matrix)
    return matrix


def _load(row: Array, group: Whole) -> str:
    return current().result(f"load {_WIDE}, ptr {row[group * WIDTH :].pointer}, align 8")


def _store(row: Array, group: Whole, values: str) -> None:
    place = row[group * WIDTH :].pointer
    current().lines.append(f"store {_WIDE} {values}, ptr {place}, align 8")


def _times(values: str, factor: Real) -> str:
    return current().result(f"fmul contract {_WIDE} {values}, {operand(factor, REAL, WIDTH)}")


def _less(values: str, others: Sequence[str], factors: Sequence[Real]) -> str:
    for other, factor in zip(others, factors, strict=False):
        values = current().result(f"fsub contract {_WIDE} {values}, {_times(other, factor)}")
    return values


def _after(values: str, lane: int, others: str) -> str:
    """The values after this lane, and up to it the others."""
    picks = ", ".join(f"i32 {k + WIDTH * (k <= lane)}" for k in range(WIDTH))
    return current().result(
        f"shufflevector {_WIDE} {values}, {_WIDE} {others}, <{WIDTH} x i32> <{picks}>"
    )


def clear(matrix: Array) -> None:
    for group in each(matrix.size // WIDTH):
        _store(matrix.flat, group, "zeroinitializer")


class _Largest:
    """The row of the entry that is largest in size. The two share one whole number, which a
    processor compares without a branch or a wait."""

    def __init__(self) -> None:
        self._key = Cell(0)

    def consider(self, row: Whole, entry: Real) -> None:
        listing = current()
        bits = listing.result(f"bitcast double {entry.name} to i64")
        size = Value(WHOLE, listing.result(f"and i64 {bits}, {2**63 - _MOST_ROWS}"))
        key, best = size + (_MOST_ROWS - 1 - row), self._key.get()
        self._key.set(xp.where(key > best, key, best))

    def take(self) -> Whole:
        last = current().result(f"and i64 {self._key.get().name}, {_MOST_ROWS - 1}")
        self._key.set(0)
        return _MOST_ROWS - 1 - Value(WHOLE, last)


def _factorise_panel(matrix: Array, panel: Whole, width: int, candidates: int) -> list[Real]:
    """Eliminate within one group of columns, and exchange whole rows. The multipliers stay in the
    cleared places. Returns the pivots' inverses."""
    first, best, inverses = panel * WIDTH, _Largest(), []
    for i in loop(first, candidates):
        best.consider(i, matrix[i, first])
    for lane in range(width):
        k = first + lane
        here, there = matrix[k], matrix[best.take()]
        inverses.append(1 / there[k])
        own = _load(there, panel)
        scaled, beside = _times(own, inverses[-1]), there[k + (lane + 1 < width)] * inverses[-1]
        _store(there, panel, _load(here, panel))
        _store(here, panel, _after(scaled, lane, own))
        for group in loop(panel + 1, matrix.shape[1] // WIDTH):
            displaced, pivot = _load(here, group), _load(there, group)
            _store(there, group, displaced)
            _store(here, group, pivot)
        pivot = _after(scaled, lane, "zeroinitializer")
        for i in loop(k + 1, matrix.shape[0]):
            row = matrix[i]
            if lane + 1 < width:
                best.consider(i, xp.where(i < candidates, row[k + 1] - row[k] * beside, 0.0))
            _store(row, panel, _less(_load(row, panel), [pivot], [row[k]]))
    return inverses


def _clear_panel(matrix: Array, panel: Whole, width: int, candidates: int) -> None:
    """Each later entry is then read and written once for all the panel's pivots."""
    first, groups = panel * WIDTH, matrix.shape[1] // WIDTH
    inverses = _factorise_panel(matrix, panel, width, candidates)
    pivots = [matrix[first + lane] for lane in range(width)]
    within = [[row[first + k] for k in range(lane)] for lane, row in enumerate(pivots)]
    for group in loop(panel + 1, groups):
        done: list[str] = []
        for row, factors, inverse in zip(pivots, within, inverses, strict=True):
            done.append(_times(_less(_load(row, group), done, factors), inverse))
            _store(row, group, done[-1])
    for i in loop(first + width, matrix.shape[0]):
        row = matrix[i]
        factors = [row[first + lane] for lane in range(width)]
        with when(groups <= _FEW or sum(map(abs, factors)) != 0):
            for group in loop(panel + 1, groups):
                others = [_load(pivot, group) for pivot in pivots]
                _store(row, group, _less(_load(row, group), others, factors))


def _substitute(matrix: Array, count: int, solved: int) -> None:
    """Backward, with a few groups of each row in registers."""
    groups = range(count // WIDTH, matrix.shape[1] // WIDTH)
    for back in loop(1, solved):
        row = matrix[count - 1 - back]
        # The first group may hold some of the factors, and so is stored last.
        for part in [groups[low : low + _FEW] for low in range(0, len(groups), _FEW)][::-1]:
            sums = {group: Cell(Value(REAL, _load(row, group), WIDTH)) for group in part}
            for ahead in loop(back):
                known, factor = matrix[count - 1 - ahead], row[count - 1 - ahead]
                for group, total in sums.items():
                    total.set(
                        Value(REAL, _less(total.get().name, [_load(known, group)], [factor]), WIDTH)
                    )
            for group, total in sums.items():
                _store(row, group, total.get().name)


def eliminate(
    matrix: Float[Array, "row column"],
    count: int,
    candidates: int | None = None,
    solved: int | None = None,
) -> None:
    """Gaussian elimination with row pivoting of the first `count` columns, in place.

    Pivots come from the first `candidates` rows (by default, all). Afterwards the other columns
    hold the solution in the first `count` rows, and the Schur complement in the rest. Only the last
    `solved` unknowns (by default, all) are wanted."""
    candidates, (whole, rest) = candidates or matrix.shape[0], divmod(count, WIDTH)
    for panel in loop(whole):
        _clear_panel(matrix, panel, WIDTH, candidates)
    if rest:
        _clear_panel(matrix, whole, rest, candidates)
    _substitute(matrix, count, solved or count)


def solved(rows: list[list[Any]]) -> list[list[Any]]:
    """X, for the rows of [A B] with A X = B."""
    size, width = len(rows), len(rows[0])
    if size > WRITTEN_OUT:
        matrix = tableau(size, width)
        for i, row in enumerate(rows):
            for j, entry in enumerate(row):
                if not scalars.is_constant(entry, 0):
                    matrix[i, j] = entry
        eliminate(matrix, size)
        return [[matrix[i, j] for j in range(size, width)] for i in range(size)]
    rows = list(rows)
    for k in range(size):
        for i in range(k + 1, size):
            swap = scalars.less(abs(rows[k][k]), abs(rows[i][k]))
            pairs = list(zip(rows[k], rows[i], strict=True))
            rows[k] = [xp.where(swap, b, a) for a, b in pairs]
            rows[i] = [xp.where(swap, a, b) for a, b in pairs]
        inverse = scalars.divide(1.0, rows[k][k])
        rows[k] = [0.0] * (k + 1) + [entry * inverse for entry in rows[k][k + 1 :]]
        for i in (i for i in range(size) if i != k):
            rest = [a - rows[i][k] * b for a, b in zip(rows[i], rows[k], strict=True)]
            rows[i] = [0.0] * (k + 1) + rest[k + 1 :]
    return [row[size:] for row in rows]


def dot(left: Array, right: Array) -> Real:
    """Of contiguous vectors of a constant size."""
    listing, (groups, rest) = current(), divmod(left.size, WIDTH)
    tail = (left[groups * WIDTH :] * right[groups * WIDTH :]).sum() if rest else 0.0
    if not groups:
        return tail
    total = Cell(scalars.spread(0.0, WIDTH))
    for group in each(groups):
        terms = listing.result(f"fmul contract {_WIDE} {_load(left, group)}, {_load(right, group)}")
        total.set(
            Value(REAL, listing.result(f"fadd contract {_WIDE} {total.get().name}, {terms}"), WIDTH)
        )
    a, b, c, d = (scalars.in_lane(total.get(), k) for k in range(WIDTH))
    return (a + c) + (b + d) + tail


def _subtract(row: Array, other: Array, factor: Real) -> None:
    groups = row.size // WIDTH
    for group in each(groups):
        _store(row, group, _less(_load(row, group), [_load(other, group)], [factor]))
    row[groups * WIDTH :] = row[groups * WIDTH :] - factor * other[groups * WIDTH :]


def orthonormalise(matrix: Float[Array, "row column"], count: int, width: int) -> None:
    """Row operations that make the first `count` rows orthonormal in the first `width` columns,
    and the other rows normal to them (modified Gram-Schmidt)."""
    for k in loop(count):
        row = matrix[k]
        row[:] = row * (1 / xp.sqrt(dot(row[:width], row[:width])))
        for i in loop(k + 1, matrix.shape[0]):
            _subtract(matrix[i], row, dot(matrix[i, :width], row[:width]))


def product(left: Float[Array, "row inner"], right: Float[Array, "inner column"]) -> Array:
    result = empty(left.shape[0], right.shape[1], lanes=scalars.lanes_of(left, right))
    for i in loop(left.shape[0]):
        for j in each(right.shape[1]):
            result[i, j] = (left[i] * right[:, j]).sum()
    return result


def set_identity(matrix: Array) -> None:
    for i in loop(matrix.shape[0]):
        matrix[i] = xp.arange(matrix.shape[1]) == i
