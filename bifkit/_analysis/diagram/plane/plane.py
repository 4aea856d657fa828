"""The whole diagram in two parameters: curves from lines across the box, and a census between."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from bifkit._analysis.arguments import Marks
from bifkit._analysis.diagram.builder import DiagramBuilder
from bifkit._analysis.diagram.equilibrium_search import shares
from bifkit._analysis.diagram.plane.curve_search import CurveSearch
from bifkit._analysis.diagram.plane.lines import UNCOUNTED, Census, Line, adopt, whole_line
from bifkit._analysis.diagram.plane.raster import EDGE, raster
from bifkit._analysis.diagram.plane.regions import THIN, Regions, polyline
from bifkit._analysis.diagram.plane.starts import CONNECTING, LOCAL, PERIODIC
from bifkit._dynamics import roots, stability
from bifkit._dynamics.derivatives import roots_at
from bifkit._engine.curve import Branch
from bifkit._integrate.coordinates import inward
from bifkit._parallel import in_parallel
from bifkit._remarks import Doubt, Note

_ROUNDS = 8
_MOST_LINES = 150
# On all lines together. Where cycles double there may be no end of them; elsewhere it comes.
_MOST_ORBITS, _MOST_PLAIN_ORBITS = 5000, 40_000
_USUAL_INTERVALS = 30
_SPOTS = 24  # on each side of the square

Evidence = dict[int, list[tuple[Census, float, float, float]]]  # by region: census, x, y, length


class Plane:
    def __init__(self, builder: DiagramBuilder, cycles: bool) -> None:
        self.builder, self.space, self.cycles = builder, builder.space, cycles
        kinds = [
            *LOCAL,
            "wall",
            *["PD", "NS"] * self.space.field.discrete,
            *list(PERIODIC) * cycles,
        ]
        kinds += CONNECTING * (cycles and self.space.dynamics.has_connections)
        self.counting = cycles  # until there are too many
        self.search = CurveSearch(builder, kinds, selective=True)
        self.lines: list[tuple[Line, list[tuple[float, float, Census]]]] = []
        self.unfollowed: list[tuple[str, np.ndarray]] = []
        self.orbits = 0.0

    @property
    def exhausted(self) -> bool:
        return len(self.lines) >= _MOST_LINES

    def add_line(self, along: int, at: float, seen: np.ndarray | None = None) -> bool:
        return self.add_lines([(along, at)], seen)

    def add_lines(
        self, places: Sequence[tuple[int, float]], seen: np.ndarray | None = None
    ) -> bool:
        """Run along lines, side by side, and then follow the curves that cross them.

        `seen` are equilibria on them. Say whether any line was new."""
        space, taken = self.space, [(line.along, line.at) for line, _ in self.lines]
        new = [
            (a, b) for a, b in places if all(a != k or abs(b - at) >= THIN / 10 for k, at in taken)
        ]
        for _, at in new[:1]:
            self.builder.begin("the line through", space.at_shares(np.array([[at, at]]))[0])

        def run(place: tuple[int, float]) -> Line:
            (along, at), known = place, [np.zeros((0, 1 + space.size)) if seen is None else seen]
            for branch in self.builder.of_kind(*LOCAL):
                x = branch.rows.x
                steps = np.flatnonzero(np.diff(space.unit(x[:, :2])[:, 1 - along] > at))
                known.append(x[steps][:, [along, *range(2, 2 + space.size)]])
            line = whole_line(space, along, at, self.counting, np.vstack(known))
            line.counted = self.counting == self.cycles
            return line

        for line in in_parallel(run, new):
            self._take_in(line)
        return bool(new)

    def _take_in(self, line: Line) -> None:
        space, along, at = self.space, line.along, line.at
        self.builder.notes += line.builder.notes
        self.builder.warnings += [
            each for each in line.builder.warnings if each.code is Doubt.TOO_MANY
        ]
        self._adopt_curves(line)
        intervals = line.intervals()
        # Where two lines cross, each may have found what the other has missed.
        for k, (other, stretches) in enumerate(self.lines):
            if other.along != along and _differ(_at(intervals, other.at), _at(stretches, at)):
                if adopt(line, other.builder.branches, 0, self._level(line)):
                    intervals = line.intervals()
                if adopt(other, line.builder.branches, 0, self._level(other)):
                    self.lines[k] = other, other.intervals()
                    self.unfollowed += self.search.from_line(other)
        self.lines.append((line, intervals))
        self.unfollowed += self.search.from_line(line)
        self.search.explore()
        self.orbits += sum(map(_weight, line.builder.of_kind("cycle"))) * space.dynamics.cycle_cost
        self._limit_work()

    def _limit_work(self) -> None:
        most = _MOST_ORBITS if self.builder.of_kind("PD") else _MOST_PLAIN_ORBITS
        spent = self.orbits > most or self.search.thrifty
        if self.counting and spent and self.space.dynamics.has_equilibria:
            self.counting = False
            self.builder.say(Doubt.TOO_MANY_CYCLES())

    def _adopt_curves(self, line: Line) -> bool:
        """Follow along a line the cycles of the curves that it has not met yet."""
        new, line.adopted = self.builder.branches[line.adopted :], len(self.builder.branches)
        new = [each for each in new if each.curve.kind in PERIODIC and self.counting]
        return adopt(line, new, 1 - line.along, self._level(line))

    def catch_up(self) -> None:
        """Later lines have found curves that cross the earlier ones."""
        for k, (line, _) in enumerate(self.lines):
            if self._adopt_curves(line):
                self.lines[k] = line, line.intervals()
                self.unfollowed += self.search.from_line(line)
        self.search.explore()
        self._limit_work()

    def _level(self, line: Line) -> float:
        """The working coordinate of the parameter that is constant along a line."""
        return self.space.free_of(line.builder.space.values)[1 - line.along]

    def regions(self, wanted: list[float]) -> tuple[Regions, Evidence]:
        samples = []
        for line, intervals in self.lines:
            for low, high, census in intervals:
                for share in (0.2, 0.5, 0.8) if high - low > 0.1 else (0.5,):
                    place = [line.at, line.at]
                    place[line.along] = low + share * (high - low)
                    if high - low > 4 * THIN:
                        samples.append((census, place[0], place[1], high - low))
        paths = [polyline(branch) for branch in self.builder.branches if len(branch.rows) > 1]
        regions = Regions(paths, np.array([*wanted, *(each[1] for each in samples)]))
        evidence = defaultdict(list)
        for sample in samples:
            cell = regions.cell_at(*sample[1:3])
            if regions.height[cell] / 2 - abs(sample[2] - regions.middle[cell]) > 1.5 * THIN:
                evidence[regions.region[cell]].append(sample)
        # A line also speaks for the regions that it crosses between its samples.
        for line, intervals in self.lines:
            cells = regions.cells_at(line.at) if line.along == 1 else ()
            for cell in (cell for cell in cells if regions.region[cell] not in evidence):
                y, height = regions.middle[cell], regions.height[cell]
                if height > 6 * THIN and (there := _at(intervals, y)) is not None:
                    evidence[regions.region[cell]].append((there, line.at, y, height))
        for own in evidence.values() if self.counting != self.cycles else ():
            _keep_the_certain(own)
        return regions, evidence

    def fill(self, regions: Regions, evidence: Evidence) -> bool:
        """Run lines through the regions that have no census. Say whether any was run."""
        cells = [regions.widest(k) for k in range(regions.count) if k not in evidence]
        served, added = set(evidence), False
        for cell in sorted(cells, key=lambda cell: -regions.height[cell]):
            if regions.region[cell] in served or regions.height[cell] < 6 * THIN or self.exhausted:
                continue
            column = regions.column[cell]
            added |= self.add_line(1, float(regions.columns[column]))
            served |= set(regions.region[(regions.column == column) & (regions.height > 6 * THIN)])
        return added

    def resolve(self, evidence: Evidence) -> bool:
        """Run lines between places of one region whose censuses differ."""
        added = False
        for one, other in _conflicts(evidence):
            if not self.exhausted:
                added |= self.add_lines([(k, (one[1 - k] + other[1 - k]) / 2) for k in (0, 1)])
        return added

    def spot_check(self, regions: Regions, evidence: Evidence) -> bool:
        """Solve for equilibria on a grid, and run lines where the census lacks one."""
        space = self.space
        columns = np.abs(regions.columns - shares(_SPOTS)[:, None]).argmin(axis=1)
        places = np.array([(regions.columns[k], y) for k in columns for y in shares(_SPOTS)])
        count = max(1, roots.start_count(space, 1 / 48))
        starts = roots.scattered(space, count * len(places))
        found = roots.converge(space, starts, np.repeat(space.at_shares(places), count, axis=0))
        marks = np.hstack([space.unit(space.free_of(found.p)), space.warped(found.v)])
        chosen = np.unique(np.round(marks + 0.123456789, 5), axis=0, return_index=True)[1]
        chosen = chosen[~found.degenerate[chosen]]
        v, p, unit = found.v[chosen], found.p[chosen], marks[chosen, :2]
        spectra = roots_at(space, v, p) if len(v) else np.zeros((0, 1))
        doubted: set[int] = set()
        for x, y in np.unique(unit, axis=0):
            here = (unit == (x, y)).all(axis=1)
            region = regions.region[regions.cell_at(x, y)]
            unstable = (stability.signs(spectra[here]) > 0).sum(axis=1)
            seen = Counter(("equilibrium", int(k), int(space.field.discrete)) for k in unstable)
            explained = any(seen <= Counter(dict(each[0])) for each in evidence.get(region, ()))
            if region in evidence and not (explained or region in doubted or self.exhausted):
                doubted.add(region)
                self.add_line(1, x, np.column_stack([space.free_of(p[here])[:, 1], v[here]]))
        return bool(doubted)

    def report(self, regions: Regions, evidence: Evidence) -> None:
        space, warnings = self.space, self.builder.warnings

        def place(unit: Any) -> str:
            return space.place(space.at_shares(np.array([unit]))[0])

        reported = set()
        for kind, p in self.unfollowed:
            if kind in reported:
                continue
            unit = space.unit(space.free_of(p))
            # A curve of cycles ends where it can no longer be told from a connecting orbit.
            beside = self.builder.of_kind(kind, *CONNECTING * (kind in PERIODIC))
            paths = [polyline(branch) for branch in beside]
            if not any(np.abs(path - unit).max(axis=1).min() < 2e-3 for path in paths):
                reported.add(kind)
                warnings.append(Doubt.NO_CURVE_FROM(kind=kind, place=space.place(p)))
        for one, other in _conflicts(evidence)[:5]:
            warnings.append(Doubt.MISSING_CURVE(one=place(one), other=place(other)))
        cells = [regions.widest(k) for k in range(regions.count) if k not in evidence]
        if large := [cell for cell in cells if regions.height[cell] > 1e-3]:
            first = regions.columns[regions.column[large[0]]], regions.middle[large[0]]
            warnings.append(Doubt.UNKNOWN_REGIONS(count=len(large), place=place(first)))


def _weight(branch: Branch) -> float:
    """The orbits whose multipliers were tested. A delay equation's large ones count for more."""
    curve, rows = branch.curve, branch.rows
    size = curve.intervals(rows.constants).mean() if curve.space.field.delay_count else 0.0
    return rows.tests.size * max(1.0, size / _USUAL_INTERVALS)


def _at(intervals: list[tuple[float, float, Census]], place: float) -> Census | None:
    return next((census for low, high, census in intervals if low <= place <= high), None)


def _without_cycles(census: Census) -> Census:
    return frozenset([*(each for each in census if each[0][0] == "equilibrium"), UNCOUNTED])


def _differ(one: Census | None, other: Census | None) -> bool:
    if one is None or other is None or UNCOUNTED not in one | other:
        return one != other
    return _without_cycles(one) != _without_cycles(other)


def _keep_the_certain(samples: list[tuple[Census, float, float, float]]) -> None:
    """Curves of cycles may be missing. A region keeps its count of cycles if all lines that have
    counted them there agree."""
    counted = {each[0] for each in samples if UNCOUNTED not in each[0]}
    for k, (census, *place) in enumerate(samples):
        agreed = len(counted) == 1 and not _differ(census, *counted)
        samples[k] = (next(iter(counted)) if agreed else _without_cycles(census), *place)  # type: ignore[assignment]


def _conflicts(evidence: Evidence) -> list[np.ndarray]:
    """In each region with several censuses, the nearest two places at which they differ."""
    pairs = []
    for samples in evidence.values():
        places = np.array([each[1:3] for each in samples])
        differ = np.array([[a[0] != b[0] for b in samples] for a in samples])
        if differ.any():
            distance = np.where(differ, np.linalg.norm(places - places[:, None], axis=2), np.inf)
            pairs.append(places[list(np.unravel_index(distance.argmin(), distance.shape))])
    return pairs


def survey_plane(builder: DiagramBuilder, cycles: bool, marks: Marks) -> dict[str, Any]:
    """Find the curves. Returns the raster of regimes and its legend, as variables."""
    space, plane = builder.space, Plane(builder, cycles)
    inner = shares(space.options.slices)
    for at in [*inner[np.argsort(np.abs(inner - 0.5))], EDGE, 1 - EDGE]:
        plane.add_lines([(1, at), (0, at)])
    marked = [
        (inward(np.array(marks.get(name, [])), space.log_free[k]) - low) / (high - low)
        for k, (name, low, high) in enumerate(zip(space.names, *space.span, strict=True))
    ]
    resolved = 0
    for turn in range(_ROUNDS + 1):
        plane.catch_up()
        regions, evidence = plane.regions(list(marked[0]))
        if turn == _ROUNDS:
            break
        if plane.fill(regions, evidence):
            continue
        if (resolved := resolved + 1) <= 2 and plane.resolve(evidence):
            continue
        if not space.dynamics.has_equilibria or not plane.spot_check(regions, evidence):
            break
    plane.report(regions, evidence)
    if cycles and not space.dynamics.counts_unstable_cycles:
        builder.say(Note.CENSUS(what="unstable cycles"))
    if cycles and builder.of_kind("PD") and not space.field.discrete:
        builder.say(Note.CENSUS(what="the cycles that a second period doubling gives"))
    builder.notes = [note for note in builder.notes if note.code is not Note.DEPTH]
    return raster(builder, regions, evidence, cycles, marked)
