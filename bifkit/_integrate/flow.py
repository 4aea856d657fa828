"""Single trajectories: the host's side of the compiled loop."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bifkit._integrate import loop
from bifkit._integrate.coordinates import ABSOLUTE, EPSILON, EXTINCT, Coordinates
from bifkit._integrate.forcing import landmarks
from bifkit._integrate.history import History, fitted, propagated
from bifkit._integrate.path import Path, extremes, joined
from bifkit._integrate.steppers import DEGREE
from bifkit._model.field import Field

_CHUNK, _STOPS = 1024, 64
_WORTH = 200_000  # explicit steps that take about as long as compiling the stiff method


def floor_after(floor: Any, v: Any, xp: Any) -> Any:
    """A state cannot be known much better than the rounding of its largest value so far."""
    return xp.maximum(floor, 1e-5 * abs(v))


class Trajectory:
    """A run that can be continued, from a state or (with delays) a function of the time t <= t0.

    Without delays, time may run backward. States in the mask `log` that start positive are
    integrated in their logarithm. `scale` is each state's typical size: it sets the absolute
    tolerance, and a state beyond `escape` times it (and times its start) has escaped. An angle,
    which has one of the `periods`, never escapes, and is not reduced.
    """

    def __init__(
        self,
        field: Field,
        p: np.ndarray,
        start: np.ndarray | History,
        *,
        log: np.ndarray,
        scale: np.ndarray,
        tolerance: float,
        t0: float = 0.0,
        escape: np.ndarray | float = np.inf,
        periods: np.ndarray | float = 0.0,
    ) -> None:
        self.field, self.p, self.origin = field, np.asarray(p, float), float(t0)
        self.tolerance = max(float(tolerance), 20 * EPSILON)
        u = np.asarray(start(self.origin) if callable(start) else start, float)
        self._units, self.v = loop.prepared(u, log, scale, escape, periods)
        self.coordinates = Coordinates(self._units[loop.LOG] > 0, self._units[loop.SCALE])
        self.turns = periods / self.coordinates.scale  # the periods of the coordinates
        self.t, self.h = self.origin, 0.0
        self.steps, self.stiff, self._was_stiff = 0, False, False
        self.stiff_after = 0  # steps before which the stiff method is not chosen
        self.floor = np.full(u.size, ABSOLUTE)
        self._start, self._scanned, self._span = u, self.t, np.inf
        self.delays = field.delay_values(self.p) if field.delay_count else np.zeros(0)
        self.reach = float(self.delays.max(initial=0.0))
        self._times, self._pieces = np.array([self.t]), np.zeros((0, DEGREE + 1, u.size))
        self._breaks = np.zeros(0)
        if self.reach:
            self._remember(start if callable(start) else u)

    def _remember(self, start: np.ndarray | History) -> None:
        scale, jumps = self.coordinates.scale, np.zeros(0)
        low = min(self.t - self.reach, np.nextafter(self.t, -np.inf))
        if callable(start):
            self._times, self._pieces, jumps = fitted(start, low, self.t, scale, self.tolerance)
        else:
            self._times = np.array([low, self.t])
            self._pieces = np.zeros((1, DEGREE + 1, start.size))
            self._pieces[0, 0] = start / scale
        self._breaks = propagated(np.append(jumps, self.t), self.delays)

    def _stops(self, end: float) -> np.ndarray:
        """The next times to step onto, up to `end`."""
        if not (self.field.forced or self._breaks.size):
            return np.array([end])
        sign = 1.0 if end > self.t else -1.0
        if self.field.forced:
            if sign * (self._scanned - self.t) <= 0:
                self._scan(end)
            end = sign * min(sign * end, sign * self._scanned)
        ahead = np.sort(sign * self._breaks)
        ahead = ahead[ahead > sign * self.t + 16 * EPSILON * (abs(self.t) + self.reach)]
        self._breaks = sign * ahead
        ahead = np.append(ahead[ahead < sign * end], sign * end)
        apart = np.diff(ahead, append=np.inf) > 16 * EPSILON * (np.abs(ahead) + self.reach)
        return sign * ahead[apart][:_STOPS]

    def _scan(self, end: float) -> None:
        span = np.clip(end - self.t, -4 * self._span, 4 * self._span)
        goal = end if span == end - self.t else self.t + span
        scale = self.coordinates.scale
        self._scanned, marks, jumps = landmarks(self.field, self.p, scale, self.t, goal)
        self._span = abs(self._scanned - self.t) if self._scanned != end else self._span
        self._breaks = np.concatenate([self._breaks, marks, propagated(jumps, self.delays)])

    def _chunk(self, end: float, budget: int) -> tuple[Path, float]:
        """One call of the kernel. Returns its steps, and the share of them that were stiff."""
        kept, n = len(self._pieces), self.v.size
        limit = kept + int(min(max(_CHUNK * (4 if self.field.delay_count else 1), kept), budget))
        times, pieces = np.empty(limit + 1), np.empty((limit, DEGREE + 1, n))
        times[: kept + 1], pieces[:kept] = self._times, self._pieces
        self._units[loop.ABSOLUTE_BELOW], self.v = self.floor, self.v.copy()
        report = np.array([self.h, 0.0, 0.0])
        count = loop.take_steps(
            loop.routines(self.field, self.stiff), self.p, self.delays, self._units, self.tolerance,
            self.origin, self._stops(end), times, pieces, kept, limit, self.v, report,
            forced=self.field.forced,
        )  # fmt: skip
        times, pieces = times[: count + 1], pieces[:count]
        self.t, (self.h, status, stiff_steps) = float(times[-1]), report.tolist()
        self.steps += count - kept
        first = max(int(np.searchsorted(times, self.t - self.reach)) - 2, 0)
        first = first if self.reach else max(count - 1, 0)
        self._times, self._pieces = times[first:], pieces[first:]
        if status == loop.ESCAPED:
            stop = "escaped"
        elif self.t == end:
            stop = "done"
        else:
            stop = self._after_failure() if status == loop.FAILED else "steps"
        points = np.concatenate([pieces[kept:, 0], self.v[None]])
        self.floor = floor_after(self.floor, np.abs(extremes(points)).max(axis=0), np)
        path = Path(times[kept:], points, pieces[kept:], self.coordinates, stop)
        return path, stiff_steps / max(count - kept, 1)

    def _after_failure(self) -> str:
        """The steps have shrunk to nothing. Go on if that can be mended."""
        if self.steps:
            rate = self._pieces[-1, 1] / abs(self._times[-1] - self._times[-2])
            dying = self.coordinates.dying(self.v, rate, self.t) & (self.v > EXTINCT)
            if dying.any():
                self.v, self.h = np.where(dying, EXTINCT, self.v), 0.0
                return "steps"
            sizes = np.maximum(self.coordinates.scale, np.abs(self._start))
            if (np.abs(self.coordinates.outward(self.v)) / 1e6 > sizes).any():
                return "escaped"
        return "failed"

    def _choose_method(self, path: Path, stiff_share: float, end: float, budget: int) -> None:
        """Change to the stiff method only if that is worth compiling it."""
        if len(path.pieces) < 32 or self.steps < self.stiff_after:
            return
        if self.stiff:
            self.stiff = stiff_share > 0.1
        else:
            needed = abs(end - self.t) / abs(path.times[-1] - path.times[0]) * len(path.pieces)
            recent = self.coordinates.outward(path.points[-32:]) / self.coordinates.scale
            floor = np.where(self.coordinates.log, ABSOLUTE, self.floor)
            noise = 30 * self.tolerance * (floor + np.abs(recent[-1]))
            moving = (np.ptp(recent, axis=0) > noise).any()
            worth = min(needed, budget) > _WORTH / (1 + self.v.size / 10)
            self.stiff = bool(self._was_stiff or worth or (moving and needed > budget))
            self._was_stiff |= self.stiff

    def chunks(self, end: float, max_steps: int) -> Iterator[Path]:
        """Go on to the time `end`, in paths of a bounded size. The last one's `stop` says why."""
        end, last = float(end), self.steps + int(max_steps)
        if end == self.t:
            yield Path(np.array([end]), self.v[None], self._pieces[:0], self.coordinates, "done")
            return
        while True:
            path, stiff_share = self._chunk(end, last - self.steps)
            if self.stiff or stiff_share > 0.5:
                with np.errstate(all="ignore"):
                    self._choose_method(path, stiff_share, end, last - self.steps)
            yield path
            if path.stop != "steps" or self.steps >= last:
                return

    def recent(self) -> Path:
        """The steps that cover the longest delay."""
        points = np.concatenate([self._pieces[:, 0], self.v[None]])
        return Path(self._times, points, self._pieces, self.coordinates, "done")

    def transform(self, part: slice, matrix: np.ndarray) -> None:
        """Multiply the coordinates `part` by `matrix`, now and in the past."""
        self.v, self._pieces = self.v.copy(), self._pieces.copy()
        self.v[part] = self.v[part] @ matrix
        self._pieces[..., part] = self._pieces[..., part] @ matrix

    def advance(self, duration: float, max_steps: int) -> Path:
        end = float(np.clip(self.t + duration, -loop.LARGEST, loop.LARGEST))
        return joined(list(self.chunks(end, max_steps)))
