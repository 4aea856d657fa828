"""What the curves of a map's orbits share.

A point of period k is an equilibrium of Fᵏ(x) - x, so these are curves of equilibria, with the
first point of an orbit as their state. All points of an orbit give the same curve.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from bifkit._curves import multipliers
from bifkit._curves.maps.expansion import MapExpansion
from bifkit._curves.orbits.march import cut_at_zero
from bifkit._curves.steady.steady import Steady
from bifkit._dynamics import dense
from bifkit._dynamics.dense import balanced
from bifkit._dynamics.limits.iterates import iterates
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.cover import passes
from bifkit._engine.curve import Branch
from bifkit._engine.locate import probe_between
from bifkit._engine.rows import UNTAGGED, Rows, concatenate
from bifkit._engine.specials import Special
from bifkit._integrate.coordinates import inward, outward
from bifkit._model.angles import reduced, windings
from bifkit._remarks import End

_ROOM = 30.0  # boxes: as for a flow, the domain does not cut an orbit until it is far outside
_HALVINGS, _SMOOTH = 4, 2.0  # of steps in which any point moves by so many full steps
_TIP = 2e-2  # of the states' sizes: a smaller orbit is at the tip of its tongue
_ILL_CONDITIONED = 10.0  # in the logarithm of a multiplier: shooting loses its last digits there
_BLURRED = 1e-6  # the rounding error of a multiplier, beyond which its events are mere noise


class Repeating(Steady):
    """`steps` is the period. `kinds` are the curve's kind for fixed points, and for cycles."""

    kinds: tuple[str, str]
    expands_together = True

    def __init__(self, space: StateSpace, steps: int = 1, batch: bool = False) -> None:
        self.steps, self.kind = steps, self.kinds[steps > 1]
        space = replace(space, values=space.with_steps(space.values, steps))
        if steps > 1:
            room = _ROOM * np.ptp(space.box, axis=0) * ~np.isin(space.model.states, space.model.log)
            box = space.box + np.array([-room * (space.box[0] != 0), room])
            space = replace(space, outer=replace(space, box=box, outer=None))
        super().__init__(space, batch)

    def period(self, rows: Rows) -> np.ndarray:
        return np.full(len(rows), float(self.steps))

    def points(self, x: np.ndarray) -> Float[np.ndarray, "row point state"]:
        """The orbits, with the first point again at the end. Angles keep their turns."""
        space = self.space
        p, u = (
            space.parameters(space.values, x[:, : self.free]),
            outward(self.state_of(x), space.log),
        )
        return inward(iterates(space, u, p, self.steps + 1), space.log)

    def state_of(self, x: np.ndarray) -> np.ndarray:
        return x[:, self.free : self.free + self.space.size]

    def periodic_expansion(self, row: Rows) -> MapExpansion:
        return MapExpansion(self.space, self.state(row), self.parameters(row))

    def spectrum(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        logs, noise = self.space.dynamics.exponents(self.linear(rows))
        if held := self.critical_exponents(rows):
            return multipliers.without(logs, held), 1e-10 + 10 * noise.min(axis=1, keepdims=True)
        return logs, noise

    def parity(self, rows: Rows) -> np.ndarray:
        return multipliers.parity(rows)

    def gauge(self, rates: np.ndarray) -> np.ndarray:
        return multipliers.gauge(rates)

    def resolves(self, rows: Rows, at: np.ndarray) -> np.ndarray:
        return multipliers.resolves(rows, at)

    def signature_of(self, x: np.ndarray) -> np.ndarray:
        """Moments of the orbit, which are the same from each of its points."""
        space = self.space
        points = self.points(x)[:, :-1] if self.steps > 1 else self.state_of(x)[:, None]
        with np.errstate(all="ignore"):
            warped = space.warped(points)
            mean = warped.mean(axis=1)
            a, b = np.moveaxis((warped - mean[:, None]) @ dense.generic(mean.shape[1], 2), 2, 0)
            size = np.sqrt(np.mean(a * a + b * b, axis=1))
            lead = np.mean(a * np.roll(b, 1, axis=1), axis=1) / (size + 1e-100)
            # The points of a rotation are spread evenly, so only this harmonic tells their place.
            waves = space.warped(points * np.where(space.periods > 0, self.steps, 1)).mean(axis=1)
        period = np.full(len(x), np.log(self.steps) / 4)
        angles = np.append(space.periods > 0, np.ones(np.count_nonzero(space.periods), bool))
        parts = [period, mean, size / 4, lead / 4, waves[:, angles] / self.steps]
        return np.column_stack([space.unit(x[:, : self.free]), *parts])

    def kink_sides(self, v: np.ndarray, p: np.ndarray, distance: float) -> np.ndarray:
        points = self.points(np.hstack([self.space.free_of(p), v]))[:, :-1]
        p = np.repeat(self.space.with_steps(p, 1), self.steps, axis=0)
        sides = super().kink_sides(points.reshape(len(p), -1), p, distance)
        return sides.reshape(2, len(v), -1)

    def _odd_part(self, rows: Rows) -> np.ndarray:
        """It vanishes where an orbit is one of half its period, run through twice."""
        points = self.points(rows.x)
        return self.space.apart(points[:, self.steps // 2], points[:, 0]) / self.space.sizes(
            points[:, 0]
        )

    def _overlap(self, odd: np.ndarray, rows: Rows) -> np.ndarray:
        return self._odd_part(rows) @ odd

    def _until_it_repeats(self, rows: Rows) -> tuple[Rows, str]:
        """From the first row on, up to where the curve would only meet its orbits again."""
        pieces, reason = [rows], ""
        if self.steps % 2 == 0 and len(rows) > 1:
            odd = self._odd_part(rows)
            for at in np.flatnonzero((odd[1:] * odd[:-1]).sum(axis=1) < 0).tolist():
                trial = [rows]
                cut_at_zero(self, trial, at, partial(self._overlap, odd[at]), True)
                left, beside = (
                    np.abs(each).max() for each in (self._odd_part(trial[0][-1]), odd[at : at + 2])
                )
                if left < 1e-2 * beside or beside < _TIP:
                    pieces, reason = trial, End.DOUBLING
                    break
        rows, home = pieces[0], self.signature(rows[0])
        at = len(rows)  # of several returns, the first
        while at > 4 and (earlier := int(passes(self, rows[2:at], home)[0])) >= 0:
            at = min(earlier + 2, at - 2)
        if at < len(rows):
            chord = np.diff(self.signature(rows[at : at + 2]), axis=0)[0]
            cut_at_zero(
                self, pieces, at, lambda found: (self.signature(found) - home) @ chord, False
            )
            pieces[0].x[-1, : self.free], reason = rows.x[0, : self.free], End.CLOSED
        return pieces[0], reason

    def _once(self, branch: Branch) -> None:
        """The loop has followed one point of each orbit, and may have gone on to the others."""
        rows = branch.rows
        forward, last = self._until_it_repeats(rows[rows.arc >= 0])
        backward, first = self._until_it_repeats(rows[rows.arc <= 0].reversed())
        if last == End.CLOSED:
            backward, first = backward[:1], last
        branch.rows = concatenate([backward.reversed()[:-1], forward])
        branch.ends = [first or branch.ends[0], last or branch.ends[1]]
        for row in branch.ends_with(End.DOUBLING):
            branch.tag(row, Special())

    def _blurred(self, rows: Rows) -> np.ndarray:
        """Where rounding hides the multipliers: the orbit stretches far more than they show."""
        sizes, n = self.space.sizes(self.state(rows)), self.space.size
        scaled = balanced(rows.payload.reshape(-1, n, n), sizes)
        largest = np.exp(np.fmax(self.spectrum(rows)[0][:, 0].real, 0.0))
        return np.finfo(float).eps * np.abs(scaled).max(axis=(1, 2)) ** 2 > _BLURRED * largest

    def _cut_where_blurred(self, branch: Branch) -> None:
        rows = branch.rows
        arcs = rows.arc[self._blurred(rows)]
        low, high = arcs[arcs < 0].max(initial=-np.inf), arcs[arcs > 0].min(initial=np.inf)
        branch.rows = rows[(rows.arc > low) & (rows.arc < high)]
        for side in np.flatnonzero(np.isfinite([low, high])):
            branch.ends[side] = End.CUT

    def _smoothed(self, rows: Rows) -> Rows:
        """Later points of an orbit can move much faster than its first."""
        for _ in range(_HALVINGS):
            moves = np.abs(np.diff(self.space.warped(self.points(rows.x)), axis=0)).max(axis=(1, 2))
            at = np.flatnonzero(moves > _SMOOTH * self.space.options.max_step)
            if not at.size:
                break
            found = probe_between(self, rows, at, np.full(at.size, 0.5))
            rows = rows.with_inserted(at[found.solved], found[found.solved])
        return rows

    def finish(self, branch: Branch) -> None:
        if self.steps > 1:
            if self.free > 1:
                self._cut_where_blurred(branch)
            self._once(branch)
            branch.rows = self._smoothed(branch.rows)
        rows = self.measure(branch.rows)
        if self.free == 1:
            for row in branch.ends_with(End.DOUBLING):
                rows.signs[row, np.abs(rows.spectrum[row]).argmin()] = 0
        self.locate_points(branch)
        if branch.many:
            return
        rows = branch.rows
        # A step from one special point to the next would not show what is between them.
        at = np.flatnonzero((rows.tag[1:] != UNTAGGED) & (rows.tag[:-1] != UNTAGGED))
        if at.size and (found := probe_between(self, rows, at, np.full(at.size, 0.5))).solved.any():
            branch.rows = rows.with_inserted(at[found.solved], self.measure(found[found.solved]))
        for side, end in enumerate(branch.ends if self.steps > 1 else ()):
            last = branch.rows[-side]
            if end == End.STALLED and last.spectrum[0, 0].real > _ILL_CONDITIONED:
                branch.ends[side] = End.CUT
            elif (
                end == End.STALLED
                and np.ptp(self.space.warped(self.points(last.x)[0]), axis=0).max() < _TIP
            ):
                branch.ends[side] = End.SHRUNK
        branch.excuse(lambda each: each.spectrum[:, 0].real > _ILL_CONDITIONED)

    def locate_points(self, branch: Branch) -> None:
        super().finish(branch)

    def table(self, rows: Rows) -> dict[str, Any]:
        space, table = self.space, Steady.table(self, rows)
        table["multipliers"] = table.pop("eigenvalues")
        size, periods = len(space.model.states), space.model._periods
        if self.steps == 1:
            none = {"orbit_time": np.zeros(0), "orbit_states": np.zeros((0, size))}
            return table | none | {"orbit_size": np.zeros(len(rows), int)}
        p = table["parameters"][:, None]
        points = space.states(self.points(rows.x), p)
        points += (table["states"] - points[:, 0])[:, None]
        places = reduced(points[:, :-1], periods)
        if space.model.outputs:
            values = space.model._outputs_at(places, p)
            table |= {"outputs_min": values.min(axis=1), "outputs_max": values.max(axis=1)}
        return table | {
            "states_min": places.min(axis=1),
            "states_max": places.max(axis=1),
            "period": self.period(rows),
            "winding": windings(points[:, -1] - points[:, 0], periods),
            "orbit_size": np.full(len(rows), self.steps + 1),
            "orbit_time": np.tile(np.arange(self.steps + 1.0), len(rows)),
            "orbit_states": points.reshape(-1, size),
        }
