"""Bessel functions of whole order, for NumPy and for JAX.

J and I are computed within the kernel, since a call back to SciPy at every evaluation makes a run
in time a hundred times slower.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_HANKEL_FROM, _HANKEL_TERMS = 40.0, 24  # the last term is then below rounding
_OVERFLOW = 720.0  # beyond this, I is infinite in float64 for the orders in use
_MOST_STEPS = 20_000


def on_host(name: str) -> Callable[[Any, Any], Any]:
    def evaluate(n: Any, x: Any) -> Any:
        import scipy.special

        return np.asarray(getattr(scipy.special, name)(np.trunc(n), x), float)

    return evaluate


def _miller(n: Array, x: Array, sign: float) -> Array:
    """J_n(x) for sign -1, or exp(-x) I_n(x) for +1, where n and x are not negative.

    The ratios r_k = Z_k/Z_(k-1) = x/(2k + sign x r_(k+1)) are stable downward. They are normalised
    by J_0 + 2 Σ J_2k = 1, or by I_0 + 2 Σ I_k = exp(x).
    """
    top = jnp.max(jnp.where(x < np.inf, jnp.maximum(n, x), 0.0))
    top = jnp.minimum(jnp.ceil(top + 14 * jnp.cbrt(top) + 10), _MOST_STEPS)

    def down(carry: Any) -> Any:
        k, ratio, total, value = carry
        below = 2 * k + sign * x * ratio
        ratio = x / jnp.where(below == 0, 1e-30, below)
        counts = (sign > 0) | (lax.rem(k, 2.0) == 0)
        return k - 1, ratio, ratio * (total + 2 * counts), jnp.where(k <= n, value * ratio, value)

    zero = jnp.zeros_like(x)
    total, value = lax.while_loop(lambda carry: carry[0] > 0, down, (top, zero, zero, zero + 1))[2:]
    return value / (1 + total)


def _hankel(n: Array, x: Array) -> Array:
    """J_n(x) by its expansion for large x."""

    def add(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        cosine, sine, total = carry
        factor = (4 * n**2 - (2 * k - 1) ** 2) / (8 * k * x)
        return -sine * factor, cosine * factor, total - sine * factor

    phase = x - (n / 2 + 0.25) * np.pi
    start = jnp.cos(phase), jnp.sin(phase), jnp.cos(phase)
    return jnp.sqrt(2 / (np.pi * x)) * lax.fori_loop(1, _HANKEL_TERMS, add, start)[2]


def _compiled(name: str, n: Array, x: Array) -> Array:
    if name == "yv":
        shape = jax.ShapeDtypeStruct(np.shape(x), np.float64)
        return jax.pure_callback(on_host(name), shape, n, x, vmap_method="broadcast_all")
    order, size = jnp.abs(n), jnp.abs(x)
    odd = lax.rem(order, 2.0) == 1
    if name == "iv":
        half = jnp.exp(size / 2)
        value = _miller(order, jnp.minimum(size, _OVERFLOW), 1.0) * half * half
        return jnp.where(odd & (x < 0), -value, value)
    far = size > _HANKEL_FROM + order**2 / 2
    value = jnp.where(far, _hankel(order, size), _miller(order, jnp.where(far, 0.0, size), -1.0))
    return jnp.where(odd & ((x < 0) ^ (n < 0)), -value, value)


def in_jax(name: str, sign: float) -> Callable[[Any, Any], Any]:
    """The function that SciPy calls `name`, with 2 Z'_n = Z_(n-1) + sign Z_(n+1)."""

    @jax.custom_jvp
    def value(n: Any, x: Any) -> Any:
        return _compiled(name, n, x)

    @value.defjvp
    def slope(primals: Any, tangents: Any) -> Any:
        n, x = primals
        below, here, above = value(jnp.stack([n - 1, n, n + 1]), jnp.stack([x] * 3))
        return here, (below + sign * above) / 2 * tangents[1]

    return lambda n, x: value(*jnp.broadcast_arrays(jnp.trunc(n), x))
