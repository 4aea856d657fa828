"""Follow a trajectory for one turn: until it comes back, is captured, or leaves."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bifkit._dynamics.newton import askew, steady_rate
from bifkit._engine.lanes import Loop
from bifkit._engine.linear import product, with_jacobian
from bifkit._integrate.coordinates import Coordinates
from bifkit._integrate.loop import overturning
from bifkit._integrate.path import horner
from bifkit._integrate.steppers import Step, explicit_step, step_factor, stiff_step
from bifkit._model.angles import wrapped
from bifkit._model.field import Field

RUNNING, RETURNED, GONE = 0, 1, 2
SINKS = 4
_FADED = -1e5  # the logarithm of a population that will not come back within any budget


class Chart(NamedTuple):
    """`Coordinates` z, with their limits.

    A state below `level` is absent: too rare to matter, so distances are taken in max(z, level).
    A trajectory beyond `bottom` or `top` has escaped. Angles repeat after their `turns`.
    """

    log: Any
    scale: Any
    level: Any
    bottom: Any
    top: Any
    turns: Any

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.log, self.scale)


class Request(NamedTuple):
    start: Any
    p: Any
    tolerance: Any  # of a step, relative to its length
    closeness: Any  # how near to the start a return must be, relative to the orbit's extent
    budget: Any  # of steps
    metric: Any  # [n, n], in which the section is normal to the flow
    sinks: Any  # [SINKS, 2, n]: the corners of boxes in z that capture the trajectory


class Turn(NamedTuple):
    outcome: Any
    end: Any
    rate: Any  # dz/dt there
    low: Any
    high: Any
    area: Any  # of a projection of the orbit, signed
    moments: Any  # the sum of (1, z - start)(1, z - start)ᵀ over the steps
    steps: Any
    stiff_steps: Any
    monodromy: Any  # the derivative of the return map


def _zero(piece: Array, first: Array, last: Array) -> Array:
    """Where a polynomial that goes from `first` to `last` vanishes: a secant, then Newton."""
    share = first / (first - last)
    for _ in range(2):
        value, slope = horner(piece, share)
        share = lax.optimization_barrier(jnp.clip(share - value / slope, 0.0, 1.0))
    return share


def turn(field: Field, variant: tuple[bool, bool], chart: Chart, request: Request) -> Loop:
    """Integrate to the plane through the start that is normal to the flow (a Poincaré map).

    The variant says whether to differentiate the map, and whether to take stiff steps. Tangents
    are kept normal to the flow, since their part along it grows without bound near a saddle.
    """
    differentiate, stiff = variant
    size, start = field.size, request.start
    first_axis, second_axis = askew(2 * size).reshape(2, size) * [
        np.ones(size),
        (-1) ** np.arange(size),
    ]

    def rate(_: Any, z: Array) -> Array:
        u = chart.coordinates.state(z)
        return steady_rate(field, request.p)(u) / jnp.where(chart.log, u, chart.scale)

    def seen(z: Array) -> Array:
        return jnp.maximum(z, chart.level)

    def with_tangents(time: Any, columns: Array) -> Array:
        slope, jacobian = with_jacobian(lambda z: rate(time, z), columns[0])
        return jnp.concatenate([slope[None], product(columns[1:], jacobian.T)])

    def stepped(now: Turn, h: Array) -> tuple[Step, Array | None]:
        """A step, and the polynomial [k, n, n] that the tangents follow in it."""
        if not stiff and not differentiate:
            return explicit_step(rate, 0 * h, now.end, h, now.rate, jnp.array(True)), None
        if not differentiate:
            return stiff_step(rate, 0 * h, now.end, h), None
        if stiff:
            one = partial(stiff_step, rate, 0 * h, h=h)
            steps, pushed = lax.map(lambda v: jax.jvp(one, (now.end,), (v,)), now.monodromy.T)
            return Step(*(part[0] for part in steps)), pushed.piece.transpose(1, 2, 0)
        columns = jnp.concatenate([now.end[None], now.monodromy.T])
        both = explicit_step(with_tangents, 0 * h, columns, h, columns, jnp.array(False))
        pieces = lax.optimization_barrier(both.piece)
        end, error, _, first, last = (each[0] for each in both[:5])
        step = Step(end, error, pieces[:, 0], first, last, both.stiffness.min())
        return step, pieces[:, 1:].transpose(0, 2, 1)

    slope = rate(0.0, start)
    normal = jnp.where(start > chart.level, slope, 0.0)
    speed = jnp.max(abs(normal)) + 1e-300
    normal = jnp.where(start > chart.level, product(request.metric, normal / speed), 0.0)

    def advance(carry: tuple[Turn, Array]) -> tuple[Turn, Array]:
        now, h = carry
        z = now.end
        step, pushed = stepped(now, h)
        piece, end, error = lax.optimization_barrier((step.piece, step.end, step.error))
        reach = jnp.max(abs(seen(end) - seen(z)))
        allowed = request.tolerance * jnp.maximum(reach, abs(end - z)) + 1e-14 * (1 + abs(z))
        turn = jnp.where(chart.turns > 0, chart.turns, np.inf)
        error = jnp.maximum(jnp.max(abs(error) / allowed), overturning(end - z, turn))
        accepted = (error <= 1) & jnp.isfinite(end).all()

        home = jnp.where(chart.turns > 0, z - wrapped(z - start, chart.turns, jnp), start)
        heights = jnp.sum(jnp.concatenate([(z - home)[None], piece[1:]]) * normal, axis=1)
        before, after = jnp.sum((z - home) * normal), jnp.sum((end - home) * normal)
        share = lax.optimization_barrier(_zero(heights, before, after))
        extent = jnp.max(seen(now.high) - seen(now.low))
        gap = jnp.max(abs(seen(horner(piece, share)[0]) - seen(home)))
        returned = (before < 0) & (after >= 0) & (gap < request.closeness * extent)
        share = lax.optimization_barrier(jnp.where(returned, share, 1.0))
        point, slope = lax.optimization_barrier(horner(piece, share))
        end = jnp.where(returned, point, end)
        low, high, monodromy = jnp.minimum(now.low, end), jnp.maximum(now.high, end), now.monodromy
        if pushed is not None:
            slopes = piece[1:] * np.arange(1, len(piece))[:, None]
            turns = piece[1] * slope < 0
            peak = lax.optimization_barrier(
                horner(piece, lax.optimization_barrier(_zero(slopes, piece[1], slopes.sum(0))))[0]
            )
            peak = jnp.where(turns & jnp.isfinite(peak), peak, end)
            low, high = jnp.minimum(low, peak), jnp.maximum(high, peak)
            monodromy = lax.optimization_barrier(horner(pushed, share)[0])
            across = jnp.where(returned, normal, jnp.where(end > chart.level, slope, 0.0))
            along = product(monodromy.T, across) / (jnp.sum(slope * across) + 1e-300)
            monodromy = monodromy - slope[:, None] * along
        middle, move = (seen(z) + seen(end)) / 2 - seen(start), seen(end) - seen(z)
        area = now.area + jnp.sum(middle * first_axis) * jnp.sum(move * second_axis)
        lifted = jnp.concatenate([jnp.ones(1), middle])
        centres = request.sinks.mean(axis=1)
        near = jnp.where(chart.turns > 0, centres + wrapped(end - centres, chart.turns, jnp), end)
        inside = (near >= request.sinks[:, 0]) & (near <= request.sinks[:, 1])
        gone = inside.all(axis=1).any() | jnp.any(
            (end < chart.bottom) | (end > chart.top) | (end < _FADED)
        )
        outcome = jnp.where(gone, GONE, jnp.where(returned, RETURNED, RUNNING))
        stiff_steps = now.stiff_steps + (step.stiffness > 2)
        slope = slope / h if stiff or differentiate else step.last_rate
        moments = now.moments + lifted[:, None] * lifted
        later = Turn(outcome, end, slope, low, high, area, moments, 0, stiff_steps, monodromy)
        later = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), later, now)
        return later._replace(steps=now.steps + 1), h * step_factor(
            jnp.where(accepted | (error > 1), error, np.inf)
        )

    def unfinished(carry: tuple[Turn, Array]) -> Array:
        return (carry[0].outcome == RUNNING) & (carry[0].steps < request.budget)

    none = jnp.zeros((), int)
    tangents = jnp.eye(size, size if differentiate else 1)
    area, moments = jnp.zeros(()), jnp.zeros((size + 1, size + 1))
    first = Turn(none, start, slope, start, start, area, moments, none, none, tangents)
    h = 1e-4 / (speed + 1e-3 * jnp.max(abs(slope)))
    return Loop((first, h), unfinished, advance, lambda carry: carry[0])
