"""Many small dense systems, real or complex, that may be singular."""

from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from bifkit._native import linear, xp
from bifkit._native.arrays import Array, Vector, empty
from bifkit._native.control import Variables, loop, when, while_
from bifkit._native.kernel import rowwise
from bifkit._native.scalars import Whole

_NUDGE = 3e-16  # of a row's largest entry: makes a singular matrix merely ill-conditioned


@cache
def generic(*shape: int) -> np.ndarray:
    """Fixed numbers with no symmetry."""
    return np.random.default_rng(7).uniform(0.5, 1.5, shape) * (-1.0) ** (
        np.random.default_rng(8).random(shape) < 0.4
    )


def _solve_into(entry: Any, right: Vector, solution: Array) -> None:
    """`entry(i)` is the row i of the matrix."""
    size = solution.size
    matrix, now = linear.tableau(size, size + 1), Variables(tries=0, again=True)
    with while_(lambda: now.again):
        for i in loop(size):
            row = matrix[i]
            row[:size], row[size] = entry(i), right[i]
            largest = abs(row[:size]).max()
            row[: size + 1] = row / xp.where(largest == 0, 1.0, largest)
            with when(now.tries > 0):
                row[:size] = row + _NUDGE * now.tries * xp.sin(
                    (xp.arange(size) + 2.0) * (i + 1.5) ** 2
                )
        linear.eliminate(matrix, size)
        solution[:] = matrix[:, size]
        now.tries, now.again = 2 * now.tries + 1, (now.tries < 4) & ~xp.isfinite(solution).all()
        linear.clear(matrix)


@rowwise("n")
def _solve_real(
    matrix: Float[Array, "n n"], right: Float[Array, " n"], *, out: list[Array]
) -> Float[Array, " n"]:
    _solve_into(matrix.__getitem__, right, out[0])


@rowwise("n")
def _solve_complex(
    matrix: Complex[Array, "n n"], right: Complex[Array, " n"], *, out: list[Array]
) -> Complex[Array, " n"]:
    """As a real system, in which each entry is the block [[a, -b], [b, a]]."""
    n = right.shape[0]
    both = empty(n, 2)

    def entry(i: Whole) -> Array:
        own, upper = matrix[i // 2], i == 2 * (i // 2)
        both[:] = xp.pairs(
            xp.where(upper, own.real, own.imag), xp.where(upper, -own.imag, own.real)
        )
        return both.flat

    _solve_into(entry, right.flat, out[0].flat)


def solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve for one vector a row. A singular matrix gives a huge null vector, and NaN gives NaN."""
    real = matrices.dtype.kind != "c" and right.dtype.kind != "c"
    return (_solve_real if real else _solve_complex)(matrices, right)


def balanced(matrices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return matrices * sizes[:, None, :] / sizes[:, :, None]


def null_vectors(matrices: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Right and left null vectors (Δ q = 0, p Δ = 0), by inverse iteration on ΔᴴΔ."""
    scaled = balanced(matrices, sizes)
    scaled = scaled / np.abs(scaled).max(axis=(1, 2), keepdims=True, initial=1e-300)
    scaled = scaled + 1e-15 * generic(*matrices.shape[1:])

    def unit(vectors: np.ndarray) -> np.ndarray:
        return vectors / np.abs(vectors).max(axis=1, keepdims=True)

    right = unit(solve(scaled, generic(sizes.shape[1])))
    left = unit(solve(scaled.transpose(0, 2, 1), right.conj()))
    return unit(solve(scaled, left.conj())) * sizes, left / sizes
