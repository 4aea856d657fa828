"""The quick form of `settling`, for the hundreds of runs that check a diagram.

It computes no exponents, and reports after every window, so that a caller who recognises where the
run is going can end it. A run is ended by what it has settled on; the limit on its steps only
bounds the work on one that never settles.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bifkit._analysis.laps import Laps, laps, laps_at
from bifkit._analysis.motion import Motion
from bifkit._analysis.settling import Limit, Settling
from bifkit._integrate.flow import Trajectory
from bifkit._integrate.path import Path, joined
from bifkit._systems.spectra import generic

TOLERANCE = 1e-8
_FIRST_WINDOW, _WINDOW_GROWTH = 400, 1.6
# Laps of so many steps are bursts of hundreds of spikes. They close only as well as the last spike
# comes or goes, so a looser tolerance, with a third of the steps, loses nothing.
_LONG_LAP, _LONG_LAP_TOLERANCE = 25_000, 1e-6
_CHEAP_STEPS, _POLISHED = 20_000, 1e-6  # a run so short goes on until its laps close this well
_EXPLICIT_STEPS = 2000  # most runs are over by then, and need not compile the stiff method
_AT_REST = 1e4  # errors of one step: a smaller variation is no motion
_FORCED_REST = 1e-2  # of a state's scale: a forced response may be constant, and has no extent
# Laps in half a path, from which chaos is looked for, a torus is accepted, and a run is given up.
_CHAOS_LAPS, _TORUS_LAPS, _MOST_LAPS = 10, 100, 250
_BURST = 500  # steps: a lap of more has several spikes, and may settle over very many laps
_NUDGE = 1e-6  # of the extent, between a run and its twin
_PARTED, _TOGETHER = 0.1, 1e-2  # the twin's distance, over the spread of the laps
_DRIFTING_WINDOWS, _FAR = 8, 1e3  # a state that rises for so long, to so many scales, escapes


class Glance(Settling):
    """One run. `escape` says how many times its scale each state may become.

    A run `backward` in time is reported as a forward one, of the reversed flow."""

    def __init__(
        self, motion: Motion, start: np.ndarray, escape: np.ndarray | float, backward: bool = False
    ) -> None:
        super().__init__(motion, motion.run(start, 0.0, escape), 1.0)
        self.run.stiff_after = _EXPLICIT_STEPS
        self.backward, self.end = backward, -self.end if backward else self.end
        self.twin: Trajectory | None = None
        self.laps: Laps | None = None
        self.bursts = False

    @property
    def steps(self) -> int:
        return self.run.steps + (self.twin.steps if self.twin else 0)

    def _laps(self, path: Path) -> Laps:
        floor = _FORCED_REST + _AT_REST * self.noise if self.forced else _AT_REST * self.noise
        return laps(path, self.faded, floor, self.forcing_period, self.run.reach)

    def _loop(self, kind: str, path: Path, found: Laps, count: int) -> Limit:
        """The last period, if the laps show one that is still going on."""
        period = found.times[-1] - found.times[-1 - count] if count else 0.0
        if path.times[-1] - found.times[-1:].sum() > 1.5 * period:
            return self.limit("undecided", path)
        loop = path.since(found.times[-1 - count])
        loop = loop.until(int(np.searchsorted(loop.times, found.times[-1])))
        return self.limit(kind, loop, period=period, begin=found.times[-1 - count])

    def _rest(self, path: Path) -> Limit | None:
        if self.forced or self.backward or path.stop == "failed":
            return None
        return (self.early_rest(path) if path.stop != "steps" else None) or self.equilibrium(path)

    def _irregular(self, window: Path, found: Laps) -> str:
        """Chaos if a twin of the run parts from it, a torus if it never does, or "" as yet."""
        if self.twin is None:
            self.twin = copy.copy(self.run)
            nudge = np.where(self.faded, 0.0, _NUDGE * found.units * generic(self.run.v.size))
            self.twin.v, self.twin.steps = self.run.v + nudge, 0
            return ""
        other = self.twin.advance(window.times[-1] - self.twin.t, 2 * len(window.times))
        ours, theirs = (
            laps_at(each, found, self.faded, self.forcing_period, self.run.reach).points
            for each in (window, other)
        )
        count = min(len(ours), len(theirs))
        if count < 4:
            return ""
        early, late = (np.ptp(half, axis=0).max() for half in np.array_split(found.points, 2))
        apart = np.abs(ours[:count] - theirs[:count])[count // 2 :].max()
        if apart > max(_PARTED * late, 1e3 * _NUDGE) and late > 0.5 * early:
            return "chaos"
        steady = abs(late / early - 1) < _TOGETHER and late > 1e3 * _NUDGE
        return (
            "torus" if found.fewest >= _TORUS_LAPS and steady and apart < _TOGETHER * late else ""
        )

    def limits(self, most_steps: float) -> Iterator[Limit]:
        """What the run seems to be settling on, after each window. The last is the verdict.

        While it is "undecided", a period says that the run nearly closes on itself."""
        planar = self.motion.field.size <= 2 and not (self.forced or self.run.reach)
        size, before, rising = float(_FIRST_WINDOW), list[Path](), 0
        while True:
            window, largest = self.chunks(int(size)), self.peaks
            window = [replace(x, times=-x.times) for x in window] if self.backward else window
            path, before, size = joined([*before, *window]), window, size * _WINDOW_GROWTH
            self.take_in(path)
            if path.stop == "escaped":
                yield self.limit("escape", path)
                return
            self.laps = found = self._laps(path)
            yield self._loop("undecided", path, found, found.nearly_periodic())
            verdict = self._rest(path) if found.fewest < 2 else None
            if verdict is None and (count := found.periodic()):
                short = path.stop == "steps" and self.steps + size < min(_CHEAP_STEPS, most_steps)
                if short and found.misses(count)[-1] > _POLISHED:
                    continue
                verdict = self._loop("cycle", path, found, count)
            wanders = self.steady(path) and found.fewest >= _CHAOS_LAPS or self.twin is not None
            if verdict is None and wanders and not planar and path.stop == "steps":
                kind = (
                    self._irregular(path.since(window[0].times[0]), found)
                    if len(found.times) > 3
                    else ""
                )
                verdict = self.limit(kind, path) if kind else None
            rising = rising + 1 if (self.peaks > 1.3 * largest).any() and found.fewest < 2 else 0
            far = (np.abs(path.states[-1]) > _FAR * self.motion.scale).any()
            if verdict is None and far and (rising >= _DRIFTING_WINDOWS or path.stop == "done"):
                verdict = self.limit("escape", path)
            if verdict is not None and verdict.kind != "undecided":
                yield verdict
                return
            left, self.bursts = (
                most_steps - self.steps,
                2 <= len(found.times) < len(path.times) / _BURST,
            )
            spiral = found.fewest > _MOST_LAPS and not self.bursts
            if path.stop != "steps" or left < size / 4 or spiral:
                yield self.limit("undecided", path)
                return
            size = min(size, left)
            if len(path.times) > _LONG_LAP * max(len(found.times), 2):
                self.run.tolerance = _LONG_LAP_TOLERANCE

    def verdict(self, most_steps: float) -> Limit:
        for limit in self.limits(most_steps):  # noqa: B007
            pass
        return limit
