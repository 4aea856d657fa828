"""Many small dense systems, real or complex, that may be singular."""

from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from bifkit._native import linear, xp
from bifkit._native.arrays import Array, Vector, empty, workspace
from bifkit._native.control import Variables, loop, when, while_
from bifkit._native.kernel import rowwise
from bifkit._native.scalars import Whole

GOLDEN = (5**0.5 - 1) / 2
_DWARFED = 1e-6  # least squares square this, and then barely tell it from rounding
_NUDGE = 3e-16  # of a row's largest entry: makes a singular matrix merely ill-conditioned


@cache
def generic(*shape: int) -> np.ndarray:
    """Fixed numbers with no symmetry."""
    return np.random.default_rng(7).uniform(0.5, 1.5, shape) * (-1.0) ** (
        np.random.default_rng(8).random(shape) < 0.4
    )


def _askew(places: Vector) -> Vector:
    """`generic` in a kernel, without a table."""
    turns = (places + 1.0) ** 2 * GOLDEN
    return 0.5 + turns - xp.floor(turns)


def solve_into(entry: Any, right: Vector, solution: Array) -> None:
    """In a kernel. `entry(i)` is the row i of the matrix."""
    size = solution.size
    matrix, now = linear.tableau(size, size + 1), Variables(tries=0, again=True)
    with while_(lambda: now.again):
        for i in loop(size):
            row = matrix[i]
            row[:size], row[size] = entry(i), right[i]
            largest = abs(row[:size]).max()
            row[: size + 1] = row / xp.where(largest == 0, 1.0, largest)
            with when(now.tries > 0):
                row[:size] = row + _NUDGE * now.tries * _askew(i * size + xp.arange(size))
        linear.eliminate(matrix, size)
        solution[:] = matrix[:, size]
        now.tries, now.again = 2 * now.tries + 1, (now.tries < 4) & ~xp.isfinite(solution).all()
        linear.clear(matrix)


@rowwise("n")
def _solve_real(
    matrix: Float[Array, "n n"], right: Float[Array, " n"], *, out: Float[Array, " n"]
) -> None:
    solve_into(matrix.__getitem__, right, out)


@rowwise("n")
def solve_complex(
    matrix: Complex[Array, "n n"], right: Complex[Array, " n"], *, out: Complex[Array, " n"]
) -> None:
    """As a real system, in which each entry is the block [[a, -b], [b, a]]."""
    n = right.shape[0]
    both = empty(n, 2)

    def entry(i: Whole) -> Array:
        own, upper = matrix[i // 2], i == 2 * (i // 2)
        both[:] = xp.pairs(
            xp.where(upper, own.real, own.imag), xp.where(upper, -own.imag, own.real)
        )
        return both.flat

    solve_into(entry, right.flat, out.flat)


def solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve for one vector a row. A singular matrix gives a huge null vector, and NaN gives NaN."""
    real = matrices.dtype.kind != "c" and right.dtype.kind != "c"
    return (_solve_real if real else solve_complex)(matrices, right)


@rowwise()
def _is_dwarfed(jacobian: Float[Array, "n n"]) -> Bool[Any, ""]:
    """Whether a column is, though it is not zero, once all rows are of one size."""
    with workspace(1, jacobian.shape[0]) as (columns,):
        columns[:] = 0.0
        for i in loop(columns.size):
            columns[:] = xp.maximum(columns, abs(jacobian[i]) / abs(jacobian[i]).max())
        least = columns.min()
    return (least > 0) & (least < _DWARFED)


def hidden_steps(
    jacobians: Float[np.ndarray, "row n n"], rates: Float[np.ndarray, "row n"]
) -> Float[np.ndarray, " row"]:
    """The lengths of Newton's steps where a very fast state dwarfs a slow one, and 0 elsewhere.

    Such a Jacobian seems singular, and so a state that drifts seems to lie on a line of rest."""
    lengths = np.zeros(len(rates))
    if (which := np.flatnonzero(_is_dwarfed(jacobians))).size:
        with np.errstate(all="ignore"):
            rows = np.abs(jacobians[which]).max(axis=2)
            columns = np.abs(matrices := jacobians[which] / rows[..., None]).max(axis=1)
            values = np.linalg.svd(matrices := matrices / columns[:, None], compute_uv=False)
            steps = np.abs(solve(matrices, rates[which] / rows) / columns).max(axis=1)
            lengths[which] = np.where(values[:, -1] > _DWARFED * values[:, 0], steps, 0.0)
    return lengths


def balanced(matrices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return matrices * sizes[:, None, :] / sizes[:, :, None]


@rowwise("n")
def null_pair(
    matrix: Float[Array, "n n"], *, out: tuple[Float[Array, " n"], Float[Array, " n"]]
) -> None:
    size, (right, left) = matrix.shape[0], out
    scaled, given = empty(size, size), empty(size)
    scaled.flat[:] = matrix.flat / xp.maximum(abs(matrix.flat).max(), 1e-300)
    scaled.flat[:] = scaled.flat + 1e-15 * _askew(xp.arange(size * size))
    given[:] = _askew(xp.arange(size))
    for turn in loop(3):
        adjoint, found = turn == 1, empty(size)
        solve_into(
            lambda i, adjoint=adjoint: xp.where(adjoint, scaled[:, i], scaled[i]), given, found
        )
        left[:], given[:] = given, found / abs(found).max()
    right[:] = given


def null_vectors(matrices: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Right and left null vectors (Δ q = 0, p Δ = 0), by inverse iteration on ΔᴴΔ."""
    scaled, (count, n) = balanced(matrices, sizes), sizes.shape
    if scaled.dtype.kind == "c":
        scaled = np.stack([scaled.conj(), 1j * scaled.conj()], axis=2).view(float)
        scaled = scaled.reshape(count, 2 * n, 2 * n)
    right, left = (vector.view(matrices.dtype) for vector in null_pair(scaled))
    return right * sizes, left.conj() / sizes
