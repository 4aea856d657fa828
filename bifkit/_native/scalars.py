"""Numbers in a kernel. Each operation writes an instruction, unless constants decide its result.

A product with a constant zero is zero, whatever its other factor. So sparse Jacobians stay sparse.
"""

import math
import operator
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any

import numpy as np

from bifkit._native.listing import current

TRUTH, WHOLE, REAL = "i1", "i64", "double"
_RANKS = {TRUTH: 0, WHOLE: 1, REAL: 2}
_INSTRUCTIONS = ("sqrt", "fabs", "floor", "ceil", "trunc", "round", "nearbyint", "copysign")

# A `Value` or a constant.
Truth = Annotated[Any, TRUTH]
Whole = Annotated[Any, WHOLE]
Real = Annotated[Any, REAL]


class Operators:
    """Python's operators, for anything that can `apply` one of the functions below."""

    __slots__ = ()
    __array_ufunc__ = None

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        raise NotImplementedError

    def __bool__(self) -> bool:
        raise TypeError("this is known only when the kernel runs; use `when` or `where`")

    # fmt: off
    def __add__(self, other: Any) -> Any: return self.apply(add, self, other)
    def __radd__(self, other: Any) -> Any: return self.apply(add, other, self)
    def __sub__(self, other: Any) -> Any: return self.apply(subtract, self, other)
    def __rsub__(self, other: Any) -> Any: return self.apply(subtract, other, self)
    def __mul__(self, other: Any) -> Any: return self.apply(multiply, self, other)
    def __rmul__(self, other: Any) -> Any: return self.apply(multiply, other, self)
    def __truediv__(self, other: Any) -> Any: return self.apply(divide, self, other)
    def __rtruediv__(self, other: Any) -> Any: return self.apply(divide, other, self)
    def __floordiv__(self, other: int) -> Any: return self.apply(quotient, self, other)
    def __pow__(self, other: int) -> Any: return self.apply(whole_power, self, other)
    def __neg__(self) -> Any: return self.apply(negative, self)
    def __abs__(self) -> Any: return self.apply(absolute, self)
    def __lt__(self, other: Any) -> Any: return self.apply(less, self, other)
    def __le__(self, other: Any) -> Any: return self.apply(less_equal, self, other)
    def __gt__(self, other: Any) -> Any: return self.apply(less, other, self)
    def __ge__(self, other: Any) -> Any: return self.apply(less_equal, other, self)
    def __eq__(self, other: Any) -> Any: return self.apply(equal, self, other)
    def __ne__(self, other: Any) -> Any: return self.apply(not_equal, self, other)
    def __and__(self, other: Any) -> Any: return self.apply(logical_and, self, other)
    def __rand__(self, other: Any) -> Any: return self.apply(logical_and, other, self)
    def __or__(self, other: Any) -> Any: return self.apply(logical_or, self, other)
    def __ror__(self, other: Any) -> Any: return self.apply(logical_or, other, self)
    def __invert__(self) -> Any: return self.apply(logical_not, self)
    # fmt: on


class Value(Operators):
    """A number that is known only when the kernel runs."""

    __slots__ = ("kind", "name")

    def __init__(self, kind: str, name: str) -> None:
        self.kind, self.name = kind, name

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        last = arguments[-1]
        if isinstance(last, Operators) and type(last) is not Value:
            return last.apply(function, *arguments)
        return function(*arguments)


def kind_of(x: Any) -> str:
    if type(x) is Value:
        return x.kind
    return REAL if isinstance(x, float) else TRUTH if isinstance(x, bool | np.bool_) else WHOLE


def is_constant(x: Any, value: float | None = None) -> bool:
    return type(x) is not Value and (value is None or x == value)


def _pure(kind: str, instruction: str) -> Value:
    return Value(kind, current().pure(instruction))


def converted(x: Any, kind: str) -> Any:
    """A real number is cut towards zero, and NaN becomes 0."""
    if is_constant(x) and (kind != WHOLE or abs(x) < 1e18):
        return {REAL: float, WHOLE: int, TRUTH: bool}[kind](x)
    if (own := kind_of(x)) == kind:
        return x
    if kind == TRUTH:
        return not_equal(x, 0)
    if own == REAL:
        return _called(WHOLE, "llvm.fptosi.sat.i64.f64", x)
    how = "zext" if kind == WHOLE else "uitofp" if own == TRUTH else "sitofp"
    return _pure(kind, f"{how} {own} {x.name} to {kind}")


def operand(x: Any, kind: str) -> str:
    """How an instruction names `x` as a number of this kind."""
    if type(x) is Value:
        return x.name if x.kind == kind else converted(x, kind).name
    return f"0x{struct.pack('>d', x).hex()}" if kind == REAL else str(int(x))


def _common(a: Any, b: Any, least: str = WHOLE) -> str:
    first, second = kind_of(a), kind_of(b)
    return REAL if REAL in (first, second) else max(first, second, least, key=_RANKS.__getitem__)


def _arithmetic(name: str, a: Any, b: Any) -> Value:
    kind = _common(a, b)
    return _pure(
        kind, f"{'f' * (kind == REAL)}{name} {kind} {operand(a, kind)}, {operand(b, kind)}"
    )


def add(a: Any, b: Any) -> Any:
    if type(a) is not Value:
        return a + b if type(b) is not Value else add(b, a)
    return converted(a, _common(a, b)) if is_constant(b, 0) else _arithmetic("add", a, b)


def subtract(a: Any, b: Any) -> Any:
    return add(a, -b) if type(b) is not Value else _arithmetic("sub", a, b)


def multiply(a: Any, b: Any) -> Any:
    if type(a) is not Value:
        if type(b) is Value:
            return multiply(b, a)
        return a * b if a and b else converted(0, _common(a, b))
    if is_constant(b, 0):
        return converted(0, _common(a, b))
    return converted(a, _common(a, b)) if is_constant(b, 1) else _arithmetic("mul", a, b)


def divide(a: Any, b: Any) -> Real:
    if is_constant(a) and is_constant(b):
        with np.errstate(all="ignore"):
            return float(np.divide(a, b))
    if is_constant(a, 0) or is_constant(b, 1):
        return converted(a, REAL)
    return _pure(REAL, f"fdiv double {operand(a, REAL)}, {operand(b, REAL)}")


def quotient(a: Whole, b: int) -> Whole:
    """Cut towards zero."""
    return int(a / b) if is_constant(a) else _pure(WHOLE, f"sdiv i64 {a.name}, {b}")


def negative(a: Any) -> Any:
    if is_constant(a):
        return -a
    return _pure(REAL, f"fneg double {a.name}") if a.kind == REAL else subtract(0, a)


def absolute(a: Any) -> Any:
    return function("fabs", a) if kind_of(a) == REAL else maximum(a, negative(a))


def whole_power(a: Any, exponent: int) -> Any:
    if exponent < 0:
        return divide(1.0, whole_power(a, -exponent))
    if exponent < 2:
        return a if exponent else converted(1, kind_of(a))
    half = whole_power(a, exponent // 2)
    return multiply(multiply(half, half), a) if exponent % 2 else multiply(half, half)


def _comparison(real: str, whole: str, test: Callable[[Any, Any], Any]) -> Callable[..., Truth]:
    def compare(a: Any, b: Any) -> Truth:
        if is_constant(a) and is_constant(b):
            return bool(test(a, b))
        kind = _common(a, b)
        how = f"fcmp {real}" if kind == REAL else f"icmp {whole}"
        return _pure(TRUTH, f"{how} {kind} {operand(a, kind)}, {operand(b, kind)}")

    return compare


less, less_equal = _comparison("olt", "slt", operator.lt), _comparison("ole", "sle", operator.le)
equal, not_equal = _comparison("oeq", "eq", operator.eq), _comparison("une", "ne", operator.ne)


def logical_and(a: Truth, b: Truth) -> Truth:
    if is_constant(a) or is_constant(b):
        return (b if a else False) if is_constant(a) else (a if b else False)
    return _pure(TRUTH, f"and i1 {a.name}, {b.name}")


def logical_or(a: Truth, b: Truth) -> Truth:
    if is_constant(a) or is_constant(b):
        return (True if a else b) if is_constant(a) else (True if b else a)
    return _pure(TRUTH, f"or i1 {a.name}, {b.name}")


def logical_not(a: Truth) -> Truth:
    return not a if is_constant(a) else _pure(TRUTH, f"xor i1 {a.name}, 1")


def where(condition: Truth, a: Any, b: Any) -> Any:
    if is_constant(condition):
        return a if condition else b
    kind = _common(a, b, TRUTH)
    first, second = operand(a, kind), operand(b, kind)
    if first == second:
        return converted(a, kind)
    return _pure(kind, f"select i1 {condition.name}, {kind} {first}, {kind} {second}")


def _extreme(a: Any, b: Any, beaten: Callable[[Any, Any], Truth]) -> Any:
    """NaN wins, as in NumPy."""
    a, b = (b, a) if is_constant(a) else (a, b)
    return where(logical_or(beaten(a, b), not_equal(b, b)), b, a)


def maximum(a: Any, b: Any) -> Any:
    return _extreme(a, b, less)


def minimum(a: Any, b: Any) -> Any:
    return _extreme(a, b, lambda x, y: less(y, x))


def sign(a: Any) -> Any:
    return where(less(0, a), 1, where(less(a, 0), -1, a))


def single(x: Real) -> Real:
    """Rounded to float32."""
    if is_constant(x):
        with np.errstate(over="ignore"):
            return float(np.float32(x))
    narrow = current().pure(f"fptrunc double {operand(x, REAL)} to float")
    return _pure(REAL, f"fpext float {narrow} to double")


def _called(kind: str, name: str, *arguments: Real) -> Value:
    types = ", ".join([REAL] * len(arguments))
    declaration = f"declare {kind} @{name}({types}) nounwind willreturn memory(none)"
    current().globals[name] = declaration
    listed = ", ".join(f"double {operand(each, REAL)}" for each in arguments)
    return _pure(kind, f"call {kind} @{name}({listed})")


def function(name: str, *arguments: Real) -> Real:
    """One of C's mathematical functions."""
    if all(map(is_constant, arguments)):
        with suppress(AttributeError, ValueError, OverflowError):
            return float(getattr(math, name)(*arguments))
    return _called(REAL, f"llvm.{name}.f64" if name in _INSTRUCTIONS else name, *arguments)
