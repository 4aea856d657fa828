"""Sweeps: a map of regimes, or the equilibria along one parameter."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bifkit._plot import style
from bifkit._plot.formulas import checked_name
from bifkit._plot.quantities import is_logarithmic, names_along
from bifkit._plot.rasters import Raster, grid_plane
from bifkit._plot.regimes import name_regimes, regimes_of, trusted_regimes
from bifkit._plot.sheet import Sheet
from bifkit._results.metadata import record


def _draw_along(sheet: Sheet, result: xr.Dataset, line: xr.DataArray, state: str) -> None:
    """The equilibria of each cell as dots."""
    others = {name: line[name] for name in result["regime"].dims if name not in line.dims}
    cells = result[["states", "unstable"]].sel(others).transpose(*line.dims, ...)
    values, unstable = cells["states"].sel(state=state).values, cells["unstable"].values
    places = np.broadcast_to(line[line.dims[0]].values[:, None], values.shape)
    if is_logarithmic(result, state):
        sheet.logarithmic("y", values)
    size = 3.5 if len(places) < 80 else 2.2
    for words, chosen, look in (
        ("stable equilibrium", unstable == 0, style.marker("o", style.INK, size)),
        ("unstable equilibrium", unstable > 0, style.marker("x", "none", size, style.VERMILION)),
        ("stability undefined", unstable < 0, style.marker("^", style.GREY, size)),
    ):
        sheet.markers(np.column_stack([places[chosen], values[chosen]]), words, look)


def draw_sweep(sheet: Sheet, result: xr.Dataset, asked: Sequence[object]) -> None:
    states, (x, y) = names_along(result, "state"), asked
    parameters = list(record(result, "model")["parameters"])
    regime = trusted_regimes(result)
    along = y in states or sum(size > 1 for size in regime.shape) < 2
    if along:
        regime, names = grid_plane(sheet, result, regime, parameters, (x,))
        state = checked_name(states[0] if y is None else y, states)
        _draw_along(sheet, result, regime, state)
        raster = Raster.strip(sheet, regime[regime.dims[0]].values, regime.values)
        sheet.name_axes(names[0], state)
    else:
        regime, names = grid_plane(sheet, result, regime, parameters, asked)
        raster = Raster.on(sheet.ax, [regime[each].values for each in regime.dims], regime.values)
        sheet.name_axes(*names)
    name_regimes(sheet, regimes_of(result, sheet.shared("regimes")), raster)
