"""A JAX function of a model, as machine code that kernels can call.

A function that cannot be spelled out in scalars is compiled by XLA, and called through Python.
"""

import ctypes
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Int

from bifkit._kernel import Kernel
from bifkit._native import tracing
from bifkit._native.arguments import data_of
from bifkit._native.arrays import Array, at_address, call
from bifkit._native.compiler import Effort
from bifkit._native.control import loop
from bifkit._native.kernel import FAILURE, native
from bifkit._native.lanes import in_lanes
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

    The routine may be for several `lanes` at once. It is then of use only if it `is_native`."""

    function: Callable[..., Any]
    inputs: Sequence[Shape]
    outputs: Sequence[Shape]
    lanes: int = 1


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


def _text(closed: Any, definition: Definition, known: Sequence[np.ndarray]) -> str:
    shapes = [*definition.inputs, *definition.outputs]
    with writing() as listing:
        arrays = [Array(f"%a{k}", shape) for k, shape in enumerate(shapes)]
        inputs = [tracing.loaded(each) for each in arrays[: len(definition.inputs)]]
        given = [*inputs, *(each.astype(object) for each in known)]
        for pair in zip(arrays[len(inputs) :], tracing.replayed(closed, given), strict=True):
            tracing.store(*pair)
        text = listing.text([f"ptr noalias {each.pointer}" for each in arrays], "0")
    return text if definition.lanes == 1 else in_lanes(text, definition.lanes)


def _flattened(closed: Any, definition: Definition, known: Sequence[np.ndarray]) -> Any:
    """With one argument and one result, since JAX takes longer over each than to compute."""

    def function(numbers: Any) -> Any:
        ends = np.cumsum([math.prod(shape) for shape in definition.inputs])
        inputs = map(jnp.reshape, jnp.split(numbers, ends[:-1]), definition.inputs)
        results = core.jaxpr_as_fun(closed)(*inputs, *known)
        pairs = zip(results, definition.outputs, strict=True)
        whole = [x if jnp.ndim(x) else jnp.full(shape, x) for x, shape in pairs]
        return jnp.concatenate([jnp.ravel(each) for each in whole], dtype=float)

    return function


def _through_python(compiled: Kernel, definition: Definition) -> Code:
    inputs, outputs = ([8 * math.prod(x) for x in shapes] for shapes in definition[1:3])
    unknown, arrays = np.full(sum(outputs) // 8, np.nan).tobytes(), len(inputs) + len(outputs)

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

    key = owner.key and (owner.key, name, [each.tolist() for each in known])
    if ("called", name) not in owner.kernels:
        try:
            effort = Effort.STRAIGHT if definition.lanes == 1 else Effort.FULL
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
    variant = name, *[each.tobytes() for each in known]
    found = owner.kernels.get(variant)
    return found or owner.kernels.setdefault(variant, _routine(owner, name, definition, known))
