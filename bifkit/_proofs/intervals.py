"""Values of expressions: in floating point to look around, and in intervals to be sure."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np
import sympy
from mpmath.ctx_iv import MPIntervalContext

from bifkit._proofs.limits import Clock, OutOfReach
from bifkit._proofs.polynomials import Polynomial, times
from bifkit._proofs.symbolic import Expr

Box = Sequence[tuple[float, float]]
Test = Callable[[Box], int | None]
_LARGEST_EXPONENT, _DEEPEST = 1e6, 120


class _Values(ABC):
    """The values of expressions, once the symbols in `known` have theirs."""

    library: Any

    def __init__(self, known: Mapping[Expr, Any], kinks: Mapping[Expr, Expr]) -> None:
        self.known, self.kinks = dict(known), kinks

    def __call__(self, part: Expr) -> Any:
        if part not in self.known:
            self.known[part] = self._value(part)
        return self.known[part]

    def _value(self, part: Expr) -> Any:
        if part.is_Rational:
            return self.number(Fraction(part.p, part.q))
        if part in (sympy.E, sympy.pi):
            return 1 * (self.library.e if part == sympy.E else self.library.pi)
        if part in self.kinks:
            return self.apply("sign", self(self.kinks[part]))
        if part.is_Add or part.is_Mul:
            return reduce(operator.add if part.is_Add else operator.mul, map(self, part.args))
        return self.apply(type(part).__name__, *map(self, part.args))

    @abstractmethod
    def number(self, value: Fraction) -> Any: ...

    @abstractmethod
    def apply(self, name: str, *arguments: Any) -> Any: ...


class Samples(_Values):
    library = np

    def number(self, value: Fraction) -> Any:
        return np.float64(sympy.Rational(value.numerator, value.denominator))

    def apply(self, name: str, *arguments: Any) -> Any:
        if name not in ("Pow", "exp", "log", "sin", "cos", "atan", "sign"):
            raise OutOfReach(f"proofs do not cover {name}")
        return getattr(np, name.lower())(*arguments)


class Undefined(Exception):
    """An interval reaches outside a function's domain."""


_INTERVALS = MPIntervalContext()
_INTERVALS.prec = 120


class Enclosures(_Values):
    """Intervals with outward rounding, which hold every value over a box of states."""

    library = _INTERVALS

    def __init__(
        self,
        box: Mapping[Expr, tuple[float, float]],
        values: Mapping[Expr, Fraction],
        kinks: Mapping[Expr, Expr],
    ) -> None:
        super().__init__({state: _INTERVALS.mpf(list(ends)) for state, ends in box.items()}, kinks)
        self.known |= {symbol: self.number(value) for symbol, value in values.items()}

    def number(self, value: Fraction) -> Any:
        return _INTERVALS.mpf(value.numerator) / value.denominator

    def apply(self, name: str, *arguments: Any) -> Any:
        x = arguments[0]
        if name == "sign":
            return _INTERVALS.mpf(interval_sign(x) or [-1, 1])
        if name == "atan":
            return _INTERVALS.atan2(x, 1)
        if name == "Pow":
            return self._power(*arguments)
        if name == "log" and not x.a > 0:
            raise Undefined
        if name == "exp" and not x.a > -_LARGEST_EXPONENT:
            return _INTERVALS.mpf(
                [0, self.apply("exp", max(x.b, 1 - _INTERVALS.mpf(_LARGEST_EXPONENT))).b]
            )
        if name != "log" and not abs(x).b < _LARGEST_EXPONENT:
            raise Undefined
        if name not in ("exp", "log", "sin", "cos"):
            raise OutOfReach(f"proofs do not cover {name}")
        return getattr(_INTERVALS, name)(x)

    def _power(self, base: Any, exponent: Any) -> Any:
        if not abs(exponent).b < _LARGEST_EXPONENT:
            raise Undefined
        if exponent.a == exponent.b == int(exponent.a):
            if exponent.a < 0 and not interval_sign(base):
                raise Undefined
            return base ** int(exponent.a)
        if base.a == 0 and base.b > 0 and exponent.a > 0:
            return _INTERVALS.mpf([0, self._power(base.b, exponent).b])
        return self.apply("exp", exponent * self.apply("log", base))

    def sign(self, expression: Expr) -> int | None:
        try:
            return interval_sign(self(expression))
        except Undefined:
            return None

    def mean_value_sign(
        self, expression: Expr, slopes: Mapping[Expr, Expr], centre: "Enclosures"
    ) -> int | None:
        """By f(centre) + ∇f(box) · (box - centre), which is far tighter on small boxes."""
        try:
            changes = (
                self(slope) * (self(state) - centre(state)) for state, slope in slopes.items()
            )
            return interval_sign(sum(changes, centre(expression)))
        except Undefined:
            return None

    def polynomial_sign(self, polynomial: Polynomial, atoms: Sequence[Expr]) -> int | None:
        """Its sign in the box without the axes, where the positive `atoms` may tend to zero.

        Terms are grouped under the lowest powers of such atoms. Those powers are positive, so it
        is enough that their cofactors share a sign.
        """
        try:
            used = {atom for monomial in polynomial.terms for atom, _ in monomial}
            small = {atom for atom in used if not self(atoms[atom]).a > 0}
            groups: dict[Any, Any] = {}
            lows = {m: tuple(item for item in m if item[0] in small) for m in polynomial.terms}
            for monomial in sorted(lows, key=lambda m: sum(power for _, power in lows[m])):
                divisors = (
                    g for g in groups if all(e > 0 for _, e in times(lows[monomial], g, -1))
                )
                group = next(divisors, lows[monomial])
                factors = [
                    self(sympy.Pow(atoms[atom], sympy.Rational(power), evaluate=False))
                    for atom, power in times(monomial, group, -1)
                ]
                term = math.prod(factors, start=self.number(polynomial.terms[monomial]))
                groups[group] = groups.get(group, 0) + term
        except Undefined:
            return None
        signs = {interval_sign(cofactor) for cofactor in groups.values()}
        return signs.pop() if len(signs) == 1 else None


def interval_sign(interval: Any) -> int | None:
    return 1 if interval.a > 0 else -1 if interval.b < 0 else None


def sign_on(box: Box, test: Test, axes: Sequence[int], clock: Clock) -> int | None:
    """The one sign that `test` certifies on all parts of `box`, which is halved along `axes`."""
    waiting, signs = [(list(box), 0)], set()
    while waiting:
        clock.check()
        part, depth = waiting.pop()
        if sign := test(part):
            signs.add(sign)
        elif depth > _DEEPEST:
            return None
        else:
            axis = axes[depth % len(axes)]
            low, high = part[axis]
            middle = (
                math.sqrt(low) * math.sqrt(high) if 0 < 100 * low < high else low / 2 + high / 2
            )
            for ends in ((low, middle), (middle, high)):
                waiting.append(([*part[:axis], ends, *part[axis + 1 :]], depth + 1))
        if len(signs) > 1:
            return None
    return signs.pop()
