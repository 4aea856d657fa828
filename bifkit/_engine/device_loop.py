"""The loop that follows many curves at once on a GPU.

In each trip every lane takes one step of Newton's method, so none waits for another to converge.
A lane whose curve has ended takes the next job.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from bifkit._engine import stepping
from bifkit._engine.pool import Tally, places
from bifkit._engine.stepping import UNTRIED, Base, Control, Stop, Trial, norm
from bifkit._engine.trail import NO_JOB, Trail

ROWS = 128  # of one lane, in one call


class Queue(NamedTuple):
    """The first `count` jobs, and what they share."""

    starts: Float[Array, "job unknown"]
    directions: Float[Array, "job unknown"]
    constants: Float[Array, "job constant"]
    count: Any
    step: Any
    allowance: Any
    limits: Any
    periods: Any
    control: Control
    data: Any


class Lane(NamedTuple):
    job: Any
    taken: Any
    step: Any
    arc: Any
    base: Base
    x: Any
    border: Any
    trial: Trial


class Walking(NamedTuple):
    """`waiting` is the next job."""

    lanes: Lane
    waiting: Any
    stops: Int[Any, " job"]


Carry = tuple[Walking, Trail, Tally, Array]


def first_lanes(lanes: int, jobs: int, size: int) -> Walking:
    zero, vectors = np.zeros(lanes), np.zeros((lanes, size))
    trial = Trial(*(np.full(lanes, each) for each in UNTRIED))
    lane = Lane(np.arange(lanes), zero, zero, zero, Base(*[vectors] * 4), vectors, vectors, trial)
    return Walking(lane, np.int64(lanes), np.zeros(jobs, np.int64))


def _chosen(condition: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), one, other)


class _Iterate(NamedTuple):
    x: Any
    border: Any
    trial: Trial
    tangent: Any = None
    payload: Any = None


def one_trip(
    system: Any, queue: Queue, lane: Lane, iterations: int = 1
) -> tuple[Lane, Trail, Array]:
    """The lane after at most so many iterations, its row, and its `Stop`."""
    home, direction, constants = (each.at[lane.job].get(mode="clip") for each in queue[:3])
    limits, control, marching = queue.limits, queue.control, lane.taken > 0
    base = _chosen(marching, lane.base, Base(home, direction, 0.0, 0.0))
    weights, h = system.weights(base.x, constants, queue.data), jnp.where(marching, lane.step, 0.0)
    homing, h = stepping.homing(base, home, queue.periods, weights, h, jnp)
    border = weights * weights * base.tangent
    guess = stepping.predicted(base, border, h)

    def iterated(now: _Iterate) -> _Iterate:
        x, border, landed = now.x, now.border, now.trial.landed
        for k in range(system.hard):
            beyond, limit = stepping.passed_limit(x, k, limits, jnp)
            on_limit = stepping.landed(x, base.x, k, limit, jnp)
            x, border = _chosen(marching & beyond, on_limit, (x, border))
            landed |= marching & beyond
        step, *results = system.newton(x, guess, border, constants, queue.data)
        trial = now.trial.after(norm(weights * step, jnp), landed, jnp)
        return _Iterate(x + step * stepping.damping(trial.change, jnp), border, trial, *results)

    x, border = _chosen(lane.trial.iteration > 0, (lane.x, lane.border), (guess, border))
    now = iterated(_Iterate(x, border, lane.trial))
    for _ in range(iterations - 1):
        now = _chosen(now.trial.goes_on(marching, control, jnp), iterated(now), now)
    x, border, trial, tangent, payload = now

    new_weights = system.weights(x, constants, queue.data)
    tangent *= 1 / norm(new_weights * tangent, jnp)
    old, new = (base.x, base.tangent, weights), (x, tangent, new_weights)
    outcome = stepping.judged(old, new, guess, h, trial, 0.0, marching, control, jnp)
    closed = homing & stepping.is_home(x, home, queue.periods, weights, jnp)
    head, spent = x[: limits.shape[1]], lane.taken >= queue.allowance
    stop = stepping.stop_after(outcome, trial, head, limits, 0.0, closed, spent, marching, jnp)
    done = ~trial.goes_on(marching, control, jnp) & (lane.job < queue.count)
    good, stop = done & outcome.good, jnp.where(done, stop, int(Stop.RUNNING))

    bent = stepping.curvature(base, x, tangent, outcome.chord, marching & (weights > 0), False, jnp)
    arc = jnp.where(marching, lane.arc + jnp.where(good, outcome.chord, 0.0), 0.0)
    failed = stop == int(Stop.FAILED)
    job = jnp.where(failed | good & (stop != int(Stop.STALLED)), lane.job, NO_JOB)
    row = Trail(x, tangent, payload, jnp.where(failed, np.inf, trial.change), arc, job)
    after = Lane(
        lane.job,
        jnp.where(stop > 0, 0.0, lane.taken + good),
        jnp.where(marching, jnp.where(done, outcome.step, lane.step), queue.step),
        arc,
        _chosen(good, Base(x, tangent, *bent), base),
        x,
        border,
        _chosen(done, UNTRIED, trial),
    )
    return after, row, stop


def walker(system: Any) -> Callable[[Queue, Walking], tuple[Walking, Trail, Tally]]:
    """Trips until a lane has `ROWS` rows [lane, row, ...]. A trip that finds none leaves no gap."""

    def walk(queue: Queue, start: Walking) -> tuple[Walking, Trail, Tally]:
        count = len(start.lanes.job)

        def trip(carry: Carry) -> Carry:
            now, rows, tally, filled = carry
            lanes, new, stops = jax.vmap(partial(one_trip, system, queue))(now.lanes)
            ended, own = stops > 0, lanes.job
            after = Walking(
                lanes._replace(job=jnp.where(ended, places(ended, now.waiting, 0), own)),
                now.waiting + ended.sum(),
                now.stops.at[own].max(stops, mode="drop"),
            )
            slots = np.arange(count), filled
            rows = jax.tree.map(lambda x, y: x.at[slots].set(y, unique_indices=True), rows, new)
            more = Tally.of(jnp.sum(own < queue.count), count, 1)
            return after, rows, tally.plus(more), filled + (new.job != NO_JOB)

        def going(carry: Carry) -> Array:
            return (carry[3] < ROWS).all() & (carry[0].lanes.job < queue.count).any()

        forms = Trail.empty(count, system.size, system.payload_size)
        rows = Trail(*(jnp.full((count, ROWS, *x.shape[1:]), NO_JOB, x.dtype) for x in forms))
        return lax.while_loop(going, trip, (start, rows, Tally.of(), jnp.zeros(count, int)))[:3]

    return walk
