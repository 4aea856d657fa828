"""Numbers in a kernel. Each operation writes an instruction, unless constants decide its result.

A product with a constant zero is zero, whatever its other factor. So sparse Jacobians stay sparse.
A number may have several lanes, in a vector register. What cannot be done in lanes, such as a
branch or an index, raises `NotImplementedError`.
"""

import math
import operator
import re
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from typing import Annotated, Any

import numpy as np

from bifkit._native.listing import current

TRUTH, WHOLE, REAL = "i1", "i64", "double"
_RANKS = {TRUTH: 0, WHOLE: 1, REAL: 2}
_INSTRUCTIONS = ("sqrt", "fabs", "floor", "ceil", "trunc", "round", "nearbyint", "copysign")
_EXP_REACH = 750.0  # beyond this, exp is zero or infinite
_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10  # whole multiples of the first are exact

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

    __slots__ = ("kind", "lanes", "name")

    def __init__(self, kind: str, name: str, lanes: int = 1) -> None:
        self.kind, self.name, self.lanes = kind, name, lanes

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


def lanes_of(*numbers: Any) -> int:
    for each in numbers:
        if (lanes := getattr(each, "lanes", 1)) > 1:
            return lanes
    return 1


def type_of(kind: str, lanes: int) -> str:
    return kind if lanes == 1 else f"<{lanes} x {kind}>"


def _pure(kind: str, instruction: str, lanes: int = 1) -> Value:
    return Value(kind, current().pure(instruction), lanes)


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
    return cast(how, x, kind)


def cast(how: str, x: Value, kind: str) -> Value:
    types = type_of(x.kind, x.lanes), type_of(kind, x.lanes)
    return _pure(kind, f"{how} {types[0]} {x.name} to {types[1]}", x.lanes)


def operand(x: Any, kind: str, lanes: int = 1) -> str:
    """How an instruction names `x` as a number of this kind, in so many lanes."""
    if type(x) is not Value:
        text = f"0x{struct.pack('>d', x).hex()}" if kind == REAL else str(int(x))
        return text if lanes == 1 else f"splat ({kind} {text})"
    name = x.name if x.kind == kind else converted(x, kind).name
    if x.lanes == lanes:
        return name
    if x.lanes > 1:
        raise NotImplementedError
    wide, listing = type_of(kind, lanes), current()
    first = listing.pure(f"insertelement {wide} poison, {kind} {name}, i64 0")
    zeros = f"<{lanes} x i32> zeroinitializer"
    return listing.pure(f"shufflevector {wide} {first}, {wide} poison, {zeros}")


def spread(x: Any, lanes: int) -> Value:
    """The same number in every lane."""
    return Value(kind_of(x), operand(x, kind_of(x), lanes), lanes)


def in_lane(x: Any, lane: Whole) -> Any:
    if lanes_of(x) == 1:
        return x
    wide = type_of(x.kind, x.lanes)
    return _pure(x.kind, f"extractelement {wide} {x.name}, i64 {operand(lane, WHOLE)}")


def of_lanes(numbers: Sequence[Any]) -> Value:
    """One number for each lane."""
    kind, name = kind_of(numbers[0]), "poison"
    for lane, x in enumerate(numbers):
        wide, own = type_of(kind, len(numbers)), operand(x, kind)
        name = current().pure(f"insertelement {wide} {name}, {kind} {own}, i64 {lane}")
    return Value(kind, name, len(numbers))


def in_any_lane(x: Truth) -> Truth:
    if lanes_of(x) == 1:
        return x
    bits = current().pure(f"bitcast {type_of(TRUTH, x.lanes)} {x.name} to i{x.lanes}")
    return _pure(TRUTH, f"icmp ne i{x.lanes} {bits}, 0")


def binary(how: str, kind: str, a: Any, b: Any, result: str | None = None) -> Value:
    lanes = lanes_of(a, b)
    operands = f"{operand(a, kind, lanes)}, {operand(b, kind, lanes)}"
    return _pure(result or kind, f"{how} {type_of(kind, lanes)} {operands}", lanes)


def _common(a: Any, b: Any, least: str = WHOLE) -> str:
    first, second = kind_of(a), kind_of(b)
    return REAL if REAL in (first, second) else max(first, second, least, key=_RANKS.__getitem__)


def _arithmetic(name: str, a: Any, b: Any) -> Value:
    kind = _common(a, b)
    how = name if kind != REAL else f"f{name} contract" if current().fuses else f"f{name}"
    return binary(how, kind, a, b)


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
    return binary("fdiv", REAL, a, b)


def quotient(a: Whole, b: int) -> Whole:
    """Cut towards zero."""
    return int(a / b) if is_constant(a) else binary("sdiv", WHOLE, a, b)


def negative(a: Any) -> Any:
    if is_constant(a):
        return -a
    if a.kind != REAL:
        return subtract(0, a)
    return _pure(REAL, f"fneg {type_of(REAL, a.lanes)} {a.name}", a.lanes)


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
        return binary(how, kind, a, b, TRUTH)

    return compare


less, less_equal = _comparison("olt", "slt", operator.lt), _comparison("ole", "sle", operator.le)
equal, not_equal = _comparison("oeq", "eq", operator.eq), _comparison("une", "ne", operator.ne)


def logical_and(a: Truth, b: Truth) -> Truth:
    if is_constant(a) or is_constant(b):
        return (b if a else False) if is_constant(a) else (a if b else False)
    return binary("and", TRUTH, a, b)


def logical_or(a: Truth, b: Truth) -> Truth:
    if is_constant(a) or is_constant(b):
        return (True if a else b) if is_constant(a) else (True if b else a)
    return binary("or", TRUTH, a, b)


def logical_not(a: Truth) -> Truth:
    return not a if is_constant(a) else binary("xor", TRUTH, a, True)


def where(condition: Truth, a: Any, b: Any) -> Any:
    if is_constant(condition):
        return a if condition else b
    kind, lanes = _common(a, b, TRUTH), lanes_of(condition, a, b)
    first, second, own = operand(a, kind, lanes), operand(b, kind, lanes), type_of(kind, lanes)
    if first == second:
        return converted(a, kind)
    test = f"{type_of(TRUTH, condition.lanes)} {condition.name}"
    return _pure(kind, f"select {test}, {own} {first}, {own} {second}", lanes)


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
    return cast("fpext", cast("fptrunc", converted(x, REAL), "float"), REAL)


def _called(kind: str, name: str, *arguments: Real) -> Value:
    lanes = lanes_of(*arguments)
    if lanes > 1 and not name.startswith("llvm."):
        return of_lanes(
            [_called(kind, name, *(in_lane(x, k) for x in arguments)) for k in range(lanes)]
        )
    name = re.sub(r"\.(?=[if]64)", f".v{lanes}", name) if lanes > 1 else name
    result, real = type_of(kind, lanes), type_of(REAL, lanes)
    types = ", ".join([real] * len(arguments))
    declaration = f"declare {result} @{name}({types}) nounwind willreturn memory(none)"
    current().globals[name] = declaration
    listed = ", ".join(f"{real} {operand(each, REAL, lanes)}" for each in arguments)
    return _pure(kind, f"call {result} @{name}({listed})", lanes)


def _exp_in_lanes(x: Value) -> Value:
    """To one unit in the last place, as 2ᵏ exp(r) with |r| ≤ log(2)/2. C's takes lanes in turn."""

    def fused(a: Any, b: Any, c: Any) -> Value:
        return _called(REAL, "llvm.fmuladd.f64", a, b, c)

    x = where(x < -_EXP_REACH, -_EXP_REACH, where(x > _EXP_REACH, _EXP_REACH, x))
    k = function("nearbyint", x * math.log2(math.e))
    r = fused(k, -_LOG_2[1], fused(k, -_LOG_2[0], x))
    square, terms = r * r, [1 / math.factorial(n) for n in range(2, 14)]
    pairs = [fused(r, odd, even) for even, odd in zip(terms[::2], terms[1::2], strict=True)]
    result = 1.0 + fused(square, reduce(lambda sum, x: fused(sum, square, x), pairs[::-1]), r)
    # In two factors, since 2ᵏ alone may leave float64.
    half = function("floor", 0.5 * k)
    for power in (half, k - half):
        bits = binary("shl", WHOLE, cast("bitcast", power + (2.0**52 + 1023), WHOLE), 52)
        result *= cast("bitcast", bits, REAL)
    return result


def function(name: str, *arguments: Real) -> Real:
    """One of C's mathematical functions."""
    if all(map(is_constant, arguments)):
        with suppress(AttributeError, ValueError, OverflowError):
            return float(getattr(math, name)(*arguments))
    if name == "exp" and lanes_of(*arguments) > 1 and not current().as_alone:
        return _exp_in_lanes(converted(arguments[0], REAL))
    return _called(REAL, f"llvm.{name}.f64" if name in _INSTRUCTIONS else name, *arguments)
