"""The operators and built-in functions of model text, each in NumPy and in JAX."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from bifkit._model.text import bessel


class Function(NamedTuple):
    arity: int
    numpy: Callable[..., Any]
    jax: Callable[..., Any]


def _special(name: str) -> Callable[..., Any]:
    def evaluate(x: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(x)

    return evaluate


def _indicator(arity: int, test: Callable[..., Any]) -> Function:
    return Function(
        arity,
        lambda *x: np.where(test(*x), 1.0, 0.0),
        lambda *x: lax.convert_element_type(test(*x), np.float64),
    )


def _numpy_power(x: Any, a: Any, population: bool) -> Any:
    value = np.power(x, a)
    return np.where((x < 0) & (np.floor(a) < a), 0.0, value) if population else value


@jax.custom_jvp
def _wide_quotient(a: Any, b: Any) -> Any:
    """a/b, with a derivative that squares nothing, and so holds for huge and tiny numbers."""
    return lax.div(a, b)


@_wide_quotient.defjvp
def _wide_quotient_jvp(primals: Any, tangents: Any) -> Any:
    value = _wide_quotient(*primals)
    return value, _wide_quotient(tangents[0] - value * tangents[1], primals[1])


@cache
def _division_squares() -> bool:
    """Whether JAX's own derivative of a/b squares b, as in 0.10, and so fails beyond 1e±154."""
    return "integer_pow" in str(jax.make_jaxpr(lambda b: jax.jvp(lax.div, (b, b), (b, b)))(1.0))


def _jax_quotient(a: Any, b: Any) -> Any:
    return _wide_quotient(a, b) if _division_squares() else lax.div(a, b)


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _variable_power(x: Any, a: Any, population: bool, in_derivative: bool) -> Any:
    """x^a, with d = a x^(a-1) dx + x^a log|x| da. Factors that are infinite at x = 0 count as 0."""
    value = lax.pow(x, a)
    if population:
        value = jax.numpy.where((x < 0) & (lax.floor(a) < a), 0.0, value)
    return jax.numpy.where(lax.abs(value) == np.inf, 0.0, value) if in_derivative else value


def _variable_power_jvp(population: bool, in_derivative: bool, primals: Any, tangents: Any) -> Any:
    (x, a), (dx, da) = primals, tangents
    value = _variable_power(x, a, population, in_derivative)
    terms = []
    if not isinstance(dx, SymbolicZero):
        terms.append(a * _variable_power(x, a - 1.0, population, True) * dx)
    if not isinstance(da, SymbolicZero):
        terms.append(value * lax.log(lax.abs(jax.numpy.where(x == 0, 1.0, x))) * da)
    return value, sum(terms[1:], terms[0])


_variable_power.defjvp(_variable_power_jvp, symbolic_zeros=True)


def _jax_power(x: Any, a: Any, population: bool) -> Any:
    if not isinstance(a, float):
        return _variable_power(x, a, population, False)
    if a.is_integer():
        return lax.integer_pow(x, int(a)) if abs(a) <= 1024 else lax.pow(x, a)
    if a < 0:
        return _variable_power(x, a, population, False)
    # The inner selection keeps the infinite slope at zero out of every derivative.
    flat = lax.le(x, 0.0) if population else lax.eq(x, 0.0)
    base = lax.select(flat, lax.full_like(x, 1), x)
    return lax.select(flat, lax.full_like(x, 0), lax.sqrt(base) if a == 0.5 else lax.pow(base, a))


def _with_series(formula: Callable[[Any, Any], Any], coefficients: list[float]) -> Function:
    """A function that is 0/0 at zero: its Taylor series for |x| < 1/4, else `formula(xp, x)`."""

    def evaluate(xp: Any, x: Any) -> Any:
        near = abs(x) < 0.25
        small = xp.where(near, x, 0.0)
        series: Any = coefficients[-1]
        for coefficient in coefficients[-2::-1]:
            series = series * small + coefficient if coefficient else series * small
        return xp.where(near, series, formula(xp, xp.where(near, 1.0, x)))

    return Function(1, partial(evaluate, np), partial(evaluate, jax.numpy))


def _bernoulli(xp: Any, x: Any) -> Any:
    """x/(exp(x) - 1), written so that no exponential overflows."""
    size = abs(x)
    decay = xp.exp(-size)
    return size * xp.where(x > 0, decay, 1.0) / (1.0 - decay)


def _bessel(name: str, sign: float) -> Function:
    return Function(2, bessel.on_host(name), bessel.in_jax(name, sign))


def _excess(xp: Any, z: Any) -> Any:
    """How far an exponent lies beyond those whose exponentials can safely be multiplied."""
    return z - xp.clip(z, -_SAFE_EXPONENT, _SAFE_EXPONENT)


_SAFE_EXPONENT = 40.0  # products of up to 16 such exponentials are finite
_BERNOULLI = [1, -1 / 2, 1 / 6, 0, -1 / 30, 0, 1 / 42, 0, -1 / 30, 0, 5 / 66, 0, -691 / 2730]

BUILT_IN: dict[str, Function] = {
    "exp": Function(1, np.exp, lax.exp),
    "expm1": Function(1, np.expm1, lax.expm1),
    "log": Function(1, np.log, lax.log),
    "log1p": Function(1, np.log1p, lax.log1p),
    "log10": Function(1, np.log10, jax.numpy.log10),
    "log2": Function(1, np.log2, jax.numpy.log2),
    "sqrt": Function(1, np.sqrt, lax.sqrt),
    "sin": Function(1, np.sin, lax.sin),
    "cos": Function(1, np.cos, lax.cos),
    "tan": Function(1, np.tan, lax.tan),
    "asin": Function(1, np.arcsin, lax.asin),
    "acos": Function(1, np.arccos, lax.acos),
    "atan": Function(1, np.arctan, lax.atan),
    "atan2": Function(2, np.arctan2, lax.atan2),
    "sinh": Function(1, np.sinh, lax.sinh),
    "cosh": Function(1, np.cosh, lax.cosh),
    "tanh": Function(1, np.tanh, lax.tanh),
    "asinh": Function(1, np.arcsinh, lax.asinh),
    "acosh": Function(1, np.arccosh, lax.acosh),
    "atanh": Function(1, np.arctanh, lax.atanh),
    "erf": Function(1, _special("erf"), lax.erf),
    "erfc": Function(1, _special("erfc"), lax.erfc),
    "lgamma": Function(1, _special("gammaln"), lax.lgamma),
    "besselj": _bessel("jv", -1.0),
    "bessely": _bessel("yv", -1.0),
    "besseli": _bessel("iv", 1.0),
    "abs": Function(1, np.abs, lax.abs),
    "sign": Function(1, np.sign, lax.sign),
    "heav": _indicator(1, lambda x: x >= 0),
    "floor": Function(1, np.floor, lax.floor),
    "ceil": Function(1, np.ceil, lax.ceil),
    "mod": Function(2, np.mod, jax.numpy.mod),
    "min": Function(2, np.minimum, lax.min),
    "max": Function(2, np.maximum, lax.max),
    "not": _indicator(1, lambda x: x == 0),
    "if": Function(
        3, lambda c, a, b: np.where(c != 0, a, b), lambda c, a, b: jax.numpy.where(c != 0, a, b)
    ),
    "^": Function(2, np.power, partial(_jax_power, population=False)),
}
ALIASES = {"ln": "log", "pow": "^", "heaviside": "heav"} | {
    f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
}
OPERATIONS: dict[str, Function] = BUILT_IN | {
    "+": Function(2, np.add, lax.add),
    "-": Function(2, np.subtract, lax.sub),
    "*": Function(2, np.multiply, lax.mul),
    "/": Function(2, np.divide, lax.div),
    "wide/": Function(2, np.divide, _jax_quotient),
    "neg": Function(1, np.negative, lax.neg),
    "<": _indicator(2, lambda a, b: a < b),
    "<=": _indicator(2, lambda a, b: a <= b),
    ">": _indicator(2, lambda a, b: a > b),
    ">=": _indicator(2, lambda a, b: a >= b),
    "==": _indicator(2, lambda a, b: a == b),
    "!=": _indicator(2, lambda a, b: a != b),
    "&": _indicator(2, lambda a, b: (a != 0) & (b != 0)),
    "|": _indicator(2, lambda a, b: (a != 0) | (b != 0)),
    # The rest cannot be written in model text: they are put in just before evaluation.
    "population^": Function(
        2, partial(_numpy_power, population=True), partial(_jax_power, population=True)
    ),
    "excess": Function(1, partial(_excess, np), lambda z: _excess(jax.numpy, lax.stop_gradient(z))),
    "capped": Function(2, np.minimum, lambda z, cap: jax.numpy.where(z > cap, cap, z)),
    "x/expm1": _with_series(_bernoulli, [b / math.factorial(k) for k, b in enumerate(_BERNOULLI)]),
    "sin/x": _with_series(
        lambda xp, x: xp.sin(x) / x,
        [(1, 0, -1, 0)[k % 4] / math.factorial(k + 1) for k in range(13)],
    ),
}
