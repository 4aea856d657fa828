"""The regimes of a two-parameter diagram as a raster with a legend."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bifkit._analysis.diagram.builder import DiagramBuilder
from bifkit._analysis.diagram.plane import shading
from bifkit._analysis.diagram.plane.lines import UNCOUNTED, Census
from bifkit._analysis.diagram.plane.regions import Regions
from bifkit._dynamics.state_space import StateSpace
from bifkit._remarks import Note
from bifkit._results.metadata import safe_name
from bifkit._results.regimes import legend

_ROWS = 512
EDGE = 1e-3  # at a range's very end, such as a rate of zero, a model is often degenerate
_ROWS_IN_REGION = 48


def _counts(space: StateSpace, census: Census, cycles: bool) -> dict[str, int]:
    delayed, dynamics = not space.dynamics.can_repel, space.dynamics
    names = ["stable", "saddles", "repellers", *["stable_cycles"] * cycles]
    names += ["unstable_cycles"] * (cycles and dynamics.counts_unstable_cycles)
    names += ["cycle_period"] * (cycles and space.field.discrete) + ["unstable_roots"] * delayed
    counts = dict.fromkeys(names, 0)
    for (kind, unstable, steps), count in census - {UNCOUNTED}:
        if kind == "cycle":
            counts["unstable_cycles" if unstable else "stable_cycles"] += count
            counts |= {"cycle_period": max(steps, counts["cycle_period"])} if steps else {}
            continue
        repelling = unstable == space.size and not delayed
        counts["repellers" if repelling else "saddles" if unstable else "stable"] += count
        if delayed:
            counts["unstable_roots"] += count * unstable
    return counts


def _shaded(
    builder: DiagramBuilder,
    counts: dict[str, np.ndarray],
    uncounted: np.ndarray,
    places: np.ndarray,
    regions: np.ndarray,
) -> dict[str, np.ndarray]:
    """Further counts, from runs: where cycles are not counted, or nothing is known to attract."""
    space = builder.space
    bare = (counts["stable"] == 0) & (counts["stable_cycles"] == 0)
    regular = space.dynamics.planar and np.count_nonzero(space.periods) < 2
    asked = uncounted | bare & (not regular and space.can_cycle)
    if not asked.any():
        return {}
    builder.doing = "the runs that shade regimes"
    reached = np.zeros(asked.shape, int)
    reached[asked] = shading.attractors_at(space, places[asked], regions[asked])
    cycling = (reached == shading.CYCLE) | (reached == shading.SETTLING) & (counts["stable"] == 0)
    found = {"sampled_cycles": cycling, "irregular": reached == shading.IRREGULAR}
    found = {name: each.astype(int) for name, each in found.items() if each.any()}
    if found:
        builder.say(Note.SHADED())
    return found | ({"uncounted": uncounted.astype(int)} if uncounted.any() else {})


def _heights(regions: Regions, known: Sequence[int], marked: Sequence[np.ndarray]) -> np.ndarray:
    """Even rows, more through small regions, and one through every cell on a marked column."""
    even = np.linspace(0, 1, _ROWS + 1)
    rows = [even, marked[1], regions.middle[np.isin(regions.columns[regions.column], marked[0])]]
    for region in known:
        middles = regions.middle[regions.region == region]
        rows.append(regions.middle[[regions.widest(region)]])
        if np.ptp(middles) < _ROWS_IN_REGION / _ROWS and len(known) < 40:
            rows.append(np.linspace(middles.min(), middles.max(), _ROWS_IN_REGION))
    heights = np.unique(np.concatenate(rows))
    return heights[np.diff(heights, prepend=-1) > 1e-9]


def raster(
    builder: DiagramBuilder,
    regions: Regions,
    evidence: Mapping[int, Sequence[tuple[Census, float, float, float]]],
    cycles: bool,
    marked: Sequence[np.ndarray],
) -> dict[str, Any]:
    """Each cell takes the nearest census in its region. Slivers with none take a neighbour's."""
    space = builder.space
    censuses = list(dict.fromkeys(each[0] for samples in evidence.values() for each in samples))
    of_cell = np.full(len(regions.region), -1)
    places = np.column_stack([regions.columns[regions.column], regions.middle])
    for region, samples in evidence.items():
        cells = np.flatnonzero(regions.region == region)
        distance = np.linalg.norm(places[cells, None] - [each[1:3] for each in samples], axis=2)
        of_cell[cells] = np.array([censuses.index(each[0]) for each in samples])[distance.argmin(1)]
    for cell in np.flatnonzero((of_cell < 0) & (regions.height <= 1e-3)):
        of_cell[cell] = of_cell[cell + (1 if cell in regions.first[:-1] else -1)]
    heights = _heights(regions, list(evidence), marked)
    columns = np.flatnonzero(np.diff(regions.columns, prepend=-1) > 1e-9)
    cells = np.array([regions.cell(k, heights) for k in columns.tolist()])
    grid = of_cell[cells]
    table = [_counts(space, census, cycles) for census in censuses]
    counts = {
        name: np.array([*(each[name] for each in table), -1])[grid]
        for name in _counts(space, frozenset(), cycles)
    }
    if cycles:
        uncounted = np.array([*(UNCOUNTED in each for each in censuses), False])[grid]
        spots = np.stack(np.meshgrid(regions.columns[columns], heights, indexing="ij"), axis=2)
        counts |= _shaded(
            builder, counts, uncounted, spots.clip(EDGE, 1 - EDGE), regions.region[cells]
        )
    regime, variables = legend(counts)
    taken = ["extrapolated", *variables, *["output", "outputs"] * bool(space.model.outputs)]
    taken += ["winding", "mean_frequency"] * bool(space.model.angles)
    dimensions = tuple(safe_name(name, space.model.parameters, taken) for name in space.names)
    for k, unit in enumerate((regions.columns[columns], heights)):
        values = space.at_shares(np.column_stack([unit, unit]))[:, space.free[k]]
        variables[dimensions[k]] = (dimensions[k], values)
    return variables | {"regime": (dimensions, regime)}
