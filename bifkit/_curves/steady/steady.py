"""What the curves of equilibria share. Their unknowns are [free parameters, state, ...]."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bifkit._curves.problem import REASONS, Problem
from bifkit._curves.steady.normal_forms import LocalExpansion
from bifkit._dynamics import dense, spectra
from bifkit._dynamics.derivatives import linearise, steady
from bifkit._dynamics.state_space import Setting, StateSpace, working_rate
from bifkit._engine.curve import Branch
from bifkit._engine.events import find_events
from bifkit._engine.linear import with_jacobian
from bifkit._engine.locate import locate
from bifkit._engine.method import Method
from bifkit._engine.rows import UNTAGGED, Rows
from bifkit._engine.specials import Special
from bifkit._engine.stepping import Control, Stop
from bifkit._engine.tracer import Tracer
from bifkit._engine.trail import Half, Trail, joined
from bifkit._model.angles import reduced
from bifkit._model.field import Field
from bifkit._remarks import End

INSIDE = -1e-9  # the least margin of a point that counts as within a wall
ON_KINK = 1e-9  # of the states' sizes: ten times Newton's tolerance
_SIGNATURE_STATES = 12


@dataclass(frozen=True, repr=False)
class SteadySystem:
    """The compiled side. The payload is the derivatives by the present and delayed states."""

    field: Field
    logarithmic: bool
    hard = 1
    extra = 0  # unknowns after the state

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.logarithmic})"

    @property
    def size(self) -> int:
        return self.hard + self.field.size + self.extra

    @property
    def payload_size(self) -> int:
        return (1 + self.field.delay_count) * self.field.size**2

    def state(self, x: Any) -> Any:
        return x[..., self.hard : self.hard + self.field.size]

    def weights(self, x: Array, constants: Array, data: Setting) -> Array:
        sizes = data.sizes(self.state(x)) * np.sqrt(max(1, self.field.size / 4))
        return jnp.concatenate([data.free[:, -1], 1 / sizes, np.zeros(self.extra)])

    def rate(self, history: Array, free: Array, constants: Array, data: Setting) -> Array:
        p = data.parameters(constants[: len(self.field.parameters)], free, self.logarithmic)
        log = data.states[0] if self.logarithmic else None
        return working_rate(self.field, log, history[0], history[1:], 0.0, p)

    def history(self, x: Array) -> Array:
        return jnp.broadcast_to(self.state(x), (1 + self.field.delay_count, self.field.size))

    def linearised(self, x: Array, constants: Array, data: Setting) -> tuple[Array, Array, Array]:
        """The rate, its derivatives [n, 1 + delays, n] by the states, and by the parameters."""
        history, n = self.history(x), self.field.size

        def rate(y: Array) -> Array:
            return self.rate(y[self.hard :].reshape(-1, n), y[: self.hard], constants, data)

        value, jacobian = with_jacobian(rate, jnp.append(x[: self.hard], history))
        return value, jacobian[:, self.hard :].reshape(n, -1, n), jacobian[:, : self.hard]

    def moving(self, x: Array, data: Setting) -> Array:
        """False for states on their invariant zero, which rounding must not move."""
        still = (data.states[3] > 0) & (self.state(x) == 0)
        return ~jnp.pad(still, (self.hard, self.extra))


class Steady(Problem):
    system_type: Any
    turn = 0.08

    def __init__(self, space: StateSpace, batch: bool = False) -> None:
        super().__init__(space)
        self.system, self.batch = self.system_type(space.field, space.logarithmic), batch

    @cached_property
    def _tracer(self) -> Tracer:
        control = Control(self.space.options.max_step, self.turn, 1e-10, 12)
        periods, method = np.zeros(self.system.size), Method(self.system)
        self.system.state(periods)[:] = self.space.periods
        return Tracer(method, self.space.setting, self.bounds(), control, periods, self.batch)

    def tracer(self, size: int = 0) -> Tracer:
        return self._tracer

    def bounds(self) -> np.ndarray:
        slack = -INSIDE * (self.space.walls[1] - self.space.walls[0])
        walls = (self.space.outer or self.space).walls
        low, high = np.where(self.space.periods > 0, [[-np.inf], [np.inf]], walls)
        return self.limits(low, high, slack.tolist())

    def weights(self, x: np.ndarray, constants: np.ndarray) -> np.ndarray:
        return self._tracer.weights(x, constants)

    def state(self, rows: Rows) -> np.ndarray:
        return rows.x[:, self.free : self.free + self.space.size]

    def linear(self, rows: Rows) -> spectra.Linear:
        n, lags = self.space.size, 1 + self.space.field.delay_count
        blocks = rows.payload.reshape(len(rows), n, lags, n).transpose(0, 2, 1, 3)
        return self.space.dynamics.linear(
            blocks, self.parameters(rows) if lags > 1 else rows.constants
        )

    def expansion(self, rows: Rows) -> LocalExpansion:
        return LocalExpansion(
            self.space, self.state(rows), self.parameters(rows), self.linear(rows)
        )

    def critical_exponents(self, rows: Rows) -> list[np.ndarray]:
        """The roots that the system holds on the imaginary axis."""
        return []

    def spectrum(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        values, noise = self.space.dynamics.exponents(self.linear(rows))
        if held := self.critical_exponents(rows):
            values = spectra.without(np.hstack([values, np.full((len(rows), 1), np.nan)]), *held)
            noise = np.fmax(1e-9 * np.abs(values.imag), 10 * noise.min(axis=1, keepdims=True))
        return values, noise

    def signature(self, rows: Rows) -> np.ndarray:
        return self.signature_of(rows.x)

    def signature_of(self, x: np.ndarray) -> np.ndarray:
        warped = self.space.warped(self.system.state(x))
        if (n := warped.shape[1]) > _SIGNATURE_STATES:
            warped = warped @ dense.generic(n, _SIGNATURE_STATES) / np.sqrt(3 * n)
        return np.concatenate([self.space.unit(x[:, : self.free]), warped], axis=1)

    def kinks(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        if not self.space.field.switch_count:
            return np.zeros(len(rows), bool), np.zeros(len(rows), bool)
        v, p = self.state(rows), self.parameters(rows)
        signs = self.kink_sides(v, p, ON_KINK)
        on = (signs[0] != signs[1]).any(axis=1)
        crossed = np.append((signs[0, 1:] != signs[0, :-1]).any(axis=1) & rows.joined, False)
        return on | crossed, on

    def table(self, rows: Rows) -> dict[str, Any]:
        p, roots, held = self.parameters(rows), rows.spectrum, self.critical_exponents(rows)
        if held:
            roots = spectra.in_order(np.column_stack([roots[:, :-1], *held, roots[:, -1]]))
            roots = roots[:, : max(1, int(np.isfinite(roots).sum(axis=1).max()))]
        # NumPy is slow along short rows that lie apart.
        v = rows.x.take(range(self.free, self.free + self.space.size), 1)
        return {"states": self.shown_states(v, p), "parameters": p, "eigenvalues": roots}

    def shown_states(self, v: np.ndarray, p: np.ndarray) -> np.ndarray:
        return reduced(self.space.states(v, p), self.space.model._periods)

    def follow(self, start: Rows) -> Branch:
        return self.follow_all(start)

    def follow_all(
        self, starts: Rows, allowance: int | None = None, step: float | None = None
    ) -> Branch:
        """The branches through many solutions, as the pieces of one."""
        options, count = self.space.options, len(starts)
        allowance = allowance or options.max_steps
        step = step or 0.25 * options.max_step
        halves, stops, closed = [], [], np.zeros(count, bool)
        for sign, leaves in zip((1, -1), self.leaving(starts), strict=True):
            go = (~(closed | leaves)).nonzero()[0]
            stop = np.where(closed, Stop.CLOSED, Stop.RANGE)
            jobs = starts.x[go], sign * starts.tangent[go], starts.constants[go]
            trails, stop[go] = self._tracer.trails(jobs, step, allowance, self.digested)
            closed = stop == Stop.CLOSED
            halves.append(Half(trails, go))
            stops.append(stop)
        branch = self.joined(starts, *halves)
        del halves, trails  # they are nearly as large as the rows
        branch.ends = [REASONS[stop] for stop in np.column_stack(stops[::-1]).ravel().tolist()]
        self.finish(branch)
        return branch

    def digested(self, trail: Trail) -> Trail:
        """What is kept of a trail until it is `joined`."""
        return trail

    def joined(self, starts: Rows, forward: Half, backward: Half) -> Branch:
        return Branch(self, joined(starts, forward, backward), [], many=len(starts) > 1)

    def finish(self, branch: Branch) -> None:
        find_events(branch)
        if End.DOMAIN in branch.ends or self.space.size < len(self.space.model.states):
            trim(branch, self.margins, End.DOMAIN)
        if End.STALLED in branch.ends:
            self._explain_stalls(branch)

    def margins(self, rows: Rows) -> np.ndarray:
        return self.space.margins(self.state(rows), self.parameters(rows))

    def _explain_stalls(self, branch: Branch) -> None:
        """A branch may stall where the equations cease to be defined, or smooth."""
        ends = branch.rows[end_rows(branch.rows)]
        unit = self.space.unit(ends.x[:, : self.free])
        heading = np.where(np.arange(len(ends)) % 2, 1, -1)[:, None] * ends.tangent
        outer = ends[np.arange(len(ends))]
        outer.x = ends.x + 1e-4 * heading
        reasons = {
            End.RANGE: (np.minimum(unit, 1 - unit) < 1e-6).any(axis=1),
            End.DOMAIN: (self.margins(outer) < INSIDE).any(axis=1),
        }
        if self.space.field.switch_count:
            sides = self.kink_sides(self.state(ends), self.parameters(ends), 1e-6)
            ahead = self.kink_sides(self.state(outer), self.parameters(outer), 0.0)
            reasons[End.KINK] = ((sides[0] != sides[1]) | (sides[0] != ahead[0])).any(axis=1)
        for reason, holds in reasons.items():
            for k in np.flatnonzero(holds):
                branch.ends[k] = reason if branch.ends[k] == End.STALLED else branch.ends[k]

    def kink_sides(self, v: np.ndarray, p: np.ndarray, distance: float) -> np.ndarray:
        """The signs of the switching functions [2, rows, switches] just either side of v."""
        space = self.space
        nudge = distance * space.sizes(v) * dense.generic(space.size)
        return np.array(
            [linearise(space, steady(space, v + side), p).switches > 0 for side in (nudge, -nudge)]
        )


def end_rows(rows: Rows) -> np.ndarray:
    """The first and last row of each piece, in turn."""
    lasts = np.append(np.flatnonzero(~rows.joined), len(rows) - 1)
    return np.column_stack([np.append(0, lasts[:-1] + 1), lasts]).ravel()


def trim(branch: Branch, margins: Any, reason: str) -> None:
    """End each piece where one of its `margins` turns negative, going out from its start."""
    rows, curve = branch.rows, branch.curve
    values = margins(rows)
    outside = (values < INSIDE).any(axis=1)
    if not outside.any():
        return
    count = int(rows.piece.max()) + 1
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    np.maximum.at(low, rows.piece[outside & (rows.arc < 0)], rows.arc[outside & (rows.arc < 0)])
    np.minimum.at(high, rows.piece[outside & (rows.arc > 0)], rows.arc[outside & (rows.arc > 0)])
    keep = (rows.arc > low[rows.piece]) & (rows.arc < high[rows.piece])
    at = np.flatnonzero((keep[1:] != keep[:-1]) & rows.joined)
    inner, outer = at + ~keep[at], at + keep[at]
    with np.errstate(all="ignore"):
        reach = np.where(values[outer] < INSIDE, values[inner] / (values[inner] - values[outer]), 9)
    wall = reach.argmin(axis=1)
    for row, end in zip(inner, keep[at], strict=True):
        branch.ends[2 * rows.piece[row] + end] = reason
    # A special point on the wall, such as a branch point, is the end already.
    wanted = values[inner, wall] > np.where(rows.tag[inner] == UNTAGGED, 1e-12, 1e-8)
    at, wall = at[wanted], wall[wanted]

    def margin(found: Rows, k: np.ndarray) -> np.ndarray:
        return margins(found)[np.arange(len(found)), wall[k]]

    if at.size:
        located = locate(curve, rows, at, margin, (values[at, wall], values[at + 1, wall]), True)
        if located.genuine.any():
            found = curve.measure(located.rows[located.genuine])
            specials = [Special(error=each) for each in located.error[located.genuine]]
            branch.add(at[located.genuine], found, specials)
    rows = branch.rows
    branch.rows = rows[
        (rows.arc > low[rows.piece]) & (rows.arc < high[rows.piece])
        | (margins(rows) >= INSIDE).all(axis=1)
        & ((rows.arc == low[rows.piece]) | (rows.arc == high[rows.piece]))
    ]
    state = curve.state(branch.rows)
    for bound in curve.space.walls:
        on_wall = np.abs(state - bound) < -INSIDE * (curve.space.walls[1] - curve.space.walls[0])
        on_wall &= (branch.rows.tag != UNTAGGED)[:, None] & (
            np.abs(state - bound) < 1e-9 * curve.space.sizes(state)
        )
        np.copyto(state, bound, where=on_wall)
    branch.excuse(lambda each: ~(margins(each) >= INSIDE).all(axis=1))
