"""Whether the end of a path is at rest."""

import numpy as np

from bifkit._dynamics.dense import hidden_steps
from bifkit._dynamics.motion import Motion
from bifkit._integrate.coordinates import EPSILON, EXTINCT, FLOOR
from bifkit._integrate.path import Path, extremes

_FADED = -30.0  # the logarithm of how far a population must have fallen to be taken for extinct
_STILL, _ZERO = 1e-6, 1e-9  # motion that counts as none: of a state's size, and of its peak
# Steps to a double root halve, and so arrive. At the ghost of a fold they never shrink.
_ARRIVED, _GHOST_STEPS = 1e-3, 20


def fading(path: Path, peaks: np.ndarray) -> np.ndarray:
    """The populations that are far below their `peaks` in the path's second half, and falling."""
    log, half = path.coordinates.log, (len(path.points) + 1) // 2
    if not log.any():
        return log
    first, second = (
        extremes(path.points[:half]),
        extremes(path.points[min(half, len(path.points) - 1) :]),
    )
    low = second[1] < path.coordinates.inward(peaks) + _FADED
    return log & (low & (second < first).all(axis=0) | (path.points[-1] <= EXTINCT))


def resting_place(
    motion: Motion, states: np.ndarray, faded: np.ndarray, peaks: np.ndarray
) -> np.ndarray | None:
    """The equilibrium that all of `states` are very close to, if there is one.

    Faded populations are put just above zero, where x log(x) is still defined.
    """
    states = np.where(faded, np.exp(FLOOR) * motion.scale, states)
    place = u = states[-1]
    # A population that has not faded is judged by its own size, however small.
    allowed = _STILL * np.abs(u) + _ZERO * peaks * ~(motion.invariant & (u > 0) & ~faded)
    if (np.ptp(states, axis=0) > allowed).any() or not (allowed > 0).all():
        return None
    for _ in range(_GHOST_STEPS):
        step = _step_to_rest(motion, place, faded, allowed)
        if step is None:
            return None
        place = place + step * allowed
        if np.abs(step).max() < _ARRIVED:
            zero = np.where(motion.invariant, u == 0, np.abs(place) < _ZERO * allowed)
            return None if _drifts(motion, place, faded, allowed) else np.where(zero, 0.0, place)
    return None


def _drifts(motion: Motion, u: np.ndarray, faded: np.ndarray, allowed: np.ndarray) -> bool:
    matrix = (motion.jacobians(u[None])[0].sum(axis=0) * allowed)[~faded][:, ~faded]
    return (
        matrix.size > 0
        and hidden_steps(matrix[None], motion.rates(u)[None, ~faded])[0] > 1 / _ARRIVED
    )


def _step_to_rest(
    motion: Motion, u: np.ndarray, faded: np.ndarray, allowed: np.ndarray
) -> np.ndarray | None:
    """By least squares, since rest states may form a line. In units of `allowed`, and at most 1."""
    rates, matrices = motion.rates(u), motion.jacobians(u[None])[0]
    # What only faded populations drive has stopped, as the susceptibles have after an epidemic.
    sizes = np.abs(matrices).sum(axis=0)
    rates[faded | (np.abs(rates) < 1e-100 * sizes @ (faded * motion.scale))] = 0.0
    matrix = matrices.sum(axis=0) * allowed * ~faded * ~faded[:, None]
    rows = np.maximum(np.abs(matrix).max(axis=1), 1e-300)
    if not (np.abs(rates) <= u.size * rows + 1e-100 * sizes @ allowed).all():
        return None
    step = np.linalg.lstsq(matrix / rows[:, None], -rates / rows, rcond=1e-13)[0]
    rounding = 1e8 * EPSILON * sizes @ allowed
    solved = np.abs(rates + matrix @ step) <= _ARRIVED * np.abs(rates) + rounding
    return step if solved.all() and np.abs(step).max() <= 1 else None
