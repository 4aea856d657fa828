"""Run one start, in ever longer windows, until what it settles on is known."""

from dataclasses import dataclass, field, replace

import numpy as np

from bifkit._analysis import recurrence
from bifkit._analysis.motion import Motion
from bifkit._budget import check_budget
from bifkit._integrate.flow import Trajectory
from bifkit._integrate.forcing import landmarks
from bifkit._integrate.history import History
from bifkit._integrate.path import Path, joined
from bifkit._integrate.tangent import LEADING, Growth, bump, grow
from bifkit._systems import stability

_FIRST_WINDOW, _STATISTICS_FROM = 512, 16384
_FOREVER = 1e300
_FORCING_HORIZON = 1e12  # in units of the motion's own first steps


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
    doubts: tuple[str, ...] = ()
    begin: float = np.nan  # the time at which the period starts, if not with the path


class Settling:
    def __init__(self, motion: Motion, run: Trajectory, effort: float) -> None:
        self.motion, self.run = motion, run
        self.forced = motion.field.forced
        self.forcing_period = motion.field.period_value(motion.p) if self.forced else np.nan
        self.peaks, self.end = motion.scale, _FOREVER
        self.effort = effort / (1 + (motion.field.size / 8) ** 2)
        self.faded = np.zeros(motion.field.size, bool)
        self.extents = np.zeros((2, motion.field.size))

    def chunks(self, steps: int) -> list[Path]:
        check_budget()
        if self.forced and self.end == _FOREVER:
            self._pass_the_last_pulse()
        return list(self.run.chunks(self.end, steps))

    def take_in(self, path: Path) -> None:
        self.peaks = np.maximum(self.peaks, np.abs(path.states).max(axis=0))
        self.faded = recurrence.fading(path, self.peaks)

    def early_rest(self, path: Path) -> Limit | None:
        """An equilibrium at the end of any decade of time.

        At rest the steps grow without bound, and in the end rounding errors carry the state away.
        """
        elapsed = path.times - self.run.origin
        decades = np.floor(np.log10(elapsed + 1e-300))
        first = 0
        for step in np.flatnonzero(np.diff(decades)).tolist():
            if step >= first + 3 and elapsed[step] - elapsed[first] > self.run.reach:
                decade, first = path.until(step).since(path.times[first]), step
                self.take_in(decade)
                moved = np.abs(decade.points[-1] - decade.points[-2]) / (1 + abs(decade.points[-1]))
                found = self.equilibrium(decade) if (moved[~self.faded] < 1e-5).all() else None
                if found is not None and found.attracting:
                    return found
        return None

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
            run.advance(marks[-1] - run.t, int(1e6 * self.effort))

    @property
    def noise(self) -> np.ndarray:
        run = self.run
        return run.tolerance * np.where(run.coordinates.log, 1.0, run.floor + np.abs(run.v))

    def limit(self, kind: str, path: Path, **more: object) -> Limit:
        state = np.where(self.faded, 0.0, path.states[-1])
        return replace(Limit(kind, path, self.faded, state), **more)  # type: ignore[arg-type]

    def growth(self, path: Path, tolerance: float, end: float, steps: float) -> Growth:
        run = self.run
        past = run.recent() if run.reach else path
        relative = run.coordinates.log & ~self.faded
        return grow(run, past.at, relative, tolerance, end, max(int(steps * self.effort), 2000))

    def equilibrium(self, path: Path) -> Limit | None:
        run, half = self.run, path.since(path.times[len(path.times) // 2])
        if self.forced:
            return self._forced_rest(half)
        recent = run.recent() if run.reach and path.times[-1] == run.t else path
        states = recent.since(path.times[-1] - run.reach).states
        place = recurrence.resting_place(self.motion, states, self.faded, self.peaks)
        if place is None:
            return None
        values = self.motion.spectrum(place)
        exponents = values.real[:LEADING] if run.reach else values.real
        found = self.limit(
            "equilibrium",
            path,
            state=np.where(self.faded, 0.0, place),
            exponents=exponents,
            errors=0.0,
        )
        if not (stability.signs(values) > 0).any():
            return replace(found, attracting=True)
        still = (np.ptp(half.points, axis=0) <= 100 * self.noise)[~self.faded].all()
        if still and (half.times[-1] - half.times[0]) * exponents[0] > 50:
            return replace(found, unstable=True, doubts=(_UNSTABLE.format("equilibrium"),))
        return None

    def _forced_rest(self, half: Path) -> Limit | None:
        span = half.times[-1] - half.times[0]
        allowed = (
            30 * self.noise + 1e-12 * ~self.run.coordinates.log * self.peaks / self.motion.scale
        )
        if (np.ptp(half.points, axis=0) > allowed)[~self.faded].any() or span < self.forcing_period:
            return None
        growth = self.growth(half, 100 * self.run.tolerance, self.run.t + 1e3 * span + 1e-300, 2e4)
        return self._judged(self.limit("equilibrium", half), growth, 0)

    def _judged(self, found: Limit, growth: Growth, neutral: int) -> Limit:
        """Add the exponents of an equilibrium or a cycle, of which `neutral` are zero anyway."""
        exponents = np.sort(growth.rates(0.25, 1))[::-1]
        errors = np.abs(np.sort(growth.rates(0.5, 1))[::-1] - exponents)
        order = np.argsort(np.isnan(exponents), kind="stable")
        return self._with_exponents(found, exponents[order], errors[order], neutral)

    def _with_exponents(
        self, found: Limit, exponents: np.ndarray, errors: np.ndarray, neutral: int
    ) -> Limit:
        others, margins = exponents, 3 * errors + np.nan_to_num(1e-6 / found.period)
        if neutral:
            trivial = np.nanargmin(np.abs(exponents))
            errors = np.maximum(errors, abs(exponents[trivial]))
            exponents[trivial] = 0.0
            others, margins = np.delete(exponents, trivial), np.delete(margins, trivial)
        doubts: tuple[str, ...] = ()
        if (others > margins).any():
            found, doubts = replace(found, unstable=True), (_UNSTABLE.format(found.kind),)
        elif found.kind == "cycle" and (others >= -margins).any():
            doubts = (
                "the cycle is neutral: it neither attracts nor repels measurably, "
                "so a nearby start may give another one",
            )
        return replace(
            found, exponents=exponents, errors=errors, attracting=not doubts, doubts=doubts
        )

    def cycle(self, path: Path, returns: recurrence.Returns) -> Limit | None:
        run, motion = self.run, self.motion
        period = recurrence.period_of(path, returns, self.faded, self.noise, run.reach)
        if np.isnan(period):
            return None
        if self.forced:  # so that the orbit starts at phase 0 of the forcing
            run.advance(-run.t % period, len(path.times) + 1000)
        orbit = run.advance(period, 4 * len(path.times))
        found = self.limit("cycle", orbit, period=period)
        if _has_jumps(motion, orbit):
            doubt = "the cycle crosses a jump of the equations, so its exponents are not computed"
            return replace(found, attracting=True, doubts=(doubt,))
        if motion.field.size == 2 and not (self.forced or run.reach):
            _, weights, states = orbit.quadrature()
            trace = weights @ np.einsum("kdii->k", motion.jacobians(states))  # Liouville's formula
            return self._with_exponents(found, np.sort([0.0, trace])[::-1], np.zeros(2), 1)
        turns = int(np.clip(5e4 * self.effort / len(orbit.times), 16, 400))
        growth = self.growth(orbit, 10 * run.tolerance, run.t + turns * period, 1e6)
        return self._judged(found, growth, not self.forced)

    def steady(self, path: Path) -> bool:
        """Whether the last two windows fill about the same box."""
        points = path.points[:, ~self.faded]
        before, box = self.extents[:, ~self.faded], np.stack([points.min(0), points.max(0)])
        self.extents[:, ~self.faded] = box
        width = box[1] - box[0] + 1e4 * self.noise[~self.faded]
        return bool((np.abs(box - before) <= 0.25 * width).all())

    def wandering(self, path: Path, returns: recurrence.Returns) -> Limit | None:
        """A torus, chaos, or the response to almost periodic forcing."""
        run, tolerance = self.run, 100 * self.run.tolerance
        planar = self.motion.field.size <= 2 and not (self.forced or run.reach)
        if planar or recurrence.nearly_repeats(path, returns, self.faded, self.noise):
            return None
        growth = self.growth(path, tolerance, self.end, 2 * len(path.times) / self.effort)
        if _is_chaotic(growth):
            growth = self.growth(path, tolerance, self.end, 1e5 if run.reach else 4e5)
            if not _is_chaotic(growth) and growth.path.stop == "steps":
                # The chaos was transient, so go on from where this run has got to.
                self.run = self.motion.run(growth.path.at, growth.path.times[-1])
                return None
        if growth.path.stop != "steps":
            return None
        duration, exponents = growth.times[-1] - growth.times[0], growth.rates()
        errors = np.abs(growth.rates(0, 0.5) - growth.rates(0.5, 1)) / 2
        neutral = np.abs(exponents) * duration < 3
        if _is_chaotic(growth):
            kind, rates = "chaos", _block_rates(growth, 20)[1:]
            exponents, errors = rates.mean(axis=0), rates.std(axis=0) / np.sqrt(len(rates) - 1)
        elif not _means_agree(growth.path):
            return None
        elif neutral[0] and neutral.sum() >= (1 if self.forced else 2):
            kind = "torus"
        elif self.forced and np.isnan(self.forcing_period) and exponents[0] * duration < -10:
            kind = "almost periodic"
        else:
            return None
        order, path = np.argsort(-exponents), growth.path
        if kind != "chaos":
            # Near-resonant frequencies can bias both halves of a short run alike.
            longer = run.advance(8 * duration, int(4e5 * self.effort))
            path = longer if np.ptp(longer.times) > duration else path
        return self.limit(
            kind, path, exponents=exponents[order], errors=errors[order], attracting=True
        )


_UNSTABLE = (
    "the {} that the trajectory ends on is unstable: the start lies on its stable manifold, "
    "such as an axis or a line of symmetry, and nearby starts go elsewhere"
)


def _has_jumps(motion: Motion, orbit: Path) -> bool:
    """Whether the velocity changes within a vanishing time, at a switch of the state."""
    if not motion.field.switch_count or motion.field.forced or motion.delayed:
        return False
    widths = np.diff(orbit.times)
    rates = motion.rates(orbit.states)
    changes = (np.abs(np.diff(rates, axis=0)) / (np.abs(rates).max(axis=0) + 1e-300)).max(axis=1)
    return bool(((changes > 1e-3) & (widths < 1e-2 * changes * np.median(widths))).any())


def _block_rates(growth: Growth, count: int) -> np.ndarray:
    blocks = growth.at(np.linspace(growth.times[0], growth.times[-1], count + 1))
    return np.diff(blocks.logarithms, axis=0) / np.diff(blocks.times)[:, None]


def _is_chaotic(growth: Growth) -> bool:
    if growth.path.stop != "steps":
        return False
    quarters = _block_rates(growth, 4)[:, 0] * (growth.times[-1] - growth.times[0]) / 4
    last = growth.rates(0.9, 1)[0] * (growth.times[-1] - growth.times[0]) / 4
    return bool(quarters.min() > max(5, 0.3 * quarters.max()) and last > 0.2 * quarters.min())


def _means_agree(path: Path) -> bool:
    """Whether both halves of the path have the same first and second moments."""
    times, weights, states = path.quadrature()
    shares = 2 * (times - path.times[0]) / (path.times[-1] - path.times[0])
    floor = 1e-5 * (np.abs(states).max(axis=0) + 1e-3 * path.coordinates.scale)
    states = (states - states.min(axis=0)) / (np.ptp(states, axis=0) + floor)
    halves = np.stack([weights * bump(shares), weights * bump(shares - 1)])
    moments = halves @ np.hstack([states, states**2]) / halves.sum(axis=1, keepdims=True)
    return bool(np.abs(moments[0] - moments[1]).max() < 2e-5)


def settle(
    motion: Motion, start: np.ndarray | History, t0: float = 0.0, effort: float = 1.0
) -> Limit:
    """`effort` scales the budgets of steps."""
    state = Settling(motion, motion.run(start, t0), effort)
    steps, largest, rising = _FIRST_WINDOW, motion.scale, 0
    while True:
        path = joined(state.chunks(steps))
        if not state.forced and (found := state.early_rest(path)):
            return found
        state.take_in(path)
        if path.stop == "escaped":
            return state.limit("escape", path)
        found = state.equilibrium(path) if path.stop != "failed" else None
        if found is None and path.stop == "steps":
            with np.errstate(over="ignore"):
                returns = recurrence.returns(path, state.faded, state.noise, state.forcing_period)
            found = state.cycle(path, returns)
            if found is None and state.steady(path) and steps >= _STATISTICS_FROM * state.effort:
                found = state.wandering(path, returns)
        if found is not None:
            return found
        rising = rising + 1 if (state.peaks > 1.3 * largest).any() else 0
        largest = state.peaks
        if path.stop != "steps" or steps >= 1e6 * state.effort:
            break
        steps *= 2
    if (rising >= 6 or path.stop == "done") and (
        np.abs(path.states[-1]) > 1e6 * motion.scale
    ).any():
        return state.limit("escape", path)
    return state.limit("undecided", path, doubts=(_why_undecided(state.run, path),))


def _why_undecided(run: Trajectory, path: Path) -> str:
    if path.stop == "failed":
        return (
            f"the attractor is undecided: the run cannot go on at t = {run.t:.10g}. The solution "
            "may blow up, meet a singularity, or approach a heteroclinic cycle ever more slowly"
        )
    return (
        f"the attractor is undecided after {run.steps:,} steps, at t = {run.t:.6g}. The trajectory "
        "may be converging very slowly, as it does near a bifurcation"
    )
