"""The compiled loop of adaptive steps along one trajectory, for ODEs and delay equations."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from bifkit._engine.linear import with_jacobian
from bifkit._integrate.coordinates import ABSOLUTE, EPSILON, EXTINCT, FLOOR, Coordinates
from bifkit._integrate.path import horner
from bifkit._integrate.steppers import DEGREE, Step, lanes_step, native_stiff_step, step_factor
from bifkit._model.field import Field
from bifkit._native import xp
from bifkit._native.arrays import Array, Vector, call, empty, stored
from bifkit._native.control import Variables, each, loop, when, while_
from bifkit._native.kernel import native, rowwise
from bifkit._native.lanes import LANES
from bifkit._native.routine import Definition, routine
from bifkit._native.scalars import Real, Truth, Whole, in_any_lane

RUNNING, ESCAPED, FAILED = 0, 1, 2
# The rows of `units`: is logarithmic; the scale; the size below which the tolerance is absolute;
# the coordinate beyond which a run has escaped; an angle's period, or infinity.
LOG, SCALE, ABSOLUTE_BELOW, BOUND, TURN = range(5)
# In `report`: the size of the next step, where 0 asks for an estimate; the status; the stiff steps.
NEXT_STEP, STATUS, STIFF_STEPS = range(3)
LARGEST = 1e300
_ITERATIONS = 8


def _clear_of_stops(time: Any, low: Any, high: Any, reach: Any, xp: Any) -> Any:
    margin = xp.minimum(32 * EPSILON * (abs(time) + reach) + 1e-300, (high - low) / 2)
    return xp.clip(time, low + margin, high - margin)


def between(time: Any, low: Any, high: Any) -> Any:
    """`time`, kept clear of the stops on either side of it, since a stop may be a jump."""
    return time + lax.stop_gradient(_clear_of_stops(time, low, high, 0.0, jnp) - time)


def overturning(change: Any, turn: Any) -> Any:
    """An error that keeps a step within 1/24 turn, so that its points trace a uniform rotation."""
    return (24 * abs(change) / turn).max(axis=0) ** 5


def prepared(
    u: Float[np.ndarray, "*run n"], log: np.ndarray, scale: Any, escape: Any, periods: Any
) -> tuple[Float[np.ndarray, "*run property n"], Float[np.ndarray, "*run n"]]:
    """The `units` of runs from the states u, and their first points."""
    rows = np.empty((5, *u.shape))
    rows[LOG], rows[SCALE], rows[ABSOLUTE_BELOW], rows[BOUND], rows[TURN] = (
        log,
        scale,
        0,
        escape,
        periods,
    )
    return _prepare(u, np.moveaxis(rows, 0, -2))


@rowwise()
def _prepare(
    u: Float[Array, " n"],
    given: Float[Array, "property n"],
    *,
    out: tuple[Float[Array, "property n"], Float[Array, " n"]],
) -> None:
    (units, v), scale, turns = out, given[SCALE], given[TURN] > 0
    units[LOG], units[SCALE], units[ABSOLUTE_BELOW] = (given[LOG] > 0) & (u > 0), scale, ABSOLUTE
    units[TURN] = xp.where(turns, given[TURN] / scale, np.inf)
    farthest = xp.where(turns, np.inf, given[BOUND]) * xp.maximum(scale, abs(u))
    for values, result in ((xp.minimum(farthest, LARGEST), units[BOUND]), (u, v)):
        result[:] = xp.where(units[LOG] > 0, xp.log(values) - xp.log(scale), values / scale)


def routines(field: Field, stiff: bool) -> Int[np.ndarray, " routine"]:
    """The addresses of the rates, and for the stiff method, of their slopes."""
    if (name := ("steps", stiff)) not in field.kernels:
        field.kernels[name] = np.array(_routines(field, stiff))
    return field.kernels[name]


def _routines(field: Field, stiff: bool) -> list[int]:
    n, lags = (field.size,), (field.delay_count, field.size)
    inputs = [n, lags, (), (len(field.parameters),)]

    def slopes(u: Any, lagged: Any, t: Any, p: Any, units: Any, drift: Any, delays: Any) -> Any:
        """By the states in these units, and by the time, with which the delayed states drift."""

        def moved(z: Any) -> Any:
            now = u + z[:-1] * units
            past = jnp.where(delays[:, None] > 0, lagged + z[-1] * drift, now)
            return field.rhs(now, past, t + z[-1], p)

        return with_jacobian(moved, jnp.zeros(field.size + 1))

    found = [routine(field, "rhs", Definition(field.rhs, inputs, [n]))]
    if stiff:
        shapes = [*inputs, n, lags, lags[:1]], [n, (field.size, field.size + 1)]
        found.append(routine(field, "slopes", Definition(slopes, *shapes)))
    return [each.address for each in found]


def _state(v: Vector, log: Vector, scale: Array, u: Array) -> None:
    u[:] = v
    for k in each(u.size):
        with when(in_any_lane(log[k])):
            u[k] = xp.where(log[k], xp.exp(xp.maximum(u[k], FLOOR)), u[k])
    u[:] = u * scale


class _Attempt(NamedTuple):
    """The equations during one step, which lies between the stops `ends`.

    Step `count` of the `times` and `pieces` is this one, as far as it is known. Before `origin`
    the pieces hold the initial history, and no logarithms."""

    addresses: Int[Array, " routine"]
    p: Array
    delays: Array
    coordinates: Coordinates
    times: Array
    pieces: Array
    count: Whole
    origin: Real
    ends: tuple[Real, Real] | None

    def _past(self, time: Real, state: Array, drift: Array | None) -> None:
        """The state at an earlier time, by bisection in the stored steps; and its rate."""
        times, (log, scale) = self.times, self.coordinates
        step = xp.where(
            time > times[self.count], self.count, xp.searchsorted(times[1 : self.count], time)
        )
        start, piece = times[step], self.pieces[step]
        width, log = times[step + 1] - start, log & (start >= self.origin)
        v, slope = horner(list(piece), (time - start) / width)
        _state(v, log, scale, state)
        if drift is not None:
            drift[:] = slope / width * xp.where(log, state, scale)

    def _arguments(self, time: Real, v: Array, drift: Array | None = None) -> list[Any]:
        u, lagged = empty(v.size, lanes=v.lanes), empty(self.delays.size, v.size)
        if self.ends is not None:
            reach = self.delays.max() if self.delays.size else 0.0
            time = _clear_of_stops(time, *self.ends, reach, xp)
        _state(v, *self.coordinates, u)
        for k in loop(self.delays.size) if self.delays.size else ():
            lagged[k] = u
            with when(self.delays[k] > 0):
                self._past(time - self.delays[k], lagged[k], None if drift is None else drift[k])
        return [u, lagged, time, self.p]

    def rate(self, time: Real, v: Array) -> Vector:
        arguments, derivative = self._arguments(time, v), empty(v.size, lanes=v.lanes)
        call(self.addresses[0], *arguments, derivative)
        return self.coordinates.rate(v, arguments[0], derivative, xp)

    def linearised(self, time: Real, v: Array) -> tuple[Array, Float[Array, "n n+1"]]:
        n, (log, scale), drift = v.size, self.coordinates, empty(self.delays.size, v.size)
        arguments, derivative, slopes = self._arguments(time, v, drift), empty(n), empty(n, n + 1)
        u, growing = arguments[0], log & (v > FLOOR)
        units = stored(xp.where(log, xp.where(growing, u, 0.0), scale))
        call(self.addresses[1], *arguments, units, drift, self.delays, derivative, slopes)
        rate = stored(self.coordinates.rate(v, u, derivative, xp))
        for i in loop(n):
            unit = xp.where(log[i], u[i], scale[i])
            slopes[i] = xp.where(v[i] > EXTINCT, slopes[i] / unit, 0.0)
            slopes[i, i] = slopes[i, i] - xp.where(growing[i], rate[i], 0.0)
        return rate, slopes


def _iterated(
    step: Step, guess: Array, delays: Array, allowed: Vector, h: Real, size: Real, now: Variables
) -> tuple[Truth, Truth, Real]:
    """If a delay is shorter than the step, the step reads its own interpolant. It is then repeated
    until that stops changing. Returns whether it has, whether to repeat, and the next size."""
    change = [step.piece[k] - guess[k] for k in range(DEGREE + 1)]
    moved = ((abs(sum(change)) + abs(horner(change, 0.5)[0])) / allowed).max()
    settled = ~((delays > 0) & (delays < h)).any() | (moved <= 1)
    repeat = ~settled & (now.iteration < _ITERATIONS) & (moved < np.inf)
    return settled, repeat, xp.where(settled, size, xp.where(repeat, now.h, h / 2))


def _next_guess(piece: Array, ratio: Real, accepted: Truth, v: Array, guess: Array) -> None:
    """The tangent at the end of an accepted piece, or else the piece; `ratio` times as long."""
    parts = list(piece)
    onward = [sum(parts), sum(k * part for k, part in enumerate(parts)) * ratio]
    for k, part in enumerate(parts):
        guess[k] = xp.where(accepted, onward[k] if k < 2 else 0.0, part * ratio**k)
    with when(~xp.isfinite(guess.flat).all()):
        guess[0], guess[1:] = v, 0.0


def coordinates_of(units: Float[Array, "property n"]) -> Coordinates:
    return Coordinates(units[LOG] > 0, units[SCALE])


def _error(
    estimate: Any, v: Array, end: Array, units: Array, tolerance: Real
) -> tuple[Real, Array]:
    """A step's error over its tolerance, and each state's tolerance."""
    sizes = coordinates_of(units).sizes(xp.maximum(abs(v), abs(end)), units[ABSOLUTE_BELOW], xp)
    # An angle is no larger for the turns that it has made, until they show in its rounding.
    allowed = stored(tolerance * xp.minimum(sizes, units[TURN] + 1e-4 * sizes))
    error = xp.sqrt(((estimate / allowed) ** 2).sum() / v.size)
    return xp.maximum(error, overturning(end - v, units[TURN])), allowed


def _smallest(t: Real) -> Real:
    """A shorter step, once rejected, could be rounded back to its old size for ever."""
    return 8 * EPSILON * abs(t) + 1e-290


def _first_size(rate: Any, v: Array, units: Array, t: Real, stop: Real) -> Real:
    speed = (abs(rate) / coordinates_of(units).sizes(v, units[ABSOLUTE_BELOW], xp)).max()
    estimate = xp.minimum(1e-3 / speed, 1e-3 * abs(stop - t))
    return xp.maximum(xp.where(speed < np.inf, estimate, np.nan), 1e3 * _smallest(t))


def _status(v: Array, units: Array, t: Real, h: Real) -> Whole:
    escaped = (xp.where(units[LOG] > 0, v, abs(v)) > units[BOUND]).any()
    return xp.where(escaped, ESCAPED, xp.where(h > _smallest(t), RUNNING, FAILED))


def rates_in_lanes(field: Field) -> int:
    inputs = [(field.size,), (0, field.size), (), (len(field.parameters),)]
    return routine(field, "rhs", Definition(field.rhs, inputs, inputs[:1], LANES)).address


class Runs(NamedTuple):
    """Explicit runs of an autonomous ODE, one in each lane. `clock` holds the time, the size of the
    next step (0 at the start), and the time to head for. `first` is the rate at v."""

    addresses: Int[Array, "1"]
    p: Float[Array, " parameter"]
    units: Float[Array, "property n"]
    v: Float[Array, " n"]
    first: Float[Array, " n"]
    clock: Float[Array, "3"]

    def attempt(self, tolerance: Real, piece: Float[Array, "power n"]) -> tuple[Truth, Whole]:
        """One step, as in `take_steps`. Returns whether it is accepted, and the status."""
        addresses, p, units, v, first, (t, size, stop) = self
        later, none = t + xp.copysign(xp.minimum(size, abs(stop - t)), stop), empty(0)
        attempt = _Attempt(addresses, p, none, coordinates_of(units), none, none, 0, 0.0, None)
        step = lanes_step(attempt.rate, t, v, later - t, first, stored, xp)
        end, piece[:], fresh = stored(step.end), step.piece, size == 0
        error = _error(step.error, v, end, units, tolerance)[0]
        accepted, self.clock[1] = (
            (error <= 1) & (later != t),
            abs(later - t) * step_factor(error, xp),
        )
        with when(in_any_lane(fresh)):
            estimate = _first_size(step.last_rate, v, units, t, stop)
            self.clock[1] = xp.where(fresh, estimate, self.clock[1])
        v[:], self.clock[0] = xp.where(accepted, end, v), xp.where(accepted, later, t)
        first[:] = xp.where(accepted | fresh, step.last_rate, first)
        return accepted, _status(v, units, t, self.clock[1])


@native("n", "delay", "power", "routine")
def take_steps(
    addresses: Int[Array, " routine"],
    p: Float[Array, " parameter"],
    delays: Float[Array, " delay"],
    units: Float[Array, "property n"],
    tolerance: Real,
    origin: Real,
    stops: Float[Array, " stop"],
    times: Float[Array, " time"],
    pieces: Float[Array, "step power n"],
    count: Whole,
    limit: Whole,
    v: Float[Array, " n"],
    report: Float[Array, " number"],
    *,
    forced: bool,
) -> Whole:
    """From v at times[count], step until there are `limit` pieces, or onto the last of the `stops`.

    Returns the number of pieces. With two routines, the method is the stiff one."""
    n, stiff, t = v.size, addresses.size > 1, times[count]
    coordinates = coordinates_of(units)
    direction = xp.where(stops[0] > t, 1.0, -1.0)
    now = Variables(
        count=count, h=report[NEXT_STEP], status=RUNNING, stiff_steps=0, known=False, stop=0,
        since=t, iteration=0,
    )  # fmt: skip
    first, guess = empty(n), empty(DEGREE + 1, n)
    guess[0], guess[1:] = v, 0.0

    with while_(lambda: (now.count < limit) & (now.stop < stops.size) & (now.status == RUNNING)):
        count, stop = now.count, stops[now.stop]
        t, piece = times[count], pieces[count]
        lands = now.h * 1.01 >= abs(stop - t)
        times[count + 1] = later = xp.where(lands, stop, t + direction * now.h)
        h, ends = later - t, (xp.minimum(now.since, stop), xp.maximum(now.since, stop))
        shared = addresses, p, delays, coordinates, times, pieces, count, origin
        attempt = _Attempt(*shared, ends if forced or delays.size else None)
        if delays.size:
            piece[:] = guess
        if stiff:
            step = native_stiff_step(attempt.rate, t, v, h, *attempt.linearised(t, v))
        else:
            with when(~now.known):
                first[:] = attempt.rate(t, v)
            step = lanes_step(attempt.rate, t, v, h, first, stored, xp)
        end = stored(step.end)
        piece[:] = step.piece

        error, allowed = _error(step.error, v, end, units, tolerance)
        accepted, size = (error <= 1) & (h != 0), abs(h) * step_factor(error, xp)
        size = xp.where(accepted & lands, xp.maximum(size, now.h), size)
        if delays.size:
            settled, repeat, size = _iterated(
                step._replace(piece=piece), guess, delays, allowed, h, size, now
            )
            accepted &= settled
            size = xp.where(accepted & (now.iteration > _ITERATIONS - 2), xp.minimum(size, h), size)
            now.iteration = xp.where(repeat, now.iteration + 1, 0)
            _next_guess(piece, xp.where(repeat, 1.0, size / h), accepted, v, guess)

        fresh, now.h = now.h == 0, size
        with when(fresh):
            now.h = _first_size(step.first_rate, v, units, t, stop)
        now.known = ~(accepted & lands)
        with when(accepted):
            v[:], first[:], now.count = end, step.last_rate, count + 1
            now.stiff_steps += step.stiffness > 1
            now.stop, now.since = now.stop + lands, xp.where(lands, stop, now.since)
        now.status = _status(v, units, t, now.h)

    report[NEXT_STEP], report[STATUS], report[STIFF_STEPS] = now.h, now.status, now.stiff_steps
    return now.count
