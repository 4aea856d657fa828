"""What can go on an axis, and the special points in those coordinates."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from bifkit._errors import BifkitError, unknown_name
from bifkit._model.angles import reduced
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


def is_map(result: xr.Dataset) -> bool:
    return bool(record(result, "model", {}).get("discrete"))


def periods_of(result: xr.Dataset, names: Sequence[str]) -> np.ndarray:
    """Of those quantities that are angles; 0 for the others."""
    periods = record(result, "angles", {})
    return np.array([periods.get(name, 0.0) for name in names])


def on_circle(result: xr.Dataset, names: Sequence[str], points: np.ndarray) -> np.ndarray:
    """A path, with any angle that goes round taken mod its period."""
    periods = periods_of(result, names)
    if not (periods.any() and len(points)):
        return points
    extent = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    return reduced(points, periods * ((extent > 0.99 * periods) | is_map(result)))


def moving_names(result: xr.Dataset) -> list[str]:
    """What changes along an orbit."""
    return names_along(result, "state") + names_along(result, "output")


def frequency_names(result: xr.Dataset) -> dict[str, str]:
    """The angle of each mean frequency."""
    angles = record(result, "angles", {}) if "mean_frequency" in result else ()
    return {f"{name}_frequency": name for name in angles}


def quantity_names(result: xr.Dataset) -> list[str]:
    """A model's name comes before a measure, which is then asked for with an underscore."""
    own = moving_names(result) + names_along(result, "parameter")
    measures = [name + "_" * (name in own) for name in MEASURES if name in result]
    return own + measures + list(frequency_names(result))


def extremes(result: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of a quantity at each point."""
    for kind in ("state", "output"):
        if name in names_along(result, kind):
            ends = (result.get(f"{kind}s_{end}", result[f"{kind}s"]) for end in ("min", "max"))
            low, high = (end.sel({kind: name}).values for end in ends)
            return low, high
    if name in names_along(result, "parameter"):
        values = result["parameters"].sel(parameter=name).values
    elif name in frequency_names(result):
        values = result["mean_frequency"].sel(state=frequency_names(result)[name]).values
    else:
        values = result[name.removesuffix("_")].values
    return values, values


def along_orbits(result: xr.Dataset, name: str) -> np.ndarray:
    """A quantity at each node."""
    for kind in ("state", "output"):
        if name in names_along(result, kind):
            return result[f"orbit_{kind}s"].sel({kind: name}).values
    owners = np.searchsorted(result["orbit_start"].values, np.arange(result.sizes["node"]), "right")
    return extremes(result, name)[0][np.maximum(owners - 1, 0)]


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
        sheet.periods = periods_of(result, self.names)

    @cached_property
    def _nodes(self) -> np.ndarray:
        return np.column_stack([along_orbits(self.result, name) for name in self.names])

    def orbits(self, rows: np.ndarray) -> list[np.ndarray]:
        result = self.result
        spans = zip(
            result["orbit_start"].values[rows], result["orbit_size"].values[rows], strict=True
        )
        paths = [self._nodes[first : first + size] for first, size in spans]
        return (
            [on_circle(result, self.names, each) for each in paths]
            if self.sheet.periods.any()
            else paths
        )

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
