"""Python functions on scalars and arrays, as machine code."""

import inspect
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple, get_args

import numpy as np

from bifkit._native.arguments import MISFIT, Parameter, bound
from bifkit._native.arrays import Array, Vector
from bifkit._native.compiler import Effort
from bifkit._native.control import Variables, loop, when
from bifkit._native.entry import Result, entry
from bifkit._native.listing import writing
from bifkit._native.machine import expect, machine_code
from bifkit._native.scalars import WHOLE, Value, where

_SYMBOLS = Vector, Value
_BRIEF = 20_000  # numbers in a first argument, for which a scan keeps Python's lock
_LONG, _SHORT = 30_000, 8  # so many numbers repay code of their own, if their rows are so short


class _Failure(threading.local):
    """What Python has raised while a kernel was calling it. It is raised again afterwards."""

    error: BaseException | None = None


FAILURE = _Failure()


class _Variant(NamedTuple):
    """What a piece of machine code is made for: lengths of axes, and the keywords' `repr`. That of
    a long call also knows which arguments have `many` rows."""

    lengths: tuple[tuple[str, int], ...]
    keywords: str
    many: tuple[bool, ...] = ()


class NativeKernel:
    """Takes NumPy arrays and numbers as its annotations say, and returns a whole number.

    Results go into arrays, which must be contiguous. Axes of one name must have one length. There
    is machine code for each length of the `constant` axes, and each `repr` of the keywords. If it
    is for `bulk`, a long call gets vector code, in which all short axes are constant."""

    by_rows = False

    def __init__(
        self,
        function: Callable[..., Any],
        constant: Sequence[str],
        bulk: bool,
        scans: bool = True,
    ) -> None:
        listed = inspect.signature(function).parameters.values()
        self._function, self._scans = function, scans
        self._parameters = [Parameter.of(x.annotation) for x in listed if x.kind != x.KEYWORD_ONLY]
        self._has_keywords = any(x.kind == x.KEYWORD_ONLY and x.name != "out" for x in listed)
        self._count, self._results = len(self._parameters), list[Result]()
        self._places, self._bulk = {axis: self._place(axis) for axis in constant}, bulk
        self._compiled: dict[_Variant, Callable[..., Any]] = {}
        self._latest: dict[str, Callable[..., Any]] = {}
        self._expected: set[_Variant] = set()

    def _place(self, axis: str) -> tuple[int, int]:
        """The first argument with this axis, and where it is from the end of its shape."""
        k, axes = next((k, x.axes) for k, x in enumerate(self._parameters) if axis in x.axes)
        return k, axes.index(axis) - len(axes)

    def _variant(self, arguments: Sequence[Any], keywords: str, long: bool) -> _Variant:
        lengths = {name: np.shape(arguments[k])[axis] for name, (k, axis) in self._places.items()}
        many = []
        for argument, given in zip(arguments if long else (), self._parameters, strict=False):
            shape, leading = np.shape(argument), np.ndim(argument) - len(given.axes)
            own = zip(given.axes, shape[leading:], strict=False)
            lengths = {x: size for x, size in own if size <= _SHORT and not x.isdigit()} | lengths
            many.append(math.prod(shape[:leading]) > 1)
        return _Variant(tuple(lengths.items()), keywords, tuple(many))

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(arguments[0], _SYMBOLS):
            return self.inline(*arguments, **keywords)
        # Machine code checks its constant lengths itself, so the latest is simply tried.
        words = repr(keywords) if keywords else ""
        long = self._bulk and np.size(arguments[0]) > _LONG and self._is_narrow(arguments[0])
        latest = None if long else self._latest.get(words)
        if latest is None or (result := latest(*arguments)) is NotImplemented:
            key = self._variant(arguments, words, long)
            function = self._compiled.get(key) or self._compile(key, keywords)
            if not long:
                self._latest[words] = function
            if (result := function(*arguments)) is NotImplemented:
                shapes = ", ".join(str(np.shape(each)) for each in arguments)
                raise ValueError(f"{self._function.__name__} cannot take the shapes {shapes}")
        if (error := FAILURE.error) is not None:
            FAILURE.error = None
            raise error
        return result

    def _is_narrow(self, first: np.ndarray) -> bool:
        return max(first.shape[1:], default=0) <= _SHORT

    def inline(self, *arguments: Any, **keywords: Any) -> Any:
        """Its instructions, within another kernel."""
        return self._function(*arguments, **keywords)

    def _body(
        self, arguments: list[Any], rows: list[Any], key: _Variant, keywords: dict[str, Any]
    ) -> Any:
        return self._function(*arguments, **keywords)

    def _text(self, key: _Variant, keywords: dict[str, Any]) -> str:
        with writing() as listing:
            words = Array("%words", (0,), WHOLE)
            arguments, rows, fits = bound(self._parameters, words, dict(key.lengths), self.by_rows)
            now = Variables(result=MISFIT)
            with when(fits):
                result = self._body(arguments, rows, key, keywords)
                now.result = 0 if result is None else result
            return listing.text(["ptr %words"], now.result.name)

    def _source(
        self, key: _Variant, keywords: dict[str, Any]
    ) -> tuple[Callable[[], str], Effort, object]:
        name = self._function.__module__, self._function.__name__, key
        effort = Effort.VECTOR if key.many else Effort.LIGHT if self._scans else Effort.FULL
        return lambda: self._text(key, keywords), effort, name

    def is_determined(self, module: ModuleType, lengths: Mapping[str, int]) -> bool:
        own = self._function.__module__ == module.__name__
        return own and not self._has_keywords and lengths.keys() >= self._places.keys()

    def expect(self, lengths: Mapping[str, int], **keywords: Any) -> bool:
        """It will probably be called soon, with these lengths of its constant axes. Says whether
        that has set a spare core to work."""
        own = tuple((axis, lengths[axis]) for axis in self._places)
        key = _Variant(own, repr(keywords) if keywords else "")
        if key in self._compiled or key in self._expected:
            return False
        self._expected.add(key)
        return expect(*self._source(key, keywords))

    def _compile(self, key: _Variant, keywords: dict[str, Any]) -> Callable[..., Any]:
        code, given = machine_code(*self._source(key, keywords)), self._parameters[: self._count]
        brief = _BRIEF * (self._scans and given[0].dtype is not None)
        return self._compiled.setdefault(key, entry(code, given, self._results, brief))


class Rowwise(NativeKernel):
    """A function of one row, for arrays of many: a generalised ufunc.

    The first argument's further leading axes are the rows. Each other has as many rows, or one for
    all. The function returns its results, or fills its keyword `out`; that annotation gives
    their shapes. One that fills `out` may return whether its arguments fit. In another kernel, it
    is the plain function."""

    by_rows = True

    def __init__(self, function: Callable[..., Any], constant: Sequence[str], bulk: bool) -> None:
        super().__init__(function, constant, bulk)
        signature = inspect.signature(function)
        self._fills = "out" in signature.parameters
        shapes = (
            signature.parameters["out"].annotation if self._fills else signature.return_annotation
        )
        results = [Parameter.of(each) for each in get_args(shapes) or [shapes]]
        self._results = [
            Result(
                np.dtype(each.dtype), [int(x) if x.isdigit() else self._place(x) for x in each.axes]
            )
            for each in results
        ]
        self._parameters += results

    def _body(
        self, arguments: list[Any], rows: list[Any], key: _Variant, keywords: dict[str, Any]
    ) -> Any:
        now, steps = Variables(fits=True), [count is not None and count > 1 for count in rows]
        if key.many:
            steps = [*map(int, key.many), *[1] * len(self._results)]
        for row in loop(rows[0]):
            own: list[Any] = [
                x if isinstance(x, Value) else x.part(row * step * x.size, *x.shape)
                for x, step in zip(arguments, steps, strict=True)
            ]
            inputs, out = own[: self._count], own[self._count :]
            inputs = [x if isinstance(x, Value) else x[()] for x in inputs]
            if self._fills:
                fits = self._function(*inputs, **keywords, out=out if out[1:] else out[0])
                now.fits &= True if fits is None else fits
                continue
            found = self._function(*inputs, **keywords)
            for array, value in zip(out, found if out[1:] else [found], strict=True):
                array[()] = value
        return where(now.fits, 0, MISFIT)


def expect_all(module: ModuleType, lengths: Mapping[str, int]) -> None:
    """`expect` those of a module's own kernels that these lengths determine."""
    for each in vars(module).values():
        if isinstance(each, NativeKernel) and each.is_determined(module, lengths):
            each.expect(lengths)


def native(
    *constant: str, bulk: bool = False, scans: bool = False
) -> Callable[[Callable[..., Any]], NativeKernel]:
    """A kernel that `scans` takes a time in proportion to the size of its first argument."""
    return lambda function: NativeKernel(function, constant, bulk, scans)


def rowwise(*constant: str, bulk: bool = False) -> Callable[[Callable[..., Any]], Rowwise]:
    return lambda function: Rowwise(function, constant, bulk)
