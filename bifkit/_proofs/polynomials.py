"""Exact sums of products of positive quantities (atoms), and quotients of such sums."""

from collections import Counter
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

from bifkit._proofs.limits import OutOfReach

# The atoms' numbers in rising order, with their exponents, which may be any rational but zero.
Monomial = tuple[tuple[int, int | Fraction], ...]
_MOST_PRODUCTS, _MOST_BITS = 40_000, 20_000


def times(left: Monomial, right: Monomial, power: int | Fraction = 1) -> Monomial:
    """left · right^power."""
    exponents = dict(left)
    for atom, exponent in right:
        exponents[atom] = exponents.get(atom, 0) + exponent * power
    return tuple(sorted(item for item in exponents.items() if item[1]))


class Polynomial:
    def __init__(self, terms: Iterable[tuple[Monomial, Fraction]]) -> None:
        total: dict[Monomial, Fraction] = {}
        for monomial, coefficient in terms:
            total[monomial] = total[monomial] + coefficient if monomial in total else coefficient
        self.terms = {monomial: value for monomial, value in total.items() if value}

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial([*self.terms.items(), *other.terms.items()])

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        if len(self.terms) * len(other.terms) > _MOST_PRODUCTS or self._bits() > _MOST_BITS:
            raise OutOfReach("the expansion is too large")
        return Polynomial(
            (times(left, right), a * b)
            for left, a in self.terms.items()
            for right, b in other.terms.items()
        )

    def _bits(self) -> int:
        first = next(iter(self.terms.values()), Fraction(1))
        return first.numerator.bit_length() + first.denominator.bit_length()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Polynomial) and self.terms == other.terms

    def __hash__(self) -> int:
        return hash(frozenset(self.terms))

    def sign(self) -> int | None:
        """The sign that all coefficients share, which is then the strict sign of the sum."""
        signs = {1 if value > 0 else -1 for value in self.terms.values()}
        return None if len(signs) > 1 else next(iter(signs), 0)

    def content(self) -> Monomial:
        """The monomial with the least exponent of each atom."""
        rows = [dict(monomial) for monomial in self.terms]
        least = {atom: min(row.get(atom, 0) for row in rows) for atom in set().union(*rows)}
        return tuple(sorted(item for item in least.items() if item[1]))


def single(value: Fraction | int, monomial: Monomial = ()) -> Polynomial:
    return Polynomial([(monomial, Fraction(value))])


class Quotient(NamedTuple):
    """The denominator stays a product, so that sums need only its least common multiple."""

    top: Polynomial
    bottom: Counter[Polynomial]

    def plus(self, other: "Quotient") -> "Quotient":
        bottom, tops = self.bottom | other.bottom, []
        for part in (self, other):
            top = part.top
            for factor in (bottom - part.bottom).elements():
                top = top * factor
            tops.append(top)
        return Quotient(tops[0] + tops[1], bottom)

    def by(self, other: "Quotient") -> "Quotient":
        return Quotient(self.top * other.top, self.bottom + other.bottom)

    def inverse(self) -> "Quotient":
        if not self.top.terms:
            raise OutOfReach("an expression divides by zero")
        common = self.top.content()
        rest = self.top * single(1, times((), common, -1))
        leading = rest.terms[min(rest.terms)]
        top = single(1 / leading, times((), common, -1))
        for factor in self.bottom.elements():
            top = top * factor
        return Quotient(top, Counter([rest * single(1 / leading)] if len(rest.terms) > 1 else []))

    def constant(self) -> Fraction | None:
        if self.bottom or set(self.top.terms) - {()}:
            return None
        return self.top.terms.get((), Fraction(0))


def plain(value: Fraction | int, monomial: Monomial = ()) -> Quotient:
    return Quotient(single(value, monomial), Counter())
