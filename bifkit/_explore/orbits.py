"""The orbits of a table of points, as many as fit."""

from typing import Any

import numpy as np
import xarray as xr

from bifkit._explore.packing import packed
from bifkit._explore.thinning import PATH_NUMBERS, evenly, outline
from bifkit._plot.quantities import along_orbits, is_logarithmic, is_map, moving_names
from bifkit._plot.witnesses import are_sampled

_SHARES = (0.3, 0.65, 0.85, 1.0)  # of the budget, that may be spent when each rank is done


def _ranks(result: xr.Dataset) -> np.ndarray:
    """Special points, samples, other stable orbits, and the rest."""
    cases = [result["label"].values != "", are_sampled(result), result["unstable"].values == 0]
    return np.select(cases, [0, 1, 2], 3)


def _affordable(costs: np.ndarray, ranks: np.ndarray, budget: int) -> np.ndarray:
    """Which orbits to keep: of each rank in turn, an even spread."""
    kept = np.zeros(len(costs), bool)
    for rank, share in enumerate(_SHARES):
        group = np.flatnonzero(ranks == rank)
        count, room = len(group), share * budget - costs[kept].sum()
        while count > 2 and costs[group[evenly(len(group), count)]].sum() > room:
            count = int(0.95 * count)
        kept[group[evenly(len(group), count)]] = True
    return kept


def orbits_of(result: xr.Dataset, thinned: list[str]) -> dict[str, Any] | None:
    """Nodes [time, *moving names], end to end, and for each point the point whose orbit it shows.

    That is the point itself, or the nearest with a kept orbit, on its own branch if there is one.
    """
    if "orbit_size" not in result or not result["orbit_size"].values.any():
        return None
    names, sizes = moving_names(result), result["orbit_size"].values
    table = np.column_stack([result["orbit_time"], *(along_orbits(result, x) for x in names)])
    rows = np.flatnonzero(sizes)
    firsts, budget = result["orbit_start"].values[rows], PATH_NUMBERS // table.shape[1]
    paths = [table[first : first + size] for first, size in zip(firsts, sizes[rows], strict=True)]
    if sizes.sum() > budget and not is_map(result):
        logarithmic = np.array([is_logarithmic(result, name) for name in names])
        paths = [path[outline(path[:, 0], path[:, 1:], logarithmic)] for path in paths]
        thinned.append("orbits have fewer nodes")
    costs = np.array([len(path) for path in paths])
    kept = np.full(len(rows), True)
    if costs.sum() > budget:
        kept = _affordable(costs, _ranks(result)[rows], budget)
        thinned.append(f"{kept.sum():,} of {len(rows):,} orbits are kept")
    shown, branch = np.full(len(sizes), -1), result["branch"].values
    for row in rows:
        distance = np.abs(rows[kept] - row) + len(sizes) * (branch[rows[kept]] != branch[row])
        shown[row] = rows[kept][distance.argmin()]
    counts = np.zeros(len(sizes), int)
    counts[rows[kept]] = costs[kept]
    return {
        "nodes": packed(np.concatenate([paths[k] for k in np.flatnonzero(kept)])),
        "starts": packed(np.r_[0, np.cumsum(counts)], "i4"),
        "shown": packed(shown, "i4"),
    }
