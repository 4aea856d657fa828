"""Arrays of classes, shaded on a grid that need not be uniform."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.text import Annotation

from bifkit._errors import BifkitError
from bifkit._plot import style
from bifkit._plot.formulas import checked_name, is_formula
from bifkit._plot.quantities import is_logarithmic
from bifkit._plot.sheet import Sheet
from bifkit._results.metadata import plain_name

_SAMPLES = 160


def cell_edges(axis: Any, centres: np.ndarray) -> np.ndarray:
    """Edges halfway between increasing centres, on the scale of a Matplotlib axis."""
    scale = axis.get_transform()
    at = scale.transform(centres.astype(float))
    if len(at) == 1:
        return scale.inverted().transform(at + np.array([-0.5, 0.5]) * (abs(at[0]) / 10 or 1))
    edges = np.r_[1.5 * at[0] - 0.5 * at[1], (at[1:] + at[:-1]) / 2, 1.5 * at[-1] - 0.5 * at[-2]]
    return scale.inverted().transform(edges)


def grid_plane(
    sheet: Sheet, result: xr.Dataset, grid: xr.DataArray, known: Sequence[str], asked: Sequence[Any]
) -> tuple[xr.DataArray, list[str]]:
    """A slice of a grid with a dimension for each axis in `asked`, and those dimensions' names.

    Any other dimension is cut in the middle, and the title says where.
    """
    by_size = sorted(grid.dims, key=lambda each: grid.sizes[each] == 1)
    dimensions = {checked_name(plain_name(str(each), known), known): each for each in by_size}
    # An axis may be asked for by the name of its dimension, too.
    own, spelt = list(dimensions), {each: name for name, each in dimensions.items()}
    asked = [spelt.get(name, name) if isinstance(name, str) else name for name in asked]
    sheet.keep_flat("a grid")
    if any(is_formula(name, own) for name in asked):
        raise BifkitError(f"the axes of a grid take no formula, only {' or '.join(own[:8])}")
    if not own:
        raise BifkitError("this is a single cell; keep at least one dimension of the grid to plot")
    if len(own) > 1 and len(asked) > 1:
        names = [checked_name(name, own) for name in sheet.choose(asked, own, own)]
    else:
        names = [checked_name(asked[0] or own[0], own)]
    if len(set(names)) < len(names):
        raise BifkitError(f"x and y are both {names[0]!r}")
    rest = {name: dimensions[name] for name in own if name not in names}
    grid = grid.isel({each: grid.sizes[each] // 2 for each in rest.values()})
    if rest:
        sheet.title(", ".join(f"{name} = {float(grid[each]):.6g}" for name, each in rest.items()))
    for axis, name in zip("xy", names, strict=False):
        if is_logarithmic(result, name):
            sheet.logarithmic(axis, grid[dimensions[name]].values)
    return grid.transpose(*(dimensions[name] for name in names)), names


@dataclass
class Raster:
    """Classes on (x, y), with both axes increasing."""

    centres: list[np.ndarray]
    edges: list[np.ndarray]
    classes: np.ndarray

    @classmethod
    def on(cls, ax: Axes, centres: Sequence[np.ndarray], classes: np.ndarray) -> "Raster":
        orders = [np.unique(each, return_index=True)[1] for each in centres]
        centres = [each[order] for each, order in zip(centres, orders, strict=True)]
        edges = [cell_edges(*pair) for pair in zip((ax.xaxis, ax.yaxis), centres, strict=True)]
        return cls(centres, edges, classes[np.ix_(*orders)])

    @classmethod
    def strip(cls, sheet: Sheet, centres: np.ndarray, classes: np.ndarray) -> "Raster":
        """Classes along x alone, as bands over the whole height of the axes."""
        ends = np.array(sheet.ax.get_ylim())
        raster = cls.on(sheet.ax, [centres, ends[:1]], classes[:, None])
        raster.centres[1], raster.edges[1] = ends.mean(keepdims=True), ends
        return raster

    def shade(self, sheet: Sheet, colours: Mapping[int, Any]) -> None:
        """Fill the axes. A class with no colour is dark grey."""
        present, places = np.unique(self.classes, return_inverse=True)
        table = np.array([to_rgba(colours.get(each, style.UNKNOWN_SHADE)) for each in present])
        pixels = (255 * table).round().astype(np.uint8)[places.reshape(self.classes.shape).T]
        ax = sheet.ax
        if ax.get_xscale() == ax.get_yscale() == "linear":
            ax.pcolorfast(*self.edges, pixels, zorder=0)
        else:
            ax.pcolormesh(*self.edges, pixels, zorder=0, rasterized=True, antialiased=False)
        for edges, automatic, set_limits in (
            (self.edges[0], ax.get_autoscalex_on(), ax.set_xlim),
            (self.edges[1], ax.get_autoscaley_on(), ax.set_ylim),
        ):
            if automatic:
                set_limits(edges[0], edges[-1])
        sheet.shaded = True


def _depths(classes: np.ndarray) -> np.ndarray:
    """How many rounds of erosion each cell survives: its distance from another class."""
    padded = np.pad(classes, 1, constant_values=-9)
    shifts = [(slice(i, i + len(classes)), slice(j, j + len(classes))) for i, j in np.ndindex(3, 3)]
    alive = np.all([padded[shift] == classes for shift in shifts], axis=0)
    depths = np.zeros(classes.shape, int)
    while alive.any():
        depths += alive
        padded = np.pad(alive, 1)
        alive = np.all([padded[shift] for shift in shifts], axis=0)
    return depths


@dataclass
class Tags:
    """Moves each class's label to the middle of its widest part in the present view."""

    raster: Raster
    labels: Mapping[int, Annotation]

    def __call__(self, ax: Axes) -> None:
        shares = np.repeat((np.arange(_SAMPLES)[:, None] + 0.5) / _SAMPLES, 2, axis=1)
        samples = (ax.transAxes + ax.transData.inverted()).transform(shares).T
        cells = [np.searchsorted(*pair) for pair in zip(self.raster.edges, samples, strict=True)]
        seen = np.pad(self.raster.classes, 1, constant_values=-9)[np.ix_(*cells)]
        depths = _depths(seen)
        for number, label in self.labels.items():
            where, centres = seen == number, list(samples)
            if where.any():
                where &= depths == depths[where].max()
            else:
                centres = self.raster.centres
                x, y = (
                    (min(limits) <= each) & (each <= max(limits))
                    for each, limits in zip(centres, (ax.get_xlim(), ax.get_ylim()), strict=True)
                )
                where = (self.raster.classes == number) & x[:, None] & y
            places = np.argwhere(where)
            if len(places):
                i, j = places[len(places) // 2]
                label.xy = (centres[0][i], centres[1][j])
            else:
                label.xy = (np.nan, np.nan)
