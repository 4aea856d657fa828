"""A path as a sequence of laps: its returns to a section through its slowest oscillation.

A burst is then one lap, however many spikes it holds.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bifkit._integrate.path import Path, horner
from bifkit._model.angles import embedded, for_embedded

_LEVELS = 0.35, 0.65  # of a coordinate's extent: a lap goes below one and above the other
_LONGEST = 64  # laps in one period
# How far a lap may miss an earlier one, over the extent of the motion: for a guess at a cycle, for
# a cycle, and summed over half of the path, since a slow drift hardly shows in one lap.
_NEARLY, _CLOSED, _DRIFT = 0.1, 3e-4, 1e-3
_SPIRAL = 10  # laps
_LEAVING = 1e-6  # a smaller miss is the error of integration
_DELAYED_SHARES = np.array([0.0, 0.37, 0.71, 1.0])  # of the longest delay, at which a lap is seen


class Section(NamedTuple):
    """Where `sign` times a coordinate passes `level`, having been below `reset`.

    With a `turn`, the coordinate is an angle that goes round, and the level repeats."""

    coordinate: int
    sign: float
    reset: float
    level: float
    turn: float = 0.0

    def steps(self, path: Path) -> np.ndarray:
        values = self.sign * path.points[:, self.coordinate]
        if self.turn:
            return np.flatnonzero(
                np.diff((np.maximum.accumulate(values) - self.level) // self.turn)
            )
        outside = np.flatnonzero((values < self.reset) | (values > self.level))
        above = values[outside] > self.level
        return outside[1:][above[1:] & ~above[:-1]] - 1

    def times(self, path: Path) -> np.ndarray:
        steps = self.steps(path)
        powers = self.sign * path.pieces[steps, :, self.coordinate].T
        powers[0] -= self.level
        if self.turn:
            powers[0] = powers[0] % self.turn - self.turn
        share = np.clip(-powers[0] / powers[1:].sum(axis=0), 0, 1)
        for _ in range(5):
            height, slope = horner(powers, share)
            share = np.clip(share - height / np.where(slope > 0, slope, np.inf), 0, 1)
        return path.times[steps] + share * (path.times[steps + 1] - path.times[steps])


class Laps(NamedTuple):
    """`points` are in `units`, the extent of the motion. `fewest` counts the laps of the
    coordinate that has made fewest in the path's second half, and is 0 or 1 while one drifts."""

    times: Float[np.ndarray, " lap"]
    points: Float[np.ndarray, "lap coordinate"]
    units: Float[np.ndarray, " state"]
    section: Section | None
    fewest: int
    turns: Float[np.ndarray, " state"]  # the periods of the angles' coordinates

    def timed(self) -> "Laps":
        """Each lap with its duration, since under forcing a point does not fix what follows."""
        durations = np.diff(self.times)
        points = np.column_stack([self.points[1:], np.log(durations)])
        return self._replace(times=self.times[1:], points=points)

    def misses(self, lag: int) -> np.ndarray:
        return np.abs(self.points[lag:] - self.points[:-lag]).max(axis=1)

    def _unevenness(self, lag: int) -> float:
        """Near a connecting orbit the laps pass the same points, and take ever longer."""
        periods = self.times[lag:] - self.times[:-lag]
        return abs(periods[-1] / periods[-2] - 1)

    def nearly_periodic(self) -> int:
        """The likeliest number of laps in a period, or 0. More laps must close far better."""
        lags = np.arange(1, min(len(self.times) - 1, _LONGEST // 4 + 1))
        misses = np.array([self.misses(lag)[-3:].max() for lag in lags.tolist()])
        scores = np.where(misses < _NEARLY, misses * lags**3.0, np.inf)
        return int(lags[scores.argmin()]) if np.isfinite(scores).any() else 0

    def spirals(self) -> bool:
        """Whether the later laps move one way only, as they never do on a torus or in chaos."""
        steps = np.diff(self.points[len(self.points) // 2 :], axis=0)
        steps = steps[:, np.abs(steps).sum(axis=0).argmax()]
        return len(steps) > _SPIRAL and bool((steps > 0).all() or (steps < 0).all())

    def periodic(self) -> int:
        """The least number of laps after which the motion repeats, or 0."""
        count, converging = len(self.times), False
        for lag in range(1, min((count + 1) // 2, _LONGEST + 1)):
            misses = self.misses(lag)
            late = misses[len(misses) // 2 :]
            if late.max() < _CLOSED and self._unevenness(lag) < _CLOSED:
                back = lag * max(1, count // 2 // lag)
                settled = np.abs(self.points[-1] - self.points[-1 - back]).max() < _DRIFT
                # A run may linger beside an unstable cycle, whose laps close ever worse.
                leaving = len(late) > 3 and (np.diff(late) > 0).all() and late[-1] > _LEAVING
                return lag if settled and not (converging or leaving) else 0
            # With a multiplier near -1, two laps close long before one does.
            converging |= late.max() < _NEARLY and late[-lag - 1 :].max() < 0.9 * misses[:8].max()
        return 0


def _slowest_section(
    path: Path, moving: Bool[np.ndarray, " state"], turns: Float[np.ndarray, " state"]
) -> tuple[Section | None, int]:
    half = len(path.points) // 2
    low, high = path.points[half:].min(axis=0), path.points[half:].max(axis=0)
    levels = low + np.outer(_LEVELS, high - low)
    drift, sections = path.points[-1] - path.points[half], []
    for k in np.flatnonzero(moving).tolist():
        if 0 < turns[k] < abs(drift[k]):
            sections.append(Section(k, np.sign(drift[k]), 0.0, _LEVELS[0] * turns[k], turns[k]))
        else:
            sections.append(Section(k, 1.0, *levels[:, k]))
    steps = [each.steps(path) for each in sections]
    fewest = min((int((each >= half).sum()) for each in steps), default=0)
    recurring = [k for k, each in enumerate(steps) if len(each) > 2 and each[-1] >= half]
    if not recurring:
        return None, fewest
    rising = sections[min(recurring, key=lambda k: len(steps[k]))]
    if rising.turn:
        return rising, fewest
    falling = Section(rising.coordinate, -1.0, -rising.level, -rising.reset)
    # Where steps are long the motion is calm, and an error in time is a small one in the state.
    widths = [np.diff(path.times)[each.steps(path)[-3:]].sum() for each in (rising, falling)]
    return rising if widths[0] >= widths[1] else falling, fewest


def laps_at(path: Path, like: Laps, faded: np.ndarray, forcing_period: float, reach: float) -> Laps:
    """The laps of a path, by the section and in the units of other laps."""
    if forcing_period > 0:
        first, last = np.ceil(path.times[0] / forcing_period), path.times[-1] // forcing_period
        times = forcing_period * np.arange(max(first, last - 16 * _LONGEST), last + 1)
    else:
        times = np.zeros(0) if like.section is None else like.section.times(path)
    times = times[times >= path.times[0] + reach]
    seen = path.points_at(times[:, None] - reach * _DELAYED_SHARES[: None if reach else 1])
    points = embedded(seen / like.units, like.turns / like.units)
    points = points[..., ~for_embedded(faded, like.turns)]
    return like._replace(times=times, points=points.reshape(len(times), -1 if len(times) else 1))


def laps(
    path: Path,
    faded: np.ndarray,
    floor: np.ndarray,
    forcing_period: float,
    reach: float,
    turns: np.ndarray,
) -> Laps:
    """A coordinate that varies by less than its `floor` is at rest."""
    extent = np.ptp(path.points[len(path.points) // 2 :], axis=0)
    section, fewest = None, 0
    if not forcing_period > 0:
        section, fewest = _slowest_section(path, (extent > floor) & ~faded, turns)
    extent = np.minimum(extent, np.where(turns > 0, turns / np.pi, np.inf))
    bare = Laps(np.zeros(0), np.zeros((0, 1)), extent + floor, section, fewest, turns)
    found = laps_at(path, bare, faded, forcing_period, reach)
    return found._replace(fewest=len(found.times) // 2) if forcing_period > 0 else found
