"""Linear algebra for compiled kernels.

Small systems are solved by plain loops, which XLA can fuse with the code around them. They use no
matrix product or LAPACK call, and run on any device.
"""

import jax.numpy as jnp
from jax import Array, lax

SMALL = 28


def take(array: Array, index: Array | int, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(array: Array, value: Array, index: Array | int) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def product(left: Array, right: Array) -> Array:
    """`left @ right` for a matrix or vector on the right, without a library call if it is small."""
    if left.shape[-1] > SMALL:
        return left @ right
    if right.ndim == 1:
        return jnp.sum(left * right, axis=-1)
    return jnp.sum(left[..., None] * right, axis=-2)


def eliminate(matrix: Array, count: int, candidates: int | None = None) -> Array:
    """Gauss-Jordan elimination with row pivoting of the first `count` columns.

    Pivots come from the first `candidates` rows (by default, all). The result holds the other
    columns: first the pivot rows in the order of their columns, then the remaining rows.
    """
    size = matrix.shape[0]
    rows = jnp.arange(size)
    allowed = rows < (size if candidates is None else candidates)

    def clear_column(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        work, order = carry
        column = take(work, index, 1)
        strength = jnp.where((rows >= index) & allowed, jnp.abs(gather(column, order)), -1.0)
        place = lax.argmax(strength, 0, rows.dtype)
        pivot = take(order, place)
        order = jnp.where(rows == index, pivot, jnp.where(rows == place, take(order, index), order))
        inverse = 1 / take(column, pivot)
        # The barrier keeps XLA from recomputing the pivot search for every entry.
        factors, row, chosen = lax.optimization_barrier(
            (column, take(work, pivot) * inverse, rows == pivot)
        )
        return jnp.where(chosen[:, None], row, work - factors[:, None] * row), order

    work, order = lax.fori_loop(0, count, clear_column, (matrix, rows))
    return gather(work[:, count:], order)


def gather(array: Array, rows: Array) -> Array:
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def solve(matrix: Array, right: Array) -> Array:
    """Solve `matrix @ x = right`, for a vector or a matrix on the right."""
    size = matrix.shape[0]
    if size > SMALL:
        return jnp.linalg.solve(matrix, right)
    columns = eliminate(jnp.concatenate([matrix, right.reshape(size, -1)], axis=1), size)
    return columns.reshape(right.shape)


def solve_scaled(matrix: Array, right: Array, weights: Array) -> Array:
    """`solve`, with pivots that do not depend on units. 1/weights are the sizes of the unknowns."""
    largest = jnp.max(jnp.abs(matrix) / weights, axis=1)
    factors = (1 / jnp.where(largest > 0, largest, 1.0))[:, None]
    scaled = right.reshape(len(factors), -1) * factors
    return solve(matrix * factors, scaled).reshape(right.shape)
