"""Whether the end of a path is at rest, or repeats."""

from typing import NamedTuple

import numpy as np

from bifkit._analysis.motion import Motion
from bifkit._integrate.coordinates import EPSILON, EXTINCT, FLOOR
from bifkit._integrate.path import Path

_FADED = -30.0  # the logarithm of how far a population must have fallen to be taken for extinct
_NEARLY = 1e-4
_MOST_RETURNS = 256


def fading(path: Path, peaks: np.ndarray) -> np.ndarray:
    """The populations that are far below their `peaks` in the path's second half, and falling."""
    first, second = np.array_split(path.points, 2)
    if not len(second):
        second = first
    highest = second.max(axis=0)
    low = highest < path.coordinates.inward(peaks) + _FADED
    falling = (highest < first.max(axis=0)) & (second.min(axis=0) < first.min(axis=0))
    return path.coordinates.log & ((low & falling) | (second[-1] <= EXTINCT))


def resting_place(
    motion: Motion, states: np.ndarray, faded: np.ndarray, peaks: np.ndarray
) -> np.ndarray | None:
    """The equilibrium that all of `states` are very close to, by one Newton step from the last.

    Faded populations are put just above zero, where x log(x) is still defined.
    """
    states = np.where(faded, np.exp(FLOOR) * motion.scale, states)
    u = states[-1]
    # A population that has not faded is judged by its own size, however small.
    allowed = 1e-6 * np.abs(u) + 1e-9 * peaks * ~(motion.invariant & (u > 0) & ~faded)
    if (np.ptp(states, axis=0) > allowed).any() or not (allowed > 0).all():
        return None
    rates, matrices = motion.rates(u), motion.jacobians(u[None])[0]
    # What only faded populations drive has stopped, as the susceptibles have after an epidemic.
    driven = np.abs(matrices).sum(axis=0) @ (faded * motion.scale)
    rates[faded | (np.abs(rates) < 1e-100 * driven)] = 0.0
    matrix = matrices.sum(axis=0) * allowed * ~faded * ~faded[:, None]
    rows = np.maximum(np.abs(matrix).max(axis=1), 1e-300)
    if not (np.abs(rates) <= u.size * rows + 1e-100 * np.abs(matrices).sum(axis=0) @ allowed).all():
        return None
    step = np.linalg.lstsq(matrix / rows[:, None], -rates / rows, rcond=1e-13)[0]
    rounding = 1e8 * EPSILON * np.abs(matrices).sum(axis=0) @ allowed
    solved = np.abs(rates + matrix @ step) <= 1e-3 * np.abs(rates) + rounding
    if not solved.all() or np.abs(step).max() > 1:
        return None
    place = u + step * allowed
    return np.where(np.where(motion.invariant, u == 0, np.abs(place) < 1e-9 * allowed), 0.0, place)


class Returns(NamedTuple):
    """Earlier passes through the section at the end of a path, latest first."""

    lags: np.ndarray
    misses: np.ndarray  # how far each is from the end, relative to the path's extent
    closed: np.ndarray  # whether that is within the errors of integration


def returns(path: Path, faded: np.ndarray, noise: np.ndarray, forcing_period: float) -> Returns:
    """The section is normal to the velocity, or at whole forcing periods if there are any.

    `noise` is the error of one step in each coordinate.
    """
    points = path.points[:, ~faded]
    extent = np.ptp(points[len(points) // 2 :], axis=0) + 1e6 * noise[~faded]
    end = path.times[-1]
    if forcing_period > 0:
        lags = forcing_period * np.arange(1, _MOST_RETURNS + 1)
        lags = lags[lags <= end - path.times[0]]
    else:
        normal = (np.arange(path.pieces.shape[1]) @ path.pieces[-1])[~faded] / extent**2
        heights = (points[:-1] - points[-1]) @ normal
        steps = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))[::-1][:_MOST_RETURNS]
        powers = (path.pieces[steps][..., ~faded] @ normal).T
        powers[0], share = heights[steps], np.full(steps.size, 0.5)
        for halving in range(2, 46 * bool(steps.size)):
            height = powers[-1]
            for power in powers[-2::-1]:
                height = height * share + power
            share -= np.copysign(0.5**halving, height)
        lags = end - path.times[steps] - share * (path.times[steps + 1] - path.times[steps])
    gaps = np.abs(path.points_at(end - lags)[:, ~faded] - points[-1])
    misses = (gaps / extent).max(axis=1, initial=0)
    # The errors of the least accurate coordinate spread to the others.
    return Returns(lags, misses, misses <= min(100 * (noise[~faded] / extent).max(initial=0), 1e-5))


def _mismatch(path: Path, faded: np.ndarray, noise: np.ndarray, lag: float, *span: float) -> float:
    """How far the path is from itself `lag` earlier, between two times, relative to its extent."""
    times = span[0] + (span[1] - span[0]) * (np.arange(64) + 0.5) / 64
    gaps = np.abs(path.points_at(times) - path.points_at(times - lag))
    return float((gaps / (np.ptp(path.points, axis=0) + 1e6 * noise))[:, ~faded].max())


def nearly_repeats(path: Path, found: Returns, faded: np.ndarray, noise: np.ndarray) -> bool:
    """Whether the path may still be converging to a short cycle."""
    end, lags = path.times[-1], found.lags[:4][found.misses[:4] < 1e-3]
    return any(_mismatch(path, faded, noise, lag, end - 3 * lag, end) < 1e-2 for lag in lags)


def period_of(
    path: Path, found: Returns, faded: np.ndarray, noise: np.ndarray, reach: float
) -> float:
    """The shortest lag with which the path repeats, or NaN."""
    end, span = path.times[-1], path.times[-1] - path.times[0]

    def mismatch(lag: float, until: float) -> float:
        return _mismatch(path, faded, noise, lag, until - max(lag, reach), until)

    usable = found.lags + np.maximum(found.lags, reach) <= span
    for lag in found.lags[found.closed & usable][:8]:
        swing = np.ptp(path.since(end - lag).points, axis=0)
        if not (swing > 1e4 * noise)[~faded].any() or mismatch(lag, end) > _NEARLY:
            continue
        # With a multiplier near -1, the second return closes long before the first does.
        for shorter in found.lags[(found.misses < _NEARLY) & (found.lags < lag)]:
            early = path.times[0] + shorter + max(shorter, reach)
            if early > end - span / 2 or mismatch(shorter, end) < 0.8 * mismatch(shorter, early):
                return np.nan
        return float(lag)
    return np.nan
