"""Kernels for a simple zero root: its vectors, and the normal form w' = a w² + c w³.

Its mode is constant in time, so of the delays only Δ(0) = -Σ A_k and Δ'(0) = I + Σ τ_k A_k remain.
"""

from typing import Any

from jaxtyping import Float

from bifkit._dynamics.dense import null_pair, solve_into
from bifkit._native import xp
from bifkit._native.arrays import Array, call, empty, stored, workspace
from bifkit._native.control import loop
from bifkit._native.kernel import rowwise
from bifkit._native.scalars import Whole

_NOISE = 1e-7  # of the terms of a: about as well as a singular point is located


def _balanced(blocks: Float[Array, "lag n n"], sizes: Array, matrix: Array) -> None:
    """Δ(0) in scaled states, in the first rows and columns of the matrix."""
    for i in loop(sizes.size):
        for j in loop(sizes.size):
            matrix[i, j] = -blocks[:, i, j].sum() * sizes[j] / sizes[i]


@rowwise("n")
def vectors(
    blocks: Float[Array, "lag n n"],
    lags: Float[Array, " lag"],
    sizes: Float[Array, " n"],
    *,
    out: tuple[Float[Array, " n"], Float[Array, " n"]],
) -> None:
    """q of any length, and p with p Δ'(0) q = 1."""
    (right, left), matrix, driven = out, empty(sizes.size, sizes.size), empty(sizes.size)
    _balanced(blocks, sizes, matrix)
    null_pair(matrix, out=out)
    right[:], left[:] = right * sizes, left / sizes
    driven[:] = right
    for k in loop(1, lags.size):
        for i in loop(sizes.size):
            driven[i] = driven[i] + lags[k] * (blocks[k, i] * right).sum()
    left[:] = left / (left * driven).sum()


@rowwise("n")
def beside_null(
    blocks: Float[Array, "lag n n"],
    sizes: Float[Array, " n"],
    right: Float[Array, " n"],
    left: Float[Array, " n"],
    forcing: Float[Array, " n"],
) -> Float[Any, " n"]:
    """The least-squares solution h of Δ(0) h = forcing that is normal to the null vector."""
    n = sizes.size
    bordered, given, found = empty(n + 1, n + 1), empty(n + 1), empty(n + 1)
    bordered.flat[:], given[:n], given[n] = 0.0, forcing / sizes, 0.0
    _balanced(blocks, sizes, bordered)
    level = xp.maximum(abs(bordered.flat).max(), 1e-100)
    bordered[:n, n] = level * left * sizes / abs(left * sizes).max()
    bordered[n, :n] = right / sizes
    solve_into(bordered.__getitem__, given, found)
    return found[:n] * sizes


@rowwise("n")
def coefficients(
    blocks: Float[Array, "lag n n"],
    sizes: Float[Array, " n"],
    right: Float[Array, " n"],
    left: Float[Array, " n"],
    v: Float[Array, " n"],
    p: Float[Array, " parameter"],
    forms: Whole,
) -> tuple[Float[Any, ""], Float[Any, ""], Float[Any, ""]]:
    """a, c, and the noise in a. `forms` is the address of the model's `forms_routine`."""
    square, cube, mixed, unused = (empty(v.size) for _ in range(4))
    with workspace(3, blocks.shape[0], v.size) as (at, mode, bend):

        def hold(history: Array, values: Array) -> None:
            for k in loop(blocks.shape[0]):
                history[k] = values

        hold(at, v)
        hold(mode, right)
        call(forms, at, mode, mode, mode, 0.0, p, square, cube)
        hold(bend, stored(beside_null(blocks, sizes, right, left, square)))
        call(forms, at, mode, bend, mode, 0.0, p, mixed, unused)
    cubic, reach = (left * (cube + 3 * mixed)).sum() / 6, 1 / abs(right / sizes).max()
    noise = _NOISE * (abs(left * square).sum() + abs(cubic) * reach)
    return (left * square).sum() / 2, cubic, noise
