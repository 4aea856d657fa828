"""Run many starts until they are captured, and find the attractors that capture them."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bifkit._analysis.basins.traps import Trap, narrow_trap, widened
from bifkit._budget import OutOfTime, check_budget
from bifkit._dynamics.limits.exponents import settle
from bifkit._dynamics.limits.settling import Limit
from bifkit._dynamics.motion import Motion
from bifkit._integrate.coordinates import EXTINCT, FLOOR
from bifkit._integrate.ensemble import Course, Ensemble
from bifkit._integrate.targets import MOST_TARGETS, NO_TARGET, gathered

UNDECIDED, ESCAPED, ON_UNSTABLE = -1, -2, -3
ESCAPE = 1e6
_MOST_STEPS, _MOST_WORK = 1 << 19, 2e9  # for one lane, and for all lanes and states together
_MOST_ATTRACTORS, _MOST_DOUBTS, _PROBES = 256, 6, 4
_EFFORT = 0.25
_SAMPLES = 256  # points by which one attractor is compared with another
_STRIDE = 32  # steps


class UnstableSet(NamedTuple):
    """An unstable equilibrium or cycle. What stays for `dwell` lies on its stable manifold."""

    trap: Trap
    dwell: float


@dataclass
class Known:
    """What can end a trajectory."""

    course: Course
    traps: list[Trap] = field(default_factory=list)
    unstable_sets: list[UnstableSet] = field(default_factory=list)


class Race:
    """`fates` holds, for each start, the number of its trap or a negative code."""

    def __init__(self, motion: Motion, known: Known, v: np.ndarray, phase: np.ndarray) -> None:
        self.known, self.ensemble = known, Ensemble.starting(motion.field, known.course, v, phase)
        self.fates = np.full(len(v), UNDECIDED)
        self.longest = 0  # the most steps that a start has needed
        self._lingering_at, self._lingering_v = np.full(len(v), np.inf), np.zeros(v.shape)

    def run(self, until: int, stride: int = _STRIDE) -> None:
        """The kernel stops most lanes in the traps. The host looks every `stride` steps or so."""
        ensemble, traps = self.ensemble, self.known.traps[:MOST_TARGETS]
        ensemble.targets = gathered([trap.target for trap in traps], ensemble.field)
        while len(ensemble) and ensemble.steps < until:
            escaped, stuck = ensemble.advance(max(stride, ensemble.steps // 5))
            self.judge(escaped, stuck)

    def judge(self, escaped: np.ndarray | bool = False, stuck: np.ndarray | bool = False) -> None:
        """Drop the lanes whose fate is known."""
        lanes = self.ensemble.lanes
        fates = np.where(lanes.target == NO_TARGET, UNDECIDED, lanes.target)
        fates[escaped] = ESCAPED
        free = np.flatnonzero(fates == UNDECIDED)
        for number, trap in enumerate(self.known.traps):
            held = trap.holds(lanes.v.take(free, 0), lanes.phase[free])
            fates[free[held]], free = number, free[~held]
        if self.known.unstable_sets:
            fates[(fates == UNDECIDED) & self._lingering(stuck)] = ON_UNSTABLE
        self.end((fates != UNDECIDED) | stuck, fates)

    def end(self, ended: np.ndarray, fates: np.ndarray | int) -> None:
        if ended.any():
            self.fates[self.ensemble.numbers[ended]] = np.broadcast_to(fates, ended.shape)[ended]
            self.longest = self.ensemble.steps
            self.ensemble.keep(~ended)

    def _lingering(self, stuck: np.ndarray | bool) -> np.ndarray:
        lanes, numbers = self.ensemble.lanes, self.ensemble.numbers
        v, dwell = lanes.v, np.full(len(numbers), np.inf)
        rising = np.zeros(len(numbers), bool)
        for unstable in self.known.unstable_sets:
            near = unstable.trap.holds(v, lanes.phase)
            dwell[near] = unstable.dwell
            # A tiny population that grows will leave in the end, however long that takes.
            rising |= near & (v > self._lingering_v[numbers])[:, unstable.trap.metric.plain].any(
                axis=1
            )
        anew = np.isinf(dwell) | rising | np.isinf(self._lingering_at[numbers])
        self._lingering_at[numbers[anew]] = np.where(np.isinf(dwell), np.inf, lanes.t)[anew]
        self._lingering_v[numbers[anew]] = v[anew]
        stayed = ~anew & (lanes.t - self._lingering_at[numbers] >= dwell)
        return stayed | (stuck & np.isfinite(dwell))


class Attractors:
    """The attractors found so far: `limits[k]` lies in `known.traps[k]`."""

    def __init__(self, motion: Motion, course: Course) -> None:
        self.motion, self.known = motion, Known(course)
        self.period = float(course.stops[-1]) if motion.field.forced else np.nan
        self.limits: list[Limit] = []
        self.doubts: list[str] = []

    @property
    def hopeless(self) -> bool:
        return len(self.doubts) >= _MOST_DOUBTS or len(self.limits) >= _MOST_ATTRACTORS

    def decide(self, v: np.ndarray, phase: np.ndarray) -> tuple[np.ndarray, int]:
        """The fates of starts, and the most steps that one took. New attractors are added.

        If the budget runs out, the starts that are still running are undecided.
        """
        race = Race(self.motion, self.known, v, phase)
        try:
            self._finish(race, v.shape[1])
            return self._with_escapes_checked(v, phase, race.fates), race.longest
        except OutOfTime:  # the escapes are unchecked
            return np.where(race.fates == ESCAPED, UNDECIDED, race.fates), race.longest

    def _finish(self, race: Race, size: int) -> None:
        ensemble, until, random = race.ensemble, 128, np.random.default_rng(0)
        while True:
            running = len(ensemble)
            race.run(until)
            # While most starts are being captured, the rest are probably on their way too.
            fruitless = 0 if 3 * len(ensemble) > 2 * running else _PROBES
            while len(ensemble) and fruitless < _PROBES and not self.hopeless:
                lane, before = random.integers(len(ensemble)), self._count()
                fate = self._follow(ensemble.lanes.v[lane], ensemble.lanes.phase[lane])
                race.end(np.arange(len(ensemble)) == lane, fate)
                fruitless += self._count() == before
                if self._count() > before:
                    ensemble.course = self.known.course
                    race.judge()
                    race.run(ensemble.steps + 1)
            until = 2 * ensemble.steps
            work = until * len(ensemble) * size
            given_up = self.hopeless and until > max(4096, 4 * race.longest)
            if not len(ensemble) or until > _MOST_STEPS or work > _MOST_WORK or given_up:
                return

    def _with_escapes_checked(
        self, v: np.ndarray, phase: np.ndarray, fates: np.ndarray
    ) -> np.ndarray:
        """An attractor may lie far beyond the grid and the domain."""
        gone, before = np.flatnonzero(fates == ESCAPED), len(self.limits)
        for lane in gone[np.unique(np.linspace(0, gone.size - 1, 3 * bool(gone.size), dtype=int))]:
            limit = self._settle(v[lane], phase[lane])
            if limit.attracting:
                self._identify(limit)
        if len(self.limits) > before:
            fates[gone] = self.decide(v[gone], phase[gone])[0]
        return fates

    def _count(self) -> int:
        return len(self.limits) + len(self.known.unstable_sets)

    def _settle(self, v: np.ndarray, phase: float) -> Limit:
        check_budget()
        coordinates = self.known.course.coordinates
        tiny = coordinates.log & (v > EXTINCT) & (v < 2 * FLOOR)
        return settle(
            self.motion, coordinates.outward(np.where(tiny, 2 * FLOOR, v)), phase, _EFFORT
        )

    def _follow(self, v: np.ndarray, phase: float) -> int:
        """The fate of one start, from a run of its own."""
        limit = self._settle(v, phase)
        if limit.kind == "escape":
            return ESCAPED
        if limit.attracting:
            return self._identify(limit)
        if not limit.unstable:
            self.doubts.append(str(limit.doubts[0]))
            return UNDECIDED
        trap = narrow_trap(limit, self.known.course, self.period)
        if not any(_overlaps(trap, unstable.trap) for unstable in self.known.unstable_sets):
            self.known.unstable_sets.append(UnstableSet(trap, 50 / np.nanmax(limit.exponents)))
        return ON_UNSTABLE

    def _identify(self, limit: Limit) -> int:
        """The number of an attractor, which is added if it is new."""
        course = self.known.course
        if alike := [k for k, other in enumerate(self.limits) if other.kind == limit.kind]:
            outline = narrow_trap(limit, course, self.period, _SAMPLES)
            for number in alike:
                if _overlaps(outline, self.known.traps[number]):
                    return number
        narrow = narrow_trap(limit, course, self.period)
        states = limit.state[None] if limit.kind == "equilibrium" else limit.path.states
        with np.errstate(all="ignore"):
            farthest = np.minimum(ESCAPE * np.abs(states).max(axis=0), 1e300)
            course = course._replace(
                bound=np.fmax(course.bound, course.coordinates.inward(farthest))
            )
        wide = widened(narrow, limit, self.motion.field, course)
        if wide is None:
            self.doubts.append(
                f"some reach {_NAMES[limit.kind]} that does not attract all its surroundings, "
                "or does so too slowly to tell, such as one of a continuum"
            )
            return UNDECIDED
        self.known.course = course
        self.known.traps.append(wide)
        self.limits.append(limit)
        self._narrow_around(narrow)
        return len(self.limits) - 1

    def _narrow_around(self, new: Trap) -> None:
        """No trap may come near another attractor, even if its trials missed that one's basin."""
        traps = self.known.traps
        for number, trap in enumerate(traps[:-1]):
            for index, other in ((number, new), (-1, trap)):
                gap = traps[index].distances(*_sample(other), 3 * traps[index].radius).min()
                if gap < 2 * traps[index].radius:
                    traps[index] = replace(traps[index], radius=gap / 2)


_NAMES = {"equilibrium": "an equilibrium", "torus": "a torus", "chaos": "a chaotic set"}


def _sample(trap: Trap) -> tuple[np.ndarray, np.ndarray]:
    every = slice(None, None, max(1, len(trap.points) // _SAMPLES))
    return trap.metric.coordinates_of(trap.points[every]), trap.phases[every]


def _overlaps(new: Trap, old: Trap) -> bool:
    """Whether two computed attractors are the same one."""
    reach = min(old.radius, max(4 * old.blur, 1e-3 if old.tangents is None else old.radius / 2))
    return bool(np.mean(old.distances(*_sample(new), reach) <= reach) > 0.25)
