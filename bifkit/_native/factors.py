"""JAX's LU factorisation and triangular solves, in scalars: for models with a mass matrix."""

from typing import Any

import numpy as np

from bifkit._native import scalars
from bifkit._native.primitives import Rule, held

_LARGEST = 12  # rows: the instructions grow as their cube


def _checked(matrix: np.ndarray) -> list[list[Any]]:
    if matrix.ndim > 2 or not matrix.shape[0] == matrix.shape[1] <= _LARGEST:
        raise NotImplementedError
    return matrix.tolist()


def _lu(matrix: np.ndarray) -> list[np.ndarray]:
    """The factors in one matrix, each step's pivot row, and the order of the rows."""
    rows, size, pivots = [[*row, k] for k, row in enumerate(_checked(matrix))], len(matrix), []
    for k in range(size):
        pivot, largest = k, abs(rows[k][k])
        for i in range(k + 1, size):
            better = scalars.less(largest, abs(rows[i][k]))
            pivot, largest = (
                scalars.where(better, i, pivot),
                scalars.maximum(largest, abs(rows[i][k])),
            )
        for i in range(k + 1, size):
            swap, pairs = scalars.equal(pivot, i), list(zip(rows[k], rows[i], strict=True))
            rows[k] = [scalars.where(swap, b, a) for a, b in pairs]
            rows[i] = [scalars.where(swap, a, b) for a, b in pairs]
        for row in rows[k + 1 :]:
            row[k] = scalars.divide(row[k], rows[k][k])
            row[k + 1 : size] = [row[j] - row[k] * rows[k][j] for j in range(k + 1, size)]
        pivots.append(pivot)
    table = held((entry for row in rows for entry in row), (size, size + 1))
    return [table[:, :size], held(pivots, (size,)), table[:, size]]


def _triangular_solve(a: np.ndarray, b: np.ndarray, **how: bool) -> np.ndarray:
    flipped = how["transpose_a"] == how["left_side"]
    rows, size = _checked(a.T if flipped else a), len(a)
    order = range(size)[:: 1 if how["lower"] != flipped else -1]
    if b.ndim != 2:
        raise NotImplementedError
    x = b.copy()
    for column in x.T if how["left_side"] else x:
        for done, i in enumerate(order):
            rest = column[i] - sum(rows[i][j] * column[j] for j in order[:done])
            column[i] = rest if how["unit_diagonal"] else scalars.divide(rest, rows[i][i])
    return x


FACTORISATIONS: dict[str, Rule] = {"lu": _lu, "triangular_solve": _triangular_solve}
