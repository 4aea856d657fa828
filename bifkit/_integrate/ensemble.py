"""Many trajectories of one ODE at once, each with its own time and step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bifkit import _runtime
from bifkit._engine.linear import put, take
from bifkit._integrate.coordinates import EPSILON, EXTINCT, Coordinates
from bifkit._integrate.loop import between
from bifkit._integrate.steppers import Step, lanes_step, step_factor, stiff_step
from bifkit._model.angles import reduced
from bifkit._model.field import Field

_LANES, _BLOCKS = 128, 32  # one call on a CPU; other devices take _DEVICE_LANES as one block
_DEVICE_LANES = 65536
_STIFF_AFTER = 1024  # steps; the approach to any node looks stiff, and most are over by then
_LATEST = 1e290


class Course(NamedTuple):
    """What all lanes share."""

    p: Any
    coordinates: Coordinates
    tolerance: Any
    bound: Any  # [n]: a lane stops beyond this coordinate
    stops: Any  # times to step onto, from 0 to the forcing period
    turns: Any = 0.0  # [n]: the periods of the angles' coordinates


class Lanes(NamedTuple):
    """The last axis runs over the lanes."""

    v: Any
    t: Any  # the time since the lane started
    phase: Any  # the time within the forcing period
    h: Any  # the next step; 0 asks for an estimate
    stiff_steps: Any


def _beyond(course: Course, v: Any, xp: Any) -> Any:
    sizes = xp.where(course.coordinates.log[:, None], v, abs(v))
    return (sizes > course.bound[:, None]).any(axis=0)


def _can_step(lanes: Lanes) -> Any:
    return (lanes.h > 2 * EPSILON * lanes.t + 1e-290) & (lanes.t < _LATEST)


def _run_block(field: Field, stiff: bool, course: Course, steps: Array, lanes: Lanes) -> Lanes:
    """Try `steps` steps in each lane."""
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
        u, none = lax.optimization_barrier(columns.state(v)), jnp.zeros((0, field.size))
        derivative = jax.vmap(field.rhs, (-1, None, 0, None), -1)(u, none, t, course.p)
        return columns.rate(v, u, lax.optimization_barrier(derivative))

    def attempt(_: Array, carry: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
        now, first = carry
        v, phase, h = now.v, now.phase, now.h
        low = high = phase
        if field.forced:
            passed = course.stops[:, None] <= phase
            low = jnp.where(passed, course.stops[:, None], 0.0).max(axis=0)
            high = jnp.where(passed, course.stops[-1], course.stops[:, None]).min(axis=0)
            lands = 1.01 * h >= high - phase
            h, first = jnp.where(lands, high - phase, h), rates(low, high, phase, v)
        if stiff:
            step = jax.vmap(implicit, in_axes=-1, out_axes=-1)(low, high, phase, v, h)
        else:
            step = lanes_step(partial(rates, low, high), phase, v, h, first)
        allowed = course.tolerance * columns.sizes(jnp.maximum(abs(v), abs(step.end)))
        error = jnp.sqrt(sum(jnp.square(step.error / allowed)) / field.size)
        live = _can_step(now) & ~_beyond(course, v, jnp)
        accepted, size = live & (error <= 1), h * step_factor(error)
        if field.forced:
            size = jnp.where(accepted & lands, jnp.maximum(size, now.h), size)
            later = jnp.where(lands, jnp.where(high < course.stops[-1], high, 0.0), phase + h)
            phase = jnp.where(accepted, later, phase)
        after = Lanes(
            jnp.where(accepted, step.end, v),
            jnp.where(accepted, now.t + h, now.t),
            phase,
            jnp.where(live, size, now.h),
            now.stiff_steps + (step.stiffness > 1),
        )
        return after, jnp.where(accepted, step.last_rate, first)

    first = rates(lanes.phase, lanes.phase + course.stops[-1], lanes.phase, lanes.v)
    speed = (abs(first) / columns.sizes(lanes.v)).max(axis=0)
    estimate = jnp.maximum(jnp.minimum(1e-2 / speed, 1.0), 1e3 * EPSILON * lanes.t)
    lanes = lanes._replace(h=jnp.where(lanes.h == 0, estimate, lanes.h))
    return lax.fori_loop(0, steps, attempt, (lanes, first))[0]


def ensemble_kernel(field: Field, stiff: bool) -> Callable[..., Lanes]:
    """(course, steps, count, blocks): advance the first `count` blocks of lanes in turn."""

    def run(course: Course, steps: Array, count: Array, blocks: Lanes) -> Lanes:
        def advance(index: Array, blocks: Lanes) -> Lanes:
            block = Lanes(*(take(each, index) for each in blocks))
            done = _run_block(field, stiff, course, steps, block)
            return Lanes(*(put(*pair, index) for pair in zip(blocks, done, strict=True)))

        return lax.fori_loop(0, count, advance, blocks)

    return _runtime.kernel(field, ("ensemble", stiff), lambda: run)


def _advanced(field: Field, stiff: bool, course: Course, steps: int, lanes: Lanes) -> Lanes:
    width, blocks = (_LANES, _BLOCKS) if _runtime.on_cpu() else (_DEVICE_LANES, 1)
    kernel, total, parts = ensemble_kernel(field, stiff), lanes.t.size, []
    for low in range(0, total, width * blocks):
        index = np.minimum(low + np.arange(width * blocks), total - 1).reshape(blocks, width)
        count = min(blocks, -(-(total - low) // width))
        packed = Lanes(*(np.moveaxis(each.take(index, axis=-1), -2, 0) for each in lanes))
        parts.append(kernel(course, np.int64(steps), np.int64(count), packed))
    joined = (np.moveaxis(np.concatenate(each), 0, -2) for each in zip(*parts, strict=True))
    return Lanes(*(each.reshape(*each.shape[:-2], -1)[..., :total] for each in joined))


@dataclass
class Ensemble:
    """The trajectories that are still running. `numbers` are their positions among the starts."""

    field: Field
    course: Course
    lanes: Lanes
    numbers: np.ndarray
    stiff: np.ndarray
    steps: int = 0

    @classmethod
    def starting(cls, field: Field, course: Course, v: np.ndarray, phase: Any = 0.0) -> "Ensemble":
        """From the coordinates v [lanes, n]."""
        zero = np.zeros(len(v))
        lanes = Lanes(np.maximum(v.T, EXTINCT), zero, zero + phase, zero, zero)
        return cls(field, course, Lanes(*map(np.array, lanes)), np.arange(len(v)), zero > 0)

    def __len__(self) -> int:
        return self.numbers.size

    def keep(self, chosen: np.ndarray) -> None:
        self.lanes = Lanes(*(each.compress(chosen, axis=-1) for each in self.lanes))
        self.numbers, self.stiff = self.numbers[chosen], self.stiff[chosen]

    def advance(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Try `steps` steps. Returns which lanes have escaped, and which cannot go on."""
        before = self.lanes._replace(stiff_steps=np.zeros(len(self)))
        if not self.stiff.any():
            lanes = _advanced(self.field, False, self.course, steps, before)
        else:
            lanes = Lanes(*map(np.array, before))
            for stiff in np.unique(self.stiff).tolist():
                own = self.stiff == stiff
                part = Lanes(*(each[..., own] for each in before))
                done = _advanced(self.field, stiff, self.course, steps, part)
                for whole, values in zip(lanes, done, strict=True):
                    whole[..., own] = values
        if np.any(self.course.turns):
            lanes = lanes._replace(v=reduced(lanes.v.T, self.course.turns).T.copy())
        self.lanes, self.steps = lanes, self.steps + steps
        if self.steps >= _STIFF_AFTER:
            self.stiff = self.stiff | (lanes.stiff_steps > steps / 2)
        escaped = _beyond(self.course, lanes.v, np)
        stuck = ~_can_step(lanes) & ~escaped
        if stuck.any():
            self._mend(stuck, escaped)
        return escaped, stuck

    def _mend(self, stuck: np.ndarray, escaped: np.ndarray) -> None:
        """Where the steps have vanished, a population may have died out or a state blown up."""
        index, lanes, coordinates = np.flatnonzero(stuck), self.lanes, self.course.coordinates
        v, t = lanes.v.T[index], lanes.t[index, None]
        u = coordinates.outward(np.where(coordinates.log, np.maximum(v, -300), v))
        with np.errstate(all="ignore"):
            growth = self.field.evaluate(u, None, lanes.phase[index], self.course.p) / u
            dying = coordinates.dying(v, growth, t) & (v > EXTINCT) & (t < _LATEST)
            bursting = (growth * t * EPSILON > 1e-7) & (np.abs(u) > 30 * coordinates.scale)
        mended = dying.any(axis=1)
        lanes.v[:, index] = np.where(dying, EXTINCT, v).T
        lanes.h[index[mended]] = 0.0
        escaped[index] = bursting.any(axis=1) & ~mended & (t[:, 0] < _LATEST)
        stuck[index] = ~mended & ~escaped[index]
