"""A path as a sequence of laps: its returns to a section through its slowest oscillation.

A burst is then one lap, however many spikes it holds.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bifkit._integrate.path import Path, extremes, horner
from bifkit._model.angles import embedded, for_embedded
from bifkit._native import xp
from bifkit._native.arrays import Array, Vector
from bifkit._native.control import Variables, loop, when
from bifkit._native.kernel import native, rowwise
from bifkit._native.scalars import Real, Whole

_LEVELS = 0.35, 0.65  # of a coordinate's extent: a lap goes below one and above the other
_LONGEST = 64  # laps in one period
# How far a lap may miss an earlier one, over the extent of the motion: for a guess at a cycle, for
# a cycle, and summed over half of the path, since a slow drift hardly shows in one lap.
_NEARLY, _CLOSED, _DRIFT = 0.1, 3e-4, 1e-3
_CLOSING = 0.8  # in half a run; on a torus the widest miss varies by less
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
        steps = np.empty(len(path.pieces), np.int64)
        return steps[: _passages(path.points, *self, steps)]

    def times(self, path: Path) -> np.ndarray:
        own = self.coordinate, self.sign, self.level, self.turn
        return _passage_times(self.steps(path), path.times, path.pieces, *own)


@native(scans=True)
def _passages(
    points: Float[Array, "point n"],
    coordinate: Whole,
    sign: Real,
    reset: Real,
    level: Real,
    turn: Real,
    steps: Int[Array, " step"],
) -> Whole:
    values = sign * points[:, coordinate]
    now = Variables(count=0, armed=values[0] < reset, turns=xp.floor((values[0] - level) / turn))
    for step in loop(xp.minimum(steps.size, values.size - 1)):
        value, passes = values[step + 1], Variables(it=False)
        with when(turn > 0):
            turns = xp.floor((value - level) / turn)
            passes.it, now.turns = turns > now.turns, xp.maximum(turns, now.turns)
        with when(turn == 0):
            passes.it = now.armed & (value > level)
            now.armed = (value < reset) | now.armed & ~(value > level)
        with when(passes.it):
            steps[now.count], now.count = step, now.count + 1
    return now.count


@rowwise("power")
def _passage_times(
    step: Int[Array, ""],
    times: Float[Array, " time"],
    pieces: Float[Array, "step power n"],
    coordinate: Whole,
    sign: Real,
    level: Real,
    turn: Real,
) -> Float[Any, ""]:
    first, *others = sign * pieces[step, :, coordinate]
    first -= level
    first -= xp.where(turn > 0, turn * (xp.floor(first / turn) + 1), 0.0)
    share = xp.clip(-first / sum(others), 0.0, 1.0)
    for _ in range(5):
        height, slope = horner([first, *others], share)
        share = xp.clip(share - xp.where(slope > 0, height / slope, 0.0), 0.0, 1.0)
    return times[step] + share * (times[step + 1] - times[step])


@rowwise()
def _worst_misses(lag: Int[Array, ""], points: Float[Array, "lap coordinate"]) -> Float[Any, "4"]:
    """By how much laps miss those `lag` before: the last three; the later half; the last of that
    half, over one period; and the first eight."""
    count = points.shape[0] - lag

    def worst(first: Whole, end: Whole) -> Real:
        first = xp.maximum(first, 0)
        return Vector(
            end - first, lambda k: abs(points[first + k + lag] - points[first + k]).max()
        ).max()

    tail = xp.maximum(count - lag - 1, count // 2)
    return [
        worst(count - 3, count),
        worst(count // 2, count),
        worst(tail, count),
        worst(0, xp.minimum(count, 8)),
    ]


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
        if not lags.size:
            return 0
        misses = _worst_misses(lags, self.points)[:, 0]
        scores = np.where(misses < _NEARLY, misses * lags**3.0, np.inf)
        return int(lags[scores.argmin()]) if np.isfinite(scores).any() else 0

    def spirals(self) -> bool:
        """Whether the later laps move one way only, as they never do on a torus or in chaos."""
        steps = np.diff(self.points[len(self.points) // 2 :], axis=0)
        steps = steps[:, np.abs(steps).sum(axis=0).argmax()]
        return len(steps) > _SPIRAL and bool((steps > 0).all() or (steps < 0).all())

    def is_closing(self) -> bool:
        """Whether the laps nearly repeat, and ever better. Those of a torus never improve."""
        if not (lag := self.nearly_periodic()) or len(misses := self.misses(lag)) < 4:
            return False
        early, late = (half.max() for half in np.array_split(misses, 2))
        return bool(late < _CLOSING * early)

    def periodic(self) -> int:
        """The least number of laps after which the motion repeats, or 0."""
        count, converging = len(self.times), False
        lags = np.arange(1, min((count + 1) // 2, _LONGEST + 1))
        for lag, (_, worst, last, first) in enumerate(_worst_misses(lags, self.points).tolist(), 1):
            if worst < _CLOSED and self._unevenness(lag) < _CLOSED:
                late = self.misses(lag)[(count - lag) // 2 :]
                back = lag * max(1, count // 2 // lag)
                settled = np.abs(self.points[-1] - self.points[-1 - back]).max() < _DRIFT
                # A run may linger beside an unstable cycle, whose laps close ever worse.
                leaving = len(late) > 3 and (np.diff(late) > 0).all() and late[-1] > _LEAVING
                return lag if settled and not (converging or leaving) else 0
            # With a multiplier near -1, two laps close long before one does.
            converging |= worst < _NEARLY and last < 0.9 * first
        return 0


def _slowest_section(
    path: Path,
    ends: Float[np.ndarray, "2 state"],
    moving: Bool[np.ndarray, " state"],
    turns: Float[np.ndarray, " state"],
) -> tuple[Section | None, int]:
    """`ends` are the extremes of the path's second half."""
    half, sections = len(path.points) // 2, []
    drifts = (path.points[-1] - path.points[half]).tolist()
    for k in np.flatnonzero(moving).tolist():
        (low, high), turn = ends[:, k].tolist(), float(turns[k])
        if 0 < turn < abs(drifts[k]):
            sections.append(Section(k, np.sign(drifts[k]), 0.0, _LEVELS[0] * turn, turn))
        else:
            sections.append(Section(k, 1.0, *(low + share * (high - low) for share in _LEVELS)))
    steps = [section.steps(path) for section in sections]
    fewest = min((len(each) - int(each.searchsorted(half)) for each in steps), default=0)
    recurring = [k for k, each in enumerate(steps) if len(each) > 2 and each[-1] >= half]
    if not recurring:
        return None, fewest
    rising = sections[min(recurring, key=lambda k: len(steps[k]))]
    if rising.turn:
        return rising, fewest
    falling = Section(rising.coordinate, -1.0, -rising.level, -rising.reset)
    # Where steps are long the motion is calm, and an error in time is a small one in the state.
    last = [each.steps(path)[-3:] for each in (rising, falling)]
    widths = [(path.times[each + 1] - path.times[each]).sum() for each in last]
    return rising if widths[0] >= widths[1] else falling, fewest


def laps_at(path: Path, like: Laps, faded: np.ndarray, forcing_period: float, reach: float) -> Laps:
    """The laps of a path, by the section and in the units of other laps."""
    if forcing_period > 0:
        first, last = np.ceil(path.times[0] / forcing_period), path.times[-1] // forcing_period
        times = forcing_period * np.arange(max(first, last - 16 * _LONGEST), last + 1)
    elif like.section is None:
        return like._replace(times=np.zeros(0), points=np.zeros((0, 1)))
    else:
        times = like.section.times(path)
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
    ends = extremes(path.points[len(path.points) // 2 :])
    extent, section, fewest = ends[1] - ends[0], None, 0
    if not forcing_period > 0:
        section, fewest = _slowest_section(path, ends, (extent > floor) & ~faded, turns)
    extent = np.minimum(extent, np.where(turns > 0, turns / np.pi, np.inf))
    bare = Laps(np.zeros(0), np.zeros((0, 1)), extent + floor, section, fewest, turns)
    found = laps_at(path, bare, faded, forcing_period, reach)
    return found._replace(fewest=len(found.times) // 2) if forcing_period > 0 else found
