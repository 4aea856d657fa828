"""All branches of cycles in a range of one parameter."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from bifkit._analysis.findings import Findings
from bifkit._engine.curve import Branch, Special
from bifkit._engine.rows import Rows
from bifkit._systems import cycle, spectra
from bifkit._systems.cycle import LARGEST_DELAY, LARGEST_ODE, Cycles
from bifkit._systems.frame import Frame
from bifkit._systems.local_curves import germ_at
from bifkit._systems.loops import Loop, cycle_near, track_of
from bifkit._systems.mesh import MOST_INTERVALS
from bifkit._systems.orbit_march import Ending
from bifkit._systems.patience import Patience
from bifkit._systems.periodic import AT_DOUBLING, AT_FACE, AT_HOPF
from bifkit._systems.problem import AT_MESH_LIMIT, CUT, JOINED, LOOSE_ENDS, STALLED

MOST_BRANCHES = 60
_MOST_UNSTABLE = 4  # a long delay gives ever more Hopf points, with ever more unstable cycles
_TAIL = 1e-3  # of the range, around a homoclinic orbit


def too_large(frame: Frame) -> str:
    """Why this model's cycles cannot be followed, if so."""
    most = LARGEST_DELAY if frame.field.delay_count else LARGEST_ODE
    kind = "delay equations" if frame.field.delay_count else "models"
    return f"cycles are followed only for {kind} of up to {most} states" * (frame.size > most)


def may_cycle(frame: Frame) -> bool:
    return frame.size + frame.field.delay_count + frame.field.forced > 1


def tails(branch: Branch) -> np.ndarray:
    """The rows at which a branch winds towards a connecting orbit, or is nearly there."""
    rows = branch.rows
    unit, period = branch.curve.frame.unit(rows.x[:, :1])[:, 0], np.exp(rows.x[:, 1])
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
        if end == AT_MESH_LIMIT or (end == STALLED and curve.is_extreme(rows[-side])[0]):
            branch.ends[side] = CUT
    clear = [each[~curve.is_extreme(each)] for each in branch.unexplained]
    branch.unexplained = [each for each in clear if len(each)]


class CycleSearch:
    """Follows each branch once. A branch's depth is the number of doublings that lead to it.

    A search that is not `thorough` cuts the branches that have stopped paying."""

    def __init__(
        self, findings: Findings, doublings: int, wanted_period: float = 0.0, thorough: bool = False
    ) -> None:
        self.findings, self.frame = findings, findings.frame
        self.doublings, self.wanted_period = doublings, wanted_period
        self.unexplored: deque[tuple[Branch, int]] = deque()
        self.ignored = Findings(self.frame)
        self.patience, self.thorough = Patience(self.frame), thorough
        self.postponed: deque[tuple[Branch, int, int]] = deque()  # offshoots of unstable cycles
        self.skipped: list[np.ndarray] = []  # parameters of the offshoots that were not followed
        self._hopf_points: list[np.ndarray] = []
        self.deepest: list[np.ndarray] = []  # signatures of the doublings that were not followed

    def follow(
        self, curve: Cycles, start: Rows, depth: int = 0, origin: tuple[Rows, Ending] | None = None
    ) -> None:
        findings, place = self.findings, self.frame.unit(start.x[0, :1])[0]
        if not -1e-9 <= place <= 1 + 1e-9 or (
            origin is not None and self._ends_at(curve, origin[0])
        ):
            return
        if findings.known(curve, start)[0] or self.ignored.known(curve, start)[0]:
            return
        if len(findings.of_kind("cycle")) >= MOST_BRANCHES:
            findings.warnings.append(
                f"the search ended after {MOST_BRANCHES} branches of cycles, and there are more"
            )
            return
        findings.begin("the branch of cycles from", curve.parameters(start)[0])
        loose = [(each, side) for each in findings.of_kind("cycle") for side in (0, 1)]
        loose = [(each, side) for each, side in loose if each.ends[side] in LOOSE_ENDS]
        curve.loose_ends = [each.curve.signature(each.rows[-side]) for each, side in loose]
        curve.wanted_period = self.wanted_period
        curve.patience = None if self.thorough else self.patience
        branch = curve.follow(start, origin)
        for met in curve.signature(self._ends(branch, JOINED)) if JOINED in branch.ends else ():
            other, side = loose[int(np.abs(np.vstack(curve.loose_ends) - met).max(axis=1).argmin())]
            other.ends[side] = JOINED
        if not self.thorough:
            _excuse_cascades(branch)
        if origin is None and self._is_too_deep(branch):
            self.ignored.add(branch)
        else:
            findings.add(branch)
            self.unexplored.append((branch, depth))

    def _ends(self, branch: Branch, *reasons: str) -> Rows:
        return branch.rows[
            [
                row
                for row, end in zip((0, len(branch.rows) - 1), branch.ends, strict=True)
                if end in reasons
            ]
        ]

    def _ends_at(self, curve: Cycles, origin: Rows) -> bool:
        target = curve.signature(origin)
        for branch in self.findings.of_kind("cycle"):
            ends = self._ends(branch, AT_HOPF, AT_DOUBLING)
            if len(ends) and np.abs(branch.curve.signature(ends) - target).max(axis=1).min() < 1e-4:
                return True
        return False

    def _is_too_deep(self, branch: Branch) -> bool:
        """Whether a run in time has found a later member of a cascade than was asked for."""
        ends = self._ends(branch, AT_DOUBLING)
        if not len(ends):
            return False
        marks = branch.curve.signature(ends)
        for other in self.deepest:
            levels = (marks[:, 1] - other[1]) * 4 / np.log(2)
            near = np.abs(np.delete(marks - other, 1, axis=1)).max(axis=1) < 2e-2
            if (near & (levels > 0.9) & (np.abs(levels - np.round(levels)) < 0.1)).any():
                return True
        return False

    def from_hopf(self, v: np.ndarray, p: np.ndarray, omega: float) -> None:
        germ = germ_at(self.frame, v[None], p[None])
        vector = spectra.null_vectors(germ.linear.matrix(1j * omega), germ.sizes)[0][0]
        if found := cycle.from_hopf(self.frame, v, p, omega, vector):
            self.follow(*found[:2], 0, (found[2], Ending(AT_HOPF, Special())))
        else:
            self.findings.doubt(
                f"no cycle was found beside the Hopf point at {self.frame.place(p)}", p
            )

    def from_doubling(self, curve: Cycles, point: Rows, depth: int) -> None:
        p = curve.parameters(point)[0]
        if found := cycle.from_doubling(curve, point):
            self.follow(*found[:2], depth + 1, (found[2], Ending(AT_DOUBLING, Special())))
        else:
            large = 2 * len(curve.shape(point).widths) > curve.capacities[-1]
            self.findings.doubt(
                f"no doubled cycle was found beside the period doubling at {self.frame.place(p)}"
                + f": it needs over {curve.capacities[-1]} mesh intervals" * large,
                p,
            )

    def from_branch_point(self, curve: Cycles, point: Rows, depth: int) -> None:
        found, p = cycle.from_branch_point(curve, point), curve.parameters(point)[0]
        for other, start in found:
            self.follow(other, start, depth)
        if not found:
            place = self.frame.place(p)
            self.findings.doubt(
                f"no other cycle was found beside the branch point of cycles at {place}", p
            )

    def _from_ends(self, branch: Branch, depth: int) -> None:
        """The branch that this one grew from: of half its period, or on a face."""
        curve = branch.curve
        for reason in (AT_DOUBLING, AT_FACE):
            ends = self._ends(branch, reason)
            for k in range(len(ends)):
                shape = curve.shape(ends, k)
                track = track_of(curve, shape)
                loop = Loop(0.0, track.times[-1] / (2 if reason == AT_DOUBLING else 1), 0.0)
                p = shape.p
                if reason == AT_FACE:
                    alive = track.at(track.times).max(axis=0) > 1e-12 * np.abs(self.frame.walls[1])
                    track = track._replace(at=lambda t, at=track.at, alive=alive: at(t) * alive)  # type: ignore[misc]
                    # The cycle on the face is singular exactly here.
                    free = self.frame.free_of(p) + 1e-4 * np.diff(self.frame.span[:, 0])
                    p = self.frame.parameters(p, free.clip(*self.frame.span)[None])[0]
                most = MOST_INTERVALS if self.thorough else self.patience.most_for_seed
                found = cycle_near(self.frame, track, loop, p, most)
                if found and _inside(self.frame, found):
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
        cut = [(each, self._ends(each, CUT)) for each in self.findings.of_kind("cycle")]
        ends = [p for each, rows in cut for p in each.curve.parameters(rows)]
        for places, what in (
            (ends, "branches of cycles are cut"),
            (self.skipped, "offshoots of cycles are not followed"),
        ):
            if places:
                self.findings.notes.append(
                    f"{what} within canards or cascades, at {self.frame.stretch(np.array(places))} "
                    "(continuation goes on from there)"
                )

    def explore(self) -> None:
        """Follow what branches off the stable parts of the new branches."""
        while self.unexplored:
            branch, depth = self.unexplored.popleft()
            rows, curve = branch.rows, branch.curve
            tail = tails(branch)
            unlocated = [each[~np.isin(each.arc, rows.arc[tail])] for each in branch.unexplained]
            branch.unexplained = [each for each in unlocated if len(each)]
            if any(
                "saddle_frequency" in each.coefficients for _, each in branch.points("HOM", "HET")
            ):
                self.findings.notes.append(
                    "next to a connecting orbit, folds and doublings of cycles may accumulate: "
                    "only the first are located, and what branches off there is not followed"
                )
            for row, special in branch.points("PD", "BPC"):
                if tail[row]:
                    continue
                unstable, doubling = (rows.signs[row] > 0).any(), special.type == "PD"
                if doubling and depth and unstable:
                    self.findings.notes.append("unstable cycles are doubled only once")
                elif unstable and (depth < self.doublings or not doubling):
                    self.postponed.append((branch, row, depth))
                elif depth < self.doublings or not doubling:
                    self._branch_off(branch, row, depth)
                else:
                    self.deepest.append(curve.signature(rows[row])[0])
                    self.findings.notes.append(
                        f"doublings are followed to depth {self.doublings} (the option doublings)"
                    )
            self._from_ends(branch, depth)

    def from_seeds(self, seeds: Iterable[tuple[Cycles, Rows]]) -> None:
        for curve, start in seeds:
            self.follow(curve, start)
            self.explore()

    def from_hopf_points(self) -> None:
        """A branch that shrinks to a Hopf point spares the start from there."""
        frame, ranked = self.frame, []
        for branch in self.findings.of_kind("equilibrium"):
            for row, special in branch.points("HB"):
                v, p = (
                    branch.curve.state(branch.rows)[row],
                    branch.curve.parameters(branch.rows)[row],
                )
                if frame.field.delay_count and (branch.rows.signs[row] > 0).sum() > _MOST_UNSTABLE:
                    self.findings.notes.append(
                        f"cycles are not followed from Hopf points with over {_MOST_UNSTABLE} "
                        "unstable roots (continuation follows them)"
                    )
                    continue
                if not any(np.array_equal(each, np.append(v, p)) for each in self._hopf_points):
                    self._hopf_points.append(np.append(v, p))
                    unstable = (branch.rows.signs[row] > 0).sum()
                    ranked.append((unstable, (v, p, special.coefficients["frequency"])))
        # Stable cycles come first.
        points = [point for _, point in sorted(ranked, key=lambda each: each[0] > 0)]
        marks = [
            np.hstack(
                [frame.unit(frame.free_of(p)), np.log(2 * np.pi / omega) / 4, frame.warped(v)]
            )
            for v, p, omega in points
        ]
        reached = set()
        for k, point in enumerate(points):
            known = len(self.findings.branches)
            if k not in reached:
                self.from_hopf(*point)
            for branch in self.findings.branches[known:]:
                if branch.ends[1] == AT_HOPF:
                    end = branch.curve.signature(branch.rows[-1])[0, : len(marks[0])]
                    distance = np.abs(marks - end).max(axis=1)
                    reached |= {int(distance.argmin())} if distance.min() < 1e-2 else set()


def _inside(frame: Frame, found: tuple[Cycles, Rows]) -> bool:
    curve, rows = found
    return not (curve.to_base(curve.shape(rows).nodes[0]).max(axis=(0, 1)) < frame.walls[0]).any()
