"""Dense linear algebra in a kernel.

Row operations take `WIDTH` numbers at a time, so a matrix for them comes from `tableau`.
"""

from collections.abc import Iterator
from typing import Any

from jaxtyping import Float

from bifkit._native import scalars, xp
from bifkit._native.arrays import Array, empty
from bifkit._native.control import Variables, each, loop, when
from bifkit._native.listing import current
from bifkit._native.scalars import REAL, Real, Whole, operand

WIDTH = 4
_WIDE = f"<{WIDTH} x double>"
_IN_REGISTERS = 10  # groups: so much of the pivot's row can stay there
_WRITTEN_OUT = 6  # unknowns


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
    listing = current()
    first = listing.pure(f"insertelement {_WIDE} poison, double {operand(factor, REAL)}, i64 0")
    every = f"shufflevector {_WIDE} {first}, {_WIDE} poison, <{WIDTH} x i32> zeroinitializer"
    return listing.result(f"fmul contract {_WIDE} {values}, {listing.pure(every)}")


def clear(matrix: Array) -> None:
    for group in each(matrix.size // WIDTH):
        _store(matrix.flat, group, "zeroinitializer")


def _subtract(
    matrix: Array, pivot: Whole, rows: tuple[Whole, Whole], first: Whole
) -> Iterator[Whole]:
    """Clear the pivot's column in these rows, from the group `first` on. Yields each first."""
    groups, source = matrix.shape[1] // WIDTH, matrix[pivot]
    few = scalars.is_constant(first) and groups - first <= _IN_REGISTERS
    held = {group: _load(source, group) for group in range(first, groups)} if few else {}
    for i in loop(*rows):
        row = matrix[i]
        factor = row[pivot]
        yield i
        with when(few or factor != 0):
            for group in held or loop(first, groups):
                part = _times(held[group] if few else _load(source, group), factor)
                left = f"fsub contract {_WIDE} {_load(row, group)}, {part}"
                _store(row, group, current().result(left))


def _consider(best: Variables, row: Whole, entry: Real, candidates: int) -> None:
    better = (abs(entry) > best.size) & (row < candidates)
    best.row, best.size = xp.where(better, row, best.row), xp.where(better, abs(entry), best.size)


def _clear_column(matrix: Array, k: Whole, first: Whole, best: Variables, candidates: int) -> None:
    """With the pivot in the `best` row. The next one is found on the way, at no cost."""
    here, there = matrix[k], matrix[best.row]
    inverse = 1 / there[k]
    beside = there[k + 1] * inverse
    for group in each(first, matrix.shape[1] // WIDTH):
        displaced, pivot = _load(here, group), _times(_load(there, group), inverse)
        _store(there, group, displaced)
        _store(here, group, pivot)
    best.row, best.size = k + 1, 0.0
    for i in _subtract(matrix, k, (k + 1, matrix.shape[0]), first):
        _consider(best, i, matrix[i, k + 1] - matrix[i, k] * beside, candidates)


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
    candidates, solved, best = (
        candidates or matrix.shape[0],
        solved or count,
        Variables(row=0, size=0.0),
    )
    for i in loop(candidates):
        _consider(best, i, matrix[i, 0], candidates)
    short = matrix.shape[1] <= _IN_REGISTERS * WIDTH
    for first in (range if short else loop)(-(-count // WIDTH)):
        for k in loop(first * WIDTH, xp.minimum((first + 1) * WIDTH, count)):
            _clear_column(matrix, k, first, best, candidates)
    for i in loop(count // WIDTH * WIDTH, count):  # rounding has left these entries behind
        matrix[i, count // WIDTH * WIDTH : i], matrix[i, i] = 0.0, 1.0
    for back in loop(1, solved):
        for _ in _subtract(matrix, count - back, (count - solved, count - back), count // WIDTH):
            pass


def solved(rows: list[list[Any]]) -> list[list[Any]]:
    """X, for the rows of [A B] with A X = B."""
    size, width = len(rows), len(rows[0])
    if size > _WRITTEN_OUT:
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


def orthonormalise(matrix: Float[Array, "row column"], count: int, width: int) -> None:
    """Row operations that make the first `count` rows orthonormal in the first `width` columns,
    and the other rows normal to them (modified Gram-Schmidt)."""
    for k in loop(count):
        row = matrix[k]
        row[:] = row * (1 / xp.sqrt((row[:width] ** 2).sum()))
        for i in loop(k + 1, matrix.shape[0]):
            matrix[i] = matrix[i] - (matrix[i, :width] * row[:width]).sum() * row


def product(left: Float[Array, "row inner"], right: Float[Array, "inner column"]) -> Array:
    result = empty(left.shape[0], right.shape[1])
    for i in loop(left.shape[0]):
        for j in each(right.shape[1]):
            result[i, j] = (left[i] * right[:, j]).sum()
    return result
