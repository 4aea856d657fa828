"""Python functions on scalars and arrays, as machine code."""

import ctypes
import inspect
import threading
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, get_args

import numpy as np

from bifkit._native.arguments import Parameter, bound
from bifkit._native.arrays import Vector
from bifkit._native.compiler import Effort
from bifkit._native.control import Variables, loop, when
from bifkit._native.listing import writing
from bifkit._native.machine import expect, machine_code
from bifkit._native.scalars import Value

_MISFIT = -(2**62)
_SYMBOLS = Vector, Value
_BRIEF = 20_000  # numbers
_LONG, _SHORT = (
    50_000,
    8,
)  # numbers that repay code of their own, if they lie in rows as short as this


class _Failure(threading.local):
    """What Python has raised while a kernel was calling it. It is raised again afterwards."""

    error: BaseException | None = None


FAILURE = _Failure()


class NativeKernel:
    """Takes NumPy arrays and numbers as its annotations say, and returns a whole number.

    Results go into arrays, which must be contiguous. Axes of one name must have one length. There
    is machine code for each length of the `constant` axes, and each `repr` of the keywords. An
    axis in `short` counts as constant in a long call."""

    by_rows = False

    def __init__(
        self,
        function: Callable[..., Any],
        constant: Sequence[str],
        short: Sequence[str],
        scans: bool = True,
    ) -> None:
        listed = inspect.signature(function).parameters.values()
        self._function, self._constant, self._scans = function, constant, scans
        self._parameters = [Parameter.of(x.annotation) for x in listed if x.kind != x.KEYWORD_ONLY]
        self._has_keywords = any(x.kind == x.KEYWORD_ONLY and x.name != "out" for x in listed)
        self._types = [each.dtype for each in self._parameters]
        self._places = [self._place(axis) for axis in constant]
        self._short = {axis: self._place(axis) for axis in short}
        self._compiled: dict[Any, tuple[Any, ...]] = {}
        self._expected: set[Any] = set()

    def _place(self, axis: str) -> tuple[int, int]:
        """The first argument with this axis, and where it is from the end of its shape."""
        k, axes = next((k, x.axes) for k, x in enumerate(self._parameters) if axis in x.axes)
        return k, axes.index(axis) - len(axes)

    def _arrays(self, arguments: Sequence[Any]) -> list[Any]:
        pairs = zip(arguments, self._types, strict=True)
        return [x if dtype is None else np.asarray(x, dtype, "C") for x, dtype in pairs]

    def _run(self, passed: list[Any], keywords: dict[str, Any], brief: bool = False) -> int:
        """A `brief` call keeps Python's lock, which another thread would be slow to give back."""
        key = (
            *[passed[k].shape[axis] for k, axis in self._places],
            keywords and repr(keywords) or "",
        )
        if self._short and passed[0].size > _LONG:
            lengths = {name: passed[k].shape[axis] for name, (k, axis) in self._short.items()}
            key += tuple(pair for pair in lengths.items() if pair[1] <= _SHORT)
        result = (self._compiled.get(key) or self._compile(key, keywords))[brief](*passed)
        if (error := FAILURE.error) is not None:
            FAILURE.error = None
            raise error
        if result == _MISFIT:
            shapes = ", ".join(str(np.shape(each)) for each in passed)
            raise ValueError(f"{self._function.__name__} cannot take the shapes {shapes}")
        return result

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        passed = self._arrays(arguments)
        return self._run(passed, keywords, self._scans and passed[0].size < _BRIEF)

    def inline(self, *arguments: Any, **keywords: Any) -> Any:
        """Its instructions, within another kernel."""
        return self._function(*arguments, **keywords)

    def _body(self, arguments: list[Any], rows: list[Any], keywords: dict[str, Any]) -> Any:
        return self._function(*arguments, **keywords)

    def _text(self, lengths: dict[str, Any], keywords: dict[str, Any]) -> str:
        with writing() as listing:
            arguments, rows, fits = bound(self._parameters, lengths, self.by_rows)
            now = Variables(result=_MISFIT)
            with when(fits):
                result = self._body(arguments, rows, keywords)
                now.result = 0 if result is None else result
            heads = [each.head(k) for k, each in enumerate(self._parameters)]
            return listing.text(heads, now.result.name)

    def _source(
        self, key: tuple[Any, ...], keywords: dict[str, Any]
    ) -> tuple[Callable[[], str], Effort, object]:
        constants = dict(zip(self._constant, key, strict=False))
        constants |= key[len(self._constant) + 1 :]
        name = self._function.__module__, self._function.__name__, key
        effort = Effort.LIGHT if self._scans else Effort.FULL
        return lambda: self._text(constants, keywords), effort, name

    def is_determined(self, module: ModuleType, lengths: Mapping[str, int]) -> bool:
        own = self._function.__module__ == module.__name__
        return own and not self._has_keywords and lengths.keys() >= {*self._constant}

    def expect(self, lengths: Mapping[str, int], **keywords: Any) -> bool:
        """It will probably be called soon, with these lengths of its constant axes. Says whether
        that has set a spare core to work."""
        key = (*[lengths[axis] for axis in self._constant], keywords and repr(keywords) or "")
        if key in self._compiled or key in self._expected:
            return False
        self._expected.add(key)
        return expect(*self._source(key, keywords))

    def _compile(self, key: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[Any, ...]:
        code = machine_code(*self._source(key, keywords))
        types = [each.c_type for each in self._parameters]
        kinds = ctypes.CFUNCTYPE, ctypes.PYFUNCTYPE
        functions = [kind(ctypes.c_int64, *types)(code.address) for kind in kinds]
        return self._compiled.setdefault(key, (*functions, code))


class Rowwise(NativeKernel):
    """A function of one row, for arrays of many: a generalised ufunc.

    The first argument's further leading axes are the rows. Each other has as many rows, or one for
    all. The function returns its results, or fills its keyword `out`; that annotation gives
    their shapes. In another kernel, it is the plain function."""

    by_rows = True

    def __init__(
        self, function: Callable[..., Any], constant: Sequence[str], short: Sequence[str]
    ) -> None:
        super().__init__(function, constant, short)
        signature = inspect.signature(function)
        self._fills = "out" in signature.parameters
        shapes = (
            signature.parameters["out"].annotation if self._fills else signature.return_annotation
        )
        results = [Parameter.of(each) for each in get_args(shapes) or [shapes]]
        self._results = [
            (each.dtype, [int(x) if x.isdigit() else self._place(x) for x in each.axes])
            for each in results
        ]
        self._rank = len(self._parameters[0].axes)
        self._parameters += results

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(arguments[0], _SYMBOLS):
            return self.inline(*arguments, **keywords)
        passed, results = self._arrays(arguments), []
        rows = passed[0].shape[: passed[0].ndim - self._rank]
        for dtype, axes in self._results:
            own = [x if isinstance(x, int) else passed[x[0]].shape[x[1]] for x in axes]
            results.append(np.empty((*rows, *own), dtype))
        self._run(passed + results, keywords, passed[0].size < _BRIEF)
        return results[0] if len(results) == 1 else results

    def _body(self, arguments: list[Any], rows: list[Any], keywords: dict[str, Any]) -> None:
        for row in loop(rows[0]):
            own = [
                x if count is None else x.part(row * (count > 1) * x.size, *x.shape)
                for x, count in zip(arguments, rows, strict=True)
            ]
            inputs, out = own[: len(self._types)], own[len(self._types) :]
            inputs = [x if isinstance(x, Value) else x[()] for x in inputs]
            if self._fills:
                self._function(*inputs, **keywords, out=out if out[1:] else out[0])
                continue
            found = self._function(*inputs, **keywords)
            for array, value in zip(out, found if out[1:] else [found], strict=True):
                array[()] = value


def expect_all(module: ModuleType, lengths: Mapping[str, int]) -> None:
    """`expect` those of a module's own kernels that these lengths determine."""
    for each in vars(module).values():
        if isinstance(each, NativeKernel) and each.is_determined(module, lengths):
            each.expect(lengths)


def native(
    *constant: str, short: Sequence[str] = (), scans: bool = False
) -> Callable[[Callable[..., Any]], NativeKernel]:
    """A kernel that `scans` takes a time in proportion to the size of its first argument."""
    return lambda function: NativeKernel(function, constant, short, scans)


def rowwise(*constant: str, short: Sequence[str] = ()) -> Callable[[Callable[..., Any]], Rowwise]:
    return lambda function: Rowwise(function, constant, short)
