"""NumPy's names for a kernel's numbers and vectors, so that one formula serves it and JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any

from bifkit._native import scalars
from bifkit._native.arrays import Vector
from bifkit._native.scalars import Whole


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*arguments: Any) -> Any:
        for each in arguments:
            if isinstance(each, Vector):
                return each.apply(function, *arguments)
        return function(*arguments)

    return apply


where, sign, logical_not = map(_elementwise, (scalars.where, scalars.sign, scalars.logical_not))
maximum, minimum = map(_elementwise, (scalars.maximum, scalars.minimum))
sqrt, exp, exp2, log, log2, sin, cos, ceil, round = (
    _elementwise(partial(scalars.function, name))
    for name in ("sqrt", "exp", "exp2", "log", "log2", "sin", "cos", "ceil", "nearbyint")
)
stack = list


def clip(x: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(x, low), high)


def isfinite(x: Any) -> Any:
    return abs(x) < float("inf")


def arange(size: Whole) -> Vector:
    return Vector(size, lambda k: k)
