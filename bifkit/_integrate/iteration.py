"""Iterating a map: one orbit step by step, or many starts side by side."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bifkit import _runtime
from bifkit._budget import check_budget
from bifkit._engine.linear import put, take
from bifkit._model.angles import wrapped
from bifkit._model.field import Field
from bifkit._model.maps import LONGEST_PERIOD

_CHUNK = 4096
_LANES, _BLOCKS, _DEVICE_LANES = 256, 16, 65536  # a CPU's block of lanes stays in its first cache
_FUSED = 4  # steps of a small map that pass through registers; more were no faster
_RENORMALISE = 8  # steps, in which a perturbation may grow by 1e19 in each
_ROUNDING = 1e-13  # of a state's size: nearer returns are all as good


class Watched(NamedTuple):
    """What a stretch of iterates shows. Angles are in [0, period), and `gain` has their turns.

    `period` is the likeliest, and `miss` how near to the first iterate that many steps came, in
    the given sizes. `growth` is the logarithm of the factor by which a perturbation grew."""

    end: Any
    low: Any
    high: Any
    gain: Any
    period: Any
    miss: Any
    growth: Any


def _on_circle(u: Array, periods: Array) -> Array:
    return u - periods * jnp.floor(u / jnp.where(periods > 0, periods, np.inf))


def orbit(
    field: Field, u: np.ndarray, p: np.ndarray, periods: np.ndarray, count: int
) -> tuple[Float[np.ndarray, "step state"], Float[np.ndarray, "step state"]]:
    """The next `count` iterates with their angles reduced, and what each step adds to them."""

    def run(u: Array, p: Array, periods: Array) -> tuple[Array, Array]:
        def advance(u: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            image = field.step(u, p, jnp)
            later = jnp.where(periods > 0, _on_circle(image, periods), image)
            return later, (later, image - u)

        return lax.scan(advance, u, length=_CHUNK)[1]

    kernel = _runtime.kernel(field, "orbit", lambda: _runtime.natively(run), store=True)
    parts = []
    for _ in range(-(-count // _CHUNK)):
        parts.append(np.array(kernel(u, p, periods)))
        u = parts[-1][0, -1]
    states, changes = np.concatenate(parts, axis=1)[:, :count]
    return states, changes


def _stepper(
    field: Field, periods: np.ndarray
) -> tuple[Callable[..., Array], Callable[..., Array]]:
    """For states [n, lanes]: one step, and the reduction of its angles."""
    step = jax.vmap(lambda u, p: field.step(u, p, jnp), -1, -1)
    return step, (lambda u: _on_circle(u, jnp.asarray(periods)[:, None]) if periods.any() else u)


def _advance(field: Field, periods: np.ndarray, count: Array, u: Array, p: Array) -> Array:
    step, reduce = _stepper(field, periods)

    def advance(steps: int, _: Array, rows: tuple[Array, ...]) -> tuple[Array, ...]:
        for _step in range(steps):
            rows = tuple(reduce(step(jnp.stack(rows), p)))
        return rows

    fused = _FUSED if field.size <= _FUSED else 1
    rows = lax.fori_loop(0, count // fused, partial(advance, fused), tuple(u))
    return jnp.stack(lax.fori_loop(0, count % fused, partial(advance, 1), rows))


def _watch(
    field: Field, periods: np.ndarray, count: Array, first: Array, p: Array, sizes: Array
) -> Watched:
    step, reduce = _stepper(field, periods)

    def advance(j: Array, carry: tuple[Watched, Array]) -> tuple[Watched, Array]:
        now, change = carry
        image, change = jax.jvp(lambda u: step(u, p), (now.end,), (change,))
        u = reduce(image)
        offset = wrapped(u - first, periods[:, None], jnp) if periods.any() else u - first
        miss = jnp.maximum(jnp.max(abs(offset) / sizes, axis=0), _ROUNDING)
        # A longer period must close far better.
        better = (miss * (j + 1.0) ** 2 < now.miss * now.period**2) & (j < LONGEST_PERIOD)
        later = Watched(
            *(u, jnp.minimum(now.low, u), jnp.maximum(now.high, u), now.gain + image - now.end),
            *(jnp.where(better, j + 1.0, now.period), jnp.where(better, miss, now.miss)),
            now.growth,
        )
        return later, change

    def stretch(k: Array, carry: tuple[Watched, Array]) -> tuple[Watched, Array]:
        begin = k * _RENORMALISE
        now, change = lax.fori_loop(begin, begin + _RENORMALISE, advance, carry)
        size = jnp.max(abs(change) / sizes, axis=0)
        # A superstable step, or an infinite slope, leaves no direction to go on with.
        usable = (size > 1e-200) & (size < 1e200)
        growth = jnp.log(jnp.where(usable, size, jnp.where(size > 1, 1e200, 1e-200)))
        return now._replace(growth=now.growth + growth), jnp.where(usable, change / size, askew)

    zero, askew = 0 * first[0], sizes * np.cos(np.arange(len(first)))[:, None]
    start = Watched(first, first, first, 0 * first, zero + 1, zero + np.inf, zero), askew
    return lax.fori_loop(0, -(-count // _RENORMALISE), stretch, start)[0]


def _in_blocks(
    function: Callable[..., Any], field: Field, periods: np.ndarray, count: int, *lanes: np.ndarray
) -> Any:
    """`function(field, periods, count, *block)` for arrays [lane, ...], whose lanes go last."""

    def run(count: Array, used: Array, *blocks: Array) -> Any:
        def one(k: Any) -> Any:
            return function(field, periods, count, *(take(each, k) for each in blocks))

        def advance(k: Array, results: Any) -> Any:
            return jax.tree.map(lambda array, value: put(array, value, k), results, one(k))

        shapes = jax.eval_shape(one, 0)
        empty = jax.tree.map(lambda each: jnp.zeros((len(blocks[0]), *each.shape)), shapes)
        return lax.fori_loop(0, used, advance, empty)

    name = ("iterates", function.__name__, periods.tolist().__repr__())
    kernel = _runtime.kernel(field, name, lambda: _runtime.natively(run), store=True)
    width, blocks = (_LANES, _BLOCKS) if _runtime.on_cpu() else (_DEVICE_LANES, 1)
    total, parts = len(lanes[0]), []
    for low in range(0, total, width * blocks):
        check_budget()
        index = np.minimum(low + np.arange(width * blocks), total - 1).reshape(blocks, width)
        packed = (each.take(index, 0).swapaxes(1, 2) for each in lanes)
        parts.append(
            kernel(np.int64(count), np.int64(min(blocks, -((low - total) // width))), *packed)
        )

    def unpacked(*arrays: Any) -> np.ndarray:
        whole = np.moveaxis(np.concatenate(arrays), -1, 1)
        return whole.reshape(-1, *whole.shape[2:])[:total]

    return jax.tree.map(unpacked, *parts)


def advanced(
    field: Field, periods: np.ndarray, count: int, u: Float[np.ndarray, "lane state"], p: np.ndarray
) -> Float[np.ndarray, "lane state"]:
    return _in_blocks(_advance, field, periods, count, u, p)


def watched(
    field: Field, periods: np.ndarray, count: int, u: np.ndarray, p: np.ndarray, sizes: np.ndarray
) -> Watched:
    """At least `count` steps from each state."""
    return _in_blocks(_watch, field, periods, count, u, p, sizes)
