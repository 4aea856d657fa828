"""The Bendixson-Dulac criterion for one planar field (f, g).

If h·(f, g) is smooth in a simply connected region, and its divergence has one sign there and
vanishes on no open set, then by Green's theorem no closed orbit lies in the region. Green's theorem
also holds across the kinks of abs, min and max.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cached_property

import numpy as np
import sympy

from bifkit._proofs.algebra import ORDERS, Algebra, common_sign
from bifkit._proofs.intervals import Box, Enclosures, Samples, sign_on
from bifkit._proofs.limits import Clock, OutOfReach
from bifkit._proofs.symbolic import Expr, Translation, conditions, derivative_terms

Point = tuple[float, float]
_MOST_KINKS, _MOST_FACTORED, _CLIMBS = 4, 120, 8


class Criterion:
    """The criterion for one h. `values` are the parameters'."""

    def __init__(
        self,
        states: Sequence[Expr],
        rates: Sequence[Expr],
        h: Expr,
        values: Mapping[Expr, Fraction],
        translation: Translation,
    ) -> None:
        self.states, self.rates, self.h, self.kinks = states, rates, h, translation.kinks
        self._smooth = [h, *rates, *self.kinks.values(), *translation.parts]
        used = set().union(*(part.free_symbols for part in self._smooth))
        self.values = {symbol: value for symbol, value in values.items() if symbol in used}
        self.terms = derivative_terms(h, rates, states)

    @cached_property
    def divergence(self) -> Expr:
        return sympy.Add(*self.terms)

    def _branches(self) -> Iterator[dict[Expr, Fraction]]:
        if len(self.kinks) > _MOST_KINKS:
            raise OutOfReach("the equations have too many kinks")
        for signs in itertools.product((1, -1), repeat=len(self.kinks)):
            yield dict(zip(self.kinks, map(Fraction, signs), strict=True))

    def quadrant_sign(self, general: bool, clock: Clock) -> int | None:
        """The divergence's sign on the quadrant; if `general`, for all positive parameters."""
        has_exp = any(part.has(sympy.exp) for part in self._smooth)
        for order in ORDERS if has_exp else (0,):
            with suppress(OutOfReach):
                signs = set()
                for branch in self._branches():
                    values = branch if general else {**self.values, **branch}
                    algebra = Algebra(self.states, values, order, clock, numeric=not general)
                    if self._is_possible(branch, algebra):
                        signs.add(self._branch_sign(algebra, general))
                if len(signs) == 1 and None not in signs:
                    return signs.pop()
        return None

    def _is_possible(self, branch: Mapping[Expr, Fraction], algebra: Algebra) -> bool:
        return all(
            self._unproved(algebra, [inner]) or algebra.sign(inner) != -branch[sign]
            for sign, inner in self.kinks.items()
        )

    def _unproved(self, algebra: Algebra, expressions: Sequence[Expr]) -> dict[Expr, bool]:
        """The conditions for smoothness that algebra does not settle."""
        needs = conditions(expressions, algebra.whole)
        return {
            part: positive
            for part, positive in needs.items()
            if algebra.sign(part) not in ((1,) if positive else (1, -1))
        }

    def _branch_sign(self, algebra: Algebra, general: bool) -> int | None:
        if self._unproved(algebra, self._smooth):
            return None
        sign = common_sign([algebra.sign(term) for term in self.terms])
        if sign is None:
            sign = algebra.sign(self.divergence)
        if sign is not None or general:
            return sign
        sign = algebra.weak_sign(self.divergence)
        if sign is None and _is_small_and_rational(self.divergence):
            numbers = {symbol: sympy.Rational(value) for symbol, value in algebra.values.items()}
            sign = algebra.weak_sign(sympy.factor(self.divergence.xreplace(numbers)))
        # An analytic function that is not zero at one point vanishes on no open set.
        box = dict(zip(self.states, [(0.7548776662,) * 2, (1.3247179572,) * 2], strict=True))
        return sign if Enclosures(box, algebra.values, {}).sign(self.divergence) else None

    def _enclosures(self, box: Box) -> Enclosures:
        return Enclosures(dict(zip(self.states, box, strict=True)), self.values, self.kinks)

    def holds_in(self, box: Box, clock: Clock) -> bool:
        """Whether interval bounds prove the criterion in `box`; in the quadrant, off its axes."""
        in_quadrant = min(low for low, _ in box) >= 0
        algebra = Algebra(self.states, self.values, 0, clock)
        needs = conditions(self._smooth, lambda e: None if e.has(*self.kinks) else algebra.whole(e))
        for part, positive in needs.items():
            wanted = (1,) if positive else (1, -1)
            if in_quadrant and self._quadrant_sign_of(part, clock) in wanted:
                continue
            if self._sign_in(box, part, None, clock) not in wanted:
                return False
        # Its denominator is now known not to vanish, so the numerator alone may be bounded.
        return bool(
            self._sign_in(
                box, self.divergence, algebra if in_quadrant and not self.kinks else None, clock
            )
        )

    def _quadrant_sign_of(self, part: Expr, clock: Clock) -> int | None:
        for order in ORDERS[:2] if not part.has(*self.kinks) else ():
            with suppress(OutOfReach):
                if sign := Algebra(self.states, self.values, order, clock).sign(part):
                    return sign
        return None

    def _sign_in(self, box: Box, part: Expr, algebra: Algebra | None, clock: Clock) -> int | None:
        """Each box is tried with `part` as written, and with its numerator multiplied out."""
        numerator, relation = None, 0
        if algebra is not None:
            with suppress(OutOfReach):
                numerator = algebra.form(part).top
                inside = self._enclosures([(0.62 * low + 0.38 * high,) * 2 for low, high in box])
                relation = (inside.sign(part) or 0) * (
                    inside.polynomial_sign(numerator, algebra.atoms) or 0
                )

        slopes = [] if self.kinks else [sympy.diff(part, state) for state in self.states]

        def test(piece: Box) -> int | None:
            bounds = self._enclosures(piece)
            sign = bounds.sign(part)
            if not sign and slopes:
                centre = self._enclosures([(low / 2 + high / 2,) * 2 for low, high in piece])
                sign = bounds.mean_value_sign(
                    part, dict(zip(self.states, slopes, strict=True)), centre
                )
            if sign or not (algebra and numerator and relation):
                return sign
            return relation * (bounds.polynomial_sign(numerator, algebra.atoms) or 0)

        axes = [k for k, state in enumerate(self.states) if self.kinks or part.has(state)]
        return sign_on(box, test, axes or [0], clock)

    def samples(self, points: np.ndarray) -> Samples:
        known = {symbol: np.float64(value) for symbol, value in self.values.items()}
        return Samples(known | dict(zip(self.states, points.T, strict=True)), self.kinks)

    def opposite_signs(self, points: np.ndarray, clock: Clock) -> tuple[Point, Point] | None:
        """The first of `points` [m, 2] with a certainly positive divergence, and a negative one."""
        values, found = self._sampled(points), []
        for sign in (1, -1):
            likely = points[sign * values > 0]
            # Rounding noise may fill the front of the list, so the rest is sampled too.
            likely = np.vstack([likely[:20], likely[20 :: 1 + len(likely) // 100]])
            for x, y in itertools.chain(likely.tolist(), self._climbs(points, sign * values, sign)):
                clock.check()
                if self._enclosures([(x, x), (y, y)]).sign(self.divergence) == sign:
                    found.append((x, y))
                    break
            else:
                return None
        return found[0], found[1]

    def _sampled(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self.samples(points)(self.divergence), len(points))

    def _climbs(self, points: np.ndarray, heights: np.ndarray, sign: int) -> Iterator[list[float]]:
        """Local maxima of sign · divergence, by ever finer meshes around the highest points."""
        mesh = np.array(list(itertools.product(np.linspace(-1, 1, 9), repeat=2)))
        bounds = points.min(axis=0), points.max(axis=0)
        best = points[np.argsort(-heights, kind="stable")[:_CLIMBS]]
        for radius in 0.9 * 0.4 ** np.arange(30) if len(best) else ():
            near = np.clip(best[:, None] * (1 + radius * mesh), *bounds)
            values = np.nan_to_num(sign * self._sampled(near.reshape(-1, 2)), nan=-np.inf)
            best = near[np.arange(len(best)), values.reshape(len(best), -1).argmax(axis=1)]
        yield from best.tolist()


def _is_small_and_rational(expression: Expr) -> bool:
    """Factoring cannot be interrupted, and its cost grows quickly with the degree."""
    exponents = [part.exp for part in expression.atoms(sympy.Pow)]
    return (
        not expression.atoms(sympy.Function)
        and all(exponent.is_Integer for exponent in exponents)
        and sum(abs(exponent) for exponent in exponents) <= 24
        and sympy.count_ops(expression) <= _MOST_FACTORED
    )
