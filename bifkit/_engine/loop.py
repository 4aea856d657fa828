"""The one compiled pseudo-arclength loop.

A system has N unknowns x and N - 1 equations F(x) = 0. From a solution with unit tangent t, a step
predicts a guess g by cubic extrapolation, and Newton's method solves F(x) = 0, <t, x - g> = 0. The
step length follows the turn of the tangent and the number of iterations. The loop takes a queue of
jobs and writes all their points to one buffer. A job of no steps is a probe: it only corrects.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from bifkit._engine.linear import put, take

SHORTEST_STEP = 1e-9
_STEP_ITERATIONS = 7
_ADAPT_AT, _REJECT_AT = 0.5, 5.0


class Stop(IntEnum):
    RUNNING = 0
    STEPS = 1
    RANGE = 2
    OUTSIDE = 3
    CLOSED = 4
    STALLED = 5
    FAILED = 6
    ADAPT = 7


class System(Protocol):
    """What the loop needs to know. `constants` belong to one job, and `data` to all."""

    @property
    def field(self) -> Any: ...

    def for_any(self, field: Any) -> "System":
        """The same system on a field that stands for many models, and so assumes nothing."""

    def evaluations(self, constants: Any) -> float:
        """The work on the equations for one point of the curve, as `OwnCode.count` takes it."""

    @property
    def size(self) -> int: ...

    @property
    def payload_size(self) -> int: ...

    @property
    def hard(self) -> int:
        """A branch lands exactly on the limits of this many leading unknowns. It steps past the
        limits of the others, where it may be singular."""

    @property
    def adaptive(self) -> bool:
        """Whether the payload begins with the discretisation's error over its tolerance."""

    @property
    def storable(self) -> bool:
        """False if Newton's method calls back into this process."""

    def apart(self, x: Array, other: Array, data: Any) -> Array:
        """`x - other`, the short way round any unknown that is periodic."""

    def drifts(self, constants: Array) -> Any:
        """Whether solutions may slide in directions that change nothing, as a moving mesh does.
        They are then predicted from tangents alone, as a slide would feed on itself."""

    def weights(self, x: Array, constants: Array, data: Any) -> Array:
        """The norm's weights. Unknowns of weight zero are only carried along."""

    def newton(
        self, x: Array, guess: Array, border: Array, constants: Array, data: Any
    ) -> tuple[Array, Array, Array]:
        """Solve [F'; border] [step, tangent] = [[-F, 0], [0, 1]]. The third result is a payload
        of by-products for the host. `guess` is the linear prediction, to which a phase condition
        may refer: with the cubic one, a drift of phase would feed on itself."""


class Control(NamedTuple):
    longest: Any
    turn: Any
    tolerance: Any
    iterations: Any


class Job(NamedTuple):
    x: Any
    direction: Any
    home: Any
    constants: Any
    step: Any
    allowance: Any


class _Walk(NamedTuple):
    job: Array
    taken: Array
    filled: Array
    x: Array
    tangent: Array
    square: Array
    cube: Array
    step: Array
    rows: Array


class _Trial(NamedTuple):
    x: Array
    border: Array
    landed: Array
    tangent: Array
    payload: Array
    change: Array
    before: Array
    iteration: Array


# A row is [x, tangent, payload, *these].
JOB, CHORD, RESIDUAL, NEXT_STEP, STOP = range(-5, 0)


def _norm(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(vector * vector))


def _land(
    system: System, trial: _Trial, origin: Array, limits: Array, marching: Array
) -> tuple[Array, Array, Array]:
    """Pull an iterate that has passed a hard limit back onto it, and hold it there."""
    x, border, landed = trial.x, trial.border, trial.landed
    places = jnp.arange(x.size)
    for k in range(system.hard):
        limit = jnp.clip(x[k], limits[0, k], limits[1, k])
        beyond = marching & (jnp.abs(x[k] - limit) > limits[2, k])
        border = jnp.where(beyond, jnp.where(places == k, jnp.sign(x[k] - limit), 0.0), border)
        back = origin + (limit - origin[k]) / (x[k] - origin[k]) * (x - origin)
        x = jnp.where(beyond, jnp.where(places == k, limit, back), x)
        landed |= beyond
    return x, border, landed


def _correct(
    system: System,
    newton: Callable[..., tuple[Array, Array, Array]],
    first: _Trial,
    origin: Array,
    weights: Array,
    limits: Array,
    control: Control,
    marching: Array,
) -> tuple[_Trial, Array]:
    most = jnp.where(marching, _STEP_ITERATIONS, control.iterations)

    def converged(trial: _Trial) -> Array:
        at_rounding = (trial.change < 1e-7) & (trial.change > 0.7 * trial.before)
        return (trial.change < control.tolerance) | at_rounding

    def unfinished(trial: _Trial) -> Array:
        hopeful = trial.change <= jnp.where(marching, trial.before, 1e300)
        return ~converged(trial) & hopeful & (trial.iteration < most)

    def iterate(trial: _Trial) -> _Trial:
        x, border, landed = _land(system, trial, origin, limits, marching)
        step, tangent, payload = newton(x, border)
        change = _norm(weights * step)
        before = jnp.where(landed == trial.landed, trial.change, 1e300)
        x += step * jnp.minimum(1.0, 0.5 / change)
        return _Trial(x, border, landed, tangent, payload, change, before, trial.iteration + 1)

    last = lax.while_loop(unfinished, iterate, first)
    return last, converged(last)


def walker(system: System, capacity: int) -> Callable[..., tuple[Array, Array]]:
    """The loop as a function (jobs, limits, controls, data) -> (rows, their number).

    A row of `jobs` is a `Job`, flattened; its allowance of steps is negative if it is unused.
    `limits` holds the lows, highs and slacks of the leading unknowns.
    """

    def walk(jobs: Array, limits: Array, controls: Array, data: Any) -> tuple[Array, Array]:
        control, size = Control(*controls), system.size

        def attempt(state: _Walk) -> _Walk:
            row = take(jobs, state.job)
            job = Job._make([*jnp.split(row[:-2], [size, 2 * size, 3 * size]), row[-2], row[-1]])
            marching = state.taken > 0
            origin = jnp.where(marching, state.x, job.x)
            direction = jnp.where(marching, state.tangent, job.direction)
            weights = system.weights(origin, job.constants, data)
            border = weights * weights * direction
            h = jnp.where(marching, state.step, 0.0)
            homing = jnp.bool_(False)
            if not system.adaptive:
                homeward = system.apart(job.home, origin, data)
                ahead, aside = jnp.sum(border * homeward), _norm(weights * homeward)
                homing = (ahead > 1e-7) & (ahead < 1.3 * h) & (aside < 1.05 * ahead)
                h = jnp.where(homing, ahead, h)
            stride = h * (direction + h * (state.square + h * state.cube))
            guess = origin + stride + direction * (h - jnp.sum(border * stride))

            far, none = jnp.float64(1e300), jnp.zeros(system.payload_size)
            first = _Trial(guess, border, jnp.bool_(False), guess, none, far / 9, far, jnp.int32(0))
            trial, converged = _correct(
                system,
                lambda x, b: system.newton(x, origin + h * direction, b, job.constants, data),
                *(first, origin, weights, limits, control, marching),
            )
            x, new_weights = trial.x, system.weights(trial.x, job.constants, data)
            tangent = trial.tangent / _norm(new_weights * trial.tangent)
            chord = _norm(0.5 * (weights + new_weights) * (x - origin))
            turn = _norm(weights * (tangent / _norm(weights * tangent) - direction))
            miss = jnp.where(trial.landed, chord / h - 1, _norm(weights * (x - guess)) / h)
            strain = trial.payload[0] if system.adaptive else 0.0
            smooth = (turn < 2.5 * control.turn) & (miss < 2 * control.turn) & (strain < _REJECT_AT)
            good = converged & (turn < jnp.inf) & (smooth | ~marching)

            growth = jnp.clip(control.turn / turn, 0.5, jnp.where(trial.iteration > 4, 1.0, 2.0))
            step = jnp.where(good, jnp.minimum(h * growth, control.longest), 0.4 * h)
            step = jnp.where(marching, step, job.step)
            head = x[: limits.shape[1]]
            outside = jnp.any((head < limits[0] - limits[2]) | (head > limits[1] + limits[2]))
            reasons = [
                (state.taken >= job.allowance, Stop.STEPS),
                (strain > _ADAPT_AT, Stop.ADAPT),
                (homing & (_norm(weights * system.apart(x, job.home, data)) < 1e-7), Stop.CLOSED),
                (marching & outside, Stop.OUTSIDE),
                (trial.landed, Stop.RANGE),
                (~good, Stop.RUNNING),
                (marching & (step < SHORTEST_STEP), Stop.STALLED),
                (~good & ~marching, Stop.FAILED),
            ]
            stop = jnp.float64(Stop.RUNNING)
            for holds, reason in reasons:
                stop = jnp.where(holds, float(reason), stop)
            ended = stop != float(Stop.RUNNING)

            length = jnp.where(marching, chord, 0.0)
            notes = jnp.stack([state.job * 1.0, length, trial.change, step, stop])
            rows = put(
                state.rows, jnp.concatenate([x, tangent, trial.payload, notes]), state.filled
            )
            # The cubic through this point and the last, for the next prediction.
            curved = marching & (weights > 0)
            gap = jnp.where(curved, (origin - x + chord * tangent) / chord**2, 0.0)
            bend = jnp.where(curved, (tangent - direction) / chord, 0.0)
            drifts = system.drifts(job.constants)
            square = jnp.where(drifts, bend / 2, 3 * gap - bend)
            cube = jnp.where(curved & jnp.logical_not(drifts), (2 * gap - bend) / chord, 0.0)
            kept = [
                jnp.where(good, new, old)
                for new, old in zip((x, tangent, square, cube), state[3:7], strict=True)
            ]
            taken = jnp.where(ended, 0, state.taken + good)
            filled = state.filled + (good | ended)
            return _Walk._make([state.job + ended, taken, filled, *kept, step, rows])

        def busy(state: _Walk) -> Array:
            waiting = take(jobs, jnp.minimum(state.job, len(jobs) - 1))[-1] >= 0
            return (state.job < len(jobs)) & waiting & (state.filled < capacity)

        zero, vector = jnp.int32(0), jnp.zeros(size)
        rows = jnp.zeros((capacity, 2 * size + system.payload_size + 5))
        start = _Walk(zero, zero, zero, vector, vector, vector, vector, jnp.float64(0), rows)
        end = lax.while_loop(busy, attempt, start)
        return end.rows, end.filled

    return walk
