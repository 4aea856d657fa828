"""One-parameter runs along lines of a parameter plane, and the census along them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bifkit._analysis.cycle_search import CycleSearch, may_cycle
from bifkit._analysis.equilibrium_search import find_equilibria, follow_seeds, seeds_around
from bifkit._analysis.findings import Findings
from bifkit._analysis.witness.check import Check
from bifkit._analysis.witness.report import report_line
from bifkit._engine.curve import Branch
from bifkit._engine.locate import probe_between
from bifkit._engine.marks import crossings
from bifkit._systems.cycle import Cycles, along_mode
from bifkit._systems.equilibrium import Equilibria
from bifkit._systems.frame import Frame
from bifkit._systems.mesh import shape_of

# How many solutions there are of each kind and number of unstable directions.
Census = frozenset[tuple[tuple[str, int], int]]
_AROUND = 3.0  # the half length of a line around a point, over its distance from it


def at_unit(frame: Frame, unit: np.ndarray) -> np.ndarray:
    """All parameters [rows, P] at these places [rows, 2] of the unit square."""
    low, high = frame.span
    return frame.parameters(frame.values, np.where(unit == 1, high, low + unit * (high - low)))


@dataclass
class Line:
    """What exists where the free parameter `along` varies, and the other is at the share `at`."""

    findings: Findings
    along: int
    at: float

    def intervals(self) -> list[tuple[float, float, Census]]:
        """The stretches between special points and ends of branches, each with its census."""
        frame, branches = self.findings.frame, self.findings.branches
        units = [frame.unit(branch.rows.x[:, :1])[:, 0] for branch in branches]
        cuts = [0.0, 1.0]
        for branch, unit in zip(branches, units, strict=True):
            changes = np.flatnonzero(np.diff((branch.rows.signs > 0).sum(axis=1)))
            cuts += [*unit[[0, -1]], *unit[branch.rows.tag >= 0], *unit[changes + 1]]
        ends = np.unique(np.clip(cuts, 0, 1))
        found: list[tuple[float, float, Census]] = []
        for low, high in zip(ends, ends[1:], strict=False):
            if high - low < 1e-9:
                continue
            counts: Counter[tuple[str, int]] = Counter()
            for branch, unit in zip(branches, units, strict=True):
                for step in np.flatnonzero(np.diff(unit > (low + high) / 2)):
                    counts[branch.curve.kind, _unstable(branch, int(step))] += 1
            census = frozenset(counts.items())
            if found and found[-1][2] == census:
                low = found.pop()[0]
            found.append((low, high, census))
        return found


def adopt(line: Line, branches: Sequence[Branch], unknown: int, value: float) -> bool:
    """Follow along `line` the solutions of other branches, whose `unknown` has this value there.

    Say whether any is new."""
    findings, frame, before = line.findings, line.findings.frame, len(line.findings.branches)
    for branch in branches:
        located = crossings(branch, unknown, value)[1]
        curve, rows = branch.curve, located.rows[located.genuine]
        for k, p in enumerate(curve.parameters(rows)):
            if curve.kind == "equilibrium":
                equilibria = Equilibria(frame)
                seeds = equilibria.starts(curve.state(rows)[[k]], p[None])
                seeds = seeds[seeds.solved]
                follow_seeds(findings, seeds[~findings.known(equilibria, seeds)])
                continue
            cycles, shape = Cycles(frame, curve.frame.log), curve.shape(rows, k)
            scalars = [frame.free_of(p)[0], shape.scalars[0, curve.free]]
            shape = shape_of(
                scalars, shape.nodes[0, ..., : frame.size], shape.widths, p, shape.multiple
            )
            shape = along_mode(cycles, shape) if curve.kind == "LPC" else shape.heading([1.0, 0.0])
            if (start := cycles.settle(shape)) is not None:
                CycleSearch(findings, doublings=0).follow(cycles, start)
    return len(findings.branches) > before


def _unstable(branch: Branch, step: int) -> int:
    rows = branch.rows
    signs = rows.signs[step] + rows.signs[step + 1]
    if not signs.all() and rows.joined[step] and (rows.tag[step : step + 2] >= 0).all():
        middle = probe_between(branch.curve, rows, np.array([step]), np.array([0.5]))
        if middle.solved[0]:
            signs = branch.curve.measure(middle).signs[0]
    return int((signs > 0).sum())


def _line_frame(frame: Frame, along: int, at: float, low: float = 0.0, high: float = 1.0) -> Frame:
    unit = np.full((2, 2), at)
    unit[:, along] = low, high
    p, index = at_unit(frame, unit), frame.free[along]
    return frame.over({index: p[:, index]}, p[0])


def whole_line(frame: Frame, along: int, at: float, cycles: bool, known: np.ndarray) -> Line:
    """`known` holds equilibria [k, 1 + n] near the line: their parameter along it, and states."""
    line = _line_frame(frame, along, at)
    line = replace(line, options=replace(frame.options, slices=min(frame.options.slices, 3)))
    findings = Findings(line)
    if not frame.field.forced:
        find_equilibria(findings, 0.5, known)
    if cycles and may_cycle(frame):
        search = CycleSearch(findings, min(1, frame.options.doublings))
        search.from_hopf_points()
        search.explore()
        check = Check(search, on_line=True)
        check.run(line.options.slices)
        search.explore_unstable()
        report_line(check)
    return Line(findings, along, at)


def lines_around(
    frame: Frame, v: np.ndarray, p: np.ndarray, distance: float, cycles: bool
) -> list[Line]:
    """Short lines on four sides of a point, with the branches near the equilibrium v.

    Every curve that leaves the point crosses one of them."""
    centre, lines = frame.unit(frame.free_of(p)), []
    for along, side in ((1, -1), (1, 1), (0, -1), (0, 1)):
        at = centre[1 - along] + side * distance
        if not 0 < at < 1:
            continue
        ends = np.clip(centre[along] + _AROUND * distance * np.array([-1, 1]), 0, 1)
        findings = Findings(_line_frame(frame, along, at, *ends))
        curve = Equilibria(findings.frame)
        follow_seeds(findings, seeds_around(curve, v, np.sqrt(distance)))
        if cycles:
            CycleSearch(findings, doublings=0).from_hopf_points()
        lines.append(Line(findings, along, at))
    return lines
