"""The trips of `device_loop` on a CPU, for a few curves at once in its vector registers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bifkit._budget import check_budget
from bifkit._engine.device_loop import Lane, Queue, one_trip
from bifkit._engine.method import Method
from bifkit._engine.stepping import UNTRIED, Base, Control, Trial
from bifkit._engine.trail import NO_JOB, Digest, Trail
from bifkit._native import xp
from bifkit._native.arrays import Array, call, empty, prefetch
from bifkit._native.control import Variables, loop, when, while_
from bifkit._native.kernel import native
from bifkit._native.routine import Routine
from bifkit._native.scalars import WHOLE, Whole, converted

LANES = 8  # two registers of AVX2, so that one waits for a division while the other works
MOST_UNKNOWNS = 8  # with more, a trip is too long to compile well
_ITERATIONS = 2  # in a trip: most steps take so many, and judging one costs more than another
# Of a lane in one call, between which the budget and Ctrl-C are looked at. An odd number spreads
# the lanes over the processor's cache.
_TRIPS = 2071
_AHEAD = 16  # rows: the processor itself looks ahead in fewer columns than all lanes write to
_SCALARS = 3 + len(UNTRIED)  # of a lane, which then has six vectors
_NOTES = 4  # after the vectors of a trip's row: its residual, arc, job and stop


def _packed(lane: Lane, numpy: Any) -> Any:
    scalars = numpy.array([lane.taken, lane.step, lane.arc, *lane.trial], float)
    return numpy.concatenate([scalars, *lane.base, lane.x, lane.border])


def trip_routine(method: Method, queue: Queue) -> Routine:
    system, size = method.system, method.system.size

    def trip(own: Any, job: Any, shared: Any, limits: Any, periods: Any, data: Any) -> Any:
        (taken, step, arc, *trial, landed), vectors = own[:_SCALARS], own[_SCALARS:].reshape(6, -1)
        base, (x, border) = Base(*vectors[:4]), vectors[4:]
        lane = Lane(0, taken, step, arc, base, x, border, Trial._make([*trial, landed > 0]))
        jobs, control = jnp.split(job[None], [size, 2 * size], axis=1), Control(*shared[2:])
        alone = Queue._make([*jobs, 1, *shared[:2], limits, periods, control, data])
        after, row, stop = one_trip(system, alone, lane, _ITERATIONS)
        return _packed(after, jnp), jnp.hstack([*row, stop])

    lane, row = (_SCALARS + 6 * size,), (2 * size + system.payload_size + _NOTES,)
    job, shared = (2 * size + queue.constants.shape[1],), (2 + len(queue.control),)
    inputs = [lane, job, shared, queue.limits.shape, queue.periods.shape]
    return method.routine(trip, queue.data, inputs, [lane, row], LANES)


@native("unknown", "payload", "own", "lane")
def _walk_in_lanes(
    jobs: Float[Array, "job number"],
    stops: Int[Array, " job"],
    trip: Whole,
    shared: Float[Array, "shared lane"],
    limits: Float[Array, "limit lane"],
    periods: Float[Array, "period lane"],
    states: Float[Array, "state lane"],
    free: Float[Array, "free lane"],
    lanes: Float[Array, "own lane"],
    current: Float[Array, "number lane"],
    numbers: Int[Array, " lane"],
    xs: Float[Array, "lane row unknown"],
    tangents: Float[Array, "lane row unknown"],
    payloads: Float[Array, "lane row payload"],
    residuals: Float[Array, "lane row"],
    arcs: Float[Array, "lane row"],
    owners: Int[Array, "lane row"],
) -> None:
    """Until a lane has no room. `numbers` are the lanes' jobs, and `current` their arguments."""
    count, (many, room, size) = jobs.shape[0], xs.shape
    now, filled = Variables(waiting=numbers.reduced(xp.maximum, 0) + 1), empty(many, dtype=WHOLE)
    after, rows = empty(*lanes.shape), empty(2 * size + payloads.shape[2] + _NOTES, many)
    filled[:] = 0
    with while_(lambda: (filled < room).all() & (numbers < count).any()):
        call(trip, lanes, current, shared, limits, periods, states, free, after, rows)
        lanes.copy_from(after)
        for lane in loop(many):
            job, k, row = numbers[lane], (lane, filled[lane]), rows[:, lane]
            residuals[k], arcs[k], owner, stop = row[row.size - _NOTES :]
            xs[k], tangents[k], payloads[k], owners[k] = row, row[size:], row[2 * size :], job
            for column in (xs, tangents, payloads, residuals, arcs, owners):
                prefetch(column[lane, filled[lane] + _AHEAD :])
            filled[lane] += (job < count) & (owner != NO_JOB)
            with when((job < count) & (stop > 0)):
                stops[job] = converted(stop, WHOLE)
                numbers[lane], now.waiting = now.waiting, now.waiting + 1
                with when(numbers[lane] < count):
                    current[:, lane] = jobs[numbers[lane]]
    for lane in loop(many):
        owners[lane, filled[lane] :] = NO_JOB


def walked(
    trip: Routine, queue: Queue, digested: Digest
) -> tuple[list[Trail], Int[np.ndarray, " job"]]:
    """The jobs' trails and stops."""
    (count, size), jobs, numbers = queue.starts.shape, np.hstack(queue[:3]), np.arange(LANES)
    shared = [queue.step, queue.allowance, *queue.control], queue.limits, queue.periods, *queue.data
    zero, stops, trails = np.zeros(size), np.zeros(count, np.int64), []
    first = _packed(Lane(0, 0, 0, 0, Base(*[zero] * 4), zero, zero, UNTRIED), np)
    for_all = [np.ravel(each)[:, None].repeat(LANES, 1) for each in (*shared, first)]
    current = jobs.take(numbers, 0, mode="clip").T.copy()
    while (numbers < count).any():
        check_budget()
        trail = Trail.empty(_TRIPS * LANES, size, trip.outputs[1][0] - 2 * size - _NOTES)
        by_lane = (each.reshape(LANES, _TRIPS, *each.shape[1:]) for each in trail)
        _walk_in_lanes(jobs, stops, trip.address, *for_all, current, numbers, *by_lane)
        trails.append(digested(trail))
    return trails, stops
