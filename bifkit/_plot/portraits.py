"""Equilibria in the phase plane, and phase portraits with basins."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bifkit._model.angles import reduced
from bifkit._plot import style
from bifkit._plot.formulas import checked_name
from bifkit._plot.paths import distinct, runs
from bifkit._plot.quantities import (
    Projection,
    is_logarithmic,
    is_map,
    names_along,
    periods_of,
)
from bifkit._plot.rasters import Raster, grid_plane
from bifkit._plot.sheet import Sheet
from bifkit._results.metadata import record

_ARROWS_PER_INCH = 3.6
_MOST_BASINS_NAMED = 12
LOST = {-1: ("undecided", style.UNKNOWN_SHADE), -2: ("escapes", "white")}
PORTRAIT_CURVES = {
    "stable manifold": ("separatrix (stable manifold)", style.line(style.INK, "-", 1.0, 3)),
    "unstable manifold": ("unstable manifold", style.line(style.GREY, "-", 0.7, 2.8)),
    "stable cycle": ("stable cycle", style.line(style.BLUE, "-", 1.8, 3.5)),
    "unstable cycle": ("unstable cycle", style.line(style.VERMILION, style.DASHED, 1.5, 3.5)),
    "torus": ("torus", style.line(style.INDIGO, "-", 0.4)),
    "chaos": ("chaotic attractor", style.line(style.INDIGO, "-", 0.4)),
}
_NULLCLINES = ((style.GREEN, style.DASH_DOT), ("#9A6700", style.DOTTED))


def _mark_equilibria(sheet: Sheet, points: np.ndarray, stability: np.ndarray) -> None:
    for words, look in style.EQUILIBRIA.items():
        sheet.markers(points[stability == words], words, look)


def draw_equilibria(sheet: Sheet, result: xr.Dataset, asked: Sequence[object]) -> None:
    """Markers by type. A single state is drawn against the growth rate of disturbances."""
    states = names_along(result, "state")
    if len(states) > 1 or asked[1] is not None or sheet.size == 3 or sheet.hue is not None:
        points = Projection(sheet, result, asked, (states * 2)[:2]).high
    else:
        name = checked_name(asked[0] or states[0], states)
        growth = (
            result["log_multipliers" if is_map(result) else "eigenvalues_real"]
            .values[:, :1]
            .ravel()
        )
        points = np.column_stack([result["states"].values[:, 0], growth])
        if is_logarithmic(result, name):
            sheet.logarithmic("x", points[:, 0])
        sheet.ax.axhline(0, color=style.GREY, linewidth=0.8, zorder=1)
        sheet.name_axes(name, "largest log |μ|" if is_map(result) else "largest Re λ")
    _mark_equilibria(sheet, points, result["stability"].values)
    sheet.ax.margins(0.1)
    if len(points) == 0:
        sheet.title("no equilibria in the domain")


def attractor_names(result: xr.Dataset) -> list[str]:
    """Each attractor's type and place, and its extent if another has the same of both."""
    low, high = result["states_min"].values, result["states_max"].values
    middles = np.where(np.abs(low + high) < 1e-3 * (high - low), 0.0, (low + high) / 2)
    names = []
    for k, middle in enumerate(middles):
        words = str(result["stability"].values[k]).removeprefix("stable ")
        words = {"chaos": "chaotic attractor", "non-hyperbolic": "equilibrium"}.get(words, words)
        place = ", ".join([f"{value + 0:.3g}" for value in middle[:3]] + ["…"] * (len(middle) > 3))
        where = "at" if result["kind"].values[k] == "equilibrium" else "around"
        if "winding" in result and result["winding"].values[k].any():
            words, where = "rotation", "with winding"
            place = ", ".join(
                map(str, result["winding"].sel(state=list(record(result, "angles"))).values[k])
            )
        elif is_map(result) and result["kind"].values[k] == "cycle":
            words = f"{result['period'].values[k]:g}-cycle"
        at_origin = not (low[k].any() or high[k].any())
        names.append("origin" if at_origin else f"{words} {where} ({place})")
    state = result["state"].values[0]
    return [
        name + f", {state} up to {high[k, 0]:.4g}" * (names.count(name) > 1)
        for k, name in enumerate(names)
    ]


def basin_colours(result: xr.Dataset, basin: np.ndarray, known: dict[str, Any]) -> dict[int, Any]:
    """The hue tells the attractor's type, so that the panels of a figure can be compared."""
    colours: dict[int, Any] = {}
    names = attractor_names(result)
    size = np.abs([result["states_min"].values, result["states_max"].values]).max(axis=0)
    for k in sorted(np.unique(basin[basin >= 0]).tolist(), key=lambda k: -size[k, 0]):
        family = str(result["stability"].values[k]) if size[k].any() else "origin"
        choices = [known[names[k]]] if names[k] in known else []
        choices += [*style.BASINS.get(family, style.BASINS["other"]), *style.SHADES[::-1]]
        colours[k] = known[names[k]] = min(choices, key=list(colours.values()).count)
    return colours | {k: colour for k, (_, colour) in LOST.items() if np.any(basin == k)}


def _name_basins(sheet: Sheet, result: xr.Dataset, colours: dict[int, Any]) -> None:
    names = attractor_names(result)
    for rank, (k, colour) in enumerate(colours.items()):
        if k < 0 or rank < _MOST_BASINS_NAMED:
            sheet.swatch(LOST[k][0] if k < 0 else f"basin of the {names[k]}", colour)


def _draw_arrows(ax: Axes, mesh: list[np.ndarray], flow: np.ndarray) -> None:
    """The direction of the flow, in arrows of one length whatever the scales of the axes."""
    inches = np.array(ax.bbox.size) / ax.figure.dpi
    counts = np.clip((_ARROWS_PER_INCH * inches).astype(int), 7, 20)
    picks = [
        np.unique(((np.arange(count) + 0.5) / count * len(axis)).astype(int))
        for axis, count in zip(mesh, counts, strict=True)
    ]
    places = np.stack(np.meshgrid(mesh[0][picks[0]], mesh[1][picks[1]], indexing="ij"), -1)
    spacing = np.meshgrid(*(np.gradient(mesh[k])[picks[k]] for k in (0, 1)), indexing="ij")
    cells_per_time = flow[np.ix_(*picks)] / np.stack(spacing, -1)
    way = (cells_per_time * inches / [len(axis) for axis in mesh]).reshape(-1, 2)
    size = np.hypot(*way.T)
    moving = np.isfinite(size) & (size > 0)
    ax.quiver(
        *places.reshape(-1, 2)[moving].T, *(way[moving] / size[moving, None]).T, pivot="middle",
        color="#00000055", units="inches", scale_units="inches", scale=8.5, width=0.007,
        headwidth=5, headlength=6, headaxislength=5, zorder=1,
    )  # fmt: skip


def nullclines(result: xr.Dataset, names: Sequence[str]) -> Iterator[tuple[str, Any, style.Style]]:
    """The words, paths and look of each. `names` are the grid's two states, in its order."""
    from contourpy import contour_generator

    flow = result["flow"].sel(state=list(names)).transpose("state", "flow_y", "flow_x").values
    mesh = result["flow_x"].values, result["flow_y"].values
    if min(np.unique(axis).size for axis in mesh) < 2:
        return
    for name, values, (colour, dashes) in zip(names, flow, _NULLCLINES, strict=True):
        # On an invariant axis at the edge, the rate is zero and the contour would run into it.
        rate = np.ma.masked_invalid(values)
        for edge in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]):
            if not values[edge].any():
                rate[edge] = np.ma.masked
        paths = contour_generator(*mesh, rate, line_type="Separate").lines(0.0)
        yield f"nullcline of {name}", paths, style.line(colour, dashes, 1.1, 2)


def _draw_flow(sheet: Sheet, result: xr.Dataset, names: Sequence[str], swapped: bool) -> None:
    order = slice(None, None, -1 if swapped else 1)
    dimensions = ("flow_x", "flow_y")[order]
    flow = result["flow"].sel(state=list(names)).transpose(*dimensions, "state").values
    mesh = [result[each].values for each in dimensions]
    if min(np.unique(axis).size for axis in mesh) > 1:
        _draw_arrows(sheet.ax, mesh, flow)
    for words, paths, look in nullclines(result, names[order]):
        sheet.lines([path[:, order] for path in paths], words, look)


def _lighten(ax: Axes, first: int) -> None:
    """Finer lines and markers in a small panel, where a spiral would otherwise be a blot."""
    scale = float(np.clip(min(ax.bbox.size) / ax.figure.dpi / 2.4, 0.6, 1))
    for line in ax.lines[first:]:
        line.set(
            linewidth=scale * line.get_linewidth(), markersize=scale**0.5 * line.get_markersize()
        )


def draw_basins(sheet: Sheet, result: xr.Dataset, asked: Sequence[object]) -> None:
    """Basins, the flow, nullclines, separatrices, cycles and equilibria."""
    states = names_along(result, "state")
    first = len(sheet.ax.lines)
    basin, names = grid_plane(sheet, result, result["basin"], states, asked)
    centres = [basin[each].values for each in basin.dims]
    colours = basin_colours(result, basin.values, sheet.shared("basins"))
    _name_basins(sheet, result, colours)
    periods = periods_of(result, names)
    sheet.periods, corner = (
        np.resize(periods, 2) * (len(names) > 1),
        [each.min() for each in centres],
    )

    def in_view(states: xr.DataArray) -> np.ndarray:
        """Angles are taken into the turn that the grid begins."""
        points = states.sel(state=names).values
        return np.where(periods > 0, corner + reduced(points - corner, periods), points)

    if len(names) == 1:
        Raster.strip(sheet, centres[0], basin.values).shade(sheet, colours)
        sheet.name_axes(names[0], "")
        sheet.ax.set_yticks([])
    else:
        Raster.on(sheet.ax, centres, basin.values).shade(sheet, colours)
        sheet.name_axes(*names)
    if "flow" in result.data_vars and len(names) == 2 and result["basin"].ndim == 2:
        _draw_flow(sheet, result, names, swapped=basin.dims != result["basin"].dims)
    if len(names) == 2 and "curve_states" in result.data_vars and result.sizes["curve_point"]:
        points = in_view(result["curve_states"])
        found = runs(result["curve_kind"].values[:-1], result["curve"].values)
        for kind, (words, look) in PORTRAIT_CURVES.items():
            paths = [points[run] for run in found.get(kind, [])]
            if kind == "unstable cycle":
                paths = distinct(paths, sheet.ax.transScale.transform)
            if paths and is_map(result):
                size = 4.5 if kind == "stable cycle" else 0.8
                sheet.markers(
                    np.vstack(paths), words, style.marker("o", look["color"], size, "none")
                )
            else:
                sheet.lines(paths, words, look)
    if "equilibrium_states" in result.data_vars:
        points = in_view(result["equilibrium_states"])
        if len(names) == 1:
            points = np.column_stack([points, np.full(len(points), np.mean(sheet.ax.get_ylim()))])
        _mark_equilibria(sheet, points, result["equilibrium_stability"].values)
    _lighten(sheet.ax, first)
