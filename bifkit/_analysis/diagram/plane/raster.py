"""The regimes of a two-parameter diagram as a raster with a legend."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bifkit._analysis.diagram.plane.lines import Census
from bifkit._analysis.diagram.plane.regions import Regions
from bifkit._dynamics.state_space import StateSpace
from bifkit._results.metadata import safe_name
from bifkit._results.regimes import legend

_ROWS = 512
_ROWS_IN_REGION = 48


def _counts(space: StateSpace, census: Census, cycles: bool) -> dict[str, int]:
    delayed = not space.dynamics.can_repel
    names = ["stable", "saddles", "repellers"] + ["stable_cycles", "unstable_cycles"] * cycles
    counts = dict.fromkeys(names + ["unstable_roots"] * delayed, 0)
    for (kind, unstable), count in census:
        if kind == "cycle":
            counts["unstable_cycles" if unstable else "stable_cycles"] += count
            continue
        repelling = unstable == space.size and not delayed
        counts["repellers" if repelling else "saddles" if unstable else "stable"] += count
        if delayed:
            counts["unstable_roots"] += count * unstable
    return counts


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
    space: StateSpace,
    regions: Regions,
    evidence: Mapping[int, Sequence[tuple[Census, float, float, float]]],
    cycles: bool,
    marked: Sequence[np.ndarray],
) -> dict[str, Any]:
    """Each cell takes the nearest census in its region. Slivers with none take a neighbour's."""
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
    grid = of_cell[np.array([regions.cell(k, heights) for k in columns.tolist()])]
    table = [_counts(space, census, cycles) for census in censuses]
    counts = {
        name: np.array([*(each[name] for each in table), -1])[grid]
        for name in _counts(space, frozenset(), cycles)
    }
    regime, variables = legend(counts)
    dimensions = tuple(
        safe_name(name, space.model.parameters, ["extrapolated"]) for name in space.names
    )
    for k, unit in enumerate((regions.columns[columns], heights)):
        values = space.at_shares(np.column_stack([unit, unit]))[:, space.free[k]]
        variables[dimensions[k]] = (dimensions[k], values)
    return variables | {"regime": (dimensions, regime)}
