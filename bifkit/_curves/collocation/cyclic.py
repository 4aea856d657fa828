"""The collocated linearisation about a cycle of an ODE, factorised interval by interval.

An interval's equations give its later nodes y from its first one, u, and from log T, a:
y = G r - Z (u, a). What is left is a small sparse system for the mesh points. G and Z serve every
multiplier.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from bifkit._native import linear, xp
from bifkit._native.arrays import Array
from bifkit._native.control import loop
from bifkit._native.kernel import rowwise


@rowwise("k")
def _inverses(matrix: Float[Array, "k k"], *, out: Float[Array, "k k"]) -> None:
    size = matrix.shape[0]
    both = linear.tableau(size, 2 * size)
    for i in loop(size):
        both[i, :size], both[i, size : 2 * size] = matrix[i], xp.arange(size) == i
    linear.eliminate(both, size)
    out[:] = both[:, size : 2 * size]


def sparse_factors(entries: np.ndarray, columns: np.ndarray, last: np.ndarray | None) -> Any:
    """SuperLU's, of a matrix with equally many entries in each row, but for a full `last` one."""
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import splu

    size = len(entries)
    parts = [entries.ravel(), columns.ravel(), np.arange(size + 1) * columns.shape[1]]
    if last is not None:
        more = last, np.arange(len(last)), np.array(columns.size + len(last))
        parts, size = [np.append(*pair) for pair in zip(parts, more, strict=True)], size + 1
    return splu(csr_array(tuple(parts), (size, size)).tocsc())


def _applied(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


class InnerNodes:
    """`blocks` are the derivatives of each interval's equations by its nodes."""

    def __init__(
        self,
        blocks: Float[np.ndarray, "interval k n+k"],
        by_period: Float[np.ndarray, "interval k"],
    ) -> None:
        self.n = n = blocks.shape[2] - blocks.shape[1]
        self.inverses = _inverses(blocks[:, :, n:])
        self.responses = self.inverses @ np.dstack([blocks[:, :, :n], by_period])


class CyclicFactors:
    """For functions that gain `gain` in a period. With a `phase` condition, log T is free and
    comes last. It solves as SuperLU's factors of the whole matrix would."""

    def __init__(self, own: InnerNodes, gain: complex, phase: np.ndarray | None) -> None:
        n, (count, k, _), self._free = own.n, own.inverses.shape, int(phase is not None)
        self._n, self._inverses = n, own.inverses
        self._responses = responses = own.responses[:, :, : n + self._free]
        self.shape, size, last = (count * k + self._free,) * 2, count * n, None
        rows = np.arange(size)[:, None]
        gains = np.where(rows < size - n, 1.0, gain)
        entries = np.hstack([gains, responses[:, -n:].reshape(size, -1)])
        columns = [(rows + n) % size, rows // n * n + np.arange(n)]
        if phase is not None:
            at_points, self._phase = self._split(phase)
            last = self._gathered(at_points, self._phase, 0.0)
            columns.append(np.full((size, 1), size))
        self._factors = sparse_factors(entries, np.hstack(columns), last)

    def _split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights of the nodes, as those of u and of y, whose last node is the next u."""
        nodes = vector.reshape(len(self._inverses), -1)
        later = np.zeros_like(nodes)
        later[:, : -self._n] = nodes[:, self._n :]
        return nodes[:, : self._n], later

    def _gathered(self, first: np.ndarray, later: np.ndarray, period: Any) -> np.ndarray:
        """Weights of u, y and a, as those of u and a alone."""
        through = _applied(self._responses.transpose(0, 2, 1), later)
        return np.append(first - through[:, : self._n], period - through[:, self._n :].sum(axis=0))

    def solve(
        self, right: Inexact[np.ndarray, " row"], transposed: str = "N"
    ) -> Inexact[np.ndarray, " row"]:
        n, count, end = self._n, len(self._inverses), len(right) - self._free
        if transposed == "H":
            first, later = self._split(right[:end])
            found = self._factors.solve(self._gathered(first, later, right[end:]), "H")
            later[:, -n:] = found[: count * n].reshape(count, n)
            later -= self._phase * found[-1] if self._free else 0.0
            return np.append(_applied(self._inverses.transpose(0, 2, 1), later), found[count * n :])
        later = _applied(self._inverses, right[:end].reshape(count, -1))
        phase = right[end:] - np.sum(self._phase * later) if self._free else right[end:]
        found = self._factors.solve(np.append(later[:, -n:], phase))
        first, period = found[: count * n].reshape(count, n), found[count * n :]
        later = later - _applied(self._responses, np.hstack([first, np.tile(period, (count, 1))]))
        return np.append(np.hstack([first, later[:, :-n]]), period)
