"""The order in which Dulac functions, and arguments for them, are tried."""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import sympy

from bifkit._model.model import Model
from bifkit._model.sampling import state_scales
from bifkit._model.structure import invariant_states
from bifkit._model.text.expression import Node
from bifkit._proofs.criterion import Criterion
from bifkit._proofs.exponents import USUAL, Exponents, promising
from bifkit._proofs.limits import Clock, OutOfReach, OutOfTime
from bifkit._proofs.result import DulacResult
from bifkit._proofs.symbolic import Expr, Translation, exact


class Attempt:
    """`so_far` is the answer if time runs out."""

    def __init__(self, model: Model, clock: Clock) -> None:
        self.model, self.clock, self.translation = model, clock, Translation()
        self.states = [sympy.Symbol(name) for name in model.states]
        self.so_far = DulacResult("undecided", "no proof was found within the time limit")
        domain = model.domain or {}
        self.box = [domain[name] for name in model.states] if len(domain) == 2 else None
        # A domain with negative states may hold a cycle that a proof in the quadrant would hide.
        self.populations = bool(invariant_states(model).all()) or all(
            low >= 0 for low, _ in domain.values()
        )

    def decide(self, tree: Node | None) -> DulacResult:
        trees = [*(self.model._field.expressions or ()), *([] if tree is None else [tree])]
        f, g, *given = self.translation.of(trees)
        values = {sympy.Symbol(k): exact(v) for k, v in self.model.parameters.items()}

        @cache
        def criterion(h: Expr) -> Criterion:
            return Criterion(self.states, (f, g), h, values, self.translation)

        if given:
            return self._check(criterion(given[0]))

        def member(pair: Exponents) -> Criterion:
            x, y = self.states
            return criterion(x ** sympy.Rational(pair[0]) * y ** sympy.Rational(pair[1]))

        plain = criterion(sympy.S.One)
        if self.populations:
            points = self._points(inside=False)
            members = map(member, dict.fromkeys(USUAL + promising(plain, points)))
            unrefuted = [each for each in members if not each.opposite_signs(points, self.clock)]
            if found := self._on_quadrant(unrefuted):
                return found
        if self.box is not None:
            inside = self._points(inside=True)
            signed = min(low for low, _ in self.box) < 0
            for each in [plain] if signed else map(member, promising(plain, inside)):
                if found := self._in_domain(each, 0.4):
                    return found
        return DulacResult(
            "undecided",
            "no function {}^a*{}^b gave a proof; that does not mean that there is a cycle".format(
                *self.model.states
            ),
        )

    def _result(self, criterion: Criterion, verdict: str, reason: str, **more: Any) -> DulacResult:
        h, divergence = map(self.translation.shown, (criterion.h, criterion.divergence))
        return DulacResult(verdict, reason, h, divergence, **more)

    def _check(self, criterion: Criterion) -> DulacResult:
        self.so_far = self._result(criterion, "undecided", self.so_far.reason)
        points = [self._points(inside=True)] if self.box else []
        points += [self._points(inside=False)] if self.populations else []
        pair = criterion.opposite_signs(np.vstack(points or [self._points(False)]), self.clock)
        if pair is not None:
            states = tuple(dict(zip(self.model.states, point, strict=True)) for point in pair)
            reason = "the divergence takes both signs, so this h proves nothing; another one might"
            self.so_far = self._result(criterion, "refuted", reason, counterexample=states)
        elif self.populations and (found := self._on_quadrant([criterion])):
            return found
        if found := self._in_domain(criterion, 0.9):
            return found
        if pair is not None:
            return self.so_far
        reason = "neither a proof nor a change of sign was found for this h"
        if self.populations and criterion.quadrant_sign(False, self.clock) == 0:
            reason = "the divergence is zero, which is no proof: closed orbits may fill a region"
        return self._result(criterion, "undecided", reason)

    def _on_quadrant(self, candidates: list[Criterion]) -> DulacResult | None:
        """A proof for all positive parameters is preferred to one for the model's own."""
        clock = self.clock.share(0.7)
        for general in (True, False):
            for criterion in candidates:
                with suppress(OutOfTime):
                    if found := self._proved(criterion, general, clock.share(0.5)):
                        return found
        return None

    def _proved(self, criterion: Criterion, general: bool, clock: Clock) -> DulacResult | None:
        sign = criterion.quadrant_sign(general, clock)
        if sign and general and any(value <= 0 for value in criterion.values.values()):
            sign = criterion.quadrant_sign(False, clock)
        if not sign:
            return None
        reason = "no cycle lies in {} > 0, {} > 0, ".format(*self.model.states)
        reason += "for all positive parameters" if general else "at the model's parameter values"
        return self._result(criterion, "proved", reason, for_all_positive_parameters=general)

    def _in_domain(self, criterion: Criterion, share: float) -> DulacResult | None:
        if self.box is None or criterion.opposite_signs(self._points(inside=True), self.clock):
            return None
        with suppress(OutOfTime, OutOfReach):
            if criterion.holds_in(self.box, self.clock.share(share)):
                ends = zip(self.model.states, self.box, strict=True)
                place = ", ".join(f"{low:g} < {name} < {high:g}" for name, (low, high) in ends)
                reason = f"no cycle lies wholly in {place}, at the model's parameter values"
                return self._result(criterion, "proved in domain", reason)
        return None

    def _points(self, inside: bool) -> np.ndarray:
        """Points [m, 2] of the domain or of the quadrant, with the most ordinary ones first."""
        axes = []
        for index, scale in enumerate(np.abs(state_scales(self.model))):
            values = np.array([float(f"{v:.2g}") for v in scale * np.logspace(-8, 8, 129)])
            if inside and self.box:
                low, high = self.box[index]
                values = np.append(values, np.linspace(low, high, 65))
                values = values[(values >= low) & (values <= high) & ((values > 0) | (low < 0))]
            distances = np.abs(np.log(np.abs(values) / scale + 1e-9))
            axes.append((values, distances))
        (x, from_x), (y, from_y) = axes
        points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
        return points[np.argsort(np.add.outer(from_x, from_y).ravel(), kind="stable")]
