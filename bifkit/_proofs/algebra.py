"""Signs on the whole positive quadrant, by exact algebra.

An expression is brought to a quotient of polynomials in positive atoms: the states, the positive
parameters, and one atom for each power, exponential or other function. If all the coefficients of
a polynomial share a sign, so does its value. Relations between atoms may be lost on the way, which
can only make a proof fail.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce

import sympy

from bifkit._proofs.limits import Clock, OutOfReach
from bifkit._proofs.polynomials import Monomial, Polynomial, Quotient, plain, single, times
from bifkit._proofs.symbolic import Expr

# Of the series for exp. A higher order proves all that a lower one does, unless it is too large.
ORDERS = (2, 0, 3)
_POLYA_DEGREE, _POLYA_TERMS, _MOST_EXPANDED = 40, 2000, 64
# A little over 1, so that a sine lies strictly inside (-_OVER_ONE, _OVER_ONE).
_OVER_ONE = 1 + Fraction(1, 10**9)


class Algebra:
    """Symbols without one of the `values` are positive. `atoms` lists what each atom stands for.

    For g > 0, exp(g) is the first `order` terms of its series, plus a positive atom.
    `numeric` says that all parameters have values, which makes more arguments worth trying.
    """

    def __init__(
        self,
        states: Sequence[Expr],
        values: Mapping[Expr, Fraction],
        order: int,
        clock: Clock,
        numeric: bool = True,
    ) -> None:
        self.values, self.order, self.clock, self.numeric = values, order, clock, numeric
        self.atoms: list[Expr] = list(states)
        self._forms: dict[Expr, Quotient] = {}

    def _atom(self, meaning: Expr, exponent: int | Fraction = 1) -> Quotient:
        if meaning not in self.atoms:
            self.atoms.append(meaning)
        return plain(1, times((), ((self.atoms.index(meaning), 1),), exponent))

    def _any_sign(self, value: Expr) -> Quotient:
        """value = (value + m) - m, where m = 1 + value² makes both positive."""
        return self._atom(1 + value + value**2).plus(plain(-1).by(self._atom(1 + value**2)))

    def form(self, expression: Expr) -> Quotient:
        self.clock.check()
        if expression not in self._forms:
            self._forms[expression] = self._new_form(expression)
        return self._forms[expression]

    def _new_form(self, part: Expr) -> Quotient:
        if part.is_Rational:
            return plain(Fraction(part.p, part.q))
        if part in self.values:
            return plain(self.values[part])
        if part.is_Symbol or part in (sympy.E, sympy.pi):
            return self._atom(part)
        if part.is_Add:
            return reduce(Quotient.plus, (self.form(each) for each in part.args))
        if part.is_Mul:
            return reduce(Quotient.by, (self.form(each) for each in part.args))
        if part.is_Pow:
            return self._power(*part.args)
        inner = part.args[0]
        if isinstance(part, sympy.exp):
            return reduce(Quotient.by, (self._exp(term) for term in sympy.Add.make_args(inner)))
        if isinstance(part, sympy.sin | sympy.cos):
            ratio = self._atom((_OVER_ONE + part) / (_OVER_ONE - part))
            return ratio.plus(plain(-1)).by(ratio.plus(plain(1)).inverse()).by(plain(_OVER_ONE))
        if isinstance(part, sympy.log | sympy.atan):
            sign = self.sign(inner - 1 if isinstance(part, sympy.log) else inner)
            return plain(sign).by(self._atom(sign * part)) if sign else self._any_sign(part)
        raise OutOfReach(f"proofs do not cover {type(part).__name__}")

    def _raised(self, base: Quotient, count: int) -> Quotient:
        result, base = plain(1), base if count >= 0 else base.inverse()
        if abs(count) > (_MOST_EXPANDED if len(base.top.terms) > 1 else 1000):
            raise OutOfReach("an exponent is too large for exact arithmetic")
        for _ in range(abs(count)):
            self.clock.check()
            result = result.by(base)
        return result

    def whole(self, exponent: Expr) -> int | None:
        value = self.form(exponent).constant()
        return int(value) if value is not None and value.denominator == 1 else None

    def _power(self, base: Expr, exponent: Expr) -> Quotient:
        form = self.form(base)
        if (count := self.whole(exponent)) is not None:
            return self._raised(form, count)
        if self.sign(base) != 1:
            raise OutOfReach(f"{base} is raised to a power, and may not be positive")
        result, rest = plain(1), Fraction(0)
        for term in sympy.Add.make_args(exponent):
            if (value := self.form(term).constant()) is not None:
                rest += value
            else:
                share, symbolic = term.as_coeff_Mul()
                result = result.by(self._atom(base**symbolic, Fraction(share.p, share.q)))
        if not form.bottom and list(form.top.terms.values()) == [1]:
            monomial: Monomial = next(iter(form.top.terms))
            return result.by(plain(1, times((), monomial, rest)))
        count = math.floor(rest)
        return result.by(self._raised(form, count)).by(self._atom(base, rest - count))

    def _exp(self, term: Expr) -> Quotient:
        share, inner = term.as_coeff_Mul()
        sign = self.sign(inner) if self.order else None
        if not sign:
            return self._atom(sympy.exp(inner, evaluate=False), Fraction(share.p, share.q))
        count = int(share) if share.is_Integer and abs(share) <= 4 else int(sympy.sign(share))
        positive = sign * inner * share / count
        series = sum(positive**k / math.factorial(k) for k in range(self.order))
        remainder = self._atom(sympy.exp(positive, evaluate=False) - series)
        return self._raised(self.form(series).plus(remainder), sign * count)

    def sign(self, expression: Expr) -> int | None:
        """1 or -1 if that is its sign everywhere, 0 if it is identically zero, else None.

        The expression must be defined everywhere.
        """
        if expression.is_Mul:
            signs = [self.sign(factor) for factor in expression.args]
            if None not in signs:
                return math.prod(sign or 0 for sign in signs)
        if expression.is_Pow and (sign := self.sign(expression.base)):
            count = self.whole(expression.exp)
            if sign == 1 or count is not None:
                return sign ** ((count or 0) % 2)
        form = self.form(expression)
        sign = self._polynomial_sign(form.top)
        for factor, count in form.bottom.items():
            if sign and count % 2:
                below = self._polynomial_sign(factor)
                sign = sign * below if below else None
        return sign

    def _polynomial_sign(self, polynomial: Polynomial) -> int | None:
        """Mixed signs may vanish in a product with powers of (1 + x) and (1 + y) (Pólya)."""
        if polynomial.sign() is None and self.numeric:
            states = {atom for monomial in polynomial.terms for atom, _ in monomial} & {0, 1}
            for state in sorted(states) * _POLYA_DEGREE:
                self.clock.check()
                if polynomial.sign() is not None or len(polynomial.terms) > _POLYA_TERMS:
                    break
                if _ends_differ(polynomial):
                    break
                polynomial = polynomial * (single(1) + single(1, ((state, 1),)))
        return polynomial.sign()

    def weak_sign(self, expression: Expr) -> int | None:
        """Like `sign`, but the expression may also vanish, as a square does."""
        if (sign := self.sign(expression)) is not None:
            return sign
        if expression.is_Pow and (count := self.whole(expression.exp)) is not None:
            return 1 if count % 2 == 0 else self.weak_sign(expression.base)
        if expression.is_Mul or expression.is_Add:
            signs = [self.weak_sign(part) for part in expression.args]
            if expression.is_Add:
                return common_sign(signs)
            return None if None in signs else math.prod(sign or 0 for sign in signs)
        return None


def _ends_differ(polynomial: Polynomial) -> bool:
    """Whether terms of both signs dominate somewhere, so that no multiplier can help."""
    signs = set()
    for pick in (min, max):
        for flip in (1, -1):
            for first in (0, 1):
                rows = {m: dict(m) for m in polynomial.terms}
                end = pick(
                    rows, key=lambda m: (rows[m].get(first, 0), flip * rows[m].get(1 - first, 0))
                )
                signs.add(polynomial.terms[end] > 0)
    return len(signs) > 1


def common_sign(signs: Sequence[int | None]) -> int | None:
    """The sign of a sum of terms with these signs."""
    others = set(signs) - {0}
    return None if len(others) > 1 else next(iter(others), 0)
