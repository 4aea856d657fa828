"""Run from several states across the range, and account for every attractor that is reached.

An attractor that lies on no stable branch becomes a seed. If it cannot be followed, it is sampled.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from bifkit._analysis.diagram.cycle_search import CycleSearch
from bifkit._analysis.diagram.equilibrium_search import follow_seeds, shares
from bifkit._analysis.diagram.runs import settling_from
from bifkit._analysis.diagram.witness import known, nearness, starts
from bifkit._analysis.diagram.witness.arrival import FirstLooks
from bifkit._analysis.diagram.witness.places import Place, Witnessing
from bifkit._analysis.diagram.witness.run import Run
from bifkit._analysis.diagram.witness.starts import InitialState
from bifkit._curves.orbits.cycle import Cycles
from bifkit._curves.orbits.loops import Loop, Track, cycle_near, sampled, track_of
from bifkit._curves.orbits.samples import sample_of
from bifkit._curves.steady.equilibrium import Equilibria
from bifkit._dynamics.dense import GOLDEN
from bifkit._dynamics.limits.settling import Limit, Settling
from bifkit._dynamics.roots import find_roots
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.rows import Rows
from bifkit._integrate.coordinates import outward
from bifkit._model.angles import embedded, reduced
from bifkit._parallel import in_parallel
from bifkit._results.witnesses import Attractor, Witness, turning_points

# In steps of a small model: for one run, for the starts after the first at all places together,
# and for sampling. Steps are counted and not timed, so a result does not depend on the machine.
_RUN_STEPS, _FURTHER_STEPS, _SAMPLING_STEPS = 2e6, 3e6, 4e6
_ALL_STEPS = 1.2e7  # once so many are spent, only slices and marks get a run, and only one
# Runs side by side, each at a place of its own; and long ones, which take hundreds of megabytes.
_TOGETHER, _LONG_TOGETHER = 8, 2
_LINE_SHARE = 0.05  # of those steps, for each of the many lines of a plane
_SAMPLES = (16, 32, 64, 128)  # places across the whole range, in turn, while steps remain
_MOST_MARKS = 24  # with witnesses of their own; in a sampled stretch, every mark has one
# In units of `nearness.miss`: a run this near to a stable cycle is taken to reach it, and one this
# near to an unstable cycle only lingers there.
_NEAR_SEED, _LINGERING = 8.0, 0.1
_SPIKY = 2500  # steps: a lap of more has many spikes, which only dissipation gives
_KICK = 5e-2  # of the way from a cycle to its mean
_OUTSIDE = 3.0  # widths of a guessed box by which an orbit may pass it
Wanted = tuple[Place, InitialState, float]  # a run, and the steps after which it is left out


def _track(limit: Limit, backward: bool = False) -> tuple[Track, Loop]:
    path, begin, end = limit.path, limit.begin, limit.begin + limit.period

    def at(times: np.ndarray) -> np.ndarray:
        return np.where(limit.faded, 0.0, path.at(-times if backward else times))

    if backward:
        return Track(-path.times[::-1], at), Loop(-end, -begin)
    return Track(path.times, at), Loop(begin, end)


class Check(Witnessing):
    def __init__(self, search: CycleSearch, on_line: bool = False, may_widen: bool = False) -> None:
        super().__init__(search.builder, on_line, may_widen)
        self.search, self.steps = search, 0.0
        self._cost = (1 + self.space.size / 4) / (_LINE_SHARE if on_line else 1.0)
        self._gaps, self._looks = np.zeros((0, 2)), FirstLooks(self.space, [])

    def _refresh(self) -> None:
        """Take in the branches that have been followed since. They may explain earlier runs."""
        branches = self.builder.branches
        if list(map(id, branches)) == list(map(id, self._seen)):
            return
        self._seen = list(branches)
        self._looks.forget()
        before = [place.followed for place in self.places]
        for place in self.places:
            place.followed, place.repellers = [], []
        self._look_up(branches, self.places)
        for place, followed in zip(self.places, before, strict=True):
            for old in (*followed, *place.found):
                same = [each for each in place.followed if each.kind == old.kind]
                if new := nearness.reached(self.space, old.v, old.period, same):
                    old.branch = new.branch
            place.found = [each for each in place.found if each.branch is None]

    def run(self, count: int, marks: Sequence[float] = ()) -> None:
        """Witnesses at `count` slices, at the marks, and in each stretch between special points."""
        self._refresh()
        wanted = np.array(marks if len(marks) <= _MOST_MARKS else [], float)
        for _ in range(1 if self.on_line else 2):
            taken = np.array([place.share for place in self.places])
            units = starts.places(self.builder, count, np.append(taken, wanted))
            units = np.append(np.setdiff1d(wanted, taken), units)
            needed = np.isin(units, [*wanted, *shares(count)])
            self._run_at(self._add_places(units), needed)

    def _run_at(self, places: list[Place], needed: np.ndarray) -> None:
        """Every place has its first start before any has its second."""
        if not places:
            return
        p = np.array([each.p for each in places])
        spreads = starts.spread(self.space, p, len(self.places) - len(places))
        limits = [np.inf if each else _ALL_STEPS for each in needed]
        begun = [InitialState(each[0]) for each in spreads]
        self._looks = FirstLooks(self.space, list(zip(places, begun, strict=True)))
        dropped = self._in_groups(list(zip(places, begun, limits, strict=True)))
        self.places = [each for each in self.places if all(each is not x for x in dropped)]
        others = starts.further(self.builder, p, spreads)
        ranks = [
            [(place, own[rank]) for place, own in zip(places, others, strict=True) if own[rank:]]
            for rank in range(max(map(len, others)))
        ]
        self._looks = FirstLooks(self.space, [run for runs in ranks for run in runs])
        for rank, runs in enumerate(ranks):
            allowed = [
                _FURTHER_STEPS if x.is_explained or rank > 1 else _ALL_STEPS for x, _ in runs
            ]
            self._in_groups([(*run, limit) for run, limit in zip(runs, allowed, strict=True)])
        for place in places if self.space.field.forced else ():
            self.search.from_seeds(_constant_guesses(self.space, place.p))
            self._refresh()

    def _in_groups(self, wanted: list[Wanted]) -> list[Place]:
        """As `_witness`, after a first look that ends the runs which come to something known."""
        dropped = []
        for low in range(0, len(wanted), _TOGETHER):
            group, left = wanted[low : low + _TOGETHER], []
            self.builder.begin("runs in time at", group[0][0].p)
            dropped += [place for place, _, limit in group if self.steps >= limit]
            for place, start, limit in [each for each in group if self.steps < each[2]]:
                arrival = self._looks.at(start)
                self.steps += arrival.steps * self._cost
                if not arrival.is_over:
                    left.append((place, start, limit))
                elif arrival.goal is not None and not start.only_seeds(self.space):
                    self._add_witness(place, arrival.goal)
            dropped += self._witness(left)
        return dropped

    def sample(self, marks: Sequence[float] = ()) -> None:
        """Run at ever more places: beside the attractors that are on no branch, and where no
        branch is stable."""
        self.steps, self._gaps = 0.0, known.StableSteps.of(self.builder).gaps()
        if not (len(self._gaps) or any(place.found for place in self.places)):
            return
        widths = np.diff(self._gaps)[:, 0]
        gaps = self._gaps[np.argsort(-widths)][: np.sum(widths > starts.NARROWEST)]
        for low, high in gaps[:_MOST_MARKS]:
            seen = any(low < place.share < high for place in self.places)
            if not seen and self.steps < _SAMPLING_STEPS:
                self._sample_at(0.47 * low + 0.53 * high, 0.0)
        for unit in marks:
            if self.steps < 2 * _SAMPLING_STEPS:
                self._sample_at(unit, 0.0)
        for count in _SAMPLES:
            # In this order, the places that steps suffice for are spread evenly.
            for unit in shares(count)[np.argsort(np.arange(count) * GOLDEN % 1)].tolist():
                if self.steps < _SAMPLING_STEPS:
                    self._sample_at(unit, 0.25 / count)

    def _sample_at(self, unit: float, apart: float) -> None:
        """Run from what the nearest places on both sides have found, unless one is not `apart`."""
        ordered = sorted(self.places, key=lambda place: abs(place.share - unit))
        below, above = ([e for e in ordered if s * (e.share - unit) > 0][:1] for s in (-1, 1))
        beside = sorted(below + above, key=lambda place: abs(place.share - unit))
        sources, gap = [e for place in beside for e in place.found], abs(ordered[0].share - unit)
        if ((self._gaps[:, 0] < unit) & (unit < self._gaps[:, 1])).any():
            reached = [each.reached for place in beside for each in place.witnesses]
            sources += [each for each in reached if each.branch is not None][:1]
        if not sources or gap < apart:
            return
        place = self._add_places(np.array([unit]))[0] if gap else ordered[0]
        place.sampled |= gap > 0
        for source in sources[:2]:
            before = len(place.witnesses)
            if not place.found:
                start = InitialState(starts.nudged(self.space, source.v[-1]))
                self._witness([(place, start, np.inf)], source)
            # Where the run falls onto a followed branch, the sampled stretch has ended.
            place.sampled &= not any(each.reached.branch for each in place.witnesses[before:])

    def _witness(self, wanted: list[Wanted], source: Attractor | None = None) -> list[Place]:
        """Run from these starts, each if fewer steps than its limit have been spent. Returns the
        places of the others.

        The runs go on side by side. What changes the diagram is done between, and in order."""
        patience, steps = self.search.patience, _RUN_STEPS / self._cost
        dropped = [place for place, _, limit in wanted if self.steps >= limit]
        runs = {
            Run(self.space, place, start, source, patience, steps): limit
            for place, start, limit in wanted
            if self.steps < limit
        }
        while runs:
            self.builder.begin("runs in time at", next(iter(runs)).place.p)
            active = [run for run in runs if not run.is_long]
            for run in [run for run in runs if run.is_long][:_LONG_TOGETHER]:
                if self.steps < runs[run]:
                    runs[run] = np.inf
                    active.append(run)
                else:
                    dropped.append(run.place)
                    del runs[run]
            in_parallel(Run.advance, active)
            for run in active:
                if run.is_over:
                    run.compare()
                elif run.wants_newton():
                    most = patience.most_for_seed if source is None else patience.most_intervals
                    run.reached = self._seed(run.place, run.tried(), run.start, most)
                run.look_back()
                if run.is_over:
                    self._enter(run)
                    del runs[run]
        return dropped

    def _enter(self, run: Run) -> None:
        place, seeding = run.place, run.source is None
        self.steps += run.settling.steps * self._cost
        if not run.only_seeds and (
            reached := run.reached
            or self._new(place, run.limit, run.settling, run.start.v, seeding)
        ):
            self._add_witness(place, reached)

    def _add_witness(self, place: Place, reached: Attractor) -> None:
        place.witnesses.append(Witness(place.p, reached))
        self.builder.witnesses.append(place.witnesses[-1])

    def _seed(self, place: Place, limit: Limit, start: InitialState, most: int) -> Attractor | None:
        """Follow the cycle that Newton's method finds from a loop. Returns it, if the run is there.

        Unstable cycles within chaos are endless, and are not taken."""
        space = self.space
        found = cycle_near(space, *_track(limit, start.backward), place.p, most)
        if found is None:
            return None
        (curve, rows), cycle = found, known.cycle_of(*found)
        signs = curve.measure(rows).signs[0]
        attracts = (signs >= 0).sum() <= starts.absent(space, start.v).sum()
        if (signs > 0).any():
            place.repelling.append(cycle)
        if not known.is_inside(space, cycle.v, place.p) or not (attracts or start.backward):
            return None
        if (signs < 0).all():
            self._check_box(place, cycle)
        self.search.from_seeds([found])
        self._refresh()
        if (signs >= 0).any():
            return cycle
        same = nearness.reached(space, cycle.v, cycle.period, place.followed + place.found)
        if same is None or same.kind != "cycle":
            track, same = track_of(curve, curve.shape(rows)), cycle
            cycle.sample = sample_of(space, track, Loop(0.0, cycle.period), place.p)
            place.found.append(cycle)
        near = nearness.miss(space, known.states_of(space, limit), limit.period, same) < _NEAR_SEED
        return same if near else None

    def _check_box(self, place: Place, attractor: Attractor) -> None:
        self.check_box(attractor.v, place.p, _OUTSIDE * (attractor.kind != "equilibrium"))

    def _new(
        self, place: Place, limit: Limit, run: Settling, begun: np.ndarray, seeding: bool
    ) -> Attractor | None:
        """What a run has ended on, if that is not known. None if it does not attract."""
        space, v = self.space, known.states_of(self.space, limit)
        lingers = limit.kind == "cycle" and any(
            nearness.miss(space, v, limit.period, each) < _LINGERING for each in place.repelling
        )
        if limit.unstable or lingers:
            return None
        v = v if limit.kind in ("equilibrium", "cycle") else v[len(v) // 2 :]
        both = np.hstack([v, embedded(v, space.periods)]) if space.periods.any() else v
        box = v[[*both.argmin(axis=0), *both.argmax(axis=0), -1]]
        if limit.kind == "escape" or not known.is_inside(space, v, place.p):
            return Attractor("escaped", box)
        new = Attractor(
            limit.kind, v if limit.kind in ("equilibrium", "cycle") else box, limit.period
        )
        if limit.kind == "undecided" and not _wanders(run, v):
            return new
        self._check_box(place, new)
        if limit.kind == "equilibrium":
            return self._new_equilibrium(place, new)
        if limit.kind == "cycle":
            if (seeding or self.neutral) and self._is_neutral(place, new, begun):
                self.neutral += [] if place.followed else [place.p]
                return None
            new.sample = sample_of(space, *_track(limit), place.p)
            new.v = known.cycle_of(new.sample.curve, new.sample.rows).v
        else:
            states, times = space.states(v, place.p), limit.path.times[-len(v) :]
            new.peaks = reduced(turning_points(states), space.model._periods)
            new.drift = (states[-1] - states[0]) / (times[-1] - times[0])
        place.found.append(new)
        return new

    def _new_equilibrium(self, place: Place, new: Attractor) -> Attractor:
        curve = Equilibria(self.space)
        seeds = curve.starts(new.v, place.p[None])
        if seeds.solved[0] and (curve.measure(seeds).signs >= 0).any():
            return new  # one of a continuum, or exactly at a bifurcation
        place.found.append(new)
        if seeds.solved[0] and curve.inside(seeds)[0] and not self.builder.known(curve, seeds)[0]:
            follow_seeds(self.builder, seeds)
            self.search.from_hopf_points()
            self.search.explore()
            self._refresh()
        return new

    def _is_neutral(self, place: Place, cycle: Attractor, begun: np.ndarray) -> bool:
        """Whether a state beside a cycle lies on a cycle of its own, as in a conservative model."""
        periods = self.space.periods
        unit = np.ptp(embedded(cycle.v, periods), axis=0) + 1e-300

        def distance(v: np.ndarray, loop: np.ndarray) -> float:
            return float(nearness.from_line(embedded(v, periods), embedded(loop, periods), unit))

        if len(cycle.v) > _SPIKY or distance(begun, cycle.v) > _KICK:
            return False  # it has drawn the run in
        kicked = cycle.v[-1] + _KICK * (cycle.v.mean(axis=0) - cycle.v[-1])
        run = settling_from(self.space, kicked, place.p)
        limit = run.verdict(_RUN_STEPS / self._cost)
        self.steps += run.steps * self._cost
        loops = cycle.v, known.states_of(self.space, limit)
        old, new = (distance(kicked, each) for each in loops)
        return limit.kind == "cycle" and new < old / 3


def _wanders(run: Settling, v: np.ndarray) -> bool:
    """Whether an undecided run goes back and forth as widely as before, and not round one loop."""
    early, late = (np.ptp(half, axis=0) for half in np.array_split(v, 2 if len(v) > 1 else [0]))
    if run.laps is None or not (late > 0.9 * early).any():
        return False
    # Bursts that differ by a spike go nearly round one loop, but are no slow spiral.
    return run.bursts or run.twin is not None and run.laps.nearly_periodic() != 1


def _constant_guesses(space: StateSpace, p: np.ndarray) -> Iterator[tuple[Cycles, Rows]]:
    """Responses to forcing near the equilibria of the frozen system, which need not be stable."""
    period = space.field.period_value(p)
    for u in outward(find_roots(space, p, 1 / 16).v, space.log)[: starts.MOST_EQUILIBRIA]:
        track = sampled(np.linspace(0, period, 20), np.tile(u, (20, 1)))
        found = cycle_near(space, track, Loop(0.0, period), p)
        if found and known.is_inside(space, known.cycle_of(*found).v, p):
            yield found
