"""One-parameter runs along lines of a parameter plane, and the census along them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bifkit._analysis.diagram.builder import DiagramBuilder
from bifkit._analysis.diagram.cycle_search import CycleSearch
from bifkit._analysis.diagram.equilibrium_search import find_equilibria, follow_seeds, seeds_around
from bifkit._analysis.diagram.orbit_search import OrbitSearch
from bifkit._analysis.diagram.witness.check import Check
from bifkit._analysis.diagram.witness.maps import MapCheck
from bifkit._analysis.diagram.witness.report import report_line
from bifkit._curves.collocation.mesh import shape_of
from bifkit._curves.maps.orbits import equilibria_of
from bifkit._curves.orbits.cycle import Cycles, along_mode
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.curve import Branch
from bifkit._engine.locate import probe_between
from bifkit._engine.marks import crossings

# How many solutions there are of each kind, number of unstable directions and (of a map) period.
Census = frozenset[tuple[tuple[str, int, int], int]]
UNCOUNTED = (("uncounted cycles", 0, 0), 1)
_LONGEST = 4  # a map has a tongue or a window for every period, and these are the wide ones
_AROUND = 3.0  # the half length of a line around a point, over its distance from it


@dataclass
class Line:
    """What exists where the free parameter `along` varies, and the other is at the share `at`."""

    builder: DiagramBuilder
    along: int
    at: float
    counted: bool = True  # False if there may be cycles, and they were not looked for
    adopted: int = 0  # of the plane's curves, in their order

    def intervals(self) -> list[tuple[float, float, Census]]:
        """The stretches between special points and ends of branches, each with its census."""
        space, branches = self.builder.space, self.builder.branches
        units = [space.shares(branch.rows.x) for branch in branches]
        cuts = [0.0, 1.0]
        for branch, unit in zip(branches, units, strict=True):
            changes = np.flatnonzero(np.diff((branch.rows.signs > 0).sum(axis=1)))
            cuts += [*unit[[0, -1]], *unit[branch.rows.tag >= 0], *unit[changes + 1]]
        ends = np.unique(np.clip(cuts, 0, 1))
        found: list[tuple[float, float, Census]] = []
        for low, high in zip(ends, ends[1:], strict=False):
            if high - low < 1e-9:
                continue
            counts: Counter[tuple[str, int, int]] = Counter(dict([UNCOUNTED] * (not self.counted)))
            for branch, unit in zip(branches, units, strict=True):
                for step in np.flatnonzero(np.diff(unit > (low + high) / 2)):
                    kind, unstable = branch.curve.kind, _unstable(branch, int(step))
                    if kind != "cycle" or not unstable or space.dynamics.counts_unstable_cycles:
                        counts[kind, unstable, getattr(branch.curve, "steps", 0)] += 1
            census = frozenset(counts.items())
            if found and found[-1][2] == census:
                low = found.pop()[0]
            found.append((low, high, census))
        return found


def adopt(line: Line, branches: Sequence[Branch], unknown: int, value: float) -> bool:
    """Follow along `line` the solutions of other branches, whose `unknown` has this value there.

    Say whether any is new."""
    builder, space, before = line.builder, line.builder.space, len(line.builder.branches)
    for branch in branches:
        located = crossings(branch, unknown, value)[1]
        curve, rows = branch.curve, located.rows[located.genuine]
        for k, p in enumerate(curve.parameters(rows)):
            if curve.kind == "equilibrium" or getattr(curve, "steps", 0) == 1:
                equilibria = equilibria_of(space)
                seeds = equilibria.starts(curve.state(rows)[[k]], p[None])
                seeds = seeds[seeds.solved]
                follow_seeds(builder, seeds[~builder.known(equilibria, seeds)])
                continue
            if not line.counted:
                continue
            if space.field.discrete:
                OrbitSearch(builder, 0).from_state(curve.state(rows)[k], p, curve.steps)
                continue
            cycles, shape = Cycles(space, curve.space.log), curve.shape(rows, k)
            scalars = [space.free_of(p)[0], shape.scalars[0, curve.free]]
            shape = shape_of(
                scalars, shape.nodes[0, ..., : space.size], shape.widths, p, shape.multiple
            )
            shape = along_mode(cycles, shape) if curve.kind == "LPC" else shape.heading([1.0, 0.0])
            if (start := cycles.settle(shape)) is not None:
                CycleSearch(builder, doublings=0).follow(cycles, start)
    return len(builder.branches) > before


def _unstable(branch: Branch, step: int) -> int:
    rows = branch.rows
    signs = rows.signs[step] + rows.signs[step + 1]
    if not signs.all() and rows.joined[step] and (rows.tag[step : step + 2] >= 0).all():
        middle = probe_between(branch.curve, rows, np.array([step]), np.array([0.5]))
        if middle.solved[0]:
            signs = branch.curve.measure(middle).signs[0]
    return int((signs > 0).sum())


def _line_space(
    space: StateSpace, along: int, at: float, low: float = 0.0, high: float = 1.0
) -> StateSpace:
    unit = np.full((2, 2), at)
    unit[:, along] = low, high
    p, index = space.at_shares(unit), space.free[along]
    return space.over({index: p[:, index]}, p[0])


def whole_line(space: StateSpace, along: int, at: float, cycles: bool, known: np.ndarray) -> Line:
    """`known` holds equilibria [k, 1 + n] near the line: their parameter along it, and states."""
    line = _line_space(space, along, at)
    line = replace(line, options=replace(space.options, slices=min(space.options.slices, 3)))
    builder = DiagramBuilder(line)
    if space.dynamics.has_equilibria:
        find_equilibria(builder, 0.5, known)
    if cycles and space.field.discrete:
        orbits = OrbitSearch(builder, min(2, space.options.doublings), _LONGEST)
        orbits.explore()
        iterated = MapCheck(orbits, on_line=True)
        iterated.run()
        report_line(iterated, False)
    elif cycles and space.can_cycle:
        search = CycleSearch(builder, min(1, space.options.doublings))
        search.most_unstable *= space.dynamics.counts_unstable_cycles
        search.from_hopf_points()
        search.explore()
        check = Check(search, on_line=True)
        check.run(line.options.slices)
        if space.dynamics.counts_unstable_cycles:
            search.explore_unstable()
        report_line(check, search.patience.cuts > 0)
    return Line(builder, along, at)


def lines_around(
    space: StateSpace, v: np.ndarray, p: np.ndarray, distance: float, cycles: bool
) -> list[Line]:
    """Short lines on four sides of a point, with the branches near the equilibrium v.

    Every curve that leaves the point crosses one of them."""
    centre, lines = space.unit(space.free_of(p)), []
    for along, side in ((1, -1), (1, 1), (0, -1), (0, 1)):
        at = centre[1 - along] + side * distance
        if not 0 < at < 1:
            continue
        ends = np.clip(centre[along] + _AROUND * distance * np.array([-1, 1]), 0, 1)
        builder = DiagramBuilder(_line_space(space, along, at, *ends))
        curve = equilibria_of(builder.space)
        follow_seeds(builder, seeds_around(curve, v, np.sqrt(distance)))
        if cycles:
            CycleSearch(builder, doublings=0).from_hopf_points()
        lines.append(Line(builder, along, at))
    return lines
