"""Derivatives of a vector field at many points, for the host."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from bifkit._dynamics.spectra import Linear
from bifkit._dynamics.state_space import StateSpace, working_rate
from bifkit._engine.linear import put, take, with_jacobian
from bifkit._model.code import OwnCode, code_for
from bifkit._model.field import Field
from bifkit._runtime import natively

_BLOCK_NUMBERS = 1 << 13
_LANES = 16
_SECONDS_TO_COMPILE = 0.5


class Linearised(NamedTuple):
    """`blocks[:, k]` is the derivative by the present state (k = 0) or by the k-th delayed one."""

    rate: np.ndarray
    blocks: np.ndarray
    by_parameter: np.ndarray
    switches: np.ndarray


def _over_rows(one: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that applies `one` to the first `count` groups of rows, and skips the others."""

    def run(groups: Any, count: Any, *shared: Any) -> Any:
        group = jax.jit(jax.vmap(one, (0, *[None] * len(shared))))
        shape = jax.eval_shape(group, groups[0], *shared).shape

        def advance(k: Any, results: Any) -> Any:
            return put(results, group(take(groups, k), *shared), k)

        return lax.fori_loop(jnp.int32(0), count, advance, jnp.zeros((len(groups), *shape)))

    return natively(run)


def _in_blocks(
    compiled: Callable[..., Any], table: np.ndarray, size: int, code: OwnCode, *shared: Any
) -> np.ndarray:
    """Apply a kernel of `_over_rows` for about `size` rows to any number of rows."""
    # With one lane, the interpreter compiles in half the time.
    lanes, parts = 1 if code.shared else min(size, _LANES), []
    size -= size % lanes
    for low in range(0, max(len(table), 1), size):
        part = table[low : low + size]
        count, block = len(part), part
        if count < size:
            block = np.zeros((size, table.shape[1]))
            block[:count] = part
        found = compiled(
            block.reshape(-1, lanes, table.shape[1]), np.int32(-(-count // lanes)), *shared
        )
        parts.append(np.asarray(found).reshape(size, -1)[:count])
    return np.concatenate(parts)


def steady(space: StateSpace, v: np.ndarray) -> np.ndarray:
    """The history [rows, 1 + delays, n] of constant states."""
    return np.repeat(v[:, None], 1 + space.field.delay_count, axis=1)


def linearise(space: StateSpace, history: np.ndarray, p: np.ndarray, t: Any = 0.0) -> Linearised:
    """The rate and its derivatives in working coordinates. `history` is [rows, 1 + delays, n]."""
    field, count = space.field, len(history)
    code = code_for(field, "linearise", _SECONDS_TO_COMPILE)
    code.count(count)
    n, lags, known = field.size, 1 + field.delay_count, len(code.field.parameters)
    logarithmic = field.size <= 64 or bool(space.log.any())
    size = int(np.clip(_BLOCK_NUMBERS // max(n * (lags * n + 3), code.shared * known), 1, 1024))

    def build(field: Field) -> Callable[..., Any]:
        def one(row: Any, log: Any, directions: Any) -> Any:
            base, time = row[lags * n : -1], row[-1]

            def rate(y: Any) -> Any:
                states = y[:-2].reshape(lags, n)
                p = base + y[-2] * directions[0] + y[-1] * directions[1]
                mask = log if logarithmic else None
                return working_rate(field, mask, states[0], states[1:], time, p)

            value, jacobian = with_jacobian(rate, jnp.append(row[: lags * n], jnp.zeros(2)))
            parts = [value, jacobian.ravel()]
            if field.switch_count:
                states = row[: lags * n].reshape(lags, n)
                states = jnp.where(log > 0, jnp.exp(log * states), states)
                parts.append(field.switches(states[0], states[1:], time, base))
            return jnp.concatenate(parts)

        return _over_rows(one)

    table = np.empty((count, lags * n + known + 1))
    table[:, : lags * n] = history.reshape(count, lags * n)
    table[:, lags * n : -1], table[:, -1] = code.padded(p), t
    directions = np.zeros((2, known))
    directions[np.arange(len(space.free)), list(space.free)] = 1.0
    compiled = code.kernel(("linearise", logarithmic), build)
    flat = _in_blocks(compiled, table, size, code, space.log * 1.0, directions)
    end = n + n * (lags * n + 2)
    jacobian = flat[:, n:end].reshape(count, n, lags * n + 2)
    by_parameter = jacobian[:, :, lags * n : lags * n + len(space.free)]
    if space.log_free.any():
        values = table[:, lags * n + np.array(space.free)]
        by_parameter = by_parameter * np.where(space.log_free, values, 1.0)[:, None]
    blocks = jacobian[:, :, : lags * n].reshape(count, n, lags, n).transpose(0, 2, 1, 3)
    return Linearised(flat[:, :n], blocks, by_parameter, flat[:, end : end + field.switch_count])


def linear_at(space: StateSpace, v: Float[np.ndarray, "row n"], p: np.ndarray) -> Linear:
    return space.dynamics.linear(linearise(space, steady(space, v), p).blocks, p)


def roots_at(space: StateSpace, v: Float[np.ndarray, "row n"], p: np.ndarray) -> np.ndarray:
    """The eigenvalues or characteristic roots of equilibria, rightmost first."""
    return space.dynamics.exponents(linear_at(space, v, p))[0]


def real_forms(
    space: StateSpace, v: np.ndarray, p: np.ndarray, terms: Sequence[Sequence[Any]], t: Any = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """B(a, b) and C(a, b, c) [terms, rows, n]: the second and third derivatives at v.

    Each term is (a, b) or (a, b, c), of real histories [rows, 1 + delays, n]. So is v, unless it
    holds constant states.
    """
    field, count = space.field, len(v)
    n, lags = field.size, 1 + field.delay_count
    code = code_for(field, "forms", _SECONDS_TO_COMPILE)
    code.count(count * len(terms))
    logarithmic, p = code.shared or bool(space.log.any()), code.padded(p)

    def build(field: Field) -> Callable[..., Any]:
        def one(row: Any, log: Any) -> Any:
            at, a, b, c = row[: 4 * lags * n].reshape(4, lags, n)

            def rate(y: Any) -> Any:
                mask = log if logarithmic else None
                return working_rate(field, mask, y[0], y[1:], row[-1], row[4 * lags * n : -1])

            def second(y: Any) -> Any:
                return jax.jvp(lambda z: jax.jvp(rate, (z,), (a,))[1], (y,), (b,))[1]

            return jnp.concatenate(jax.jvp(second, (at,), (c,)))

        return _over_rows(one)

    table, width = np.zeros((len(terms), count, 4 * lags * n + p.shape[-1] + 1)), lags * n
    table[:, :, :width] = np.tile(v, lags) if v.ndim == 2 else v.reshape(count, width)
    table[:, :, 4 * width : -1], table[:, :, -1] = p, t
    for rows, term in zip(table, terms, strict=True):
        for k, part in enumerate(term, 1):
            rows[:, k * width : (k + 1) * width] = part.reshape(count, width)
    compiled = code.kernel(("forms", logarithmic), build)
    size = int(np.clip(_BLOCK_NUMBERS // max(2 * lags * n, code.shared * p.shape[-1]), 4, 1024))
    flat = _in_blocks(compiled, table.reshape(-1, table.shape[2]), size, code, space.log * 1.0)
    flat = flat.reshape(len(terms), count, 2, n)
    return flat[:, :, 0], flat[:, :, 1]


def forms(
    space: StateSpace, v: np.ndarray, p: np.ndarray, *vectors: np.ndarray, t: Any = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """`real_forms` of one term, whose vectors may be complex. Without c, C is zero."""
    parts = [[(1, x.real), (1j, x.imag)] if np.iscomplexobj(x) else [(1, x)] for x in vectors]
    terms = list(product(*parts))
    found = real_forms(space, v, p, [[part for _, part in term] for term in terms], t)
    second: Any = 0.0
    third: Any = 0.0
    for term, square, cube in zip(terms, *found, strict=True):
        factor, last = term[0][0] * term[1][0], term[2][0] if len(term) > 2 else 1
        second, third = second + factor * (last == 1) * square, third + factor * last * cube
    return second, third
