"""The compiled loop of adaptive steps along one trajectory, for ODEs and delay equations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bifkit import _runtime
from bifkit._engine.linear import put, take
from bifkit._integrate.coordinates import EPSILON, Coordinates
from bifkit._integrate.path import horner
from bifkit._integrate.steppers import DEGREE, explicit_step, step_factor, stiff_step
from bifkit._model.code import code_for
from bifkit._model.field import Field

RUNNING, ESCAPED, FAILED = 0, 1, 2
_ITERATIONS = 8
_SECONDS_TO_COMPILE, _EVALUATIONS_A_STEP = 0.8, 8


class InitialValues(NamedTuple):
    p: Any
    coordinates: Coordinates
    tolerance: Any
    floor: Any  # [n]: below this size, the tolerance is absolute
    bound: Any  # [n]: a coordinate beyond this has escaped
    turn: Any  # [n]: the period of an angle's coordinate, or infinity
    stops: Any  # times to step onto, padded with the last; they run in the direction of time
    direction: Any
    origin: Any  # before this time, the pieces hold the initial history, and no logarithms


class Progress(NamedTuple):
    times: Any  # [capacity + 1]; times[count] is now
    pieces: Any  # [capacity, DEGREE + 1, n]
    count: Any
    v: Any
    h: Any  # the size of the next step; 0 asks for an estimate
    status: Any
    stiff_steps: Any


class _Carry(NamedTuple):
    progress: Progress
    t: Array
    rate: Array
    known: Array
    stop: Array
    since: Array  # the last stop passed
    iteration: Array
    guess: Array  # the present step's piece, for delays that are shorter than the step


def between(time: Array, low: Array, high: Array, reach: Array | float = 0.0) -> Array:
    """`time`, kept clear of the stops on either side of it, since a stop may be a jump."""
    margin = jnp.minimum(32 * EPSILON * (jnp.abs(time) + reach) + 1e-300, (high - low) / 2)
    return time + lax.stop_gradient(jnp.clip(time, low + margin, high - margin) - time)


def overturning(change: Array, turn: Array) -> Array:
    """An error that keeps a step within 1/24 turn, so that its points trace a uniform rotation."""
    return jnp.max(24 * jnp.abs(change) / turn, axis=0) ** 5


def _past(problem: InitialValues, carry: _Carry, h: Array, when: Array) -> Array:
    """The state at the time `when`, by bisection in the stored steps."""
    times, pieces, count = carry.progress[:3]

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) >> 1
        before = take(times, middle) <= lax.stop_gradient(when)
        return jnp.where(before, middle, ends[0]), jnp.where(before, ends[1], middle)

    index, _ = lax.while_loop(lambda ends: ends[1] - ends[0] > 1, halve, (0 * count, count))
    ahead = when > carry.t
    start = jnp.where(ahead, carry.t, take(times, index))
    width = jnp.where(ahead, h, take(times, index + 1) - start)
    v = horner(jnp.where(ahead, carry.guess, take(pieces, index)), (when - start) / width)[0]
    log, scale = problem.coordinates
    return Coordinates(log & (start >= problem.origin), scale).state(v)


def _continued(piece: Array, ratio: Array) -> Array:
    """The tangent at the end of `piece`, as a piece that is `ratio` times as long."""
    slope = sum(power * piece[power] for power in range(1, DEGREE + 1))
    return jnp.stack([piece.sum(0), slope * ratio, *[0 * piece[0]] * (DEGREE - 1)])


def _attempt(field: Field, stiff: bool, problem: InitialValues, carry: _Carry) -> _Carry:
    """Try one step, and accept it if its error is small.

    If a delay is shorter than the step, the step reads its own interpolant. It is then repeated
    until that interpolant stops changing (fixed-point iteration).
    """
    progress, t, coordinates = carry.progress, carry.t, problem.coordinates
    v, stop = progress.v, take(problem.stops, carry.stop)
    lands = progress.h * 1.01 >= jnp.abs(stop - t)
    later = jnp.where(lands, stop, t + problem.direction * progress.h)
    h = later - t
    delays = field.delays(problem.p)
    reach = delays.max() if field.delay_count else 0.0

    def rate(time: Array, point: Array) -> Array:
        time = between(time, jnp.minimum(carry.since, stop), jnp.maximum(carry.since, stop), reach)
        u = coordinates.state(point)
        lagged = jnp.zeros((0, field.size))
        if field.delay_count:
            lagged = lax.map(lambda delay: _past(problem, carry, h, time - delay), delays)
            lagged = jnp.where(delays[:, None] > 0, lagged, u)
        return coordinates.rate(point, u, field.rhs(u, lagged, time, problem.p))

    if stiff:
        step = stiff_step(rate, t, v, h)
    else:
        step = explicit_step(rate, t, v, h, carry.rate, carry.known)
    sizes = coordinates.sizes(jnp.maximum(jnp.abs(v), jnp.abs(step.end)), problem.floor)
    # An angle is no larger for the turns that it has made, until they show in its rounding.
    allowed = problem.tolerance * jnp.minimum(sizes, problem.turn + 1e-4 * sizes)
    error = jnp.sqrt(jnp.mean(jnp.square(step.error / allowed)))
    error = jnp.maximum(error, overturning(step.end - v, problem.turn))
    accepted = (error <= 1) & (h != 0)
    size = jnp.abs(h) * step_factor(error)
    size = jnp.where(accepted & lands, jnp.maximum(size, progress.h), size)
    iteration, guess = carry.iteration, carry.guess
    if field.delay_count:
        change = step.piece - guess
        moved = jnp.max((jnp.abs(change.sum(0)) + jnp.abs(horner(change, 0.5)[0])) / allowed)
        settled = ~jnp.any((delays > 0) & (delays < h)) | (moved <= 1)
        repeat = ~settled & (iteration < _ITERATIONS) & (moved < np.inf)
        accepted &= settled
        size = jnp.where(settled, size, jnp.where(repeat, progress.h, h / 2))
        size = jnp.where(accepted & (iteration > _ITERATIONS - 2), jnp.minimum(size, h), size)
        iteration = jnp.where(repeat, iteration + 1, 0)
        shrunk = step.piece * jnp.stack([(size / h) ** k for k in range(DEGREE + 1)])[:, None]
        guess = jnp.where(accepted, _continued(step.piece, size / h), shrunk)
        guess = jnp.where(repeat, step.piece, guess)
        flat = jnp.where(jnp.arange(DEGREE + 1)[:, None] == 0, v, 0.0)
        guess = jnp.where(jnp.isfinite(guess).all(), guess, flat)
    speed = jnp.max(jnp.abs(step.first_rate) / coordinates.sizes(v, problem.floor))
    estimate = jnp.minimum(1e-3 / speed, 1e-3 * jnp.abs(stop - t))
    # A shorter step, once rejected, could be rounded back to its old size for ever.
    smallest = 8 * EPSILON * jnp.abs(t) + 1e-290
    estimate = jnp.where(speed < np.inf, estimate, np.nan)
    size = jnp.where(progress.h == 0, jnp.maximum(estimate, 1e3 * smallest), size)
    v = jnp.where(accepted, step.end, v)
    escaped = jnp.any(jnp.where(coordinates.log, v, jnp.abs(v)) > problem.bound)
    arrived = accepted & lands
    return _Carry(
        Progress(
            put(progress.times, later, progress.count + 1),
            put(progress.pieces, step.piece, progress.count),
            progress.count + accepted,
            v,
            size,
            jnp.where(escaped, ESCAPED, jnp.where(size > smallest, RUNNING, FAILED)),
            progress.stiff_steps + (accepted & (step.stiffness > 1)),
        ),
        jnp.where(accepted, later, t),
        jnp.where(accepted, step.last_rate, step.first_rate),
        ~arrived,
        carry.stop + arrived,
        jnp.where(arrived, stop, carry.since),
        iteration,
        guess,
    )


def _step_loop(field: Field, stiff: bool) -> Callable[..., Progress]:
    def run(problem: InitialValues, progress: Progress, limit: Array) -> Progress:
        def unfinished(carry: _Carry) -> Array:
            room = (carry.progress.count < limit) & (carry.t != problem.stops[-1])
            return room & (carry.progress.status == RUNNING)

        t, zero = take(progress.times, progress.count), 0 * progress.count
        guess = jnp.where(jnp.arange(DEGREE + 1)[:, None] == 0, progress.v, 0.0)
        start = _Carry(progress, t, progress.v, zero > 0, zero, t, zero, guess)
        return lax.while_loop(
            unfinished, lambda carry: _attempt(field, stiff, problem, carry), start
        ).progress

    return _runtime.natively(run)


def take_steps(
    field: Field, stiff: bool, problem: InitialValues, progress: Progress, limit: int
) -> Progress:
    """Step until `count` is `limit`, or to the last stop."""
    code = code_for(field, ("steps", stiff), _SECONDS_TO_COMPILE)
    kernel = code.kernel(("steps", stiff), lambda own: _step_loop(own, stiff))
    found = kernel(problem._replace(p=code.padded(problem.p)), progress, limit)
    after = Progress(*map(np.asarray, found))
    code.count(int(after.count - progress.count) * _EVALUATIONS_A_STEP)
    return after
