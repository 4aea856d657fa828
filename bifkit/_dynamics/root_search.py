"""Newton's method from many starts in a state space, as a kernel that serves every model."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from bifkit._dynamics.derivatives import linearisation, steady
from bifkit._dynamics.newton import Iterate, advanced, newton_step, per_head_system, row_factors
from bifkit._dynamics.state_space import Box, Setting, StateSpace
from bifkit._integrate.coordinates import LOWEST_LOG, outward
from bifkit._native import xp
from bifkit._native.arrays import Array, call, empty, workspace
from bifkit._native.control import Variables, loop, when, while_
from bifkit._native.kernel import native
from bifkit._native.lanes import LANES
from bifkit._native.linear import WRITTEN_OUT
from bifkit._native.routine import ANY_MODEL, Definition, routine
from bifkit._native.scalars import WHOLE, Whole
from bifkit._parallel import on_all_cores

EXACT = 1e-13  # Newton's last step, in the states' sizes, at rounding
_IDLE = -1
_SCALARS = 4  # of an `Iterate`, after its four vectors
_WORK_AT_ONCE = 10**6  # starts times n³, between looks for Ctrl-C


def _packed(now: Iterate, numpy: Any) -> Any:
    return numpy.concatenate([*now[:4], numpy.stack(now[4:], axis=-1)], axis=-1)


def _advance(
    loose: bool,
    has_log: bool,
    packed: Any,
    per_head: Any,
    rate: Any,
    blocks: Any,
    by_parameter: Any,
    limits: Any,
    states: Any,
    widths: Any,
) -> tuple[Any, Any, Any]:
    """The next `Iterate` of [states, free parameters], the history at which to linearise for it,
    and whether to go on.

    The step is found in working coordinates, where huge states do not overflow. If `loose`, it is
    the shortest of all, and moves the parameters too."""
    n, box = len(rate), Box(*limits[:3], *(limits[3:] > 0))
    now = Iterate(*packed[:-_SCALARS].reshape(4, -1), *packed[-_SCALARS:])
    log, populations, per_head = box.log[:n], states[3] > 0, per_head > 0

    def working(u: Any) -> Any:
        return jnp.where(log, jnp.maximum(jnp.log(u), LOWEST_LOG), u) if has_log else u

    v = working(now.u[:n])
    absent, sizes = populations & (v == 0), Setting(states, None).sizes(v)
    chosen = populations & per_head | absent
    rate, matrix = per_head_system(rate, blocks.sum(axis=0), v, sizes, chosen, jnp)
    if loose:
        by_parameter = jnp.where(absent[:, None], 0.0, by_parameter[:, : len(widths)] * widths)
        wide = jnp.concatenate([matrix, by_parameter], axis=1)
        factors = row_factors(wide)
        wide *= factors[:, None]
        step = newton_step(rate * factors, wide @ wide.T) @ wide
    else:
        step = jnp.concatenate([newton_step(rate, matrix), jnp.zeros_like(widths)])
    step = jnp.where(jnp.pad(absent, (0, len(widths))), 0.0, step)
    sizes = jnp.concatenate([sizes, widths]) * jnp.where(box.log, now.u, 1.0)
    now = advanced(now, rate, step, sizes, box, has_log, jnp)
    vanishing = abs(now.u) < jnp.minimum(EXACT * sizes, abs(now.before) / 2)
    now = now._replace(u=jnp.where(vanishing & box.invariant & ~box.log & ~per_head, 0.0, now.u))
    v = working(now.u[:n])
    history = jnp.broadcast_to(jnp.where(populations & (v == 0), now.zero, v), blocks.shape[:2])
    return _packed(now, jnp), history, now.goes_on(EXACT) * 1.0


@native()
def _search(
    linearise: Whole,
    advance: Whole,
    iterates: Float[Array, "start number"],
    histories: Float[Array, "start lag n"],
    p: Float[Array, "start parameter"],
    per_head: Float[Array, " start"],
    free: Int[Array, " free"],
    limits: Float[Array, "property unknown"],
    states: Float[Array, "property n"],
    widths: Float[Array, " free"],
    iterations: Whole,
    *,
    lanes: int,
) -> None:
    """Each lane takes the next start when it has finished one."""
    (count, lags, n), waiting = histories.shape, Variables(start=0, done=0)
    (going, head, time), numbers = (
        (empty(1, lanes=lanes) for _ in range(3)),
        empty(lanes, 2, dtype=WHOLE),
    )
    with (
        workspace(2, n, 2, lanes=lanes) as (rate, by_parameter),
        workspace(1, lags, n, n, lanes=lanes) as (blocks,),
        workspace(2, iterates.shape[1], lanes=lanes) as (now, after),
        workspace(1, lags, n, lanes=lanes) as (history,),
        workspace(1, p.shape[1], lanes=lanes) as (own,),
    ):
        going[0], time[0], numbers[:] = 0.0, 0.0, _IDLE
        with while_(lambda: waiting.done < count):
            for lane in loop(lanes):
                row, taken = numbers[lane]
                numbers[lane, 1] = taken + 1
                with when(~(going.lane(lane)[0] > 0) | (taken >= iterations)):
                    with when((row != _IDLE) & (row < count)):
                        iterates[row], waiting.done = now.lane(lane), waiting.done + 1
                    row, numbers[lane] = xp.minimum(waiting.start, count - 1), [waiting.start, 1]
                    now.lane(lane)[:], history.lane(lane)[:] = iterates[row], histories[row]
                    own.lane(lane)[:], head.lane(lane)[0] = p[row], per_head[row]
                    waiting.start += 1
            with when(waiting.done < count):
                for k in loop(free.size):
                    own[free[k]] = now[n + k]
                call(linearise, history, time, own, rate, blocks, by_parameter)
                local = head, rate, blocks, by_parameter
                call(advance, now, *local, limits, states, widths, after, history, going)
                now[:] = after


def searched(
    space: StateSpace,
    box: Box,
    v: Float[np.ndarray, "start n"],
    p: Float[np.ndarray, "start parameter"],
    per_head: Bool[np.ndarray, " start"],
    loose: bool,
    iterations: int,
) -> tuple[Float[np.ndarray, "start unknown"], Float[np.ndarray, " start"]]:
    """The `best` and `least` of each start's last `Iterate`."""
    n, lags, free = space.size, 1 + space.field.delay_count, list(space.free)
    iterates = _packed(Iterate.first(np.hstack([outward(v, space.log), p[:, free]]), np), np)
    iterates, histories, p = map(np.ascontiguousarray, (iterates, steady(space, v), p))
    size, packed = n + len(free), iterates.shape[1:]
    inputs = [packed, (), (n,), (lags, n, n), (n, 2), (5, size), (5, n), (len(free),)]
    function = partial(_advance, loose, space.logarithmic)
    name = "advance", loose, space.logarithmic, *inputs
    lanes = LANES if n <= WRITTEN_OUT else 1
    definition = Definition(function, inputs, [packed, (lags, n), ()], lanes, shared=3)
    addresses = linearisation(space, lanes).address, routine(ANY_MODEL, name, definition).address
    shared = free, np.array(box, float), space.setting.states, space.widths

    def run(first: int, end: int) -> None:
        own = (each[first:end] for each in (iterates, histories, p, per_head))
        _search(*addresses, *own, *shared, iterations, lanes=lanes)

    on_all_cores(run, len(v), 1 + 2000 // n**2, 1 + _WORK_AT_ONCE // n**3)
    return iterates[:, 3 * size : 4 * size], iterates[:, -2]
