"""Derivatives of a vector field at many points, for the host."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bifkit._runtime import kernel, natively
from bifkit._systems.frame import Frame, working_rate

_BLOCK_NUMBERS = 1 << 12


class Linearised(NamedTuple):
    """`blocks[:, k]` is the derivative by the present state (k = 0) or by the k-th delayed one."""

    rate: np.ndarray
    blocks: np.ndarray
    by_parameter: np.ndarray
    switches: np.ndarray


def _in_blocks(
    compiled: Callable[..., Any], table: np.ndarray, size: int, *shared: Any
) -> np.ndarray:
    """Apply a kernel for `size` rows to any number of rows."""
    padded = np.resize(table, (-(-len(table) // size) * size or size, table.shape[1]))
    parts = [compiled(padded[k : k + size], *shared) for k in range(0, len(padded), size)]
    return np.concatenate([np.asarray(part) for part in parts])[: len(table)]


def steady(frame: Frame, v: np.ndarray) -> np.ndarray:
    """The history [rows, 1 + delays, n] of constant states."""
    return np.repeat(v[:, None], 1 + frame.field.delay_count, axis=1)


def linearise(frame: Frame, history: np.ndarray, p: np.ndarray, t: Any = 0.0) -> Linearised:
    """The rate and its derivatives in working coordinates. `history` is [rows, 1 + delays, n]."""
    field, count = frame.field, len(history)
    n, lags, known = field.size, 1 + field.delay_count, len(frame.values)
    logarithmic = field.size <= 64 or bool(frame.log.any())
    size = int(np.clip(_BLOCK_NUMBERS // (n * (lags * n + 3)), 1, 256))

    def build() -> Callable[..., Any]:
        def one(row: Any, log: Any, directions: Any) -> Any:
            base, time = row[lags * n : -1], row[-1]

            def rate(y: Any) -> Any:
                states = y[:-2].reshape(lags, n)
                p = base + y[-2] * directions[0] + y[-1] * directions[1]
                mask = log if logarithmic else None
                value = working_rate(field, mask, states[0], states[1:], time, p)
                return value, value

            jacobian, value = jax.jacfwd(rate, has_aux=True)(
                jnp.append(row[: lags * n], jnp.zeros(2))
            )
            parts = [value, jacobian.ravel()]
            if field.switch_count:
                states = row[: lags * n].reshape(lags, n)
                states = jnp.where(log > 0, jnp.exp(log * states), states)
                parts.append(field.switches(states[0], states[1:], time, base))
            return jnp.concatenate(parts)

        return natively(jax.vmap(one, (0, None, None)))

    table = np.empty((count, lags * n + known + 1))
    table[:, : lags * n], table[:, lags * n : -1], table[:, -1] = (
        history.reshape(count, lags * n),
        p,
        t,
    )
    directions = np.zeros((2, known))
    directions[np.arange(len(frame.free)), list(frame.free)] = 1.0
    compiled = kernel(field, ("linearise", logarithmic), build, store=True)
    flat = _in_blocks(compiled, table, size, frame.log * 1.0, directions)
    end = n + n * (lags * n + 2)
    jacobian = flat[:, n:end].reshape(count, n, lags * n + 2)
    by_parameter = jacobian[:, :, lags * n : lags * n + len(frame.free)]
    if frame.log_free.any():
        values = table[:, lags * n + np.array(frame.free)]
        by_parameter = by_parameter * np.where(frame.log_free, values, 1.0)[:, None]
    blocks = jacobian[:, :, : lags * n].reshape(count, n, lags, n).transpose(0, 2, 1, 3)
    return Linearised(flat[:, :n], blocks, by_parameter, flat[:, end:])


def forms(
    frame: Frame, v: np.ndarray, p: np.ndarray, *vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """B(a, b) and C(a, b, c): the second and third derivatives at the equilibria v.

    The vectors are histories [rows, 1 + delays, n], real or complex. Without c, C is zero.
    """
    field, count = frame.field, len(v)
    n, lags = field.size, 1 + field.delay_count
    logarithmic = bool(frame.log.any())

    def build() -> Callable[..., Any]:
        def one(row: Any, log: Any) -> Any:
            at, a, b, c = row[: 4 * lags * n].reshape(4, lags, n)

            def rate(y: Any) -> Any:
                mask = log if logarithmic else None
                return working_rate(field, mask, y[0], y[1:], 0.0, row[4 * lags * n :])

            def second(y: Any) -> Any:
                return jax.jvp(lambda z: jax.jvp(rate, (z,), (a,))[1], (y,), (b,))[1]

            return jnp.concatenate(jax.jvp(second, (at,), (c,)))

        return natively(jax.vmap(one, (0, None)))

    a, b, c = (*vectors, np.zeros_like(vectors[0], float))[:3]
    parts = [[(1, x.real), (1j, x.imag)] if np.iscomplexobj(x) else [(1, x)] for x in (a, b, c)]
    terms = list(product(*parts))
    table = np.empty((len(terms), count, 4 * lags * n + p.shape[-1]))
    table[:, :, : lags * n], table[:, :, 4 * lags * n :] = np.tile(v, lags), p
    for rows, term in zip(table, terms, strict=True):
        for k, (_, part) in enumerate(term, 1):
            rows[:, k * lags * n : (k + 1) * lags * n] = part.reshape(count, lags * n)
    compiled = kernel(field, ("forms", logarithmic), build, store=True)
    size = int(np.clip(_BLOCK_NUMBERS // (2 * lags * n), 4, 512))
    flat = _in_blocks(compiled, table.reshape(-1, table.shape[2]), size, frame.log * 1.0)
    flat = flat.reshape(len(terms), count, 2, n)
    factors = np.array([[term[0][0] * term[1][0], term[2][0]] for term in terms])
    second = np.tensordot(factors[:, 0] * (factors[:, 1] == 1), flat[:, :, 0], 1)
    return second, np.tensordot(factors[:, 0] * factors[:, 1], flat[:, :, 1], 1)
