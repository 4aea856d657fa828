"""JAX's operations on single numbers of a kernel, real or complex."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

from bifkit._native import scalars as s
from bifkit._native.scalars import TRUTH, add, divide, multiply, subtract, where

Rule = Callable[..., Any]


class Complex(NamedTuple):
    real: Any
    imag: Any


def _by_constant(function: Rule) -> Rule:
    """A whole number that is divided by zero would end the process."""

    def rule(a: Any, b: Any) -> Any:
        if not (s.is_constant(b) and b > 0):
            raise NotImplementedError
        return function(a, b)

    return rule


def _complex_product(a: Complex, b: Complex) -> Complex:
    real = subtract(multiply(a.real, b.real), multiply(a.imag, b.imag))
    return Complex(real, add(multiply(a.real, b.imag), multiply(a.imag, b.real)))


def _complex_quotient(a: Complex, b: Complex) -> Complex:
    size = s.function("hypot", *b)
    turned = _complex_product(a, Complex(divide(b.real, size), s.negative(divide(b.imag, size))))
    return Complex(divide(turned.real, size), divide(turned.imag, size))


def _complex_exponential(z: Complex) -> Complex:
    size = s.function("exp", z.real)
    return Complex(*(multiply(size, s.function(name, z.imag)) for name in ("cos", "sin")))


def power(x: Any, exponent: int) -> Any:
    if not isinstance(x, Complex):
        return s.whole_power(x, exponent)
    whole = reduce(_complex_product, [x] * abs(exponent), one := Complex(1.0, 0.0))
    return _complex_quotient(one, whole) if exponent < 0 else whole


def _in_parts(function: Rule) -> Rule:
    return lambda *numbers: Complex(*map(function, *numbers))


def selected(which: Any, *cases: Any) -> Any:
    if isinstance(cases[0], Complex):
        return _in_parts(partial(selected, which))(*cases)
    if s.kind_of(which) == TRUTH:
        return where(which, cases[1], cases[0])
    return reduce(
        lambda rest, k: where(s.equal(which, k), cases[k], rest), range(len(cases)), cases[0]
    )


_OF_C = "exp exp2 expm1 log log2 log1p sin cos tan asin acos atan atan2 sinh cosh tanh asinh"
_OF_C += " acosh atanh sqrt cbrt floor ceil erf erfc lgamma pow"
ORDERED: dict[str, Rule] = {
    "max": s.maximum,
    "min": s.minimum,
    "clamp": lambda low, x, high: s.minimum(s.maximum(x, low), high),
    "lt": s.less,
    "le": s.less_equal,
    "gt": lambda a, b: s.less(b, a),
    "ge": lambda a, b: s.less_equal(b, a),
    "lt_to": s.less,
    "le_to": s.less_equal,
    "eq": s.equal,
    "ne": s.not_equal,
}
_RING: dict[str, Rule] = ORDERED | {
    "add": add,
    "add_any": add,
    "sub": subtract,
    "mul": multiply,
    "neg": s.negative,
    "abs": s.absolute,
    "sign": s.sign,
    "square": lambda x: multiply(x, x),
}
# By the kind of the first argument's dtype.
ELEMENTWISE: dict[str, dict[str, Rule]] = {
    "b": ORDERED
    | {"and": s.logical_and, "or": s.logical_or, "not": s.logical_not, "xor": s.not_equal},
    "i": _RING
    | {
        "div": _by_constant(s.quotient),
        "rem": _by_constant(lambda a, b: subtract(a, multiply(s.quotient(a, b), b))),
    },
    "f": _RING
    | {name: partial(s.function, name) for name in _OF_C.split()}
    | {
        "div": divide,
        "rem": partial(s.function, "fmod"),
        "rsqrt": lambda x: divide(1.0, s.function("sqrt", x)),
        "logistic": lambda x: divide(1.0, add(1.0, s.function("exp", s.negative(x)))),
        "one_minus_square": lambda x: multiply(add(1.0, x), subtract(1.0, x)),
        "is_finite": lambda x: s.less(s.absolute(x), math.inf),
        "complex": Complex,
    },
    "c": {
        "add": _in_parts(add),
        "add_any": _in_parts(add),
        "sub": _in_parts(subtract),
        "neg": _in_parts(s.negative),
        "mul": _complex_product,
        "div": _complex_quotient,
        "exp": _complex_exponential,
        "square": lambda z: _complex_product(z, z),
        "abs": lambda z: s.function("hypot", *z),
        "eq": lambda a, b: s.logical_and(*map(s.equal, a, b)),
        "ne": lambda a, b: s.logical_or(*map(s.not_equal, a, b)),
        "real": lambda z: z.real,
        "imag": lambda z: z.imag,
        "conj": lambda z: Complex(z.real, s.negative(z.imag)),
    },
}  # fmt: skip
ELEMENTWISE["u"] = ELEMENTWISE["i"]


def any_sum(a: Any, b: Any) -> Any:
    return _in_parts(add)(a, b) if isinstance(a, Complex) else add(a, b)


def any_product(a: Any, b: Any) -> Any:
    return _complex_product(a, b) if isinstance(a, Complex) else multiply(a, b)
