"""A sampled trajectory made dense again, and continued to show what becomes of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from bifkit._dynamics.motion import Motion
from bifkit._integrate.flow import Trajectory
from bifkit._integrate.path import Path

NEAR = 0.1
_PARTS = 4  # points for each step
_MOST_VALUES, _MOST_RESTARTS = 4_000_000, 2000
_FURTHER, _FURTHER_STEPS = 30.0, 40_000
Samples = tuple[np.ndarray, np.ndarray]


class Episode(NamedTuple):
    kind: str
    start: float
    end: float
    place: np.ndarray
    size: np.ndarray  # of each state; episodes whose places differ by NEAR times this are repeats
    period: float = np.nan

    def duplicates(self, others: list["Episode"]) -> bool:
        """Whether this is an oscillation that shares its time with one of `others`."""
        return self.period > 0 and any(
            other.period > 0 and self.start < other.end and other.start < self.end
            for other in others
        )


@dataclass(frozen=True)
class DenseRun:
    """The user's trajectory ends at `end`. Later points are its continuation."""

    times: np.ndarray
    states: np.ndarray
    end: float
    escapes: bool

    @cached_property
    def at(self) -> CubicSpline:
        return CubicSpline(self.times, self.states)

    @cached_property
    def box(self) -> np.ndarray:
        """The least and greatest values of the user's part, before any final blow-up."""
        first, last = self.times[0], self.times[-1]
        until = min(self.end, last - 0.01 * (last - first) * self.escapes)
        states = self.states[self.times <= until]
        return np.stack([states.min(axis=0), states.max(axis=0)])

    @cached_property
    def reach(self) -> np.ndarray:
        largest = np.abs(self.box).max(axis=0)
        return np.where(largest > 0, largest, 1.0)


def _dense(path: Path, until: float) -> Samples:
    times = path.finer(_PARTS)
    times = times[times <= until]
    return times, path.at(times)


def _recomputed(motion: Motion, given: Samples) -> tuple[list[Samples], Trajectory] | None:
    """The solution through the samples, restarted from them wherever it drifts away.

    None if the samples do not follow the model. A delay equation's history is taken as constant.
    """
    times, states = given
    allowed = max(1e-5, 1e3 * motion.tolerance) * (np.abs(states) + 0.1 * np.abs(states).max(0))
    parts: list[Samples] = []
    first, budget = 0, _MOST_VALUES // (_PARTS * states.shape[1])
    for _ in range(1 if motion.delayed else _MOST_RESTARTS):
        run, matched, own = motion.run(states[first], times[first]), first, []
        for path in run.chunks(times[-1], budget):
            own.append(path)
            new = slice(matched + 1, int(np.searchsorted(times, run.t, "right")))
            agree = (np.abs(path.at(times[new]) - states[new]) <= allowed[new]).all(axis=1)
            matched += int(np.append(agree, False).argmin())
            if not agree.all():
                break
        parts += [_dense(path, times[matched]) for path in own]
        if matched == times.size - 1:
            return parts, run
        budget -= run.steps
        if matched == first or budget <= 0:
            break
        first = matched
    return None


def track_of(motion: Motion, given: Samples) -> tuple[DenseRun, bool]:
    """The track through samples in order of time, and whether it had to be interpolated."""
    times, states = given
    found, span = _recomputed(motion, given), times[-1] - times[0]
    if found is not None:
        parts, run = found
    else:
        spline = CubicSpline(times, states)
        fine = np.interp(np.arange(0, times.size - 0.9, 0.5), np.arange(times.size), times)
        parts = [(fine, spline(fine))]
        run = motion.run(lambda time: spline(max(time, times[0])), times[-1])
    steps = _FURTHER_STEPS // (1 + states.shape[1] // 10)
    further = run.advance(_FURTHER * span, steps)
    parts.append(_dense(further, np.inf))
    fine, dense = (np.concatenate(each) for each in zip(*parts, strict=True))
    fine, unique = np.unique(fine, return_index=True)
    dense = dense[unique]
    # Squares must not overflow, and an interpolant cannot use times that differ only by rounding.
    usable = (np.abs(dense) <= np.minimum(1e12 * np.abs(states).max(axis=0), 1e150)).all(axis=1)
    usable = (usable | (fine <= times[-1])) & (np.diff(fine, prepend=-np.inf) > 1e-13 * abs(fine))
    escapes = further.stop in ("escaped", "failed")
    return DenseRun(fine[usable], dense[usable], times[-1], escapes), found is None
