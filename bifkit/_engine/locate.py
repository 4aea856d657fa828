"""Zeros of functions along a curve, all brackets in one batch."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from bifkit._engine.rows import Rows, concatenate

# (probed rows, which bracket each belongs to) -> values
Value = Callable[[Rows, np.ndarray], np.ndarray]

_ROUNDS = 50
_OFFSETS = np.array([-2.0, -1.0, 1.0, 2.0])
_TO_CUBIC = np.linalg.inv(np.vander(_OFFSETS, increasing=True))


class Probed(Protocol):
    free: int
    stencil: float

    def probe(self, guess: np.ndarray, direction: np.ndarray, constants: np.ndarray) -> Rows: ...

    def weights(self, x: np.ndarray, constants: np.ndarray) -> np.ndarray: ...


class Located(NamedTuple):
    """`error` is that of each free parameter. A zero is not `genuine` at a jump or a pole."""

    rows: Rows
    error: np.ndarray
    genuine: np.ndarray


def cosines(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    squares = (first * first).sum(axis=1) * (second * second).sum(axis=1)
    return (first * second).sum(axis=1) / np.sqrt(squares)


def probe_between(curve: Probed, rows: Rows, at: np.ndarray, fraction: np.ndarray) -> Rows:
    """Solutions at these fractions of the way from the rows `at` to the next."""
    guess, direction = rows.between(at, fraction)
    constants, length = rows.constants[at], rows.arc[at + 1] - rows.arc[at]
    found = curve.probe(guess, direction, constants)
    weights = curve.weights(guess, constants)
    with np.errstate(invalid="ignore", over="ignore"):
        # Next to a singular point, Newton's method may slip onto the other branch.
        found.residual[~(cosines(weights * found.tangent, weights * direction) > 0.95)] = np.inf
    found.arc, found.piece = rows.arc[at] + fraction * length, rows.piece[at]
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
    zero, which is interpolated from solutions on both sides of it.
    """
    located, root = _solve(curve, rows, at, value, ends, np.broadcast_to(singular, len(at)).copy())
    failed = np.flatnonzero(~located.genuine)
    if not (retries and failed.size):
        return located
    # Guesses in a long step may be too rough, so solve on both sides of the zero to shorten it.
    fractions = np.clip(root[failed] + [[-0.1], [0.1]], [[0.03], [0.06]], [[0.94], [0.97]])
    inner = probe_between(curve, rows, np.tile(at[failed], 2), fractions.ravel())
    values = _values(value, inner, np.tile(failed, 2)).reshape(2, -1)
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


def _solve(
    curve: Probed,
    rows: Rows,
    at: np.ndarray,
    value: Value,
    ends: tuple[np.ndarray, np.ndarray],
    singular: np.ndarray,
) -> tuple[Located, np.ndarray]:
    """The zeros, and at what fractions of their steps they were last sought."""
    count, length = len(at), rows.arc[at + 1] - rows.arc[at]
    a, b = np.zeros(count), np.ones(count)
    fa, fb = np.array(ends[0], float), np.array(ends[1], float)
    size = np.maximum(np.abs(fa), np.abs(fb))
    fa = np.where(fa * fb < 0, fa, np.where(np.abs(fa) < np.abs(fb), -1e-30 * fb, fa))
    fb = np.where(fa * fb < 0, fb, -1e-30 * fa)
    best = rows[at]
    best.residual[:], best.spectrum = np.inf, None  # type: ignore[assignment]
    best.signs = best.tests = best.spectrum
    root, left, gap = np.zeros(count), np.full(count, np.inf), np.ones(count)
    live = np.arange(count)
    for turn in range(_ROUNDS):
        with np.errstate(all="ignore"):
            shift = np.nan_to_num(fb[live] / (fa[live] - fb[live]) * (b[live] - a[live]))
        if turn > 8 and turn % 2:
            shift = 0.5 * (a[live] - b[live])
        root[live], gap[live] = b[live] + shift, np.abs(shift) * length[live]
        if turn:
            live = live[gap[live] > np.where(singular[live], 0.03 * curve.stencil, 2e-13)]
        if not live.size:
            break
        found = probe_between(curve, rows, at[live], root[live])
        values = _values(value, found, live)
        good = np.isfinite(values)
        singular[live[~good]] = True
        live, values = live[good], values[good]
        best[live], left[live] = found[good], np.abs(values)
        crossed = values * fb[live] < 0
        with np.errstate(all="ignore"):
            damping = 1 - values / fb[live]
        a[live] = np.where(crossed, b[live], a[live])
        fa[live] = np.where(crossed, fb[live], fa[live] * np.where(damping > 0.01, damping, 0.5))
        b[live], fb[live] = root[live], values
        live = live[left[live] < 1e4 * size[live]]

    spread = 1 / curve.weights(best.x, best.constants)[:, : curve.free]
    with np.errstate(invalid="ignore"):
        error = gap[:, None] * np.abs(best.tangent[:, : curve.free])
        error += np.minimum(best.residual, 1.0)[:, None] * spread
    genuine = best.solved & (left <= 1e-4 * size)
    pending = np.flatnonzero(singular & ~((left > 2 * size) & best.solved))
    finished = np.zeros(count, bool)
    for width in (1.0, 0.1, 0.01, 8.0):
        if not pending.size:
            break
        reach = np.minimum(curve.stencil / length[pending], 0.1) * width
        found, doubt, good = _interpolate(curve, rows, at, value, pending, root[pending], reach)
        good &= ~finished[pending] | (doubt < error[pending]).all(axis=1)
        done = pending[good]
        best[done], error[done] = found[good], doubt[good]
        genuine[done] = finished[done] = True
        root[done] = (found.arc[good] - rows.arc[at[done]]) / length[done]
        # A rough result gets one try with a narrower stencil.
        rough = (width == 1) & (error[pending] > 1e-11 * spread[pending]).any(axis=1)
        pending = pending[~finished[pending] | rough]
    error += 2e-16 * np.abs(best.x[:, : curve.free])
    return Located(best, error, genuine), root


def _values(value: Value, found: Rows, which: np.ndarray) -> np.ndarray:
    values, solved = np.full(len(found), np.nan), found.solved
    if solved.any():
        values[solved] = value(found[solved], which[solved])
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
    values = _values(value, around, owners).reshape(-1, 4)
    with np.errstate(all="ignore"):
        c0, c1, c2, c3 = _TO_CUBIC @ values.T
        zero = -c0 / c1
        for _ in range(6):
            zero -= (c0 + zero * (c1 + zero * (c2 + zero * c3))) / (
                c1 + zero * (2 * c2 + 3 * zero * c3)
            )
        # A jump or a pole is far from linear. So is a triple zero, but it grows away from here.
        curving = (np.abs(c2) + np.abs(c3)) / np.abs(c1)
        growing = np.abs(values[:, 0] - values[:, 3]) > 3 * np.abs(values[:, 1] - values[:, 2])
        good = (np.abs(zero) < 2) & ((curving < 0.05) | growing)
        zero = np.where(good, zero, 0.0)
        shares = np.vander(zero, 4, increasing=True) @ _TO_CUBIC

        def blend(array: np.ndarray) -> np.ndarray:
            stack = array.reshape(len(zero), 4, -1)
            return stack[:, 0] + np.einsum("kj,kjn->kn", shares, stack - stack[:, :1])

        found = around[np.arange(0, len(around), 4)]
        found.x, found.tangent, found.payload = map(blend, around.columns()[:3])
        found.arc = blend(around.arc)[:, 0]
        found.residual = around.residual.reshape(-1, 4).max(axis=1)
        free = around.x[:, : curve.free].reshape(len(zero), 4, -1)
        slope, third = (np.abs(_TO_CUBIC[k] @ (free - free[:, :1])) for k in (1, 3))
        error = slope * np.minimum(np.abs(c3 / c1) ** 1.5, 1.0)[:, None] + third * 0.1
        error += found.residual[:, None] / curve.weights(found.x, found.constants)[:, : curve.free]
    return found, error, good
