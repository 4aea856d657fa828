"""NumPy's names for a kernel's numbers and vectors, so that one formula serves it and JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any

from bifkit._native import scalars
from bifkit._native.arrays import Vector
from bifkit._native.control import Variables, each, while_
from bifkit._native.scalars import Whole


def _elementwise(function: Any) -> Callable[..., Any]:
    def apply(*arguments: Any) -> Any:
        for argument in arguments:
            if isinstance(argument, Vector):
                return argument.apply(function, *arguments)
        return function(*arguments)

    return apply


where, sign, logical_not = map(_elementwise, (scalars.where, scalars.sign, scalars.logical_not))
maximum, minimum = map(_elementwise, (scalars.maximum, scalars.minimum))
sqrt, exp, exp2, log, log2, sin, cos, ceil, floor, round, arcsinh, copysign = (
    _elementwise(partial(scalars.function, name))
    for name in (
        "sqrt",
        "exp",
        "exp2",
        "log",
        "log2",
        "sin",
        "cos",
        "ceil",
        "floor",
        "nearbyint",
        "asinh",
        "copysign",
    )
)
hypot, arctan2 = (_elementwise(partial(scalars.function, name)) for name in ("hypot", "atan2"))
abs, stack = _elementwise(scalars.absolute), list


def clip(x: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(x, low), high)


def isfinite(x: Any) -> Any:
    return abs(x) < float("inf")


def arange(size: Whole) -> Vector:
    return Vector(size, lambda k: k)


def fmax(a: Any, b: Any) -> Any:
    return where((a < b) | (a != a), b, a)


def pairs(real: Vector, imag: Any) -> Vector:
    """Complex numbers, to be stored."""
    return real.apply(lambda *parts: parts, real, imag)


def argmax(values: Vector) -> Whole:
    """The first of the largest, where NaN counts as least."""
    best = Variables(place=0, value=-float("inf"))
    for k in each(values.size):
        value = values[k]
        best.place, best.value = where(value > best.value, k, best.place), fmax(best.value, value)
    return best.place


def searchsorted(values: Vector, x: Any) -> Whole:
    """How many of the rising values are at most x."""
    ends = Variables(low=0, high=values.size)
    with while_(lambda: ends.low < ends.high):
        middle = (ends.low + ends.high) // 2
        below = values[middle] <= x
        ends.low, ends.high = where(below, middle + 1, ends.low), where(below, ends.high, middle)
    return ends.low
