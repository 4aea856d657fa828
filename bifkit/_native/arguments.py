"""How a kernel receives NumPy's arrays, and checks their shapes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bifkit._native import xp
from bifkit._native.arrays import BYTE, HALF, Array, at_address
from bifkit._native.control import Variables, when
from bifkit._native.listing import current
from bifkit._native.scalars import REAL, TRUTH, WHOLE, Truth, Value, Whole, cast

MISFIT = -(2**62)  # what a kernel returns if the shapes of its arguments do not fit
# In words: NumPy's binary interface puts these at the end of an array's object header, and after.
_TYPE, _DATA, _RANK, _LENGTHS, _STRIDES, _BASE, _DTYPE, _FLAGS = (
    object.__basicsize__ // 8 + k for k in range(-1, 7)
)
_KINDS = {
    "float64": REAL,
    "complex128": REAL,
    "int64": WHOLE,
    "int32": HALF,
    "int8": BYTE,
    "bool": TRUTH,
}
# Of so many lengths. A loop of its own for each argument would take much of the time to compile.
_PRODUCT = """define private i64 @product(ptr %lengths, i64 %count) nounwind noinline {
entry: br label %head
head: %k = phi i64 [0, %entry], [%next, %body]
%total = phi i64 [1, %entry], [%more, %body]
%goes = icmp slt i64 %k, %count
br i1 %goes, label %body, label %end
body: %place = getelementptr i64, ptr %lengths, i64 %k
%length = load i64, ptr %place
%more = mul i64 %total, %length
%next = add i64 %k, 1
br label %head
end: ret i64 %total }"""


class Parameter(NamedTuple):
    """A number has no `dtype`. A complex array gets a last axis for its two parts."""

    kind: str
    dtype: np.dtype | None = None
    axes: tuple[str, ...] = ()

    @classmethod
    def of(cls, annotation: Any) -> "Parameter":
        """From `Real` or `Whole`, or jaxtyping's `Float`, `Complex`, `Bool` or an `Int`."""
        if not hasattr(annotation, "dim_str"):
            return cls(annotation.__metadata__[0])
        name = next(each for each in _KINDS if each in annotation.dtypes)
        return cls(_KINDS[name], np.dtype(name), tuple(annotation.dim_str.split()))


class ArrayObject:
    """A NumPy array, from its `id`. Asking Python would take longer than most kernels do."""

    def __init__(self, identity: Whole) -> None:
        self.fields = at_address(identity, (0,), WHOLE)

    def _half(self, field: int) -> Whole:
        return Array(self.fields[field:].pointer, (0,), HALF)[0]

    @property
    def data(self) -> Whole:
        return self.fields[_DATA]

    @property
    def rank(self) -> Whole:
        return self._half(_RANK)

    @property
    def lengths(self) -> Array:
        return at_address(self.fields[_LENGTHS], (0,), WHOLE)

    @property
    def strides(self) -> Array:
        return at_address(self.fields[_STRIDES], (0,), WHOLE)

    @property
    def size(self) -> Whole:
        return _product(self.lengths, self.rank)

    def is_plain(self, ndarray: Whole, dtype: Whole) -> Truth:
        """Of any object: whether it is a C-contiguous array of this very type and dtype."""
        plain = Variables(it=False)
        with when(self.fields[_TYPE] == ndarray):
            flags = self._half(_FLAGS)
            plain.it = (self.fields[_DTYPE] == dtype) & (flags > 2 * (flags // 2))
        return plain.it


def data_of(identity: Whole) -> Whole:
    """The address of an array's numbers, from its `id`."""
    return ArrayObject(identity).data


def _product(lengths: Array, count: Whole) -> Value:
    current().globals["product"] = _PRODUCT
    return Value(
        WHOLE, current().result(f"call i64 @product(ptr {lengths.pointer}, i64 {count.name})")
    )


def _array(
    parameter: Parameter, own: ArrayObject, lengths: dict[str, Whole], by_rows: bool
) -> tuple[Array, Whole, Truth]:
    axes = parameter.axes
    leading = own.rank - len(axes)
    fits = leading >= 0 if by_rows else leading == 0
    given = own.fields.either(fits, own.lengths)
    leading = xp.maximum(leading, 0) if by_rows else 0
    for k, axis in enumerate(axes):
        length = given[leading + k]
        fits &= lengths.setdefault(axis, int(axis) if axis.isdigit() else length) == length
    shape = [lengths[axis] for axis in axes] + [2] * (parameter.dtype == np.complex128)
    rows = _product(given, leading) if by_rows else 1
    return at_address(own.data, tuple(shape), parameter.kind), rows, fits


def bound(
    parameters: Sequence[Parameter], words: Array, lengths: dict[str, Whole], by_rows: bool
) -> tuple[list[Any], list[Whole], Truth]:
    """The arguments, or their first rows; how many rows each has; and whether all shapes fit."""
    arguments, counts, all_fit = list[Any](), list[Whole](), True
    for k, parameter in enumerate(parameters):
        argument, rows = words[k], None
        if parameter.dtype is None and parameter.kind == REAL:
            argument = cast("bitcast", argument, REAL)
        if parameter.dtype is not None:
            argument, rows, fits = _array(parameter, ArrayObject(argument), lengths, by_rows)
            all_fit &= fits & ((rows == 1) | (rows == counts[0]) if by_rows and k else True)
        arguments.append(argument)
        counts.append(rows)
    return arguments, counts, all_fit
