"""Many trajectories of one ODE at once, each with its own time and step."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bifkit import _runtime
from bifkit._budget import check_budget
from bifkit._engine import pool
from bifkit._engine.lanes import padded
from bifkit._integrate.coordinates import EPSILON, EXTINCT, FLOOR, Coordinates
from bifkit._integrate.loop import between
from bifkit._integrate.steppers import Step, lanes_step, step_factor, stiff_step
from bifkit._integrate.targets import NO_TARGET, Targets, gathered, reached
from bifkit._model.angles import reduced, wrapped
from bifkit._model.field import Field

_CPU_LANES, _DEVICE_LANES = 4096, 65536  # in one call
_CPU_WIDTHS = (64,)  # enough for its vector units
_BURST = 16  # steps, after which a lane is compared with the targets, and refilled if it has ended
_STIFF_AFTER = 1024  # steps; the approach to any node looks stiff, and most are over by then
_LATEST = 1e290
_STAGES = 7  # of `lanes_step`


class Course(NamedTuple):
    """What all lanes share."""

    p: Any
    coordinates: Coordinates
    tolerance: Any
    bound: Any  # [n]: a lane stops beyond this coordinate
    stops: Any  # times to step onto, from 0 to the forcing period
    turns: Any = 0.0  # [n]: the periods of the angles' coordinates


class Lanes(NamedTuple):
    """The first axis runs over the lanes, except within a burst of steps."""

    v: Any
    t: Any  # the time since the lane started
    phase: Any  # the time within the forcing period
    h: Any  # the next step; 0 asks for an estimate
    stiff_bursts: Any
    target: Any  # the one that it has reached


class _Stepping(NamedTuple):
    lanes: Lanes
    rate: Array
    tried: Array  # how many steps each lane was able to try
    stages: list[Array]  # of the last explicit step


def _beyond(course: Course, v: Any, xp: Any) -> Any:
    sizes = xp.where(course.coordinates.log[:, None], v, abs(v))
    outside = sizes > course.bound[:, None]
    return reduce(operator.or_, outside if xp is np else lax.optimization_barrier(outside))


def _can_step(lanes: Lanes) -> Any:
    return (lanes.h > 2 * EPSILON * lanes.t + 1e-290) & (lanes.t < _LATEST)


def _exp(x: Array) -> Array:
    """As 2^k times a Taylor series, exact to rounding for x ≥ FLOOR. It needs no division, and
    takes half the time of XLA's own. log 2 is in two parts (Cody and Waite)."""
    x = jnp.minimum(x, 709.0)
    k = jnp.floor(x / math.log(2) + 0.5)
    rest = x - k * 0.6931471803691238 - k * 1.9082149292705877e-10
    even, odd = (jnp.full_like(x, 1 / math.factorial(power)) for power in (12, 13))
    for power in range(10, -1, -2):
        even = even * rest**2 + 1 / math.factorial(power)
        odd = odd * rest**2 + 1 / math.factorial(power + 1)
    exponent = lax.bitcast_convert_type(k + (2.0**52 + 1023), jnp.int64) << 52
    return (even + odd * rest) * lax.bitcast_convert_type(exponent, jnp.float64)


def _burst(field: Field, stiff: bool, course: Course, lanes: Lanes) -> tuple[Lanes, Array]:
    """Try `_BURST` steps in each lane. Also counts those that it was able to try.

    States are combined row by row, since XLA vectorises no reduction over them.
    """
    coordinates = course.coordinates
    columns = Coordinates(coordinates.log[:, None], coordinates.scale[:, None])

    def rate(low: Array, high: Array, t: Array, v: Array) -> Array:
        u, t = coordinates.state(v), between(t, low, high) if field.forced else t
        return coordinates.rate(v, u, field.rhs(u, jnp.zeros((0, field.size)), t, course.p))

    def implicit(low: Array, high: Array, t: Array, v: Array, h: Array) -> Step:
        return stiff_step(partial(rate, low, high), t, v, h)

    def rates(low: Array, high: Array, t: Array, v: Array) -> Array:
        """`rate` for all lanes. The barriers keep XLA from repeating work in every equation."""
        t = between(t, low, high) if field.forced else t
        u = columns.scale * jnp.where(columns.log, _exp(jnp.maximum(v, FLOOR)), v)
        u, none = lax.optimization_barrier(u), jnp.zeros((0, field.size))
        rows = jax.vmap(lambda u, t: list(field.rhs(u, none, t, course.p)), (-1, 0))(u, t)
        return columns.rate(v, u, lax.optimization_barrier(jnp.stack(rows)))

    def attempt(index: Array, carry: _Stepping) -> _Stepping:
        now, first, tried, _ = carry
        v, phase, h = now.v, now.phase, now.h
        low = high = phase
        if field.forced:
            passed = course.stops[:, None] <= phase
            low = jnp.where(passed, course.stops[:, None], 0.0).max(axis=0)
            high = jnp.where(passed, course.stops[-1], course.stops[:, None]).min(axis=0)
            lands = 1.01 * h >= high - phase
            h, first = jnp.where(lands, high - phase, h), rates(low, high, phase, v)
        stages = [first]

        def stage(t: Array, v: Array) -> Array:
            stages.append(lax.optimization_barrier(rates(low, high, t, v)))
            return stages[-1]

        if stiff:
            step = jax.vmap(implicit, in_axes=-1, out_axes=-1)(low, high, phase, v, h)
        else:
            step = lanes_step(stage, phase, v, h, first)
        allowed = course.tolerance * columns.sizes(jnp.maximum(abs(v), abs(step.end)))
        error = jnp.sqrt(sum(lax.optimization_barrier((step.error / allowed) ** 2)) / field.size)
        live = _can_step(now) & ~_beyond(course, v, jnp)
        accepted, size = live & (error <= 1), h * step_factor(error)
        if field.forced:
            size = jnp.where(accepted & lands, jnp.maximum(size, now.h), size)
            later = jnp.where(lands, jnp.where(high < course.stops[-1], high, 0.0), phase + h)
            phase = jnp.where(accepted, later, phase)
        after = now._replace(
            v=jnp.where(accepted, step.end, v),
            t=jnp.where(accepted, now.t + h, now.t),
            phase=phase,
            h=jnp.where(live, size, now.h),
        )
        return _Stepping(after, jnp.where(accepted, step.last_rate, first), tried + live, stages)

    lanes = lanes._replace(v=lanes.v.T)
    first = rates(lanes.phase, lanes.phase + course.stops[-1], lanes.phase, lanes.v)
    speed = (abs(first) / columns.sizes(lanes.v)).max(axis=0)
    estimate = jnp.maximum(jnp.minimum(1e-2 / speed, 1.0), 1e3 * EPSILON * lanes.t)
    lanes = lanes._replace(h=jnp.where(lanes.h == 0, estimate, lanes.h))
    begun = _Stepping(lanes, first, 0 * lanes.target, [first] * (1 if stiff else _STAGES))
    lanes, _, tried, stages = lax.fori_loop(0, _BURST, attempt, begun)
    if not stiff:
        # The probe costs a seventh of a step, so the last step, replayed, speaks for all.
        later = iter(stages[1:])
        last = lanes_step(lambda *_: next(later), lanes.phase, lanes.v, lanes.h, stages[0])
        lanes = lanes._replace(stiff_bursts=lanes.stiff_bursts + (last.stiffness > 1))
    return lanes._replace(v=wrapped(lanes.v.T, course.turns, jnp)), tried


def ensemble_kernel(field: Field, stiff: bool) -> Callable[..., tuple[Lanes, pool.Tally]]:
    """(course, targets, bursts, count, lanes): the first `count` lanes, after so many bursts or
    where they end."""
    widths = _CPU_WIDTHS if _runtime.on_cpu() else pool.DEVICE_WIDTHS

    def leg(
        course: Course, targets: Targets, lanes: Lanes, left: Array
    ) -> tuple[Any, Array, Array]:
        lanes, tried = _burst(field, stiff, course, lanes)
        turn = lanes.phase / course.stops[-1] if field.forced else None
        target = reached(targets, lanes.v, turn)
        free = (target == NO_TARGET) & _can_step(lanes) & ~_beyond(course, lanes.v.T, jnp)
        # The first step of the burst may have been enough to reach the target.
        needed = jnp.where(target == NO_TARGET, tried, jnp.minimum(tried, 1))
        return (lanes._replace(target=target), left - 1), free & (left > 1), needed

    def run(
        course: Course, targets: Targets, bursts: Array, count: Array, lanes: Lanes
    ) -> tuple[Lanes, pool.Tally]:
        (lanes, _), tally = pool.pooled(
            lambda _, states: _runtime.natively(leg)(course, targets, *states),
            _BURST,
            widths,
            (lanes, jnp.full(len(lanes.t), bursts)),
            jnp.arange(len(lanes.t)) < count,
        )
        return lanes, tally

    return _runtime.kernel(field, ("ensemble", stiff), lambda: run)


@dataclass
class Ensemble:
    """The trajectories that are still running. `numbers` are their positions among the starts."""

    field: Field
    course: Course
    lanes: Lanes
    numbers: np.ndarray
    stiff: np.ndarray
    targets: Targets
    steps: int = 0

    @classmethod
    def starting(cls, field: Field, course: Course, v: np.ndarray, phase: Any = 0.0) -> "Ensemble":
        """From the coordinates v [lanes, n]."""
        zero, target = np.zeros(len(v)), np.full(len(v), NO_TARGET)
        lanes = Lanes(np.maximum(v, EXTINCT), zero, zero + phase, zero, zero, target)
        return cls(field, course, lanes, np.arange(len(v)), zero > 0, gathered((), field))

    def __len__(self) -> int:
        return self.numbers.size

    def keep(self, chosen: np.ndarray) -> None:
        rows = np.flatnonzero(chosen)
        self.lanes = Lanes(*(each.take(rows, 0) for each in self.lanes))
        self.numbers, self.stiff = self.numbers[rows], self.stiff[rows]

    def _advanced(self, stiff: bool, bursts: int, lanes: Lanes) -> Lanes:
        size, total = _CPU_LANES if _runtime.on_cpu() else _DEVICE_LANES, len(lanes.t)
        kernel, parts = ensemble_kernel(self.field, stiff), []
        for low in range(0, total, size):
            check_budget()
            count = min(size, total - low)
            some = Lanes(*(padded(each[low : low + size], size) for each in lanes))
            done, _ = kernel(self.course, self.targets, np.int64(bursts), np.int64(count), some)
            parts.append([np.asarray(each)[:count] for each in done])
        return Lanes(*map(np.concatenate, zip(*parts, strict=True)))

    def advance(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Try at least `steps` steps, or until a target is reached.

        Returns which lanes have escaped, and which cannot go on.
        """
        before, bursts = self.lanes._replace(stiff_bursts=np.zeros(len(self))), -(-steps // _BURST)
        if not self.stiff.any():
            lanes = self._advanced(False, bursts, before)
        else:
            lanes = Lanes(*map(np.array, before))
            for stiff in np.unique(self.stiff).tolist():
                own = self.stiff == stiff
                done = self._advanced(stiff, bursts, Lanes(*(each[own] for each in before)))
                for whole, values in zip(lanes, done, strict=True):
                    whole[own] = values
        if np.any(self.course.turns):
            lanes = lanes._replace(v=reduced(lanes.v, self.course.turns))
        self.lanes, self.steps = lanes, self.steps + bursts * _BURST
        if self.steps >= _STIFF_AFTER:
            self.stiff = self.stiff | (lanes.stiff_bursts > bursts / 2)
        escaped = _beyond(self.course, np.ascontiguousarray(lanes.v.T), np)
        stuck = ~_can_step(lanes) & ~escaped
        if stuck.any():
            self._mend(stuck, escaped)
        return escaped, stuck

    def _mend(self, stuck: np.ndarray, escaped: np.ndarray) -> None:
        """Where the steps have vanished, a population may have died out or a state blown up."""
        index, lanes, coordinates = np.flatnonzero(stuck), self.lanes, self.course.coordinates
        v, t = lanes.v[index], lanes.t[index, None]
        u = coordinates.outward(np.where(coordinates.log, np.maximum(v, -300), v))
        with np.errstate(all="ignore"):
            growth = self.field.evaluate(u, None, lanes.phase[index], self.course.p) / u
            dying = coordinates.dying(v, growth, t) & (v > EXTINCT) & (t < _LATEST)
            bursting = (growth * t * EPSILON > 1e-7) & (np.abs(u) > 30 * coordinates.scale)
        mended = dying.any(axis=1)
        lanes.v[index] = np.where(dying, EXTINCT, v)
        lanes.h[index[mended]] = 0.0
        escaped[index] = bursting.any(axis=1) & ~mended & (t[:, 0] < _LATEST)
        stuck[index] = ~mended & ~escaped[index]
