"""The one classifier of runs in time: rest, a cycle, a torus, chaos, or escape.

A run goes on in ever longer windows, and reports after each, so that a caller who recognises where
it is going can end it. The limit on its steps only bounds the work on one that never settles.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bifkit._budget import check_budget
from bifkit._dynamics import stability
from bifkit._dynamics.dense import generic
from bifkit._dynamics.limits import rest
from bifkit._dynamics.limits.laps import Laps, laps, laps_at
from bifkit._dynamics.motion import Motion
from bifkit._integrate.flow import Trajectory
from bifkit._integrate.forcing import landmarks
from bifkit._integrate.history import History
from bifkit._integrate.path import Path, extremes, joined
from bifkit._integrate.tangent import LEADING
from bifkit._model.angles import embedded, for_embedded, reduced
from bifkit._remarks import Doubt, Remark

FOREVER = 1e300
_FORCING_HORIZON = 1e12  # in units of the motion's own first steps
_PULSE_STEPS = 1_000_000  # for running past the last event of a forcing
TOLERANCE = 1e-8  # of a step: enough to recognise an attractor, and to seed Newton's method
_FIRST_WINDOW, _WINDOW_GROWTH = 400, 1.6
# Laps of so many steps are bursts of hundreds of spikes. They close only as well as the last spike
# comes or goes, so a looser tolerance, with a third of the steps, loses nothing.
_LONG_LAP, _LONG_LAP_TOLERANCE = 25_000, 1e-6
_SLOW_SPIRAL = 20  # laps in the plane that have not closed: each then moves far more than that
_CHEAP_STEPS, _POLISHED = 20_000, 1e-6  # a run so short goes on until its laps close this well
_EXPLICIT_STEPS = 2000  # most runs are over by then, and need not compile the stiff method
AT_REST = 1e4  # errors of one step: a smaller variation is no motion
_FORCED_REST = 1e-2  # of a state's scale: a forced response may be constant, and has no extent
# Laps in half a path, from which chaos is looked for, a torus is accepted, and a run is given up.
_CHAOS_LAPS, _TORUS_LAPS, _MOST_LAPS = 10, 100, 250
_BURST = 500  # steps: a lap of more has several spikes, and may settle over very many laps
_NUDGE = 1e-6  # of the extent, between a run and its twin
_PARTED, _TOGETHER = 0.1, 1e-2  # the twin's distance, over the spread of the laps
# A run that rises by this factor in each of so many windows, to so many scales, escapes.
_RISE, _DRIFTING_WINDOWS, _FAR = 1.3, 8, 1e3
# Steps for which one that oscillates must rise. Until it saturates, a run to a far cycle looks the
# same, so an exact run leaves the question open.
_RISING_STEPS = 100_000
_ESCAPED_FROM = 50.0  # e-folds of growth: what stays so long at a saddle is on its stable manifold


@dataclass(frozen=True)
class Limit:
    """What a trajectory settles on. `path` is one period of it, or a stretch.

    `faded` marks the populations that die out. `doubts` are warnings.
    """

    kind: str
    path: Path
    faded: np.ndarray
    state: np.ndarray
    period: float = np.nan
    exponents: np.ndarray = field(default_factory=lambda: np.zeros(0))
    errors: np.ndarray | float = np.nan
    attracting: bool = False
    unstable: bool = False
    doubts: tuple[Remark, ...] = ()
    begin: float = np.nan  # the time at which the period starts, if not with the path


class Settling:
    """One run. `escape` says how many times its scale each state may become.

    A run `backward` in time is reported as a forward one, of the reversed flow. This class is
    quick, for the hundreds of runs that check a diagram. `exponents.Measuring` is exact."""

    quick = True

    def __init__(
        self,
        motion: Motion,
        start: np.ndarray | History,
        escape: np.ndarray | float = np.inf,
        backward: bool = False,
        t0: float = 0.0,
    ) -> None:
        self.motion, self.run, self.backward = motion, motion.run(start, t0, escape), backward
        self.run.stiff_after = _EXPLICIT_STEPS * self.quick
        self.forced = motion.field.forced
        self.forcing_period = motion.field.period_value(motion.p) if self.forced else np.nan
        self.peaks, self.end = motion.scale, -FOREVER if backward else FOREVER
        self.faded = np.zeros(motion.field.size, bool)
        self.periods = motion.space.periods
        self.extents = for_embedded(np.zeros((2, motion.field.size)), self.periods)
        self.twin: Trajectory | None = None
        self.laps: Laps | None = None
        self.bursts = False
        self.rising, self._pace = 0, np.inf  # windows in a row; and the last one's time for a step

    @property
    def steps(self) -> int:
        return self.run.steps + (self.twin.steps if self.twin else 0)

    @property
    def noise(self) -> np.ndarray:
        run = self.run
        sizes = np.where(run.turns > 0, run.turns, run.floor + np.abs(run.v))
        return run.tolerance * np.where(run.coordinates.log, 1.0, sizes)

    def limit(self, kind: str, path: Path, **more: Any) -> Limit:
        state = more.pop("state") if "state" in more else np.where(self.faded, 0.0, path.states[-1])
        return Limit(kind, path, self.faded, reduced(state, self.periods), **more)

    def _window(self, steps: int) -> list[Path]:
        check_budget()
        if self.forced and self.end == FOREVER:
            self._pass_the_last_pulse()
        paths = list(self.run.chunks(self.end, steps))
        return [replace(each, times=-each.times) for each in paths] if self.backward else paths

    def _pass_the_last_pulse(self) -> None:
        """Set how far a forced run may go. Forcing with few events is first run past them all."""
        motion, run = self.motion, self.run
        if self.forcing_period > 0:
            self.end = run.t + 1e7 * self.forcing_period
            return
        speeds = np.abs(np.linalg.eigvals(motion.jacobians(motion.scale[None])[0].sum(axis=0)))
        self.end = run.t + _FORCING_HORIZON / (speeds.max() or 1.0)
        reached, marks, _ = landmarks(motion.field, motion.p, motion.scale, run.t, self.end)
        if reached < self.end:
            self.end = run.t + 1e5 * (reached - run.t)
        elif marks.size:
            run.advance(marks[-1] - run.t, _PULSE_STEPS)

    def take_in(self, path: Path) -> None:
        self.peaks = np.maximum(self.peaks, np.abs(extremes(path.states)).max(axis=0))
        self.peaks = np.where(self.periods > 0, self.periods, self.peaks)
        self.faded = rest.fading(path, self.peaks)

    def _early_rest(self, path: Path) -> Limit | None:
        """An equilibrium at the end of any decade of time.

        At rest the steps grow without bound, and in the end rounding errors carry the state away.
        """
        elapsed = path.times - self.run.origin
        decades = np.floor(np.log10(elapsed + 1e-300))
        first, tried, states = 0, list[np.ndarray](), path.states
        for step in np.flatnonzero(np.diff(decades)).tolist():
            # A run may sit on a saddle for hundreds of decades, and two have said all.
            if len(tried) > 1 and np.allclose(tried[-2], states[step], self.run.tolerance, 0):
                continue
            if step >= first + 3 and elapsed[step] - elapsed[first] > self.run.reach:
                decade, first = path.until(step).since(path.times[first]), step
                self.take_in(decade)
                tried.append(states[step])
                moved = np.abs(decade.points[-1] - decade.points[-2]) / (1 + abs(decade.points[-1]))
                found = self.equilibrium(decade) if (moved[~self.faded] < 1e-5).all() else None
                if found is not None and found.attracting:
                    return found
        return None

    def equilibrium(self, path: Path) -> Limit | None:
        run, half = self.run, path.since(path.times[len(path.times) // 2])
        recent = run.recent() if run.reach and path.times[-1] == run.t else path
        states = recent.since(path.times[-1] - run.reach).states
        place = rest.resting_place(self.motion, states, self.faded, self.peaks)
        if place is None:
            return None
        values = self.motion.spectrum(place)
        exponents = values.real[:LEADING] if run.reach else values.real
        state = np.where(self.faded, 0.0, place)
        found = self.limit("equilibrium", path, state=state, exponents=exponents, errors=0.0)
        if not (stability.signs(values) > 0).any():
            return replace(found, attracting=True)
        still = (np.ptp(half.points, axis=0) <= 100 * self.noise)[~self.faded].all()
        if still and (half.times[-1] - half.times[0]) * exponents[0] > _ESCAPED_FROM:
            return replace(found, unstable=True, doubts=(Doubt.UNSTABLE_LIMIT(kind="equilibrium"),))
        return None

    def at_rest(self, path: Path, found: Laps) -> Limit | None:
        """A quick run takes a constant response to forcing for a cycle."""
        busy = self.quick and (found.fewest > 1 or path.stop == "escaped")
        if self.forced or self.backward or busy:
            return None
        early = self._early_rest(path) if path.stop != "steps" or not self.quick else None
        self.take_in(path)
        return early or (self.equilibrium(path) if path.stop in ("steps", "done") else None)

    def _loop(self, kind: str, path: Path, found: Laps, count: int) -> Limit:
        """The last period, if the laps show one that is still going on."""
        period = found.times[-1] - found.times[-1 - count] if count else 0.0
        if path.times[-1] - found.times[-1:].sum() > 1.5 * period:
            return self.limit("undecided", path)
        loop = path.since(found.times[-1 - count])
        loop = loop.until(int(np.searchsorted(loop.times, found.times[-1])))
        return self.limit(kind, loop, period=period, begin=found.times[-1 - count])

    def cycle(self, path: Path, found: Laps, count: int, steps_left: float) -> Limit | None:
        """From laps that repeat after `count`. None if it is worth running until they do better."""
        cheap = self.steps + len(path.times) < _CHEAP_STEPS and steps_left > len(path.times)
        if cheap and path.stop == "steps" and found.misses(count)[-1] > _POLISHED:
            return None
        return self._loop("cycle", path, found, count)

    def steady(self, path: Path) -> bool:
        """Whether the last two windows fill about the same box."""
        present = ~for_embedded(self.faded, self.periods)
        points = embedded(path.points, self.run.turns)[:, present]
        before, box = self.extents[:, present], extremes(points)
        self.extents[:, present] = box
        width = box[1] - box[0] + 1e4 * for_embedded(self.noise, self.periods)[present]
        return bool((np.abs(box - before) <= 0.25 * width).all())

    def irregular(self, path: Path, found: Laps) -> Limit | None:
        """Chaos if a twin of the run parts from it, and a torus if it never does."""
        if found.periodic():
            return None
        wanders = self.steady(path) and found.fewest >= _CHAOS_LAPS
        if not (wanders or self.twin) or len(found.times) < 4:
            return None
        if self.twin is None:
            self.twin = copy.copy(self.run)
            nudge = np.where(self.faded, 0.0, _NUDGE * found.units * generic(self.run.v.size))
            self.twin.v, self.twin.steps = self.run.v + nudge, 0
            return None
        window = path.since(self.twin.t)
        other = self.twin.advance(window.times[-1] - self.twin.t, 2 * len(window.times))
        ours, theirs = (
            laps_at(each, found, self.faded, self.forcing_period, self.run.reach).points
            for each in (window, other)
        )
        count = min(len(ours), len(theirs))
        if count < 4:
            return None
        early, late = (np.ptp(half, axis=0).max() for half in np.array_split(found.points, 2))
        apart = np.abs(ours[:count] - theirs[:count])[count // 2 :].max()
        if apart > max(_PARTED * late, 1e3 * _NUDGE) and late > 0.5 * early:
            return self.limit("chaos", path)
        steady = abs(late / early - 1) < _TOGETHER and late > 1e3 * _NUDGE
        together = found.fewest >= _TORUS_LAPS and steady and apart < _TOGETHER * late
        return self.limit("torus", path) if together else None

    def _count_rise(self, window: list[Path], largest: np.ndarray, found: Laps) -> None:
        """`largest` were the peaks before this window.

        A run that oscillates may only be leaving a focus, or be in a long burst. It rises if its
        laps also get ever quicker, so that it could never overflow within its steps."""
        steps = sum(len(each.times) - 1 for each in window)
        duration = window[-1].times[-1] - window[0].times[0]
        before, self._pace = self._pace, duration / max(steps, 1)
        quickens = _RISE * self._pace < before < np.inf and (self.peaks > largest).any()
        grows = found.fewest < 2 and (self.peaks > _RISE * largest).any()
        self.rising = self.rising + 1 if grows or quickens else 0

    def _escapes(self, path: Path, long_enough: bool) -> bool:
        far = (np.abs(path.states[-1]) > _FAR * self.motion.scale)[self.periods == 0].any()
        drifts = long_enough and self.rising >= _DRIFTING_WINDOWS or path.stop == "done"
        return bool(far and drifts) or path.stop == "escaped"

    def limits(self, most_steps: float, while_rising: float = 0.0) -> Iterator[Limit]:
        """What the run seems to be settling on, after each window. The last is the verdict.

        While it is "undecided", a period says that the run nearly closes on itself. A run
        that keeps rising may take the larger number of steps `while_rising`."""
        planar = self.motion.space.dynamics.planar and np.count_nonzero(self.periods) < 2
        size, before = float(_FIRST_WINDOW), list[Path]()
        while True:
            window, largest, run = self._window(int(size)), self.peaks, self.run
            path, before, size = joined([*before, *window]), window, size * _WINDOW_GROWTH
            self.take_in(path)
            floor = _FORCED_REST * self.forced + AT_REST * self.noise
            with np.errstate(all="ignore"):
                found = laps(path, self.faded, floor, self.forcing_period, run.reach, run.turns)
                aperiodic = self.forced and np.isnan(self.forcing_period)
                self.laps = found = found.timed() if aperiodic else found
            self.bursts = 2 <= len(found.times) < len(path.times) / _BURST
            if path.stop != "escaped":
                yield self._loop("undecided", path, found, found.nearly_periodic())
            self._count_rise(window, largest, found)
            left = max(most_steps, while_rising * (self.rising > 1)) - self.steps
            verdict, spent = self.at_rest(path, found), left < size / 4
            if verdict is None and path.stop != "escaped" and (count := found.periodic()):
                verdict = self.cycle(path, found, count, left)
            if verdict is None and not planar and path.stop == "steps":
                verdict = self.irregular(path, found)
            before = before if self.run is run else []
            tried = self.quick and (spent or self.steps > max(while_rising, _RISING_STEPS))
            if verdict is None and self._escapes(path, tried or found.fewest < 2):
                verdict = self.limit("escape", path)
            spiral = self.quick and found.fewest > _MOST_LAPS and not (self.bursts or self.rising)
            decided = verdict is not None and verdict.kind != "undecided"
            if decided or path.stop != "steps" or spent or spiral:
                yield verdict if verdict and decided else self.limit("undecided", path)
                return
            size = min(size, left)
            long_laps = len(path.times) > _LONG_LAP * max(len(found.times), 2)
            if self.quick and (long_laps or planar and found.fewest > _SLOW_SPIRAL):
                self.run.tolerance = _LONG_LAP_TOLERANCE

    def verdict(self, most_steps: float) -> Limit:
        for limit in self.limits(most_steps):  # noqa: B007
            pass
        return limit
