"""The rules of pseudo-arclength continuation.

A system has N unknowns x and N - 1 equations F(x) = 0. From a solution with unit tangent t, a step
predicts a guess g by cubic extrapolation, and Newton's method solves F(x) = 0, <t, x - g> = 0. The
step length follows the turn of the tangent and the number of iterations. A job's first attempt is
not `marching`: it only corrects its start. A job of no further steps is a probe.

`xp` is jax.numpy for the lanes of a GPU, and `_native.xp` for the loop on a CPU.
"""

from enum import IntEnum
from typing import Any, NamedTuple

from bifkit._model.angles import wrapped

SHORTEST_STEP = 1e-9
FAR = 1e300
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


class Control(NamedTuple):
    longest: Any
    turn: Any
    tolerance: Any
    iterations: Any


class Base(NamedTuple):
    """The last solution, and the cubic through it and the one before."""

    x: Any
    tangent: Any
    square: Any
    cube: Any


class Trial(NamedTuple):
    """Newton's iteration: the lengths of its last two steps, and whether a limit holds it."""

    change: Any
    before: Any
    iteration: Any
    landed: Any

    def has_converged(self, control: Control) -> Any:
        at_rounding = (self.change < 1e-7) & (self.change > 0.7 * self.before)
        return (self.change < control.tolerance) | at_rounding

    def goes_on(self, marching: Any, control: Control, xp: Any) -> Any:
        hopeful = self.change <= xp.where(marching, self.before, FAR)
        most = xp.where(marching, _STEP_ITERATIONS, control.iterations)
        return ~self.has_converged(control) & hopeful & (self.iteration < most)

    def after(self, change: Any, landed: Any, xp: Any) -> "Trial":
        before = xp.where(landed == self.landed, self.change, FAR)
        return Trial(change, before, self.iteration + 1, landed)


UNTRIED = Trial(FAR / 9, FAR, 0, False)


class Outcome(NamedTuple):
    """`chord` is the length of the step that was tried, and `step` that of the next."""

    good: Any
    chord: Any
    step: Any


def norm(vector: Any, xp: Any) -> Any:
    return xp.sqrt((vector**2).sum())


def homing(base: Base, home: Any, periods: Any, weights: Any, h: Any, xp: Any) -> tuple[Any, Any]:
    """Whether a step of about h would close the curve, and the step to take."""
    homeward = weights * wrapped(home - base.x, periods, xp)
    ahead = (weights * base.tangent * homeward).sum()
    near = (ahead > 1e-7) & (ahead < 1.3 * h) & ((homeward**2).sum() < (1.05 * ahead) ** 2)
    return near, xp.where(near, ahead, h)


def is_home(x: Any, home: Any, periods: Any, weights: Any, xp: Any) -> Any:
    return norm(weights * wrapped(x - home, periods, xp), xp) < 1e-7


def predicted(base: Base, border: Any, h: Any) -> Any:
    stride = h * (base.tangent + h * (base.square + h * base.cube))
    return base.x + stride + base.tangent * (h - (border * stride).sum())


def passed_limit(x: Any, k: int, limits: Any, xp: Any) -> tuple[Any, Any]:
    """Whether the unknown k is beyond a limit, and that limit. `limits` are lows, highs, slacks."""
    limit = xp.clip(x[k], limits[0, k], limits[1, k])
    return abs(x[k] - limit) > limits[2, k], limit


def landed(x: Any, origin: Any, k: int, limit: Any, xp: Any) -> tuple[Any, Any]:
    """An iterate pulled back onto a limit, and the border that holds it there."""
    held, back = (
        xp.arange(x.size) == k,
        origin + (limit - origin[k]) / (x[k] - origin[k]) * (x - origin),
    )
    return xp.where(held, limit, back), xp.where(held, xp.sign(x[k] - limit), 0.0)


def damping(change: Any, xp: Any) -> Any:
    return xp.minimum(1.0, 0.5 / change)


def judged(
    old: tuple[Any, Any, Any],
    new: tuple[Any, Any, Any],
    guess: Any,
    h: Any,
    trial: Trial,
    strain: Any,
    marching: Any,
    control: Control,
    xp: Any,
) -> Outcome:
    """`old` and `new` are (x, unit tangent, weights). `strain` is the discretisation's error over
    its tolerance."""
    (origin, direction, weights), (x, tangent, new_weights) = old, new
    chord = norm(0.5 * (weights + new_weights) * (x - origin), xp)
    turn = norm(weights * (tangent * (1 / norm(weights * tangent, xp)) - direction), xp)
    miss = xp.where(trial.landed, chord - h, norm(weights * (x - guess), xp))
    smooth = (turn < 2.5 * control.turn) & (miss < 2 * control.turn * h) & (strain < _REJECT_AT)
    good = trial.has_converged(control) & (turn < FAR) & (smooth | ~marching)
    growth = xp.clip(control.turn / turn, 0.5, xp.where(trial.iteration > 4, 1.0, 2.0))
    return Outcome(good, chord, xp.where(good, xp.minimum(h * growth, control.longest), 0.4 * h))


def turns_back(before: Any, after: Any, count: int) -> Any:
    """Whether all of so many leading unknowns turn in one step, as an orbit's parameters and period
    do where it collapses. Beyond that, the branch would only retrace itself."""
    products = before[:count] * after[:count]
    return (products <= 0).all() & (products < 0).any()


def stop_after(
    outcome: Outcome,
    trial: Trial,
    head: Any,
    limits: Any,
    strain: Any,
    closed: Any,
    spent: Any,
    marching: Any,
    xp: Any,
) -> Any:
    """The `Stop` after an attempt. `head` holds the unknowns that have limits."""
    outside = ((head < limits[0] - limits[2]) | (head > limits[1] + limits[2])).any()
    stop = int(Stop.RUNNING)
    for holds, reason in (
        (spent, Stop.STEPS),
        (strain > _ADAPT_AT, Stop.ADAPT),
        (closed, Stop.CLOSED),
        (marching & outside, Stop.OUTSIDE),
        (trial.landed, Stop.RANGE),
        (~outcome.good, Stop.RUNNING),
        (marching & (outcome.step < SHORTEST_STEP), Stop.STALLED),
        (~outcome.good & ~marching, Stop.FAILED),
    ):
        stop = xp.where(holds, int(reason), stop)
    return stop


def curvature(
    base: Base, x: Any, tangent: Any, chord: Any, curved: Any, drifts: Any, xp: Any
) -> tuple[Any, Any]:
    """The `square` and `cube` of the next base, for the unknowns that are `curved`.

    Solutions that may drift in directions that change nothing, as a moving mesh does, are predicted
    from tangents alone, since a drift would feed on itself."""
    inverse = 1 / chord
    gap = xp.where(curved, (base.x - x + chord * tangent) * inverse**2, 0.0)
    bend = xp.where(curved, (tangent - base.tangent) * inverse, 0.0)
    cube = xp.where(curved & xp.logical_not(drifts), (2 * gap - bend) * inverse, 0.0)
    return xp.where(drifts, bend / 2, 3 * gap - bend), cube
