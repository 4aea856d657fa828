"""Curves in two parameters, from the special points that lie on them."""

from collections.abc import Collection

import numpy as np

from bifkit._analysis.diagram.builder import DiagramBuilder
from bifkit._analysis.diagram.cycle_search import tails
from bifkit._analysis.diagram.plane.lines import Line, lines_around
from bifkit._analysis.diagram.plane.offshoots import THROUGH, offshoots
from bifkit._analysis.diagram.plane.regions import polyline
from bifkit._analysis.diagram.plane.starts import (
    CONNECTING,
    LOCAL,
    PERIODIC,
    Begun,
    connection_starts,
    local_start,
    start_at,
)
from bifkit._curves.orbits.cycle import Cycles
from bifkit._curves.orbits.cycle_curves import BESIDE, Doublings
from bifkit._curves.problem import Problem
from bifkit._curves.steady.codim1 import Walls
from bifkit._curves.steady.steady import Steady
from bifkit._engine.curve import Branch
from bifkit._engine.rows import Rows
from bifkit._engine.specials import Special
from bifkit._integrate.path import extremes
from bifkit._remarks import DOUBTFUL_ENDS, Doubt, End

# The kinds of curve that may leave each point of codimension two.
LEAVING = {
    "BT": ("LP", "BP", "HB", "HOM", "HET"),
    "GH": ("HB", "LPC"),
    "CP": ("LP", "BP"),
    "ZH": ("LP", "BP", "HB", "NS"),
    "HH": ("HB", "NS"),
}
MOST_CURVES = 200
_DISTANCES = (1e-2, 2e-3, 4e-2)  # of the lines around a point, in the unit square
_MEETS = 3e-3
_MOST_DOUBLINGS = 2  # through GPD points in turn, of which a cascade has no end


def _is_inside(curve: Problem, rows: Rows) -> bool:
    unit = curve.space.unit(rows.x[0, :2])
    return bool((unit > -1e-9).all() and (unit < 1 + 1e-9).all())


def _touches(branch: Branch, point: Rows) -> bool:
    unit = branch.curve.space.unit
    return bool(np.abs(polyline(branch) - unit(point.x[0, :2])).max(axis=1).min() < _MEETS)


def _is_one_of_many(curve: Problem, point: Rows) -> bool:
    """Whether this is a bifurcation of one of the endless cycles that chaos or a long delay gives.

    It is if the cycle is nearly a shorter one twice over, or is left out of the census on both
    sides."""
    if isinstance(curve, Cycles) and curve.clearance(point)[1, 0] < BESIDE:
        return True
    hidden = not curve.space.dynamics.counts_unstable_cycles and (point.signs > 0).any()
    return bool(hidden and getattr(curve, "steps", 0) != 1)


def meets(branch: Branch, v: np.ndarray, p: np.ndarray) -> bool:
    """Whether a curve passes through the equilibrium v at p, or its orbits shrink to it."""
    curve, rows = branch.curve, branch.rows
    gaps = np.abs(curve.space.unit(rows.x[:, :2]) - curve.space.unit(curve.space.free_of(p)))
    if isinstance(curve, Steady):
        space, states = curve.space, curve.state(rows)
    else:
        space, states = curve.base, curve.to_base(curve.polynomials(rows)[0][:, 0, 0])
    apart = np.abs(space.warped(states) - space.warped(v)).max(axis=1)
    return bool(((gaps.max(axis=1) < _MEETS) & (apart < 0.1)).any())


class CurveSearch:
    """Follows each curve once, if its kind is among `kinds`. A `selective` search leaves out the
    bifurcations of cycles of which there is no end. Where a delay equation's cycles double and
    outgrow the smaller mesh, a curve takes a minute, so it turns `thrifty` and cuts them."""

    def __init__(
        self, builder: DiagramBuilder, kinds: Collection[str], selective: bool = False
    ) -> None:
        self.selective, self.thrifty = selective, False
        self.builder, self.space, self.kinds = builder, builder.space, kinds
        self.visited: list[tuple[str, np.ndarray]] = []
        self.depths: dict[int, int] = {}  # of the curves that have grown from others
        self.explored: dict[int, Branch] = {}

    def follow(self, *starts: Begun) -> None:
        """Follow the first start, unless one of them is on a known curve."""
        builder, (curve, rows) = self.builder, starts[0]
        if not _is_inside(curve, rows) or any(builder.known(*each)[0] for each in starts):
            return
        if len(builder.branches) >= MOST_CURVES:
            builder.say(Doubt.TOO_MANY(count=MOST_CURVES, what="curves", advice=""))
            return
        if self.thrifty and isinstance(curve, Doublings):
            curve.capacities = curve.capacities[:1]
            if curve.intervals(rows.constants[0]) > curve.capacities[0]:
                return
        branch = curve.follow(rows)
        branch.ends = [End.CUT if self.thrifty and end == End.MESH else end for end in branch.ends]
        doubtful = set(branch.ends) & set(DOUBTFUL_ENDS)
        short = np.diff(self.space.unit(extremes(branch.rows.x[:, :2])), axis=0).max() < 1e-7
        if not (short and (End.NOT_PERSISTENT in branch.ends or not doubtful)):
            builder.add(branch)
        if self.selective and self.space.field.delay_count and isinstance(curve, Doublings):
            large = curve.intervals(branch.rows.constants).max() > 2 * curve.capacities[0]
            self.thrifty |= bool(large and builder.of_kind("PD") and not self.space.field.forced)

    def from_point(self, branch: Branch, row: int, special: Special, held: int) -> bool:
        """Follow the curve through a special point of a one-parameter branch. Say if it could."""
        curve, point, kind = branch.curve, branch.rows[row], special.type
        if kind not in self.kinds:
            return True
        if kind in PERIODIC and self.selective and _is_one_of_many(curve, point):
            return True
        if kind in CONNECTING:
            starts = connection_starts(self.space, curve, curve.shape(point), held)
        else:
            omega = special.coefficients.get("frequency", special.coefficients.get("angle", 0.0))
            start = start_at(self.space, kind, curve, point, held, omega)
            starts = [start] if start else []
        if starts:
            self.follow(*starts)
        return bool(starts)

    def from_line(self, line: Line) -> list[tuple[str, np.ndarray]]:
        """Follow the curves through all special points. Returns those that gave none."""
        failed, held = [], 1 - line.along
        for branch in line.builder.branches:
            rows, curve = branch.rows, branch.curve
            winding = tails(branch) & bool(rows.tests.size)
            for row, special in branch.points():
                if winding[row] and special.type not in CONNECTING:
                    continue
                if not self.from_point(branch, row, special, held):
                    failed.append((special.type, curve.parameters(rows[row])[0]))
            for end, row in zip(branch.ends, (0, len(rows) - 1), strict=True):
                walled = end == End.DOMAIN and curve.kind == "equilibrium" and "wall" in self.kinds
                if walled and rows.signs[row].all():
                    walls, point = Walls(self.space), rows[row]
                    start = walls.start(curve.state(point)[0], curve.parameters(point)[0], held)
                    if start.solved[0]:
                        self.follow((walls, start))
        return failed

    def from_lines_around(
        self, v: np.ndarray, p: np.ndarray, distance: float, cycles: bool
    ) -> None:
        for line in lines_around(self.space, v, p, distance, cycles):
            self.from_line(line)

    def around(
        self, code: str, v: np.ndarray, p: np.ndarray, detail: str = "", cycles: bool = True
    ) -> None:
        """Follow the curves that leave a point of codimension two."""
        leaving = [k for k in LEAVING[code] if k in self.kinds and (cycles or k in LOCAL)]
        orbits = [kind for kind in leaving if kind not in LOCAL]
        # These must exist. Others depend on the normal form.
        needed = {"GH": ["LPC"], "BT": [] if detail else ["HOM", "HET"]}.get(code, [])
        needed = [kind for kind in needed if kind in leaving]

        def found(kinds: list[str]) -> bool:
            return any(meets(branch, v, p) for branch in self.builder.of_kind(*kinds))

        for distance in _DISTANCES:
            self.from_lines_around(v, p, distance, bool(orbits) and not (needed and found(needed)))
            if found(needed or leaving):
                return
        if needed:
            self.builder.say(
                Doubt.NO_CURVE_AT(kind=needed[0], point=code, place=self.space.place(p))
            )

    def grow(self, branch: Branch, row: int, special: Special) -> None:
        """Follow the other curves of a point of codimension two on a curve of cycles."""
        builder, depth = self.builder, self.depths.get(id(branch), 0) + (special.type == "GPD")
        # A map's fixed points have folds even where no cycles are wanted.
        doubles = special.type == "GPD" and (depth > _MOST_DOUBLINGS or "LPC" not in self.kinds)
        many = self.selective and _is_one_of_many(branch.curve, branch.rows[row])
        if doubles or many or not {"PD", "NS"} & set(self.kinds):
            return
        for kind, begun in offshoots(self.space, branch, row, special).items():
            before = len(builder.branches)
            if begun:
                self.follow(begun)
            elif not any(
                _touches(each, branch.rows[row]) for each in builder.of_kind(kind, kind[:2])
            ):
                place = self.space.place(branch.curve.parameters(branch.rows[row])[0])
                builder.say(Doubt.NO_CURVE_AT(kind=kind, point=special.type, place=place))
            self.depths |= {id(each): depth for each in builder.branches[before:]}

    def explore(self) -> None:
        """Switch curves at the points of codimension two on all new curves."""
        orbits = not set(self.kinds).isdisjoint(PERIODIC)
        while new := [each for each in self.builder.branches if id(each) not in self.explored]:
            branch = self.explored.setdefault(id(new[0]), new[0])
            for row, special in branch.points(*THROUGH):
                self.grow(branch, row, special)
            for row, special in branch.points(*LEAVING):
                point, code = branch.rows[row], special.type
                v, p = branch.curve.state(point)[0], branch.curve.parameters(point)[0]
                place = branch.curve.signature_of(point.x)[0]
                if any(code == c and np.abs(place - at).max() < 2e-4 for c, at in self.visited):
                    continue
                self.visited.append((code, place))
                omega = special.coefficients.get("frequency_2")
                if omega and (start := local_start(self.space, "HB", v, p, 0, omega)):
                    self.follow(start)
                cycles = orbits and not _is_one_of_many(branch.curve, point)
                if cycles or code not in ("GH", "HH"):
                    self.around(code, v, p, special.detail, cycles)
