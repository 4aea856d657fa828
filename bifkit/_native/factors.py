"""JAX's linear algebra. Small systems, such as a mass matrix gives, are solved in scalars."""

from typing import Any

import numpy as np

from bifkit._native import lapack, scalars
from bifkit._native.elementwise import Complex, Rule
from bifkit._native.primitives import held

_LARGEST = 8  # rows: the instructions grow as their cube


def _is_small(matrix: np.ndarray) -> bool:
    return len(matrix) == matrix.shape[1] <= _LARGEST and not isinstance(matrix.flat[0], Complex)


def _lu(matrix: np.ndarray) -> list[np.ndarray]:
    """The factors in one matrix, each step's pivot row, and the order of the rows."""
    if not _is_small(matrix):
        return lapack.lu(matrix)
    rows, size, pivots = [[*row, k] for k, row in enumerate(matrix.tolist())], len(matrix), []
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
    if not _is_small(a):
        return lapack.triangular_solve(a, b, **how)
    flipped = how["transpose_a"] == how["left_side"]
    rows, size = (a.T if flipped else a).tolist(), len(a)
    order = range(size)[:: 1 if how["lower"] != flipped else -1]
    x = b.copy()
    for column in x.T if how["left_side"] else x:
        for done, i in enumerate(order):
            rest = column[i] - sum(rows[i][j] * column[j] for j in order[:done])
            column[i] = rest if how["unit_diagonal"] else scalars.divide(rest, rows[i][i])
    return x


def _for_stacks(rule: Rule) -> Rule:
    def apply(*stacks: np.ndarray, **how: Any) -> Any:
        if stacks[0].ndim == 2:
            return rule(*stacks, **how)
        found = [apply(*own, **how) for own in zip(*stacks, strict=True)]
        several = isinstance(found[0], list)
        return list(map(np.stack, zip(*found, strict=True))) if several else np.stack(found)

    return apply


FACTORISATIONS: dict[str, Rule] = {
    rule.__name__.strip("_"): _for_stacks(rule)
    for rule in (_lu, _triangular_solve, lapack.cholesky, lapack.eig, lapack.eigh, lapack.svd)
}
