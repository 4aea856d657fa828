"""What one run settles on, exactly, with its Lyapunov exponents."""

from dataclasses import replace

import numpy as np

from bifkit._dynamics.limits.laps import Laps
from bifkit._dynamics.limits.settling import AT_REST, Limit, Settling
from bifkit._dynamics.motion import Motion
from bifkit._integrate.history import History
from bifkit._integrate.path import Path
from bifkit._integrate.tangent import Growth, bump, grow
from bifkit._model.angles import embedded, for_embedded
from bifkit._remarks import Doubt, Remark

# In steps of a small model: before exponents can tell chaos from a transient, and for a whole run.
_STATISTICS_FROM, _MOST_STEPS = 16384, 2e6
_CLOSED = 100.0  # errors of one step, by which a lap of a cycle may miss the last
_CONVERGING = 1e-3  # of the extent: a few laps that close so well may still become a cycle
_NEUTRAL = 3.0  # e-folds over a whole run: an exponent that gives fewer is zero
_CHAOTIC = 5.0  # e-folds in each quarter of a run, which the shear on a torus does not reach


class Measuring(Settling):
    """`effort` scales the budgets of steps."""

    quick = False

    def __init__(
        self, motion: Motion, start: np.ndarray | History, t0: float, effort: float
    ) -> None:
        super().__init__(motion, start, t0=t0)
        self.effort = effort / (1 + (motion.field.size / 8) ** 2)

    def growth(self, path: Path, tolerance: float, end: float, steps: float) -> Growth:
        run = self.run
        past = run.recent() if run.reach else path
        relative = run.coordinates.log & ~self.faded
        return grow(run, past.at, relative, tolerance, end, max(int(steps * self.effort), 2000))

    def at_rest(self, path: Path, found: Laps) -> Limit | None:
        if not self.forced or path.stop not in ("steps", "done"):
            return super().at_rest(path, found)
        half = path.since(path.times[len(path.times) // 2])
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
        doubts: tuple[Remark, ...] = ()
        if (others > margins).any():
            found, doubts = replace(found, unstable=True), (Doubt.UNSTABLE_LIMIT(kind=found.kind),)
        elif found.kind == "cycle" and (others >= -margins).any():
            doubts = (Doubt.NEUTRAL_CYCLE(),)
        return replace(
            found, exponents=exponents, errors=errors, attracting=not doubts, doubts=doubts
        )

    def cycle(self, path: Path, laps: Laps, count: int, steps_left: float) -> Limit | None:
        run, motion, last = self.run, self.motion, super().cycle(path, laps, count, 0.0)
        # The errors of the least accurate coordinate spread to the others.
        noise = (self.noise / laps.units)[~self.faded].max(initial=0)
        closed = laps.misses(count)[-1] <= _CLOSED * noise and path.stop == "steps"
        if not (last and last.kind == "cycle" and closed):
            return None
        if not (np.ptp(last.path.points, axis=0) > AT_REST * self.noise)[~self.faded].any():
            return None  # the laps of a forced run also close as it comes to rest
        period = last.period
        if self.forced:  # so that the orbit starts at phase 0 of the forcing
            run.advance(-run.t % period, len(path.times) + 1000)
        orbit = run.advance(period, 4 * len(path.times))
        found = self.limit("cycle", orbit, period=period)
        if _has_jumps(motion, orbit):
            return replace(found, attracting=True, doubts=(Doubt.CYCLE_JUMPS(),))
        if motion.space.dynamics.planar:
            _, weights, states = orbit.quadrature()
            trace = weights @ np.einsum("kdii->k", motion.jacobians(states))  # Liouville's formula
            exponents = np.sort([0.0, trace][: motion.field.size])[::-1]
            return self._with_exponents(found, exponents, 0 * exponents, 1)
        turns = int(np.clip(5e4 * self.effort / len(orbit.times), 16, 400))
        growth = self.growth(orbit, 10 * run.tolerance, run.t + turns * period, 1e6)
        return self._judged(found, growth, not self.forced)

    def irregular(self, path: Path, laps: Laps) -> Limit | None:
        """A torus, chaos, or the response to almost periodic forcing."""
        run, tolerance, count = self.run, 100 * self.run.tolerance, laps.nearly_periodic()
        if not self.steady(path) or len(path.times) < _STATISTICS_FROM * self.effort:
            return None
        late = len(laps.times) // 2 - count
        if 0 < count <= 4 and laps.misses(count)[late:].max() < _CONVERGING:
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
        neutral = np.abs(exponents) * duration < _NEUTRAL
        if _is_chaotic(growth):
            kind, rates = "chaos", _block_rates(growth, 20)[1:]
            exponents, errors = rates.mean(axis=0), rates.std(axis=0) / np.sqrt(len(rates) - 1)
        elif not _means_agree(growth.path, self.periods):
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
    return bool(
        quarters.min() > max(_CHAOTIC, 0.3 * quarters.max()) and last > 0.2 * quarters.min()
    )


def _means_agree(path: Path, periods: np.ndarray) -> bool:
    """Whether both halves of the path have the same first and second moments."""
    times, weights, states = path.quadrature()
    shares = 2 * (times - path.times[0]) / (path.times[-1] - path.times[0])
    states, scale = embedded(states, periods), for_embedded(path.coordinates.scale, periods)
    floor = 1e-5 * (np.abs(states).max(axis=0) + 1e-3 * scale)
    states = (states - states.min(axis=0)) / (np.ptp(states, axis=0) + floor)
    halves = np.stack([weights * bump(shares), weights * bump(shares - 1)])
    moments = halves @ np.hstack([states, states**2]) / halves.sum(axis=1, keepdims=True)
    return bool(np.abs(moments[0] - moments[1]).max() < 2e-5)


def settle(
    motion: Motion, start: np.ndarray | History, t0: float = 0.0, effort: float = 1.0
) -> Limit:
    state = Measuring(motion, start, t0, effort)
    limit, run = state.verdict(_MOST_STEPS * state.effort), state.run
    if limit.kind != "undecided":
        return limit
    doubt = Doubt.RUN_FAILS if limit.path.stop == "failed" else Doubt.RUN_IS_SLOW
    return replace(limit, doubts=(doubt(steps=run.steps, time=run.t),))
