"""What can go on an axis, and the special points in those coordinates."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial

import numpy as np
import xarray as xr

from bifkit._errors import BifkitError
from bifkit._model.angles import reduced
from bifkit._plot import style
from bifkit._plot.formulas import evaluated, formula, ingredients
from bifkit._plot.paths import distinct
from bifkit._plot.sheet import Sheet
from bifkit._results.metadata import MEASURES, record

_MOST_LABELS = 30
_CROWD = 24


def names_along(result: xr.Dataset, dimension: str) -> list[str]:
    return np.atleast_1d(result[dimension].values).tolist() if dimension in result.coords else []


def is_logarithmic(result: xr.Dataset, name: str) -> bool:
    return name in record(result, "model", {}).get("log", ())


def spans_decades(result: xr.Dataset, name: str, values: np.ndarray) -> bool:
    """Whether a quantity wants a logarithmic scale."""
    values = values[np.isfinite(values)]
    wide = name == "period" and values.size and values.max() > 10 * values.min() > 0
    return bool(wide) or is_logarithmic(result, name)


def is_map(result: xr.Dataset) -> bool:
    return bool(record(result, "model", {}).get("discrete"))


def in_words(result: xr.Dataset, kind: str) -> str:
    return kind.replace("equilibrium", "fixed point") if is_map(result) else kind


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


def is_moving(result: xr.Dataset, name: str) -> bool:
    return not set(ingredients(name, quantity_names(result))).isdisjoint(moving_names(result))


def _peak(times: np.ndarray, values: np.ndarray) -> float:
    """The greatest value on a closed orbit, from the parabola through the three top nodes."""
    k = int(np.argmax(np.nan_to_num(values[:-1], nan=-np.inf)))
    before, after = np.diff(times)[[k - 1, k]]
    with np.errstate(all="ignore"):
        rise, fall = (values[k] - values[:-1][k - 1]) / before, (values[k + 1] - values[k]) / after
        bend = (fall - rise) / (before + after)
        more = -((rise + bend * before) ** 2) / (4 * bend)
    # Beside a jump a parabola is no guide: it must not add more than the lesser step does.
    smooth = 0 < more <= max(rise * before, -fall * after) / 4
    return values[k] + more if smooth else values[k]


def _extremes_of_formula(result: xr.Dataset, text: str) -> tuple[np.ndarray, np.ndarray]:
    low = formula(text, quantity_names(result)).at(lambda name: extremes(result, name)[0])
    high = low.copy()
    if "orbit_size" in result and is_moving(result, text):
        times, values = result["orbit_time"].values, along_orbits(result, text)
        firsts, sizes = result["orbit_start"].values, result["orbit_size"].values
        for row in np.flatnonzero(sizes > 1):
            nodes = slice(firsts[row], firsts[row] + sizes[row])
            if is_map(result):
                low[row], high[row] = values[nodes].min(), values[nodes].max()
            else:
                low[row] = -_peak(times[nodes], -values[nodes])
                high[row] = _peak(times[nodes], values[nodes])
    return low, high


def extremes(result: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of a quantity or a formula at each point."""
    if name not in quantity_names(result):
        return _extremes_of_formula(result, name)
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


def _at_nodes(result: xr.Dataset, name: str) -> np.ndarray:
    for kind in ("state", "output"):
        if name in names_along(result, kind):
            return result[f"orbit_{kind}s"].sel({kind: name}).values
    values, spread = extremes(result, name)[0], np.full(result.sizes["node"], np.nan)
    firsts, sizes = result["orbit_start"].values, result["orbit_size"].values
    for row in np.flatnonzero(sizes):
        spread[firsts[row] : firsts[row] + sizes[row]] = values[row]
    return spread


def along_orbits(result: xr.Dataset, name: str) -> np.ndarray:
    """A quantity or a formula at each node."""
    return evaluated(name, quantity_names(result), partial(_at_nodes, result))


def frame(
    sheet: Sheet, result: xr.Dataset, names: Sequence[str], values: Callable[[str], np.ndarray]
) -> list[str]:
    """Name and scale the axes and the colours. Returns the quantities to draw.

    In space, where Matplotlib has no logarithmic axes before 3.11, those are logarithms.
    """
    names = list(names)
    for k, name in enumerate(names[: sheet.size]):
        own = values(name)
        if own.size and not np.isfinite(own).any():
            raise BifkitError(f"no point of this result has a {name}")
        if spans_decades(result, name, own) and sheet.size == 2:
            sheet.logarithmic("xy"[k], own)
        elif spans_decades(result, name, own) and not (own <= 0).any():
            names[k] = f"log10({name})"
    sheet.name_axes(*names[: sheet.size])
    sheet.periods = periods_of(result, names[: sheet.size])
    for name in names[sheet.size :]:
        sheet.colour_by(name, values(name), spans_decades(result, name, values(name)))
    return names


class Projection:
    """A table of points in the quantities on the axes. Making one names and scales the axes.

    `low`, `high` and orbits have a column for each axis, and then one for any colour.
    """

    def __init__(
        self, sheet: Sheet, result: xr.Dataset, asked: Sequence[object], usual: Sequence[str]
    ) -> None:
        self.sheet, self.result = sheet, result
        both = cache(lambda name: np.array(extremes(result, name), float))
        usual = [*usual, *(name for name in moving_names(result) if name not in usual)]
        wanted = sheet.columns(asked, usual, quantity_names(result))
        self.columns = frame(sheet, result, wanted, both)
        self.names = self.columns[: sheet.size]
        self.moving = [is_moving(result, name) for name in self.names]
        self.low, self.high = np.stack([both(name) for name in self.columns], axis=2)

    @cached_property
    def _nodes(self) -> np.ndarray:
        return np.column_stack([along_orbits(self.result, name) for name in self.columns])

    def orbits(self, rows: np.ndarray) -> list[np.ndarray]:
        result = self.result
        spans = zip(
            result["orbit_start"].values[rows], result["orbit_size"].values[rows], strict=True
        )
        paths = [self._nodes[first : first + size] for first, size in spans]
        return (
            [on_circle(result, self.columns, each) for each in paths]
            if self.sheet.periods.any()
            else paths
        )

    def distinct(self, paths: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        """Paths that coincide in a plane are drawn once, unless their colours may differ."""
        flat = len(self.columns) == 2
        return distinct(paths, self.sheet.ax.transScale.transform) if flat else paths

    def show_ranges(self) -> None:
        """Let the axis of a free parameter span its range."""
        ax, over = self.sheet.ax, record(self.result, "over", {})
        for name, limits in zip(self.names, ("xlim", "ylim", "zlim"), strict=False):
            if name in over and not self.sheet.shaded:
                ax.set(**{limits: sorted(over[name])})

    def special_points(self, small: bool = False) -> None:
        """Markers at both extremes, and a label at the upper one. Small markers get no label."""
        types, labels = self.result["type"].values, self.result["label"].values
        low, high = self.low[:, : len(self.names)], self.high[:, : len(self.names)]
        special = np.flatnonzero((types != "") & np.isfinite(high).all(axis=1))
        for code, (words, look) in style.SPECIAL_POINTS.items():
            rows = special[types[special] == code]
            points = np.unique(np.r_[high[rows], low[rows]], axis=0)
            if small:
                look = look | {"markersize": 0.55 * look["markersize"], "markeredgewidth": 0.3}
                if len(points) > 200:
                    look |= {"markeredgewidth": 0, "markersize": 0.7 * look["markersize"]}
            elif len(special) > _CROWD or (is_map(self.result) and any(self.moving)):
                look = look | {"markersize": 0.7 * look["markersize"], "markeredgewidth": 0.5}
            self.sheet.markers(points, f"{code}: {words}", look)
        if self.sheet.wants_labels and not small:
            special = special[labels[special] != ""]
            while len(special) > _MOST_LABELS:
                codes, counts = np.unique(types[special], return_counts=True)
                dropped = "UZ" if "UZ" in codes else codes[counts.argmax()]
                special = special[types[special] != dropped]
            for row in special:
                self.sheet.label(labels[row], high[row])
