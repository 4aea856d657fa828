"""How a kernel receives NumPy's arrays, and checks their shapes."""

import ctypes
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bifkit._native import xp
from bifkit._native.arrays import BYTE, Array, at_address
from bifkit._native.listing import current
from bifkit._native.scalars import REAL, TRUTH, WHOLE, Truth, Value, Whole

# In words: NumPy's binary interface puts these right after an array's object header. A kernel
# reads them itself, since asking Python for them would take longer than most kernels do.
_DATA, _RANK, _LENGTHS = (object.__basicsize__ // 8 + k for k in range(3))
_KINDS = {"float64": REAL, "complex128": REAL, "int64": WHOLE, "int8": BYTE, "bool": TRUTH}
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
        """From `Real` or `Whole`, or jaxtyping's `Float`, `Complex`, `Int`, `Int8` or `Bool`."""
        if not hasattr(annotation, "dim_str"):
            return cls(annotation.__metadata__[0])
        name = next(each for each in _KINDS if each in annotation.dtypes)
        return cls(_KINDS[name], np.dtype(name), tuple(annotation.dim_str.split()))

    @property
    def c_type(self) -> Any:
        numbers = {REAL: ctypes.c_double, WHOLE: ctypes.c_int64}
        return numbers[self.kind] if self.dtype is None else ctypes.py_object

    def head(self, number: int) -> str:
        return f"{self.kind if self.dtype is None else 'ptr'} %a{number}"


def data_of(identity: Whole) -> Whole:
    """The address of an array's numbers, from its `id`."""
    return at_address(identity, (0,), WHOLE)[_DATA]


def _product(lengths: Array, count: Whole) -> Value:
    current().globals["product"] = _PRODUCT
    return Value(
        WHOLE, current().result(f"call i64 @product(ptr {lengths.pointer}, i64 {count.name})")
    )


def _array(
    parameter: Parameter, name: str, lengths: dict[str, Whole], by_rows: bool
) -> tuple[Array, Whole, Truth]:
    fields, listing, axes = Array(name, (0,), WHOLE), current(), parameter.axes
    rank = listing.result(f"load i32, ptr {fields[_RANK:].pointer}")
    leading = Value(WHOLE, listing.result(f"sext i32 {rank} to i64")) - len(axes)
    fits = leading >= 0 if by_rows else leading == 0
    given = fields.either(fits, at_address(fields[_LENGTHS], (0,), WHOLE))
    leading = xp.maximum(leading, 0) if by_rows else 0
    for k, axis in enumerate(axes):
        length = given[leading + k]
        fits &= lengths.setdefault(axis, int(axis) if axis.isdigit() else length) == length
    shape = [lengths[axis] for axis in axes] + [2] * (parameter.dtype == np.complex128)
    rows = _product(given, leading) if by_rows else 1
    return at_address(fields[_DATA], tuple(shape), parameter.kind), rows, fits


def bound(
    parameters: Sequence[Parameter], lengths: dict[str, Whole], by_rows: bool
) -> tuple[list[Any], list[Whole], Truth]:
    """The arguments, or their first rows; how many rows each has; and whether all shapes fit."""
    arguments, counts, all_fit = list[Any](), list[Whole](), True
    for k, parameter in enumerate(parameters):
        argument: Any = Value(parameter.kind, f"%a{k}")
        rows = None
        if parameter.dtype is not None:
            argument, rows, fits = _array(parameter, f"%a{k}", lengths, by_rows)
            all_fit &= fits & ((rows == 1) | (rows == counts[0]) if by_rows and k else True)
        arguments.append(argument)
        counts.append(rows)
    return arguments, counts, all_fit
