"""Arrays in a kernel, and vectors whose elements are computed where they are used."""

import hashlib
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np

from bifkit._native import scalars
from bifkit._native.control import Cell, each, loop
from bifkit._native.listing import current
from bifkit._native.scalars import (
    REAL,
    WHOLE,
    Operators,
    Truth,
    Value,
    Whole,
    is_constant,
    lanes_of,
    operand,
    spread,
    type_of,
)

BYTE, HALF = _NARROW = "i8", "i32"  # in memory; a kernel computes with them as whole numbers
_ON_STACK = 2048  # numbers: a thread's stack may be as small as 512 kB
_LINE = 64  # bytes: a vector that straddles two lines of the cache takes twice as long to load
_ALLOCATOR = "declare noalias ptr @malloc(i64) nounwind\ndeclare void @free(ptr) nounwind"


class Vector(Operators):
    """Arithmetic gives another vector, and writes no loop until that is stored or reduced."""

    def __init__(self, size: Whole, element: Callable[[Whole], Any], lanes: int = 1) -> None:
        self.size, self._element, self.lanes = size, element, lanes

    def __getitem__(self, index: Any) -> Any:
        return self._element(index)

    def __iter__(self) -> Iterator[Any]:
        return map(self._element, range(self.size))

    def apply(self, function: Callable[..., Any], *arguments: Any) -> "Vector":
        def element(k: Whole) -> Any:
            return function(*(x[k] if isinstance(x, Vector) else x for x in arguments))

        return Vector(self.size, element, lanes_of(*arguments))

    def reduced(self, function: Callable[[Any, Any], Any], first: Any) -> Any:
        if isinstance(places := each(self.size), range):
            return reduce(function, [self[k] for k in places] or [first])
        result = Cell(spread(first, self.lanes))
        for k in places:
            result.set(function(result.get(), self[k]))
        return result.get()

    def sum(self, axis: int = 0) -> Any:
        return self.reduced(scalars.add, 0.0)

    def max(self, axis: int = 0) -> Any:
        return self.reduced(scalars.maximum, -math.inf)

    def min(self, axis: int = 0) -> Any:
        return self.reduced(scalars.minimum, math.inf)

    def count(self) -> Whole:
        """Of the elements that are true."""
        return (self * 1).reduced(scalars.add, 0)

    def any(self) -> Any:
        return self.reduced(scalars.logical_or, False)

    def all(self) -> Any:
        return self.reduced(scalars.logical_and, True)


def _strides(shape: tuple[Whole, ...]) -> tuple[Whole, ...]:
    return tuple(math.prod(shape[k + 1 :]) for k in range(len(shape)))


class Array(Vector):
    """Memory, indexed as in NumPy but unchecked, and with no negative index or step.

    With one axis it is a vector. Each element may have several `lanes`, which lie together."""

    def __init__(
        self,
        pointer: str,
        shape: tuple[Whole, ...],
        dtype: str = REAL,
        strides: tuple[Whole, ...] | None = None,
        lanes: int = 1,
    ) -> None:
        self.pointer, self.shape, self.dtype, self.lanes = pointer, shape, dtype, lanes
        self._type, self._aligned = type_of(dtype, lanes), ", align 8" * (lanes > 1)
        self.strides, self.size = strides or _strides(shape), math.prod(shape)

    def _view(self, index: Any) -> "Array":
        index = index if isinstance(index, tuple) else (index,)
        index += (slice(None),) * (len(self.shape) - len(index))
        offset, shape, strides = 0, [], []
        for part, size, stride in zip(index, self.shape, self.strides, strict=True):
            if isinstance(part, slice):
                start = 0 if part.start is None else part.start
                shape.append((size if part.stop is None else part.stop) - start)
                strides.append(stride)
            offset += (start if isinstance(part, slice) else part) * stride
        pointer = self.pointer
        if not is_constant(offset, 0):
            pointer = f"getelementptr {self._type}, ptr {pointer}, i64 {operand(offset, WHOLE)}"
            pointer = current().pure(pointer)
        return Array(pointer, tuple(shape), self.dtype, tuple(strides), self.lanes)

    def __getitem__(self, index: Any) -> Any:
        view = self._view(index)
        if view.shape:
            return view
        name = current().result(f"load {self._type}, ptr {view.pointer}{self._aligned}")
        if self.dtype in _NARROW:
            return Value(WHOLE, current().result(f"sext {self.dtype} {name} to i64"))
        return Value(self.dtype, name, self.lanes)

    def __setitem__(self, index: Any, value: Any) -> None:
        view = self._view(index)
        if not view.shape:
            name = operand(value, WHOLE if self.dtype in _NARROW else self.dtype, self.lanes)
            if self.dtype in _NARROW:
                name = current().result(f"trunc i64 {name} to {self.dtype}")
            current().lines.append(f"store {self._type} {name}, ptr {view.pointer}{self._aligned}")
        elif isinstance(value, list | tuple):
            for k, part in enumerate(value):
                view[k] = part
        else:
            for k in (each if len(view.shape) == 1 else loop)(view.shape[0]):
                view[k] = value[k] if isinstance(value, Vector) else value

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(self.shape[0]))

    @property
    def real(self) -> Any:
        return self[(*[slice(None)] * (len(self.shape) - 1), 0)]

    @property
    def imag(self) -> Any:
        return self[(*[slice(None)] * (len(self.shape) - 1), 1)]

    def part(self, start: Whole, *shape: Whole) -> "Array":
        """Of contiguous numbers, those from `start` on, in this shape."""
        pointer = Array(self.pointer, (0,), self.dtype, None, self.lanes)[start:].pointer
        return Array(pointer, shape, self.dtype, None, self.lanes)

    def lane(self, lane: Whole) -> "Array":
        """A view of one lane, which is not contiguous."""
        pointer = Array(self.pointer, (0,), self.dtype)[lane:].pointer
        return Array(pointer, self.shape, self.dtype, tuple(x * self.lanes for x in self.strides))

    def copy_from(self, other: "Array") -> None:
        """Both are contiguous, and of real numbers."""
        _copy(self.pointer, other.pointer, 8 * self.lanes * self.size)

    def either(self, condition: Truth, other: "Array") -> "Array":
        """This array, or where the condition holds, the other one of the same shape."""
        test = operand(condition, scalars.TRUTH)
        choice = f"select i1 {test}, ptr {other.pointer}, ptr {self.pointer}"
        return Array(current().pure(choice), self.shape, self.dtype, self.strides, self.lanes)

    @property
    def flat(self) -> "Array":
        return self.part(0, self.size)

    @property
    def T(self) -> "Array":
        return Array(self.pointer, self.shape[::-1], self.dtype, self.strides[::-1], self.lanes)


def at_address(address: Whole, shape: tuple[Whole, ...], dtype: str = REAL) -> Array:
    return Array(current().pure(f"inttoptr i64 {operand(address, WHOLE)} to ptr"), shape, dtype)


def _allocate(numbers: Whole, lines: list[str]) -> tuple[str, str]:
    """Returns what to free, and the first whole line of the processor's cache in it."""
    listing, size = current(), operand(8 * numbers + _LINE, WHOLE)
    listing.globals["malloc"] = _ALLOCATOR
    block, address, negated, gap, first = (listing.fresh() for _ in range(5))
    lines += [
        f"{block} = call ptr @malloc(i64 {size})",
        f"{address} = ptrtoint ptr {block} to i64",
        f"{negated} = sub i64 0, {address}",
        f"{gap} = and i64 {negated}, {_LINE - 1}",
        f"{first} = getelementptr i8, ptr {block}, i64 {gap}",
    ]
    return block, first


def empty(*shape: int, dtype: str = REAL, lanes: int = 1) -> Array:
    """Memory of a constant size. Every trip of a loop gets the same."""
    listing, size = current(), max(math.prod(shape), 1) * lanes
    if size <= _ON_STACK:
        pointer, alignment = listing.fresh(), _LINE if size > 63 else 8 * lanes
        listing.entry.append(f"{pointer} = alloca [{size} x {dtype}], align {alignment}")
    else:
        block, pointer = _allocate(size, listing.entry)
        listing.exit.append(f"call void @free(ptr {block})")
    return Array(pointer, shape, dtype, None, lanes)


@contextmanager
def workspace(count: int, *shape: Whole, lanes: int = 1) -> Iterator[list[Array]]:
    """So many arrays of a shape that may be known only when the kernel runs."""
    if all(map(is_constant, shape)):
        yield [empty(*shape, lanes=lanes) for _ in range(count)]
        return
    block, pointer = _allocate(count * lanes * math.prod(shape), current().lines)
    arrays = Array(pointer, (count, *shape), REAL, None, lanes)
    yield [arrays[k] for k in range(count)]
    current().lines.append(f"call void @free(ptr {block})")


def constant(values: np.ndarray) -> Array:
    data = np.asarray(values, float)
    name = "@c" + hashlib.sha256(data.tobytes()).hexdigest()[:16]
    listed = ", ".join(f"double {operand(value, REAL)}" for value in data.ravel().tolist())
    current().globals[name] = f"{name} = private constant [{data.size} x double] [{listed}]"
    return Array(name, data.shape)


def stored(values: Any) -> Array:
    """A vector of a constant size, a list of numbers or one number, in memory of its own."""
    if isinstance(values, Vector):
        array = empty(values.size, lanes=values.lanes)
        array[:] = values
        return array
    values = values if isinstance(values, list) else [values]
    array = empty(len(values), lanes=lanes_of(*values))
    array[:] = values
    return array


def call(address: Whole, *arguments: Any) -> None:
    """Call a routine on contiguous arrays and on numbers: its inputs, and then its outputs."""
    foreign(address, *(x if isinstance(x, Array) else stored(x) for x in arguments))


def foreign(address: Whole, *arguments: Whole | Array, kind: str = WHOLE) -> Value:
    """Call a function of C, which takes whole numbers and addresses."""
    listed = (
        f"ptr {x.pointer}" if isinstance(x, Array) else f"i64 {operand(x, WHOLE)}"
        for x in arguments
    )
    target = at_address(address, ()).pointer
    return Value(kind, current().result(f"call {kind} {target}({', '.join(listed)})"))


def prefetch(array: Array) -> None:
    """Ask for the line of the cache in which an array begins. It need not exist."""
    listing, name = current(), "llvm.prefetch.p0"
    listing.globals[name] = f"declare void @{name}(ptr, i32, i32, i32)"
    listing.lines.append(f"call void @{name}(ptr {array.pointer}, i32 0, i32 2, i32 1)")


def copy_bytes(target: Whole, source: Whole, count: Whole) -> None:
    """Between two addresses. The stretches may overlap."""
    _copy(at_address(target, ()).pointer, at_address(source, ()).pointer, count)


def _copy(target: str, source: str, count: Whole) -> None:
    listing, name = current(), "llvm.memmove.p0.p0.i64"
    listing.globals[name] = f"declare void @{name}(ptr, ptr, i64, i1)"
    size = operand(count, WHOLE)
    listing.lines.append(f"call void @{name}(ptr {target}, ptr {source}, i64 {size}, i1 0)")
