"""The collocated linearisation about a cycle of an ODE, solved interval by interval.

An interval's equations give its later nodes y from its first one, u, and from log T, a:
y = G r - Z (u, a). G and Z serve every multiplier. What is left for the mesh points, or for their
adjoints, is solved by one sweep of Gaussian elimination, with a chain of orthonormal equations from
the first mesh point to the current one. The multiplier enters only where that chain closes.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from bifkit._curves.collocation.mesh import basis
from bifkit._dynamics.dense import solve_complex
from bifkit._native import linear, xp
from bifkit._native.arrays import Array, Vector, constant, empty, workspace
from bifkit._native.control import loop, when
from bifkit._native.kernel import native, rowwise
from bifkit._native.scalars import Truth, Whole

# Pivots prefer the chain, or back substitution would run against the stable modes.
_SHY = 2.0**-8


@rowwise("m", "n", "k", "z")
def _inner_nodes(
    jacobians: Float[Array, "m n n"],
    by_period: Float[Array, " k"],
    sides: Float[Array, " z"],
    *,
    out: tuple[Float[Array, "k k"], Float[Array, "k z"]],
) -> None:
    (m, n, _), k = jacobians.shape, by_period.size
    values, slopes = constant(basis(m).values), constant(basis(m).slopes)
    matrix = linear.tableau(k, 2 * k + sides.size)
    for g in loop(m):
        for a in loop(n):
            row = matrix[g * n + a]
            for node in loop(m + 1):
                own = row.part(xp.where(node > 0, (node - 1) * n, 2 * k), n)
                own[:] = (xp.arange(n) == a) * slopes[g, node] - jacobians[g, a] * values[g, node]
            row[k + g * n + a], row[2 * k + n] = 1.0, by_period[g * n + a]
    linear.eliminate(matrix, k)
    out[0][:], out[1][:] = matrix[:, k : 2 * k], matrix[:, 2 * k : 2 * k + sides.size]


def inner_nodes(
    jacobians: Float[np.ndarray, "interval gauss n n"], by_period: Float[np.ndarray, "interval k"]
) -> list[np.ndarray]:
    """G and Z, from h J at the Gauss points and the equations' derivatives by log T."""
    return _inner_nodes(jacobians, by_period, np.empty(jacobians.shape[-1] + 1))


def _later(nodes: Array, n: int) -> Vector:
    """Of an interval's nodes, those of y. Its last is the next interval's u, and counts there."""
    return Vector(
        nodes.size,
        lambda i: xp.where(i + n < nodes.size, nodes[xp.minimum(i + n, nodes.size - 1)], 0.0),
    )


def _gather(nodes: Array, responses: Float[Array, "k z"], result: Float[Array, " z"]) -> None:
    """Weights of an interval's nodes, as those of u and a."""
    k, n = nodes.size, result.size - 1
    for c in loop(n + 1):
        own = xp.where(c < n, nodes[xp.minimum(c, n - 1)], 0.0)
        result[c] = own - (responses[: k - n, c] * nodes[n:]).sum()


def _enter(
    matrix: Array, responses: Array, phase: Array, right: Array, adjoint: Truth, free: Whole
) -> None:
    """One interval's rows, and its terms of the last. The columns are the mesh points before and
    after it, the first of all, the scalar, and two parts of the right-hand side."""
    (k, z), border = responses.shape, matrix[matrix.shape[0] - 1]
    n, held, sides = z - 1, empty(z), empty(2, z)
    ends = responses[k - n :]
    _gather(phase, responses, held)
    for part in loop(2):
        sides[part, :n] = right[k - n :, part]
        sides[part, n] = -(phase[n:] * right[: k - n, part]).sum()
        with when(adjoint):
            _gather(right[:, part], responses, sides[part])
    for a in loop(n):
        row, unit = matrix[a], xp.arange(n) == a
        row[:n] = _SHY * xp.where(adjoint, unit, ends[a, :n])
        row[n : 2 * n] = _SHY * xp.where(adjoint, ends[:, a], unit)
        row[3 * n] = _SHY * free * xp.where(adjoint, held[a], ends[a, n])
        row[3 * n + 1 : 3 * n + 3] = _SHY * sides[:, a]
        column = a + n * adjoint
        border[column] = border[column] + free * xp.where(adjoint, ends[a, n], held[a])
    border[3 * n] = border[3 * n] + free * held[n]
    border[3 * n + 1 : 3 * n + 3] = border[3 * n + 1 :] + free * sides[:, n]


def _close(chain: Array, gain: Array, adjoint: Truth, outer: Float[Array, "unknown 2"]) -> None:
    """Fill in the last mesh point, the first, and the scalar."""
    n = chain.shape[0] - 1
    matrix, right, found = empty(n + 1, n + 1, 2), empty(n + 1, 2), empty(n + 1, 2)
    real, imag = gain[0], xp.where(adjoint, -gain[1], gain[1])
    gained, plain = n * adjoint, n - n * adjoint  # the columns of the two ends
    for i in loop(n + 1):
        for a in loop(n):
            entry = chain[i, gained + a]
            matrix[i, a] = [real * entry + chain[i, plain + a], imag * entry]
        matrix[i, n], right[i] = [chain[i, 2 * n], 0.0], chain[i, 2 * n + 1 :]
    solve_complex(matrix, right, out=found)
    for a in loop(n):
        x, y = outer[plain + a] = found[a]
        outer[gained + a] = [real * x - imag * y, real * y + imag * x]
    outer[2 * n] = found[n]


@native("k", "z")
def _solve(
    inverses: Float[Array, "interval k k"],
    responses: Float[Array, "interval k z"],
    phase: Float[Array, "interval k"],
    gain: Complex[Array, ""],
    free: Whole,
    transposed: Whole,
    nodes: Complex[Array, "interval k"],
    scalar: Complex[Array, ""],
) -> None:
    """The last two hold the right-hand side, and afterwards the solution."""
    (count, k, _), adjoint, n = responses.shape, transposed > 0, responses.shape[2] - 1
    matrix, chain = linear.tableau(2 * n + 1, 3 * n + 3), empty(n + 1, 2 * n + 3)
    outer, point, own = empty(2 * n + 1, 2), empty(n, 2), empty(k)
    chain[:] = 0.0
    for a in loop(n):
        chain[a, a], chain[a, n + a] = 1.0, -1.0
    chain[n, 2 * n :] = [1 - free, *scalar]
    with workspace(1, count, n, 2 * n + 3) as (pivots,):
        for j in loop(count):
            for part in loop(2 * ~adjoint):
                own[:] = nodes[j, :, part]
                for i in loop(k):
                    nodes[j, i, part] = linear.dot(inverses[j, i], own)
            linear.clear(matrix)
            matrix[n:, :n], matrix[n:, 2 * n : 3 * n + 3] = chain[:, :n], chain[:, n:]
            _enter(matrix, responses[j], phase[j], nodes[j], adjoint, free)
            linear.eliminate(matrix, n, 2 * n)
            pivots[j], chain[:] = matrix[:n, n : 3 * n + 3], matrix[n:, n : 3 * n + 3]
            linear.orthonormalise(chain, n, 2 * n)
        _close(chain, gain, adjoint, outer)
        scalar[:] = outer[2 * n]
        for back in loop(count):
            j = count - 1 - back
            for part in loop(2):
                mine, known, last = nodes[j, :, part], outer[:, part], scalar[part] * free
                for a in loop(n):
                    row = pivots[j, a]
                    point[a, part] = row[2 * n + 1 + part] - (known * row).sum()
                with when(adjoint):
                    own[:] = _later(mine, n) - last * _later(phase[j], n)
                    own[k - n :] = known
                    for i in loop(k):
                        mine[i] = (own * inverses[j, :, i]).sum()
                with when(~adjoint):
                    for i in loop(k - n):
                        row = responses[j, i]
                        own[n + i] = mine[i] - (point[:, part] * row).sum() - row[n] * last
                    own[:n] = point[:, part]
                    mine[:] = own
                known[:n] = point[:, part]


class CyclicFactors(NamedTuple):
    """For functions that gain `gain` in a period. With a `phase` condition, log T is free and
    comes last. It solves as SuperLU's factors of the whole matrix would."""

    inverses: Float[np.ndarray, "interval k k"]
    responses: Float[np.ndarray, "interval k z"]
    gain: complex
    phase: np.ndarray | None

    @property
    def shape(self) -> tuple[int, int]:
        size = self.responses[..., 0].size + (self.phase is not None)
        return size, size

    def solve(
        self, right: Inexact[np.ndarray, " row"], transposed: str = "N"
    ) -> Inexact[np.ndarray, " row"]:
        form, free = self.responses.shape[:2], self.phase is not None
        found = np.zeros(len(right) + 1 - free, complex)
        found[: len(right)] = right
        phase = np.zeros(form) if self.phase is None else self.phase.reshape(form)
        both = found[:-1].reshape(form), found[-1:].reshape(())
        _solve(self.inverses, self.responses, phase, self.gain, free, transposed == "H", *both)
        found = found[: len(right)]
        return found if np.iscomplexobj(right) or np.iscomplexobj(self.gain) else found.real
