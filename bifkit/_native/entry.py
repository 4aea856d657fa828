"""The way from Python into a kernel: a built-in function that converts its arguments, makes room
for its results and lets go of Python's lock, all in machine code.

Through ctypes and NumPy's Python functions, that would take longer than most kernels do. Only the
stable binary interfaces of Python and NumPy are used.
"""

import ctypes
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bifkit._native import xp
from bifkit._native.arguments import MISFIT, ArrayObject, Parameter
from bifkit._native.arrays import Array, at_address, empty, foreign
from bifkit._native.compiler import Effort
from bifkit._native.control import Variables, loop, when, while_
from bifkit._native.listing import writing
from bifkit._native.machine import Code, capsule_address, machine_code
from bifkit._native.scalars import REAL, WHOLE, Truth, Value, Whole, cast

_MOST = 64  # arguments, and axes of a result
_FAST_CALL = 0x80  # METH_FASTCALL
_AS_ARRAY = 0x151  # NPY_ARRAY_C_CONTIGUOUS, FORCECAST, ENSUREARRAY and ALIGNED
_OF_NUMPY = {"PyArray_FromAny": 69, "PyArray_Empty": 184}  # places in its table of functions
_OF_PYTHON = (
    "Py_IncRef", "Py_DecRef", "PyErr_Occurred", "PyEval_SaveThread", "PyEval_RestoreThread",
    "PyFloat_AsDouble", "PyLong_AsLongLong", "PyLong_FromLongLong", "PyList_New", "PyList_SetItem",
)  # fmt: skip
_OBJECTS = {"ndarray": np.ndarray, "NotImplemented": NotImplemented}
_NAMES = [*_OF_NUMPY, *_OF_PYTHON, *_OBJECTS]
_NUMBERS = {REAL: 0, WHOLE: 1}  # in the place of an array's dtype
_FIXED = -1  # in the place of an argument's number


class _Head(IntEnum):
    """The first words of an entry's table. The kinds of the arguments and the results follow."""

    ADDRESSES = 0
    KERNEL = 1
    ARGUMENTS = 2
    RESULTS = 3
    ROW_AXES = 4
    BRIEF = 5


class Result(NamedTuple):
    """Each axis is a length, or an argument's number and an axis of it, from the end."""

    dtype: np.dtype
    axes: Sequence[int | tuple[int, int]]


class _Call:
    """Writes the instructions of one call. `words` are the kernel's arguments, and `owned` the
    arrays to give back afterwards."""

    def __init__(self, table: Array) -> None:
        self.table, self.addresses = table, at_address(table[_Head.ADDRESSES], (0,), WHOLE)
        self.words, self.owned = empty(_MOST, dtype=WHOLE), empty(_MOST, dtype=WHOLE)
        self.now = Variables(word=0, owned=0, raised=False, fits=True)

    def address(self, name: str) -> Whole:
        return self.addresses[_NAMES.index(name)]

    def run(self, name: str, *arguments: Whole, kind: str = WHOLE) -> Value:
        return foreign(self.address(name), *arguments, kind=kind)

    def _goes_on(self, end: Whole) -> Truth:
        return (self.now.word < end) & self.now.fits & ~self.now.raised

    def _put(self, word: Whole, is_array: Truth) -> None:
        now = self.now
        self.words[now.word] = self.owned[now.owned] = word
        now.word, now.owned = now.word + 1, now.owned + (is_array & (word != 0))
        now.raised = self.run("PyErr_Occurred") != 0

    def take_arguments(self, given: Array) -> None:
        self.now.fits, word = given.size == self.table[_Head.ARGUMENTS], Variables(it=0)
        with while_(lambda: self._goes_on(given.size)):
            word.it = argument = given[self.now.word]
            kind = self.table[len(_Head) + self.now.word]
            with when(kind == _NUMBERS[REAL]):
                word.it = cast("bitcast", self.run("PyFloat_AsDouble", argument, kind=REAL), WHOLE)
            with when(kind == _NUMBERS[WHOLE]):
                word.it = self.run("PyLong_AsLongLong", argument)
            with when(is_array := kind > max(_NUMBERS.values())):
                ready = ArrayObject(argument).is_plain(self.address("ndarray"), kind)
                self.run("Py_IncRef", xp.where(ready, argument, kind))
                with when(~ready):
                    word.it = self.run("PyArray_FromAny", argument, kind, 0, 0, _AS_ARRAY, 0)
            self._put(word.it, is_array)

    def make_results(self) -> None:
        """They have the leading axes of the first argument."""
        now, table, shape = self.now, self.table, empty(2 * _MOST, dtype=WHOLE)
        at = Variables(place=len(_Head) + table[_Head.ARGUMENTS])
        with while_(lambda: self._goes_on(table[_Head.ARGUMENTS] + table[_Head.RESULTS])):
            first, dtype, count = ArrayObject(self.words[0]), table[at.place], table[at.place + 1]
            leading = xp.maximum(first.rank - table[_Head.ROW_AXES], 0)
            shape[:leading] = first.lengths
            for k in loop(count):
                source, axis = table.part(at.place + 2 + 2 * k, 2)
                shape[leading + k] = axis
                with when(source != _FIXED):
                    other = ArrayObject(self.words[source])
                    now.fits &= other.rank + axis >= 0
                    with when(now.fits):
                        shape[leading + k] = other.lengths[other.rank + axis]
            at.place += 2 + 2 * count
            with when(now.fits):
                self.run("Py_IncRef", dtype)
                self._put(self.run("PyArray_Empty", leading + count, shape, dtype, 0), True)

    def kernel(self) -> Whole:
        """A brief call keeps Python's lock, which another thread would be slow to give back."""
        lock = Variables(size=0, state=0)
        with when(self.table[_Head.BRIEF] > 0):
            lock.size = ArrayObject(self.words[0]).size
        with when(long := lock.size >= self.table[_Head.BRIEF]):
            lock.state = self.run("PyEval_SaveThread")
        found = foreign(self.table[_Head.KERNEL], self.words)
        with when(long):
            self.run("PyEval_RestoreThread", lock.state)
        return found

    def answer(self, found: Whole) -> Whole:
        """The kernel's number; or else its one result, or a list of them. They leave `owned`."""
        count, made = self.table[_Head.RESULTS], Variables(it=0)
        results = self.words[self.table[_Head.ARGUMENTS] :]
        with when(count == 0):
            made.it = self.run("PyLong_FromLongLong", found)
        with when(count == 1):
            made.it = results[0]
        with when(count > 1):
            made.it = self.run("PyList_New", count)
            for k in loop(count * (made.it != 0)):
                self.run("PyList_SetItem", made.it, k, results[k])
        self.now.owned -= count * (made.it != 0)
        return made.it


def _text() -> str:
    with writing() as listing:
        own, given, count = (Value(WHOLE, f"%a{k}") for k in range(3))
        call = _Call(at_address(ArrayObject(own).data, (0,), WHOLE))
        now, made = call.now, Variables(it=0)
        call.take_arguments(at_address(given, (count,), WHOLE))
        call.make_results()
        with when(now.fits & ~now.raised):
            now.fits = (found := call.kernel()) != MISFIT
            with when(now.fits):
                made.it = call.answer(found)
        with when(~now.fits):
            made.it = call.address("NotImplemented")
            call.run("Py_IncRef", made.it)
        for k in loop(now.owned):
            call.run("Py_DecRef", call.owned[k])
        return listing.text([f"i64 %a{k}" for k in range(3)], made.it.name)


class _Shared(NamedTuple):
    """What all entries point to. `definition` is Python's `PyMethodDef`."""

    code: Code
    addresses: np.ndarray
    name: np.ndarray
    definition: np.ndarray


@cache
def _shared() -> _Shared:
    from numpy._core._multiarray_umath import _ARRAY_API

    functions = ctypes.cast(capsule_address(_ARRAY_API), ctypes.POINTER(ctypes.c_void_p))
    addresses = [
        *(functions[place] for place in _OF_NUMPY.values()),
        *(ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value for name in _OF_PYTHON),
        *map(id, _OBJECTS.values()),
    ]
    code, name = machine_code(_text, Effort.LIGHT, __name__), np.array(b"kernel\0")
    definition = np.array([name.ctypes.data, code.address, _FAST_CALL, 0], np.int64)
    return _Shared(code, np.array(addresses, np.int64), name, definition)


def entry(
    code: Code, parameters: Sequence[Parameter], results: Sequence[Result], brief: int
) -> Callable[..., Any]:
    """A function that returns the `results`, or if there are none the kernel's number; and
    `NotImplemented` if the shapes do not fit. It keeps Python's lock if its first argument has
    fewer numbers than `brief`."""
    if len(parameters) + len(results) > _MOST:
        raise ValueError(f"a kernel can have at most {_MOST} arguments and results")
    shared, counts = _shared(), (len(parameters), len(results), len(parameters[0].axes))
    table = [shared.addresses.ctypes.data, code.address, *counts, brief]
    table += [_NUMBERS[each.kind] if each.dtype is None else id(each.dtype) for each in parameters]
    for dtype, axes in results:
        table += id(dtype), len(axes)
        for axis in axes:
            table += (_FIXED, axis) if isinstance(axis, int) else axis
    types = ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.py_object
    make = ctypes.PYFUNCTYPE(*types)(("PyCFunction_NewEx", ctypes.pythonapi))
    # As its `__module__`, all that the table points to lives as long as the function does.
    kept = shared, code, parameters, results
    return make(shared.definition.ctypes.data, np.array(table, np.int64), kept)
