"""Python functions on scalars and arrays, as machine code."""

import ctypes
import inspect
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bifkit._native.arrays import Array, at_address
from bifkit._native.control import Variables, when
from bifkit._native.listing import writing
from bifkit._native.machine import Code, machine_code
from bifkit._native.scalars import REAL, TRUTH, WHOLE, Value

_C_TYPES = {REAL: ctypes.c_double, WHOLE: ctypes.c_int64}
_NUMPY_TYPES = {REAL: np.dtype(np.float64), WHOLE: np.dtype(np.int64)}
# In words: NumPy's binary interface puts these right after an array's object header. A kernel
# reads them itself, since asking Python for them would take longer than most kernels do.
_DATA, _RANK, _LENGTHS = object.__basicsize__ // 8 + np.arange(3)
_MISFIT = -(2**62)


class _Failure(threading.local):
    """What Python has raised while a kernel was calling it. It is raised again afterwards."""

    error: BaseException | None = None


FAILURE = _Failure()


class _Parameter(NamedTuple):
    kind: str
    axes: tuple[str, ...] | None  # None for a number


def _parameter(annotation: Any) -> _Parameter:
    if not hasattr(annotation, "dim_str"):
        return _Parameter(annotation.__metadata__[0], None)
    return _Parameter(
        REAL if "float64" in annotation.dtypes else WHOLE, (*annotation.dim_str.split(),)
    )


class NativeKernel:
    """Takes NumPy arrays and numbers as its annotations say, and returns a whole number.

    Results go into arrays, which must be contiguous. Axes of one name must have one length. There
    is machine code for each length of the `constant` axes, and each `repr` of the keywords."""

    def __init__(self, function: Callable[..., Any], constant: tuple[str, ...]) -> None:
        listed = inspect.signature(function).parameters.values()
        self._function, self._constant = function, constant
        self._parameters = [_parameter(x.annotation) for x in listed if x.kind != x.KEYWORD_ONLY]
        self._types = [None if x.axes is None else _NUMPY_TYPES[x.kind] for x in self._parameters]
        places = [(k, x.axes or ()) for k, x in enumerate(self._parameters)]
        self._places = [
            next((k, x.index(axis)) for k, x in places if axis in x) for axis in constant
        ]
        self._compiled: dict[Any, tuple[Callable[..., int], Code]] = {}

    def __call__(self, *arguments: Any, **keywords: Any) -> int:
        pairs = zip(arguments, self._types, strict=True)
        passed = [x if kind is None else np.ascontiguousarray(x, kind) for x, kind in pairs]
        key = (*[passed[k].shape[axis] for k, axis in self._places], repr(keywords))
        result = (self._compiled.get(key) or self._compile(key, keywords))[0](*passed)
        if (error := FAILURE.error) is not None:
            FAILURE.error = None
            raise error
        if result == _MISFIT:
            shapes = ", ".join(str(np.shape(each)) for each in passed)
            raise ValueError(f"{self._function.__name__} cannot take the shapes {shapes}")
        return result

    def _text(self, lengths: dict[str, Any], keywords: dict[str, Any]) -> str:
        with writing() as listing:
            heads, arguments, now = [], list[Any](), Variables(fits=True, result=_MISFIT)
            for k, (kind, axes) in enumerate(self._parameters):
                heads.append(f"{kind if axes is None else 'ptr'} %a{k}")
                if axes is None:
                    arguments.append(Value(kind, f"%a{k}"))
                    continue
                fields = Array(f"%a{k}", (0,), WHOLE)
                rank = listing.result(f"load i32, ptr {fields[_RANK:].pointer}")
                fits = Value(TRUTH, listing.result(f"icmp eq i32 {rank}, {len(axes)}"))
                given = fields.either(fits, at_address(fields[_LENGTHS], (0,), WHOLE))
                for number, axis in enumerate(axes):
                    fits &= lengths.setdefault(axis, given[number]) == given[number]
                arguments.append(at_address(fields[_DATA], tuple(map(lengths.get, axes)), kind))
                now.fits &= fits
            with when(now.fits):
                result = self._function(*arguments, **keywords)
                now.result = 0 if result is None else result
            return listing.text(heads, now.result.name)

    def _compile(self, key: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[Any, Code]:
        constants = dict(zip(self._constant, key, strict=False))
        name = self._function.__module__, self._function.__name__, key
        code = machine_code(lambda: self._text(constants, keywords), True, name)
        types = [_C_TYPES[x.kind] if x.axes is None else ctypes.py_object for x in self._parameters]
        function = ctypes.CFUNCTYPE(ctypes.c_int64, *types)(code.address)
        return self._compiled.setdefault(key, (function, code))


def native(*constant: str) -> Callable[[Callable[..., Any]], NativeKernel]:
    return lambda function: NativeKernel(function, constant)
