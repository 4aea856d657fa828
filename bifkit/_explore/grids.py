"""Regimes of planes and sweeps, and basins: classes on a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex

from bifkit._errors import BifkitError
from bifkit._explore.packing import digits, line, marker, packed
from bifkit._explore.thinning import (
    GRID_CELLS,
    GRID_RUNS,
    MOST_CORNERS,
    PATH_NUMBERS,
    coarser,
    evenly,
)
from bifkit._model.angles import reduced
from bifkit._plot import style
from bifkit._plot.paths import at_seams, joined, runs
from bifkit._plot.portraits import (
    LOST,
    PORTRAIT_CURVES,
    attractor_names,
    basin_colours,
    nullclines,
)
from bifkit._plot.quantities import is_logarithmic, is_map, names_along, periods_of
from bifkit._plot.regimes import regimes_of, trusted_regimes
from bifkit._results.metadata import plain_name, record

Picks = dict[Any, np.ndarray]  # for each dimension, the positions that are kept


def _raster(
    result: xr.Dataset,
    grid: xr.DataArray,
    known: Sequence[str],
    classes: dict[int, dict[str, Any]],
    thinned: list[str],
) -> tuple[dict[str, Any], Picks]:
    """Runs of cells with one position in the legend. Each axis increases."""
    if not grid.dims:
        raise BifkitError("this is a single cell; keep at least one dimension of the grid")
    most = min(GRID_CELLS, grid.size)
    while True:
        kept = zip(grid.dims, coarser(grid.shape, most), strict=True)
        picks = {name: np.argsort(grid[name].values)[places] for name, places in kept}
        shown = grid.isel(picks)
        ends = np.r_[np.flatnonzero(np.diff(shown.values.ravel())) + 1, shown.size]
        if len(ends) <= GRID_RUNS or most <= GRID_RUNS:
            break
        most //= 2
    if shown.shape != grid.shape:
        sizes = (" × ".join(map(str, each.shape)) for each in (shown, grid))
        thinned.append("the grid has {} of its {} cells".format(*sizes))
    present, cells = np.unique(shown.values.ravel()[ends - 1], return_inverse=True)
    order = {number: k for k, number in enumerate(classes)}
    ranks = np.argsort([order[number] for number in present.tolist()])
    axes = []
    for dimension in grid.dims:
        name, centres = plain_name(str(dimension), known), shown[dimension].values
        log = is_logarithmic(result, name) and bool(centres[0] > 0)
        axes.append({"name": name, "log": log, "centres": packed(centres, "f8")})
    return {
        "axes": axes,
        "ends": packed(ends, "i4"),
        "classes": packed(np.argsort(ranks)[cells], "i2"),
        "legend": [classes[number] for number in present[ranks].tolist()],
    }, picks


def regimes_raster(result: xr.Dataset, thinned: list[str]) -> tuple[dict[str, Any], Picks]:
    classes = {
        number: {"tag": regime.tag, "words": regime.words, "colour": to_hex(regime.colour)}
        for number, regime in regimes_of(result, {}).items()
    }
    classes[-1] = {"tag": "", "words": "unknown or not trusted", "colour": style.UNKNOWN_SHADE}
    parameters = list(record(result, "model")["parameters"])
    return _raster(result, trusted_regimes(result), parameters, classes, thinned)


def sweep_scene(result: xr.Dataset, thinned: list[str]) -> dict[str, Any]:
    """The regimes, and the equilibria of as many cells as fit."""
    raster, picks = regimes_raster(result, thinned)
    cells = result[["states", "unstable"]].isel(picks).transpose(*picks, ...)
    found = np.isfinite(cells["states"].values).all(axis=-1)
    cost = 1 + (result.sizes["state"] + 1) * found.sum(axis=-1).mean()
    places = coarser(found.shape[:-1], int(PATH_NUMBERS / cost))
    if tuple(map(len, places)) != found.shape[:-1]:
        count = np.prod([len(each) for each in places])
        thinned.append(f"the equilibria of {count:,} cells are kept")
    kept = np.ix_(*places)
    found = found[kept]
    return {
        "raster": raster,
        "states": names_along(result, "state"),
        "census": {
            "places": [each.tolist() for each in places],
            "starts": packed(np.r_[0, np.cumsum(found.sum(axis=-1))], "i4"),
            "states": packed(cells["states"].values[kept][found]),
            "unstable": packed(cells["unstable"].values[kept][found], "i2"),
        },
    }


def _attractor_details(result: xr.Dataset, k: int) -> list[list[str]]:
    rows = [["share of the starts", f"{result['share'].values[k]:.1%}"]]
    if np.isfinite(period := result["period"].values[k]):
        rows.append(["period", digits(period)])
    ends = result["states_min"].values[k], result["states_max"].values[k]
    for name, *both in zip(names_along(result, "state"), *ends, strict=True):
        rows.append([name, " to ".join(dict.fromkeys(map(digits, both)))])
    return rows


def _portrait(result: xr.Dataset, names: Sequence[str], thinned: list[str]) -> list[dict[str, Any]]:
    """Curves and equilibria, with a column for each state of the grid."""
    periods = periods_of(result, names)
    corner = np.array([result[each].values.min() for each in result["basin"].dims])

    def in_view(states: xr.DataArray) -> np.ndarray:
        points = states.sel(state=list(names)).values
        return np.where(periods > 0, corner + reduced(points - corner, periods), points)

    curves = list(nullclines(result, names)) if "flow" in result and len(names) == 2 else []
    if "curve_states" in result and result.sizes["curve_point"] and len(names) > 1:
        points = in_view(result["curve_states"])
        found = runs(result["curve_kind"].values[:-1], result["curve"].values)
        share = min(1, MOST_CORNERS / len(points))
        if share < 1:
            thinned.append("curves have fewer corners")
        for kind, (words, look) in PORTRAIT_CURVES.items():
            paths = [points[run] for run in found.get(kind, [])]
            curves.append((words, [x[evenly(len(x), int(share * len(x)))] for x in paths], look))
    layers = []
    for words, paths, look in curves:
        if len(paths):
            dots = style.marker("o", look["color"], 4.5 if words == "stable cycle" else 1, "none")
            as_dots = is_map(result) and not words.startswith("nullcline")
            how = {"marker": marker(dots)} if as_dots else {"line": line(look)}
            layers.append((words, at_seams(joined(paths), periods), how))
    if "equilibrium_states" in result:
        points = in_view(result["equilibrium_states"])
        for words, look in style.EQUILIBRIA.items():
            if (chosen := result["equilibrium_stability"].values == words).any():
                layers.append((words, points[chosen], {"marker": marker(look)}))
    return [{"name": words, "columns": list(map(packed, x.T)), **how} for words, x, how in layers]


def basins_scene(result: xr.Dataset, thinned: list[str]) -> dict[str, Any]:
    states, words = names_along(result, "state"), attractor_names(result)
    classes = {
        k: {
            "tag": "",
            "words": LOST[k][0] if k < 0 else f"basin of the {words[k]}",
            "colour": to_hex(colour),
            "details": [] if k < 0 else _attractor_details(result, k),
        }
        for k, colour in basin_colours(result, result["basin"].values, {}).items()
    }
    raster, _ = _raster(result, result["basin"], states, classes, thinned)
    names = [axis["name"] for axis in raster["axes"]]
    return {"raster": raster, "states": states, "portrait": _portrait(result, names, thinned)}
