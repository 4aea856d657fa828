"""The witnesses of a map. Iterating is so cheap that they also draw the picture of its chaos."""

from collections.abc import Sequence

import numpy as np

from bifkit._analysis.diagram.equilibrium_search import follow_seeds, shares
from bifkit._analysis.diagram.orbit_search import OrbitSearch
from bifkit._analysis.diagram.runs import map_fates
from bifkit._analysis.diagram.witness import known
from bifkit._analysis.diagram.witness.places import Place, Witnessing
from bifkit._curves.maps.orbits import MapOrbits
from bifkit._dynamics.limits.iterates import Fates, iterates
from bifkit._engine.cover import passes
from bifkit._engine.curve import Branch
from bifkit._integrate.coordinates import inward
from bifkit._model.angles import reduced
from bifkit._remarks import End
from bifkit._results.witnesses import Attractor, Witness

_PLACES, _DOTS = 600, 200  # about one for each pixel across a figure, and for every few up it
_LINE_PLACES = 100
_STARTS = 8
_LOW_PERIOD = 4  # such an orbit is always followed
_WIDE = 3  # places in a row: a window of any period that is so wide is followed too
_SAME_SET = 0.15  # of the extent, between the boxes of two runs on one irregular attractor


class MapCheck(Witnessing):
    def __init__(self, search: OrbitSearch, on_line: bool = False, may_widen: bool = False) -> None:
        super().__init__(search.builder, on_line, may_widen)
        self.search = search

    def run(self, marks: Sequence[float] = ()) -> None:
        space = self.space
        units = np.union1d(shares(_LINE_PLACES if self.on_line else _PLACES), marks)
        p = space.at_shares(units)
        self.builder.begin("runs in time at", p[0])
        found, owners = map_fates(space, p, _STARTS), np.repeat(np.arange(len(p)), _STARTS)
        inside = known.are_inside(space, inward(found.state, space.log), p[owners])
        found.kind[~inside] = "escape"
        chosen = _distinct(found, owners)
        found, owners = found.at(chosen), owners[chosen]
        bounded = found.attracting & (found.kind != "escape")
        for ends in (found.low, found.high):
            self.check_box(inward(ends[bounded], space.log), p[owners[bounded]], 0.0)
        self._seed(found, owners, p, np.isin(units, marks))
        self._seen = list(self.builder.branches)
        self._enter(found, owners, self._add_places(units))

    def _seed(self, found: Fates, owners: np.ndarray, p: np.ndarray, marked: np.ndarray) -> None:
        """Follow the orbits of low period, those of wide windows, and those at the marks."""
        space, search = self.space, self.search
        for steps in np.unique(found.period[found.attracting & (found.kind != "escape")]).tolist():
            which = np.flatnonzero(
                found.attracting & (found.period == steps) & (found.kind != "escape")
            )
            if not 0 < steps <= search.longest:
                continue
            at = owners[which]
            wide = np.all([np.isin(at + k, at) for k in range(1, _WIDE)], axis=0)
            wide &= ~search.is_too_deep(steps, space.shares(space.free_of(p[at])))
            which = which[wide | marked[at] | (steps <= _LOW_PERIOD)]
            curve = MapOrbits(space, steps)
            v = inward(found.state[which], space.log)
            seeds = curve.starts(v, space.with_steps(p[owners[which]], steps))
            seeds = seeds[seeds.solved & curve.inside(seeds)]
            while len(seeds := seeds[~self.builder.known(curve, seeds)]) and not search.full:
                if steps == 1:
                    before = len(self.builder.branches)
                    follow_seeds(self.builder, seeds[:1])
                    search.unexplored += [(each, 0) for each in self.builder.branches[before:]]
                else:  # a window's own cascade is far narrower than the first
                    search.follow(
                        curve, seeds[0], max(search.doublings - 1, 0) * (not self.on_line)
                    )
                search.explore()
                seeds = seeds[1:]

    def _branches(self, found: Fates, p: np.ndarray) -> list[tuple[Branch | None, Branch | None]]:
        """For each run: the branch that holds its orbit, or else a sample of it."""
        space, holders = self.space, [(None, None)] * len(p)
        result: list[tuple[Branch | None, Branch | None]] = list(holders)
        for steps in np.unique(found.period[found.period > 0]).tolist():
            which, curve = np.flatnonzero(found.period == steps), MapOrbits(space, steps)
            rows = curve.starts(
                inward(found.state[which], space.log), space.with_steps(p[which], steps)
            )
            which, rows = which[rows.solved], rows[rows.solved]
            marks, left = curve.signature(rows), np.ones(len(rows), bool)
            for branch in self.builder.of_kind(curve.kind):
                if branch.curve.steps == steps and left.any():
                    on = np.flatnonzero(left)[passes(branch.curve, branch.rows, marks[left]) >= 0]
                    left[on] = False
                    for k in which[on].tolist():
                        result[k] = branch, None
            if steps > 1 and left.any():
                rows = curve.measure(rows[left])
                for number, k in enumerate(which[left].tolist()):
                    result[k] = None, Branch(curve, rows[number], [End.SAMPLED, End.SAMPLED])
        return result

    def _enter(self, found: Fates, owners: np.ndarray, places: list[Place]) -> None:
        space, p = self.space, np.array([place.p for place in places])[owners]
        # A run that has landed exactly on an unstable orbit shows no attractor.
        keep = (found.period == 0) | found.attracting | (found.kind == "escape")
        found, owners, p = found.at(keep), owners[keep], p[keep]
        found.period[found.kind == "escape"] = 0
        count = max(_DOTS * (not self.on_line), found.period.max(initial=0) + 1)
        paths = inward(iterates(space, found.state, p, count), space.log)
        for k, (branch, sample) in enumerate(self._branches(found, p)):
            kind, steps, place = str(found.kind[k]), int(found.period[k]), places[owners[k]]
            box = inward(np.array([found.low[k], found.high[k], found.state[k]]), space.log)
            if steps:
                period = steps if steps > 1 else np.nan
                reached = Attractor(kind, paths[k, : steps + (steps > 1)], period, branch, sample)
            elif kind == "escape":
                reached = Attractor("escaped", np.nan_to_num(box))
            else:
                reached = Attractor(kind, box, drift=space.expand(found.drift[k], 0 * p[k]))
                reached.peaks = reduced(space.states(paths[k, :_DOTS], p[k]), space.model._periods)
            # A run that creeps towards a branch, as beside a bifurcation, is no further attractor.
            creeping = kind == "undecided" and (place.followed or np.ptp(box, axis=0).max() == 0)
            if branch is None and kind != "escape" and not creeping:
                place.found.append(reached)
            reached.peaks = None if creeping else reached.peaks
            place.witnesses.append(Witness(place.p, reached))
            self.builder.witnesses.append(place.witnesses[-1])


def _distinct(found: Fates, owners: np.ndarray) -> np.ndarray:
    """Of the runs at each place, the first that reaches each attractor."""
    box, kept = np.stack([found.low, found.high], axis=1), np.ones(len(owners), bool)
    with np.errstate(invalid="ignore"):
        extent = (found.high - found.low)[:, None]
        allowed = np.where(found.period[:, None, None] > 0, 1e-6, _SAME_SET) * extent + 1e-7 * abs(
            box
        )
        for lag in range(1, _STARTS):
            alike = (np.abs(box[lag:] - box[:-lag]) <= allowed[lag:] + 1e-14).all(axis=(1, 2))
            gone = found.kind == "escape"
            alike = alike & (found.period[lag:] == found.period[:-lag]) | gone[lag:] & gone[:-lag]
            kept[lag:] &= ~(alike & (owners[lag:] == owners[:-lag]))
    return np.flatnonzero(kept)
