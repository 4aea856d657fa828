"""Zeros of functions along a curve, all brackets in one batch."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from bifkit._engine.rows import Rows, concatenate
from bifkit._native import xp
from bifkit._native.arrays import Array, constant
from bifkit._native.control import Variables, loop, when
from bifkit._native.kernel import native, rowwise
from bifkit._native.scalars import Real, Truth, Whole

# (probed rows, which bracket each belongs to) -> values. A complex one is an exponent, whose real
# part is to vanish.
Value = Callable[[Rows, np.ndarray], np.ndarray]

_ROUNDS = 50
_ROOT = 4  # its place in `_brackets`
_ROUNDING = 2e-13  # in arclength
_SPENT = 1e-7  # of its first size: a value that has fallen so far is not at a steep place
_ROUGH = 1e-11  # the error of an interpolated parameter, in its unit
_ALONG = 0.95  # the cosine of 18°: the interpolant's direction is far better than that
_OFFSETS = np.array([-2.0, -1.0, 1.0, 2.0])
_TO_CUBIC = np.linalg.inv(np.vander(_OFFSETS, increasing=True))


class Probed(Protocol):
    free: int
    units: np.ndarray
    stencil: float
    precision: float

    def probe(self, guess: np.ndarray, direction: np.ndarray, constants: np.ndarray) -> Rows: ...

    def weights(self, x: np.ndarray, constants: np.ndarray) -> np.ndarray: ...


class Located(NamedTuple):
    """`error` is that of each free parameter. A zero is not `genuine` at a jump or a pole."""

    rows: Rows
    error: np.ndarray
    genuine: np.ndarray


@rowwise()
def cosines(
    first: Float[Array, " n"], second: Float[Array, " n"], weights: Float[Array, " n"]
) -> Float[Any, ""]:
    first, second = weights * first, weights * second
    return (first * second).sum() / xp.sqrt((first**2).sum() * (second**2).sum())


@rowwise()
def _unless_astray(
    tangent: Float[Array, " n"],
    direction: Float[Array, " n"],
    weights: Float[Array, " n"],
    residual: Float[Array, ""],
) -> Float[Any, ""]:
    """Next to a singular point, Newton's method may slip onto the other branch."""
    return xp.where(cosines(tangent, direction, weights) > _ALONG, residual, np.inf)


def probe_between(curve: Probed, rows: Rows, at: np.ndarray, fraction: np.ndarray) -> Rows:
    """Solutions at these fractions of the way from the rows `at` to the next."""
    guess, direction, constants, *place = rows.between(at, fraction)
    found, weights = curve.probe(guess, direction, constants), curve.weights(guess, constants)
    found.residual = _unless_astray(found.tangent, direction, weights, found.residual)
    found.arc, found.piece = place
    return found


def locate(
    curve: Probed,
    rows: Rows,
    at: np.ndarray,
    value: Value,
    ends: tuple[np.ndarray, np.ndarray],
    singular: np.ndarray | bool = False,
    retries: int = 2,
) -> Located:
    """The zero of `value` between each row `at` and the next, where its values are `ends`.

    The method is Anderson and Björck's regula falsi. Newton's method breaks down at a `singular`
    zero, which is interpolated from solutions on both sides of it. One that is suspected to
    be singular is not if its exponent turns out to be complex.
    """
    located, root = _solve(curve, rows, at, value, ends, np.zeros(len(at), bool) | singular)
    failed = (~located.genuine).nonzero()[0]
    if not (retries and failed.size):
        return located
    # Guesses in a long step may be too rough, so solve on both sides of the zero to shorten it.
    fractions = np.clip(root[failed] + [[-0.1], [0.1]], [[0.03], [0.06]], [[0.94], [0.97]])
    inner = probe_between(curve, rows, np.tile(at[failed], 2), fractions.ravel())
    values = _values(value, inner, np.tile(failed, 2)).real.reshape(2, -1)
    values = np.vstack([ends[0][failed], values, ends[1][failed]]).T
    four = concatenate([rows[at[failed]], inner, rows[at[failed] + 1]])
    four = four[np.arange(len(four)).reshape(4, -1).T.ravel()]
    changes = values[:, 1:] * values[:, :-1] < 0
    usable = np.flatnonzero(changes.any(axis=1))
    which, steps, flat = failed[usable], 4 * usable + changes[usable].argmax(axis=1), values.ravel()
    if usable.size:
        ends, hard = (flat[steps], flat[steps + 1]), np.broadcast_to(singular, len(at))[which]
        again = locate(curve, four, steps, lambda x, k: value(x, which[k]), ends, hard, retries - 1)
        located.rows[which], located.error[which], located.genuine[which] = again
    return located


@rowwise()
def _brackets(fa: Float[Array, ""], fb: Float[Array, ""]) -> Float[Any, "8"]:
    """The fractions a and b with their values; the latest root, and its distance from the one
    before; the latest value's size; and the size of the first ones."""
    size = xp.maximum(abs(fa), abs(fb))
    fa = xp.where(fa * fb < 0, fa, xp.where(abs(fa) < abs(fb), -1e-30 * fb, fa))
    return [0.0, 1.0, fa, xp.where(fa * fb < 0, fb, -1e-30 * fa), 0.0, 1.0, np.inf, size]


@native(scans=True)
def _narrow(
    brackets: Float[Array, "bracket 8"],
    lengths: Float[Array, " bracket"],
    suspected: Bool[Array, " bracket"],
    singular: Bool[Array, " bracket"],
    live: Int[Array, " live"],
    values: Complex[Array, " live"],
    turn: Whole,
    near_singular: Real,
    precision: Real,
) -> Whole:
    """Take in the values at the `live` brackets' roots, and choose their next ones.

    Those that go on are moved to the front of `live`. Returns their number."""
    kept, first = Variables(count=0), turn == 0
    for place in loop(live.size):
        k, (value, frequency) = live[place], values[place]
        own, finite = brackets[k], xp.isfinite(value)
        singular[k] = suspected[k] & ~(abs(frequency) > abs(value)) | ~finite
        with when(finite & ~first):
            a, b, fa, fb, root = own[: _ROOT + 1]
            crossed, damping = value * fb < 0, 1 - value / fb
            fa = xp.where(crossed, fb, fa * xp.where(damping > 0.01, damping, 0.5))
            own[:_ROOT], own[_ROOT + 2] = [xp.where(crossed, b, a), root, fa, value], abs(value)
        a, b, fa, fb, *_, left, size = own
        with when(first | finite & (left < 1e4 * size)):
            shift = fb / (fa - fb) * (b - a)
            halves = (turn > 8) & (turn > 2 * (turn // 2))
            shift = xp.where(halves, 0.5 * (a - b), xp.where(xp.isfinite(shift), shift, 0.0))
            own[_ROOT], own[_ROOT + 1] = b + shift, abs(shift) * lengths[k]
            enough = xp.where(left < _SPENT * size, precision, _ROUNDING)
            with when(first | (own[_ROOT + 1] > xp.where(singular[k], near_singular, enough))):
                live[kept.count], kept.count = k, kept.count + 1
    return kept.count


@rowwise()
def _verdict(
    bracket: Float[Array, "8"],
    residual: Float[Array, ""],
    singular: Bool[Array, ""],
    slopes: Float[Array, " free"],
    units: Float[Array, " free"],
) -> tuple[Float[Any, " free"], Bool[Any, ""], Bool[Any, ""]]:
    """The parameters' errors, whether the zero is genuine, and whether to interpolate it."""
    (gap, left, size), solved = bracket[_ROOT + 1 :], xp.isfinite(residual)
    error = gap * abs(slopes) + xp.minimum(residual, 1.0) * units
    return error, solved & (left <= 1e-4 * size), singular & ~((left > 2 * size) & solved)


def _unsolved(rows: Rows) -> Rows:
    rows.residual[:] = np.inf
    return rows


def _solve(
    curve: Probed,
    rows: Rows,
    at: np.ndarray,
    value: Value,
    ends: tuple[np.ndarray, np.ndarray],
    suspected: np.ndarray,
) -> tuple[Located, np.ndarray]:
    """The zeros, and at what fractions of their steps they were last sought."""
    length, brackets = rows.arc[at + 1] - rows.arc[at], _brackets(*ends)
    root = brackets[:, _ROOT]
    best, live, values = None, np.arange(len(at)), np.zeros(len(at), complex)
    singular, enough = suspected.copy(), (0.03 * curve.stencil, max(curve.precision, _ROUNDING))
    for turn in range(_ROUNDS):
        live = live[: _narrow(brackets, length, suspected, singular, live, values, turn, *enough)]
        if not live.size:
            break
        found = probe_between(curve, rows, at[live], root[live])
        values = _values(value, found, live)
        if np.count_nonzero(good := np.isfinite(values)) == len(at):
            best = found
        else:
            best = best or _unsolved(rows[at])
            if best.payload is None:  # a batch keeps none
                best.payload = np.zeros_like(found.payload)
            best[live[good]] = found.where(good)
    best = best or _unsolved(rows[at])
    best.spectrum = best.signs = best.tests = None  # type: ignore[assignment]
    slopes = best.tangent[:, : curve.free]
    error, genuine, doubtful = _verdict(brackets, best.residual, singular, slopes, curve.units)
    pending, finished = doubtful.nonzero()[0], np.zeros(len(at), bool)
    for width in (1.0, 0.1, 0.01, 8.0):
        if not pending.size:
            break
        reach = np.minimum(curve.stencil / length[pending], 0.1) * width
        found, doubt, good = _interpolate(curve, rows, at, value, pending, root[pending], reach)
        good &= ~finished[pending] | (doubt < error[pending]).all(axis=1)
        done = pending[good]
        best[done], error[done] = found.where(good), doubt[good]
        genuine[done] = finished[done] = True
        root[done] = (found.arc[good] - rows.arc[at[done]]) / length[done]
        # A rough result gets one try with a narrower stencil.
        fine = max(_ROUGH, curve.precision) * curve.units
        rough = (width == 1) & (error[pending] > fine).any(axis=1)
        pending = pending[~finished[pending] | rough]
    error += 2e-16 * np.abs(best.x[:, : curve.free])
    return Located(best, error, genuine), root


def _values(value: Value, found: Rows, which: np.ndarray) -> np.ndarray:
    solved = found.solved
    if np.count_nonzero(solved) == len(solved):
        return value(found, which)
    known = value(found[solved], which[solved]) if solved.any() else np.zeros(0)
    values = np.full(len(found), np.nan, known.dtype)
    values[solved] = known
    return values


def _interpolate(
    curve: Probed,
    rows: Rows,
    at: np.ndarray,
    value: Value,
    which: np.ndarray,
    centre: np.ndarray,
    reach: np.ndarray,
) -> tuple[Rows, np.ndarray, np.ndarray]:
    """The zero of the cubic through four solutions around `centre`, its error, and success."""
    owners = np.repeat(which, 4)
    around = probe_between(curve, rows, at[owners], (centre + _OFFSETS[:, None] * reach).T.ravel())
    values = _values(value, around, owners).real.reshape(-1, 4)
    found, moving = around[::4], ("x", "tangent", "payload", "arc", "residual")
    fours = [(x := getattr(around, name)).reshape(len(which), 4, *x.shape[1:]) for name in moving]
    *blended, error, good = _at_zero(values, *fours, curve.units)
    vars(found).update(zip(moving, blended, strict=True))
    return found, error, good


def _cubic_zero(values: Float[Array, "4"]) -> tuple[list[Real], Real, Truth]:
    """The shares of four points in the zero of their cubic, its error in their spacing, and
    whether there is one."""
    c0, c1, c2, c3 = ((row * values).sum() for row in constant(_TO_CUBIC))
    zero = -c0 / c1
    for _ in range(6):
        zero -= (c0 + zero * (c1 + zero * (c2 + zero * c3))) / (
            c1 + zero * (2 * c2 + 3 * zero * c3)
        )
    # A jump or a pole is far from linear. So is a triple zero, but it grows away from here.
    growing = abs(values[0] - values[3]) > 3 * abs(values[1] - values[2])
    good = (abs(zero) < 2) & (((abs(c2) + abs(c3)) / abs(c1) < 0.05) | growing)
    shares = [
        sum(xp.where(good, zero, 0.0) ** k * c for k, c in enumerate(row)) for row in _TO_CUBIC.T
    ]
    return shares, xp.minimum(abs(c3 / c1) * xp.sqrt(abs(c3 / c1)), 1.0), good


@rowwise()
def _at_zero(
    values: Float[Array, "4"],
    x: Float[Array, "4 n"],
    tangent: Float[Array, "4 n"],
    payload: Float[Array, "4 payload"],
    arc: Float[Array, "4"],
    residual: Float[Array, "4"],
    units: Float[Array, " free"],
) -> tuple[
    Float[Any, " n"],
    Float[Any, " n"],
    Float[Any, " payload"],
    Float[Any, ""],
    Float[Any, ""],
    Float[Any, " free"],
    Bool[Any, ""],
]:
    """The columns of four rows at the zero of their values, the parameters' errors, and success."""
    shares, bending, good = _cubic_zero(values)

    def change(points: Array, weights: Any) -> Any:
        return sum(weights[k] * (points[k] - points[0]) for k in range(1, 4))

    blended: Any = [each[0] + change(each, shares) for each in (x, tangent, payload, arc)]
    slope, third = (abs(change(x[:, : units.size], _TO_CUBIC[k].tolist())) for k in (1, 3))
    error = slope * bending + 0.1 * third + residual.max() * units
    return *blended, residual.max(), error, good
