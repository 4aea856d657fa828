"""Run a function of one small problem (a lane) over many, in calls of one fixed size."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bifkit import _runtime
from bifkit._budget import check_budget
from bifkit._engine.linear import put, take
from bifkit._model.field import Field

Lane = Callable[..., Any]
_CPU_LANES, _DEVICE_LANES, _BLOCK = 2048, 32768, 64
_NUMBERS_AT_ONCE = 2**23


def batched(function: Lane, cpu: bool) -> Callable[..., Any]:
    """`function(shared, *lane)` as `run(shared, count, *lanes)`, for the first `count` lanes.

    A CPU takes the lanes in turn, so that each stops when it is done; if they call a library,
    which cannot be fused, it takes them in blocks. Other devices take all lanes together.
    """

    def run(shared: Any, count: Any, *lanes: Any) -> Any:
        one = partial(function, shared)
        if not cpu:
            return jax.vmap(one)(*lanes)
        first = jax.tree.map(lambda array: array[0], lanes)
        traced = jax.jit(function)  # so that it is traced once
        closed, shapes = jax.make_jaxpr(traced, return_shape=True)(shared, *first)
        size = len(jax.tree.leaves(lanes)[0])
        empty = jax.tree.map(lambda shape: jnp.zeros((size, *shape.shape), shape.dtype), shapes)
        if _runtime._is_plain(closed.jaxpr):
            return _runtime.natively(partial(_in_turn, traced))(shared, count, lanes, empty)
        blocks = jax.tree.map(lambda a: a.reshape(-1, _BLOCK, *a.shape[1:]), (lanes, empty))
        done = _in_turn(
            lambda _, *block: jax.vmap(one)(*block), None, (count + _BLOCK - 1) // _BLOCK, *blocks
        )
        return jax.tree.map(lambda a: a.reshape(size, *a.shape[2:]), done)

    return run


def _in_turn(function: Lane, shared: Any, count: Any, lanes: Any, results: Any) -> Any:
    def advance(index: Any, results: Any) -> Any:
        found = function(shared, *jax.tree.map(lambda array: take(array, index), lanes))
        return jax.tree.map(lambda array, value: put(array, value, index), results, found)

    return lax.fori_loop(0, count, advance, results)


def run_lanes(function: Lane, field: Field, variant: Hashable, shared: Any, *lanes: Any) -> Any:
    """`function(field, variant, shared, *lane)` for each row of the arrays `lanes`."""
    cpu = _runtime.on_cpu()
    kernel = _runtime.kernel(
        field,
        ("lanes", function, variant),
        lambda: batched(partial(function, field, variant), cpu),
    )
    size = _CPU_LANES if cpu else _DEVICE_LANES
    while size > _BLOCK and size * (1 + field.delay_count) * field.size**2 > _NUMBERS_AT_ONCE:
        size //= 2
    total, parts = len(jax.tree.leaves(lanes)[0]), []
    for low in range(0, max(total, 1), size):
        check_budget()
        chunk = jax.tree.map(partial(_padded, low, size), lanes)
        parts.append(kernel(shared, np.int64(min(size, total - low)), *chunk))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:total], *parts)


def _padded(low: int, size: int, array: np.ndarray) -> np.ndarray:
    """Spare lanes hold NaN, on which every kernel stops at once."""
    array = array[low : low + size]
    if len(array) == size:
        return array
    padded = np.full(
        (size, *array.shape[1:]), np.nan if array.dtype.kind == "f" else 0, array.dtype
    )
    padded[: len(array)] = array
    return padded
