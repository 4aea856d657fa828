"""Single trajectories: the host's side of the compiled loop."""

from collections.abc import Iterator

import numpy as np

from bifkit._integrate import loop
from bifkit._integrate.coordinates import EPSILON, Coordinates
from bifkit._integrate.history import History, fitted, propagated
from bifkit._integrate.path import Path, joined
from bifkit._integrate.steppers import DEGREE
from bifkit._model.field import Field

ESCAPE = 1e8
_CHUNK, _STOPS = 1024, 64
_LARGEST = 1e300


class Trajectory:
    """A run that can be continued. See `flow` for the arguments."""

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
        escape: float = ESCAPE,
    ) -> None:
        self.field, self.p, self.origin = field, np.asarray(p, float), float(t0)
        self.tolerance = max(float(tolerance), 20 * EPSILON)
        u = np.asarray(start(self.origin) if callable(start) else start, float)
        scale = np.broadcast_to(np.asarray(scale, float), u.shape)
        self.coordinates = Coordinates(np.asarray(log, bool) & (u > 0), scale)
        with np.errstate(over="ignore"):
            farthest = np.minimum(escape * np.maximum(scale, np.abs(u)), _LARGEST)
            self._bound = self.coordinates.inward(farthest)
        self.t, self.v, self.h = self.origin, self.coordinates.inward(u), 0.0
        self.steps, self.stiff = 0, False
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
        gap = 64 * EPSILON * (abs(self.t) + self.reach)
        inner = self._breaks[(self._breaks > self.t + gap) & (self._breaks < end)][:_STOPS]
        inner = inner[np.diff(inner, append=end) > 64 * EPSILON * (np.abs(inner) + self.reach)]
        stops = np.append(inner, end)[:_STOPS]
        return np.pad(stops, (0, _STOPS - stops.size), mode="edge")

    def _chunk(self, end: float, budget: int) -> tuple[Path, float]:
        """One call of the kernel. Returns its steps, and the share of them that were stiff."""
        kept = len(self._pieces)
        capacity = _CHUNK * (4 if self.field.delay_count else 1)
        while capacity < 1.5 * kept:
            capacity *= 8
        times, pieces = np.empty(capacity + 1), np.empty((capacity, DEGREE + 1, self.v.size))
        times[: kept + 1], pieces[:kept] = self._times, self._pieces
        direction = 1.0 if end > self.t else -1.0
        problem = loop.Problem(
            self.p, self.coordinates, self.tolerance, self._bound,
            self._stops(end), direction, self.origin,
        )  # fmt: skip
        zero = np.int64(0)
        before = loop.Progress(times, pieces, zero + kept, self.v, np.float64(self.h), zero, zero)
        kernel = loop.step_loop(self.field, self.stiff)
        after = loop.Progress(*map(np.asarray, kernel(problem, before, min(capacity, kept + budget))))
        count = int(after.count)
        times, pieces = after.times[: count + 1], after.pieces[:count]
        self.t, self.v, self.h = float(times[-1]), after.v, float(after.h)
        self.steps += count - kept
        first = max(int(np.searchsorted(times, self.t - self.reach)) - 2, 0) if self.reach else count
        self._times, self._pieces = times[first:], pieces[first:]
        stop = {loop.ESCAPED: "escaped", loop.FAILED: "failed"}.get(int(after.status), "steps")
        if self.t == end and stop != "escaped":
            stop = "done"
        if stop == "failed" and (np.abs(self.coordinates.outward(self.v)) > 1e6 * problem[1][1]).any():
            stop = "escaped"
        points = np.concatenate([pieces[kept:, 0], self.v[None]])
        path = Path(times[kept:], points, pieces[kept:], self.coordinates, stop)
        return path, int(after.stiff_steps) / max(count - kept, 1)

    def chunks(self, end: float, max_steps: int) -> Iterator[Path]:
        """Go on to the time `end`, in paths of a bounded size. The last one's `stop` says why."""
        last = self.steps + int(max_steps)
        if end == self.t:
            yield Path(np.array([end]), self.v[None], self._pieces[:0], self.coordinates, "done")
            return
        while True:
            path, _ = self._chunk(float(end), last - self.steps)
            yield path
            if path.stop != "steps" or self.steps >= last:
                return

    def advance(self, duration: float, max_steps: int) -> Path:
        end = float(np.clip(self.t + duration, -_LARGEST, _LARGEST))
        return joined(list(self.chunks(end, max_steps)))


def flow(
    field: Field,
    p: np.ndarray,
    start: np.ndarray | History,
    duration: float,
    *,
    log: np.ndarray,
    scale: np.ndarray,
    tolerance: float,
    max_steps: int,
    t0: float = 0.0,
    escape: float = ESCAPE,
) -> Path:
    """The trajectory from `start`, a state or (with delays) a function of the time t <= t0.

    Without delays, `duration` may be negative. States in the mask `log` that start positive are
    integrated in their logarithm. `scale` is each state's typical size: it sets the absolute
    tolerance, and a state beyond `escape` times it (and times its start) has escaped.
    """
    run = Trajectory(
        field, p, start, log=log, scale=scale, tolerance=tolerance, t0=t0, escape=escape
    )
    return run.advance(duration, max_steps)
