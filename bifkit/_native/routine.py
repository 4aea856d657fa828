"""A JAX function of a model, as machine code that kernels can call.

A function that cannot be spelled out in scalars is compiled by XLA, and called through Python.
"""

import ctypes
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Int

from bifkit._kernel import Kernel
from bifkit._native import tracing
from bifkit._native.arguments import data_of
from bifkit._native.arrays import Array, at_address, call
from bifkit._native.compiler import LONG, Effort
from bifkit._native.control import loop
from bifkit._native.kernel import FAILURE, native
from bifkit._native.listing import writing
from bifkit._native.machine import Code, machine_code
from bifkit._native.scalars import Whole
from bifkit._native.tracing import Shape
from bifkit._parallel import on_all_cores
from bifkit._runtime import HasKernels, host_device

_GRAIN = 4096  # rows, which repay waking another core


@dataclass
class _Shared:
    key: str = "any model"
    kernels: dict[Any, Any] = field(default_factory=dict)


ANY_MODEL = _Shared()  # owns the routines that depend on sizes alone


class Definition(NamedTuple):
    """`function` takes float64 arrays of the shapes `inputs`, and returns those of `outputs`.

    The routine may be for several `lanes` at once. Its arrays then have a last axis of them, but
    for the last `shared` inputs. If it `is_batch`, each lane gets the very numbers that it would
    alone, and the routine is of use only if it `is_native`."""

    function: Callable[..., Any]
    inputs: Sequence[Shape]
    outputs: Sequence[Shape]
    lanes: int = 1
    shared: int = 0
    is_batch: bool = False

    def arrays(self) -> list[tuple[Shape, int]]:
        """The shapes and lanes of the inputs, and then of the outputs."""
        own = len(self.inputs) - self.shared
        lanes = [self.lanes] * own + [1] * self.shared + [self.lanes] * len(self.outputs)
        return list(zip([*self.inputs, *self.outputs], lanes, strict=True))


@native("array")
def _each_row(
    target: Whole,
    first: Whole,
    end: Whole,
    arrays: Int[Array, " array"],
    strides: Int[Array, " array"],
) -> None:
    places = list(zip(map(data_of, arrays), strides, strict=True))
    for row in loop(first, end):
        call(target, *(at_address(start + row * stride, ()) for start, stride in places))


class Routine(NamedTuple):
    code: Code
    inputs: Sequence[Shape]
    outputs: Sequence[Shape]
    is_native: bool

    @property
    def address(self) -> int:
        return self.code.address

    def over(self, count: int, *inputs: Any) -> list[np.ndarray]:
        """The outputs for so many rows. An input without an axis of rows serves them all."""
        arrays, strides = [np.asarray(each, float, order="C") for each in inputs], []
        for array, shape in zip(arrays, self.inputs, strict=True):
            if array.shape != shape and array.shape != (count, *shape):
                raise ValueError(f"a routine for {count} times {shape} was given {array.shape}")
            strides.append(8 * math.prod(shape) * (array.ndim - len(shape)))
        results = [np.empty((count, *shape)) for shape in self.outputs]
        strides += [8 * math.prod(shape) for shape in self.outputs]
        shared = np.array([[*map(id, arrays + results)], strides])
        on_all_cores(lambda *part: _each_row(self.address, *part, *shared), count, _GRAIN)
        return results


def _written(
    closed: Any, definition: Definition, known: Sequence[np.ndarray], in_turn: bool
) -> str:
    count = len(definition.inputs)
    with writing() as listing:
        listing.as_alone = definition.is_batch
        forms = enumerate(definition.arrays())
        arrays = [Array(f"%a{k}", shape, lanes=lanes) for k, (shape, lanes) in forms]
        for lane in loop(definition.lanes) if in_turn else [None]:
            own = [x.lane(lane) if in_turn and x.lanes > 1 else x for x in arrays]
            given = [*map(tracing.loaded, own[:count]), *(each.astype(object) for each in known)]
            for pair in zip(own[count:], tracing.replayed(closed, given), strict=True):
                tracing.store(*pair)
        if definition.is_batch and len(listing.lines) > LONG:
            raise NotImplementedError
        return listing.text([f"ptr noalias {each.pointer}" for each in arrays], "0")


def _text(closed: Any, definition: Definition, known: Sequence[np.ndarray]) -> str:
    """A function that branches, or calls LAPACK, takes its lanes in turn."""
    try:
        return _written(closed, definition, known, False)
    except NotImplementedError:
        if definition.lanes == 1 or definition.is_batch:
            raise
    return _written(closed, definition, known, True)


def _flattened(closed: Any, definition: Definition, known: Sequence[np.ndarray]) -> Any:
    """With one argument and one result, since JAX takes longer over each than to compute."""
    forms, own = definition.arrays()[: len(definition.inputs)], -definition.shared or None

    def function(numbers: Any) -> Any:
        ends = np.cumsum([math.prod(shape) * lanes for shape, lanes in forms])
        inputs = [
            jnp.moveaxis(x.reshape(*shape, lanes), -1, 0)
            for x, (shape, lanes) in zip(jnp.split(numbers, ends[:-1]), forms, strict=True)
        ]

        def in_lane(varying: list[Any]) -> Any:
            shared = [each[0] for each in inputs[len(varying) :]]
            results = core.jaxpr_as_fun(closed)(*varying, *shared, *known)
            pairs = zip(results, definition.outputs, strict=True)
            whole = [x if jnp.ndim(x) else jnp.full(shape, x) for x, shape in pairs]
            return jnp.concatenate([jnp.ravel(each) for each in whole], dtype=float)

        return in_lane([]) if definition.lanes == 1 else jax.lax.map(in_lane, inputs[:own]).T

    return function


def _through_python(compiled: Kernel, definition: Definition) -> Code:
    sizes = [8 * math.prod(shape) * lanes for shape, lanes in definition.arrays()]
    inputs, outputs = sizes[: len(definition.inputs)], sizes[len(definition.inputs) :]
    unknown, arrays = np.full(sum(outputs) // 8, np.nan).tobytes(), len(sizes)

    def run(*addresses: int) -> int:
        results, first = unknown, 0  # on which every kernel soon stops
        try:
            if FAILURE.error is None:
                numbers = np.frombuffer(b"".join(map(ctypes.string_at, addresses, inputs)))
                with host_device():
                    results = np.asarray(compiled(numbers)).tobytes()
        except BaseException as error:
            FAILURE.error = error
        for address, size in zip(addresses[len(inputs) :], outputs, strict=True):
            ctypes.memmove(address, results[first : first + size], size)
            first += size
        return 0

    callback = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * arrays)(run)
    return Code(ctypes.cast(callback, ctypes.c_void_p).value or 0, callback)


def _routine(
    owner: HasKernels, name: Hashable, definition: Definition, known: Sequence[np.ndarray]
) -> Routine:
    shapes = [*definition.inputs, *(each.shape for each in known)]

    def trace() -> Any:
        if ("trace", name) not in owner.kernels:
            owner.kernels["trace", name] = tracing.traced(definition.function, shapes)
        return owner.kernels["trace", name]

    key = owner.key and (owner.key, name, definition[3:], [each.tolist() for each in known])
    if ("called", name) not in owner.kernels:
        try:
            effort = Effort.FULL if definition.is_batch else Effort.STRAIGHT
            code = machine_code(lambda: _text(trace(), definition, known), effort, key)
            return Routine(code, definition.inputs, definition.outputs, True)
        except NotImplementedError:
            owner.kernels["called", name] = True
    code = _through_python(Kernel(lambda: _flattened(trace(), definition, known)), definition)
    return Routine(code, definition.inputs, definition.outputs, False)


def routine(
    owner: HasKernels, name: Hashable, definition: Definition, *known: np.ndarray
) -> Routine:
    """The routine of a definition, made once. The `repr` of `name` must say all that it is,
    apart from the owner.

    The function also gets the arrays `known`, as constants: what masks rule out costs nothing."""
    variant = name, definition[3:], *[each.tobytes() for each in known]
    found = owner.kernels.get(variant)
    return found or owner.kernels.setdefault(variant, _routine(owner, name, definition, known))
