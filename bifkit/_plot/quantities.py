"""What can go on an axis, and the special points in those coordinates."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bifkit._errors import BifkitError, unknown_name
from bifkit._plot import style
from bifkit._plot.sheet import Sheet
from bifkit._results.metadata import MEASURES, record, safe_name

_MOST_LABELS = 30
_CROWD = 24


def names_along(result: xr.Dataset, dimension: str) -> list[str]:
    return np.atleast_1d(result[dimension].values).tolist() if dimension in result.coords else []


def is_logarithmic(result: xr.Dataset, name: str) -> bool:
    return name in record(result, "model", {}).get("log", ())


def checked_name(name: object, known: Sequence[str]) -> str:
    """One of `known`, also when it is given as results spell it, with a trailing underscore."""
    spellings = {safe_name(each): each for each in known} | {each: each for each in known}
    if not isinstance(name, str):
        raise BifkitError(f"an axis takes one name, not {name!r:.60}")
    if name not in spellings:
        raise unknown_name("quantity to plot", name, known)
    return spellings[name]


def quantity_names(result: xr.Dataset) -> list[str]:
    """A model's name comes before a measure, which is then asked for with an underscore."""
    own = names_along(result, "state") + names_along(result, "parameter")
    return own + [name + "_" * (name in own) for name in MEASURES if name in result]


def extremes(result: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of a quantity at each point."""
    if name in names_along(result, "state"):
        ends = (result.get(each, result["states"]) for each in ("states_min", "states_max"))
        low, high = (end.sel(state=name).values for end in ends)
        return low, high
    if name in names_along(result, "parameter"):
        values = result["parameters"].sel(parameter=name).values
    else:
        values = result[name.removesuffix("_")].values
    return values, values


class Projection:
    """A table of points on the plane of two quantities. Making one names and scales the axes."""

    def __init__(
        self, sheet: Sheet, result: xr.Dataset, asked: Sequence[object], usual: Sequence[str]
    ) -> None:
        known = quantity_names(result)
        self.sheet, self.result = sheet, result
        self.names = [checked_name(name, known) for name in sheet.choose(asked, usual, known)]
        ends = np.array([extremes(result, name) for name in self.names], float)
        self.low, self.high = ends[:, 0].T, ends[:, 1].T
        for axis, name, values in zip("xy", self.names, ends, strict=True):
            values = values[np.isfinite(values)]
            if values.size == 0 and result.sizes["point"]:
                raise BifkitError(f"no point of this result has a {name}")
            wide = name == "period" and values.size and values.max() > 10 * values.min() > 0
            if wide or is_logarithmic(result, name):
                sheet.logarithmic(axis, values)
        sheet.name_axes(*self.names)

    def scaled(self, points: np.ndarray) -> np.ndarray:
        return self.sheet.ax.transScale.transform(points)

    def show_ranges(self) -> None:
        """Let the axis of a free parameter span its range."""
        ax, over = self.sheet.ax, record(self.result, "over", {})
        for name, limits in zip(self.names, ("xlim", "ylim"), strict=True):
            if name in over and not self.sheet.shaded:
                ax.set(**{limits: sorted(over[name])})

    def special_points(self, small: bool = False) -> None:
        """Markers at both extremes, and a label at the upper one. Small markers get no label."""
        types, labels = self.result["type"].values, self.result["label"].values
        special = np.flatnonzero((types != "") & np.isfinite(self.high).all(axis=1))
        for code, (words, look) in style.SPECIAL_POINTS.items():
            rows = special[types[special] == code]
            points = np.unique(np.r_[self.high[rows], self.low[rows]], axis=0)
            if small:
                look = look | {"markersize": 0.55 * look["markersize"], "markeredgewidth": 0.3}
                if len(points) > 200:
                    look |= {"markeredgewidth": 0, "markersize": 0.7 * look["markersize"]}
            elif len(special) > _CROWD:
                look = look | {"markersize": 0.7 * look["markersize"], "markeredgewidth": 0.5}
            self.sheet.markers(points, f"{code}: {words}", look)
        if self.sheet.wants_labels and not small:
            special = special[labels[special] != ""]
            while len(special) > _MOST_LABELS:
                codes, counts = np.unique(types[special], return_counts=True)
                dropped = "UZ" if "UZ" in codes else codes[counts.argmax()]
                special = special[types[special] != dropped]
            for row in special:
                self.sheet.label(labels[row], self.high[row])
