"""Linear algebra for compiled kernels.

Small systems are solved by plain loops, which XLA can fuse with the code around them. They use no
matrix product or LAPACK call, and run on any device.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from bifkit._native.tracing import is_for_kernel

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


def magnitude(array: Array) -> Array:
    """A measure of size that is cheap for complex numbers too."""
    return jnp.abs(array.real) + jnp.abs(array.imag) if jnp.iscomplexobj(array) else jnp.abs(array)


def eliminate(matrix: Array, count: int, candidates: int | None = None) -> Array:
    """Gauss-Jordan elimination with row pivoting of the first `count` columns.

    Pivots come from the first `candidates` rows (by default, all). The result holds the other
    columns: first the pivot rows in the order of their columns, then the remaining rows.
    """
    size = matrix.shape[0]
    rows = jnp.arange(size, dtype=jnp.int32)
    allowed = rows < (size if candidates is None else candidates)

    def clear_column(index: Array, work: Array) -> Array:
        column = take(work, index, 1)
        strength = jnp.where((rows >= index) & allowed, magnitude(column), -1.0)
        pivot = lax.argmax(strength, 0, rows.dtype)
        # The barrier keeps XLA from recomputing the pivot search for every entry.
        factors, row, displaced = lax.optimization_barrier(
            (
                jnp.where(rows == pivot, take(column, index), column),
                take(work, pivot) * (1 / take(column, pivot)),
                take(work, index),
            )
        )
        return put(put(work, displaced, pivot) - factors[:, None] * row, row, index)

    return lax.fori_loop(jnp.int32(0), jnp.int32(count), clear_column, matrix)[:, count:]


def gather(array: Array, rows: Array) -> Array:
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _solved(rows: Array) -> Array:
    size = rows.shape[-2]
    return jnp.linalg.solve(rows[..., :size], rows[..., size:])


# X for [A B]. As one operation it is quick to trace, and `_native.linear` spells it out.
_NATIVE_SOLVE = Primitive("native_solve")
_NATIVE_SOLVE.def_abstract_eval(
    lambda rows: rows.update(shape=(*rows.shape[:-1], rows.shape[-1] - rows.shape[-2]))
)
mlir.register_lowering(_NATIVE_SOLVE, mlir.lower_fun(_solved, multiple_results=False))
batching.primitive_batchers[_NATIVE_SOLVE] = lambda rows, axes: (
    _NATIVE_SOLVE.bind(jnp.moveaxis(rows[0], axes[0], 0)),
    0,
)


def _solve_in_kernel(matrix: Array, right: Array) -> Array:
    size = len(matrix)
    rows = jnp.concatenate([matrix, right.reshape(size, -1)], axis=1)
    if not jnp.iscomplexobj(rows):
        return _NATIVE_SOLVE.bind(rows).reshape(right.shape)
    (a, b), (c, d) = (jnp.split(part, [size], axis=1) for part in (rows.real, rows.imag))
    both = _NATIVE_SOLVE.bind(jnp.block([[a, -c, b], [c, a, d]]))
    return lax.complex(both[:size], both[size:]).reshape(right.shape)


def solve(matrix: Array, right: Array) -> Array:
    """Solve `matrix @ x = right`, for a vector or a matrix on the right."""
    size = matrix.shape[0]
    if is_for_kernel():
        return _solve_in_kernel(matrix, right)
    if size > SMALL:
        return jnp.linalg.solve(matrix, right)
    columns = right.reshape(size, -1)
    return eliminate(jnp.concatenate([matrix, columns], axis=1), size).reshape(right.shape)


def solve_scaled(matrix: Array, right: Array, weights: Array) -> Array:
    """`solve`, with pivots that do not depend on units. 1/weights are the sizes of the unknowns."""
    largest = jnp.max(jnp.abs(matrix) * (1 / weights), axis=1)
    factors = (1 / jnp.where(largest > 0, largest, 1.0))[:, None]
    scaled = right.reshape(len(factors), -1) * factors
    return solve(matrix * factors, scaled).reshape(right.shape)


def solve_bordered(
    jacobian: Array, border: Array, value: Array, weights: Array
) -> tuple[Array, Array]:
    """The Newton step normal to `border`, and the null vector with border · tangent = 1."""
    last = jnp.arange(border.size) == border.size - 1
    right = jnp.stack([jnp.append(-value, 0.0), last * 1.0], axis=1)
    solution = solve_scaled(jnp.concatenate([jacobian, border[None]]), right, weights)
    return solution[:, 0], solution[:, 1]


def with_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 1))(np.eye(len(x)))
