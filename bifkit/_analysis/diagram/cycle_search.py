"""All branches of cycles in a range of one parameter."""

from collections import deque
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from bifkit._analysis.diagram.builder import DiagramBuilder
from bifkit._curves.collocation.mesh import MOST_INTERVALS
from bifkit._curves.orbits import cycle
from bifkit._curves.orbits.cycle import Cycles
from bifkit._curves.orbits.loops import Loop, cycle_near, track_of
from bifkit._curves.orbits.march import Ending
from bifkit._curves.orbits.orbit import PERIOD_SHARE
from bifkit._curves.orbits.patience import Patience
from bifkit._curves.steady.normal_forms import expansion_at
from bifkit._dynamics import dense
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.curve import Branch
from bifkit._engine.rows import Rows
from bifkit._engine.specials import Special
from bifkit._remarks import LOOSE_ENDS, Doubt, End, Note

MOST_BRANCHES = 60
_MOST_UNSTABLE = 4  # a long delay gives ever more Hopf points, with ever more unstable cycles
_SAME_END = 1e-4  # between signatures: as well as a singular end is located
_DOUBLING = PERIOD_SHARE * np.log(2)  # in a signature
_TAIL = 1e-3  # of the range, around a homoclinic orbit


def too_large(space: StateSpace) -> str:
    """Why this model's cycles cannot be followed, if so."""
    most, kind = space.dynamics.largest_for_cycles, space.dynamics.noun
    return f"cycles are followed only for {kind} of up to {most} states" * (space.size > most)


def tails(branch: Branch) -> np.ndarray:
    """The rows at which a branch winds towards a connecting orbit, or is nearly there."""
    rows = branch.rows
    if not branch.points("HOM", "HET"):
        return np.zeros(len(rows), bool)
    unit, period = branch.curve.space.shares(rows.x), np.exp(rows.x[:, 1])
    folds, tail = [row for row, _ in branch.points("LPC")], np.zeros(len(rows), bool)
    for end, _ in branch.points("HOM", "HET"):
        outward = np.arange(len(rows))[:: -1 if end else 1]
        outward = outward[: period[outward].argmin() + 1]
        tail[outward[np.maximum.accumulate(np.abs(unit[outward] - unit[end])) < _TAIL]] = True
        turns = np.flatnonzero(np.isin(outward, folds) & (period[outward] > 1.1 * period.min()))
        if len(turns) > 1:
            first = outward[turns[-1]]
            tail[outward[: turns[-1]]] = True
            tail |= np.abs(rows.arc - rows.arc[first]) < 0.3
    return tail


def _excuse_cascades(branch: Branch) -> None:
    """Within a canard, float64 itself ends a branch and hides its changes of stability. Such an end
    is a cut, and no doubt: the witnesses find what attracts beyond it."""
    curve, rows = branch.curve, branch.rows
    for side, end in enumerate(branch.ends):
        if end == End.MESH or (end == End.STALLED and curve.is_extreme(rows[-side])[0]):
            branch.ends[side] = End.CUT
    branch.excuse(curve.is_extreme)


class CycleSearch:
    """Follows each branch once. A branch's depth is the number of doublings that lead to it.

    A search that is not `thorough` cuts the branches that have stopped paying."""

    def __init__(
        self,
        builder: DiagramBuilder,
        doublings: int,
        wanted_period: float = 0.0,
        thorough: bool = False,
    ) -> None:
        self.builder, self.space = builder, builder.space
        self.doublings, self.wanted_period = doublings, wanted_period
        self.most_unstable = _MOST_UNSTABLE  # roots of a delay equation, at a Hopf point
        self.unexplored: deque[tuple[Branch, int]] = deque()
        self.ignored = DiagramBuilder(self.space)
        self.patience, self.thorough = Patience(self.space), thorough
        self.postponed: deque[tuple[Branch, int, int]] = deque()  # offshoots of unstable cycles
        self.skipped: list[np.ndarray] = []  # parameters of the offshoots that were not followed
        self._hopf_points: list[np.ndarray] = []
        self._flips: list[np.ndarray] = []  # signatures of all doublings, run through twice
        self.deepest: list[np.ndarray] = []  # signatures of the doublings that were not followed

    def follow(
        self, curve: Cycles, start: Rows, depth: int = 0, origin: tuple[Rows, Ending] | None = None
    ) -> None:
        builder, place = self.builder, self.space.unit(start.x[0, :1])[0]
        if not -1e-9 <= place <= 1 + 1e-9 or (
            origin is not None and self._ends_at(lambda: curve.signature(origin[0]))
        ):
            return
        if builder.known(curve, start)[0] or self.ignored.known(curve, start)[0]:
            return
        if len(builder.of_kind("cycle")) >= MOST_BRANCHES:
            builder.say(Doubt.TOO_MANY(count=MOST_BRANCHES, what="branches of cycles", advice=""))
            return
        builder.begin("the branch of cycles from", curve.parameters(start)[0])
        loose = [(each, side) for each in builder.of_kind("cycle") for side in (0, 1)]
        loose = [(each, side) for each, side in loose if each.ends[side] in LOOSE_ENDS]
        curve.loose_ends = [each.curve.signature(each.rows[-side]) for each, side in loose]
        curve.wanted_period = self.wanted_period
        curve.patience = None if self.thorough else self.patience
        branch = curve.follow(start, origin)
        for met in (
            curve.signature(self._ends(branch, End.JOINED)) if End.JOINED in branch.ends else ()
        ):
            other, side = loose[int(np.abs(np.vstack(curve.loose_ends) - met).max(axis=1).argmin())]
            other.ends[side] = End.JOINED
        if not self.thorough:
            _excuse_cascades(branch)
        if origin is None and self._is_too_deep(branch):
            self.ignored.add(branch)
        else:
            builder.add(branch)
            self.unexplored.append((branch, depth))

    def _ends(self, branch: Branch, *reasons: str) -> Rows:
        return branch.rows[branch.ends_with(*reasons)]

    def _ends_at(self, signature: Callable[[], np.ndarray]) -> bool:
        ends = [(x, x.ends_with(End.HOPF, End.DOUBLING)) for x in self.builder.of_kind("cycle")]
        known = [branch.curve.signature(branch.rows[rows]) for branch, rows in ends if rows]
        return bool(known) and _is_one_of(signature(), known)

    def _is_too_deep(self, branch: Branch) -> bool:
        """Whether a run in time has found a later member of a cascade than was asked for."""
        ends = self._ends(branch, End.DOUBLING)
        if not len(ends):
            return False
        marks = branch.curve.signature(ends)
        for other in self.deepest:
            levels = (marks[:, 1] - other[1]) / _DOUBLING
            near = np.abs(np.delete(marks - other, 1, axis=1)).max(axis=1) < 2e-2
            if (near & (levels > 0.9) & (np.abs(levels - np.round(levels)) < 0.1)).any():
                return True
        return False

    def _none_beside(self, p: np.ndarray, what: str, point: str, why: str = "") -> None:
        self.builder.say(
            Doubt.NO_OFFSHOOT(p, what=what, point=point, place=self.space.place(p), why=why)
        )

    def from_hopf(self, v: np.ndarray, p: np.ndarray, omega: float) -> None:
        local = expansion_at(self.space, v[None], p[None])
        vector = dense.null_vectors(local.linear.matrix(1j * omega), local.sizes)[0][0]
        if found := cycle.from_hopf(self.space, v, p, omega, vector):
            self.follow(*found[:2], 0, (found[2], Ending(End.HOPF, Special())))
        else:
            self._none_beside(p, "cycle", "Hopf point")

    def from_doubling(self, curve: Cycles, point: Rows, depth: int) -> None:
        p = curve.parameters(point)[0]
        if self._ends_at(lambda: _doubled(curve, point)):
            return
        if found := cycle.from_doubling(curve, point):
            self.follow(*found[:2], depth + 1, (found[2], Ending(End.DOUBLING, Special())))
        else:
            large = 2 * len(curve.shape(point).widths) > curve.capacities[-1]
            why = f": it needs over {curve.capacities[-1]} mesh intervals" * large
            self._none_beside(p, "doubled cycle", "period doubling", why)

    def from_branch_point(self, curve: Cycles, point: Rows, depth: int) -> None:
        found, p = cycle.from_branch_point(curve, point), curve.parameters(point)[0]
        for other, start in found:
            self.follow(other, start, depth)
        if not found:
            self._none_beside(p, "other cycle", "branch point of cycles")

    def _from_ends(self, branch: Branch, depth: int) -> None:
        """The branch that this one grew from: of half its period, or on a face."""
        curve = branch.curve
        for reason in (End.DOUBLING, End.FACE):
            ends = self._ends(branch, reason)
            for k in range(len(ends)):
                if reason == End.DOUBLING and _is_one_of(curve.signature(ends[k]), self._flips):
                    continue
                shape = curve.shape(ends, k)
                track = track_of(curve, shape)
                loop = Loop(0.0, track.times[-1] / (2 if reason == End.DOUBLING else 1))
                p = shape.p
                if reason == End.FACE:
                    alive = track.at(track.times).max(axis=0) > 1e-12 * np.abs(self.space.walls[1])
                    track = track._replace(at=lambda t, at=track.at, alive=alive: at(t) * alive)  # type: ignore[misc]
                    # The cycle on the face is singular exactly here.
                    free = self.space.free_of(p) + 1e-4 * self.space.widths[:1]
                    p = self.space.parameters(p, free.clip(*self.space.span)[None])[0]
                most = MOST_INTERVALS if self.thorough else self.patience.most_for_seed
                found = cycle_near(self.space, track, loop, p, most)
                if found and _inside(self.space, found):
                    self.follow(*found, max(depth - 1, 0))

    def _branch_off(self, branch: Branch, row: int, depth: int) -> None:
        curve, point = branch.curve, branch.rows[row]
        doubling = branch.specials[point.tag[0]].type == "PD"
        size, first = curve.intervals(point.constants[0]), not (depth or (point.signs > 0).any())
        large = size > (self.patience.most_for_seed if first else self.patience.most_intervals / 2)
        if not self.thorough and (large or curve.is_extreme(branch.rows[[row - 1, row + 1]]).all()):
            self.skipped.append(curve.parameters(point)[0])
        elif doubling:
            self.from_doubling(curve, point, depth)
        else:
            self.from_branch_point(curve, point, depth)

    def explore_unstable(self) -> None:
        """Follow what branches off unstable cycles, which waits until all else is known."""
        self.explore()
        while self.postponed:
            self._branch_off(*self.postponed.popleft())
            self.explore()

    def note_cuts(self) -> None:
        cut = [(each, self._ends(each, End.CUT)) for each in self.builder.of_kind("cycle")]
        ends = [p for each, rows in cut for p in each.curve.parameters(rows)]
        for places, what in (
            (ends, "branches of cycles are cut"),
            (self.skipped, "offshoots of cycles are not followed"),
        ):
            if places:
                self.builder.say(Note.CUT(what=what, place=self.space.stretch(np.array(places))))

    def explore(self) -> None:
        """Follow what branches off the stable parts of the new branches."""
        while self.unexplored:
            branch, depth = self.unexplored.popleft()
            rows, curve = branch.rows, branch.curve
            tail = tails(branch)
            branch.excuse(partial(_is_among, rows.arc[tail]))
            if any(
                "saddle_frequency" in each.coefficients for _, each in branch.points("HOM", "HET")
            ):
                self.builder.say(Note.WINDINGS())
            if flips := [row for row, _ in branch.points("PD")]:
                self._flips.append(_doubled(curve, rows[flips]))
            for row, special in branch.points("PD", "BPC"):
                if tail[row]:
                    continue
                unstable, doubling = (rows.signs[row] > 0).any(), special.type == "PD"
                if doubling and depth and unstable:
                    self.builder.say(Note.DOUBLED_ONCE())
                elif unstable and (depth < self.doublings or not doubling):
                    self.postponed.append((branch, row, depth))
                elif depth < self.doublings or not doubling:
                    self._branch_off(branch, row, depth)
                else:
                    self.deepest.append(curve.signature(rows[row])[0])
                    self.builder.say(Note.DEPTH(depth=self.doublings))
            self._from_ends(branch, depth)

    def from_seeds(self, seeds: Iterable[tuple[Cycles, Rows]]) -> None:
        for curve, start in seeds:
            self.follow(curve, start)
            self.explore()

    def from_hopf_points(self) -> None:
        """A branch that shrinks to a Hopf point spares the start from there."""
        space, ranked = self.space, []
        for branch in self.builder.of_kind("equilibrium"):
            for row, special in branch.points("HB"):
                curve, at = branch.curve, branch.rows[row]
                v, p = curve.state(at)[0], curve.parameters(at)[0]
                if (
                    space.field.delay_count
                    and (branch.rows.signs[row] > 0).sum() > self.most_unstable
                ):
                    if self.most_unstable:
                        self.builder.say(Note.VERY_UNSTABLE(count=self.most_unstable))
                    continue
                if not any(np.array_equal(each, np.append(v, p)) for each in self._hopf_points):
                    self._hopf_points.append(np.append(v, p))
                    unstable = (branch.rows.signs[row] > 0).sum()
                    ranked.append((unstable, (v, p, special.coefficients["frequency"])))
        # Stable cycles come first.
        points = [point for _, point in sorted(ranked, key=lambda each: each[0] > 0)]
        marks = [
            np.hstack(
                [
                    space.unit(space.free_of(p)),
                    np.log(2 * np.pi / omega) * PERIOD_SHARE,
                    space.warped(v),
                ]
            )
            for v, p, omega in points
        ]
        reached = set()
        for k, point in enumerate(points):
            known = len(self.builder.branches)
            if k not in reached:
                self.from_hopf(*point)
            for branch in self.builder.branches[known:]:
                if branch.ends[1] == End.HOPF:
                    end = branch.curve.signature(branch.rows[-1])[0, : len(marks[0])]
                    distance = np.abs(marks - end).max(axis=1)
                    reached |= {int(distance.argmin())} if distance.min() < 1e-2 else set()


def _doubled(curve: Cycles, rows: Rows) -> np.ndarray:
    """The signatures of these cycles, run through twice."""
    signatures = curve.signature(rows)
    signatures[:, 1] += _DOUBLING
    return signatures


def _is_one_of(signature: np.ndarray, others: list[np.ndarray]) -> bool:
    return bool(others) and np.abs(np.vstack(others) - signature).max(axis=1).min() < _SAME_END


def _is_among(arcs: np.ndarray, rows: Rows) -> np.ndarray:
    return np.isin(rows.arc, arcs)


def _inside(space: StateSpace, found: tuple[Cycles, Rows]) -> bool:
    curve, rows = found
    return not (curve.to_base(curve.shape(rows).nodes[0]).max(axis=(0, 1)) < space.walls[0]).any()
