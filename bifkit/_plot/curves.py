"""Two-parameter diagrams."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bifkit._plot import style
from bifkit._plot.paths import runs
from bifkit._plot.quantities import Projection
from bifkit._plot.regimes import shade_regimes
from bifkit._plot.sheet import Sheet
from bifkit._results.metadata import record

_DEGENERATE = ["GH", "BT", "ZH", "GPD", "CH", "R1", "R2", "R3", "LPPD", "LPNS"]


def curve_classes(result: xr.Dataset) -> np.ndarray:
    """The key in `style.CURVES` of each step from one point to the next."""
    kind, special = result["kind"].values.astype(str), result["type"].values != ""
    # A special point ends one part of a curve, and may have the kind of either.
    kind = np.where(special[:-1], kind[1:], kind[:-1])
    coefficient = result["lyapunov_coefficient"].values
    degenerate = np.isin(result["type"].values, _DEGENERATE)
    sign = np.where(degenerate, 0, np.sign(np.nan_to_num(coefficient)))
    sign = np.where(sign[:-1] != 0, sign[:-1], sign[1:])
    sign = np.where(np.isin(kind, ["HB", "PD", "NS"]), sign, 0)
    return np.char.add(
        kind, np.select([sign < 0, sign > 0], [" supercritical", " subcritical"], "")
    )


def draw_curves(sheet: Sheet, result: xr.Dataset, asked: Sequence[object]) -> None:
    """A line style for each type of curve, over the regimes unless the axes are shaded already."""
    free = list(record(result, "over"))
    view = Projection(sheet, result, asked, free)
    found = runs(curve_classes(result), result["branch"].values)
    if result.attrs["analysis"] == "diagram":
        view.show_ranges()
    if "regime" in result and sorted(view.columns) == sorted(free) and not sheet.shaded:
        shade_regimes(sheet, result, view.names)
    for kind, (words, look) in style.CURVES.items():
        paths = [view.high[run] for run in found.get(kind, [])]
        sheet.lines(view.distinct(paths), words, look)
    view.special_points()
