"""Run a function of one small problem (a lane) over many, in calls of one fixed size."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bifkit import _runtime
from bifkit._budget import check_budget
from bifkit._engine import pool
from bifkit._engine.linear import put, take
from bifkit._engine.pool import PyTree, Tally
from bifkit._model.field import Field

Lane = Callable[..., Any]
_CPU_LANES, _DEVICE_LANES = 2048, 65536  # in one call
_CPU_BLOCK, _DEVICE_BLOCK = 64, 2048  # side by side, in work that is the same for every lane
_NUMBERS_AT_ONCE = 2**23


class Loop(NamedTuple):
    """What a lane returns in place of a result that takes an unknown number of iterations.

    A device then refills finished lanes after each `burst` of iterations. It calls the lane's
    function anew for each burst, so what the closures hold should be cheap.
    """

    first: PyTree
    goes_on: Callable[[PyTree], Array]
    advance: Callable[[PyTree], PyTree]
    result: Callable[[PyTree], PyTree]
    burst: int = 8


def completed(function: Lane, *arguments: Any) -> PyTree:
    """The result of one lane."""
    found = function(*arguments)
    if not isinstance(found, Loop):
        return found
    return found.result(lax.while_loop(found.goes_on, found.advance, found.first))


def batched(function: Lane, cpu: bool) -> Callable[..., tuple[PyTree, Tally]]:
    """`function(shared, *lane)` as `run(shared, count, *lanes)`, for the first `count` lanes.

    A CPU takes the lanes in turn, so that each stops when it is done; if they call a library,
    which cannot be fused, it takes them in blocks. Other devices take many lanes together.
    """

    def run(shared: Any, count: Array, *lanes: PyTree) -> tuple[PyTree, Tally]:
        if not cpu:
            return _together(partial(function, shared), count, lanes)
        traced = jax.jit(partial(completed, function))  # so that it is traced once
        closed, shapes = jax.make_jaxpr(traced, return_shape=True)(shared, *_row(lanes, 0))
        if not _runtime.needs_no_library(closed.jaxpr):
            return _in_blocks(partial(traced, shared), _CPU_BLOCK, count, lanes)
        empty = _zeros(_length(lanes), shapes)
        results = _runtime.natively(partial(_in_turn, traced))(shared, count, lanes, empty)
        return results, Tally.of(count, 1, count)

    return run


def _length(arrays: PyTree) -> int:
    return len(jax.tree.leaves(arrays)[0])


def _row(arrays: PyTree, index: Array | int) -> PyTree:
    return jax.tree.map(lambda array: take(array, index), arrays)


def _zeros(length: int, shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda shape: jnp.zeros((length, *shape.shape), shape.dtype), shapes)


def _in_turn(function: Lane, shared: Any, count: Array, lanes: PyTree, results: PyTree) -> PyTree:
    def advance(index: Array, results: PyTree) -> PyTree:
        found = function(shared, *_row(lanes, index))
        return jax.tree.map(lambda array, value: put(array, value, index), results, found)

    return lax.fori_loop(0, count, advance, results)


def _in_blocks(one: Lane, width: int, count: Array, lanes: PyTree) -> tuple[PyTree, Tally]:
    """The blocks beyond `count` are left at zero."""
    size = _length(lanes)
    width, block = min(width, size), jax.jit(jax.vmap(one))
    blocks = jax.tree.map(
        lambda array: array.reshape(size // width, width, *array.shape[1:]), lanes
    )
    empty, used = _zeros(size // width, jax.eval_shape(block, *_row(blocks, 0))), -(-count // width)
    done = _in_turn(lambda _, *lanes: block(*lanes), None, used, blocks, empty)
    results = jax.tree.map(lambda array: array.reshape(size, *array.shape[2:]), done)
    return results, Tally.of(count, width, used)


def _together(one: Lane, count: Array, lanes: PyTree) -> tuple[PyTree, Tally]:
    traced: list[Any] = []
    jax.eval_shape(lambda *lane: traced.append(one(*lane)), *_row(lanes, 0))
    if not isinstance(traced[0], Loop):
        return _in_blocks(one, _DEVICE_BLOCK, count, lanes)
    burst = traced[0].burst

    def begin(*lane: PyTree) -> tuple[PyTree, Array]:
        loop = one(*lane)
        return loop.first, loop.goes_on(loop.first)

    @jax.jit  # so that it is traced once for all widths
    def iterate(lane: PyTree, state: PyTree) -> tuple[PyTree, Array, Array]:
        loop = one(*lane)

        def once(_: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            now, needed = carry
            live = loop.goes_on(now)
            return jax.tree.map(partial(jnp.where, live), loop.advance(now), now), needed + live

        state, needed = lax.fori_loop(0, burst, once, (state, jnp.int32(0)))
        return state, loop.goes_on(state), needed

    (states, unfinished), before = _in_blocks(begin, _DEVICE_BLOCK, count, lanes)
    states, during = pool.pooled(
        lambda jobs, states: jax.vmap(iterate)(pool.rows_of(lanes, jobs), states),
        burst,
        pool.DEVICE_WIDTHS,
        states,
        unfinished & (jnp.arange(len(unfinished)) < count),
    )
    results, after = _in_blocks(
        lambda lane, state: one(*lane).result(state), _DEVICE_BLOCK, count, (lanes, states)
    )
    # Beginning and ending are no iterations, but their idle lanes count as if they were.
    idle = before.executed + after.executed - 2 * count
    return results, during._replace(executed=during.executed + idle)


def lanes_at_once(field: Field) -> int:
    """How many lanes one call takes: fewer where their Jacobians are large."""
    size = _CPU_LANES if _runtime.on_cpu() else _DEVICE_LANES
    while size > _CPU_BLOCK and size * (1 + field.delay_count) * field.size**2 > _NUMBERS_AT_ONCE:
        size //= 2
    return size


def run_lanes(function: Lane, field: Field, variant: Hashable, shared: Any, *lanes: Any) -> Any:
    """`function(field, variant, shared, *lane)` for each row of the arrays `lanes`."""
    cpu, size = _runtime.on_cpu(), lanes_at_once(field)
    kernel = _runtime.kernel(
        field,
        ("lanes", function, variant),
        lambda: batched(partial(function, field, variant), cpu),
    )
    total, parts = _length(lanes), []
    for low in range(0, max(total, 1), size):
        check_budget()
        chunk = jax.tree.map(lambda array, low=low: padded(array[low : low + size], size), lanes)
        parts.append(kernel(shared, np.int64(min(size, total - low)), *chunk)[0])

    def joined(*arrays: Array) -> np.ndarray:
        return np.concatenate([*arrays[:-1], np.asarray(arrays[-1])[: total - low]])

    return jax.tree.map(joined, *parts)


def padded(array: np.ndarray, size: int) -> np.ndarray:
    """With spare rows. Those that may share a block with real ones hold NaN, on which every
    kernel stops at once."""
    if len(array) == size:
        return array
    whole = np.zeros((size, *array.shape[1:]), array.dtype)
    whole[: len(array)] = array
    if array.dtype.kind == "f":
        whole[len(array) : len(array) + _DEVICE_BLOCK] = np.nan
    return whole
