"""Time series and phase plots of trajectories, attractors and single orbits, and transients."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bifkit._errors import BifkitError
from bifkit._plot import style
from bifkit._plot.formulas import can_plot, checked_quantity, evaluated
from bifkit._plot.quantities import frame, is_logarithmic, is_map, names_along, on_circle
from bifkit._plot.sheet import Sheet
from bifkit._results.metadata import record

TIME = "time"
Values = Callable[[str], np.ndarray]
_DASHES = ("-", "-", (0, (5, 1.3)), style.DASH_DOT, style.DOTTED)
_MANY_TURNS = 25
_EPISODES = {
    "saddle": ("near a saddle", "#BBCCEE", None),
    "fold ghost": ("fold ghost", "#EEDD88", "////"),
    "cycle ghost": ("cycle ghost", "#CCDDAA", "\\\\\\\\"),
    "unstable cycle": ("near an unstable cycle", "#FFCCCC", "...."),
}


def _width(values: np.ndarray) -> float:
    """Thinner for a line that goes back and forth often, which would otherwise fill the axes."""
    values = values[np.isfinite(values)]
    if values.size < 2:
        return 1.4
    # Its whole travel, in heights of the plot. Rounding noise at rest adds nothing.
    turns = np.abs(np.diff(values)).sum() / (np.ptp(values) or 1)
    return 1.4 if turns < _MANY_TURNS else 0.9 if turns < 8 * _MANY_TURNS else 0.45


def path_columns(result: xr.Dataset) -> dict[str, np.ndarray]:
    """The states and the outputs along a trajectory, an attractor or one orbit."""
    path = result["orbit" if "orbit" in result else "states"]
    if TIME not in path.dims:
        raise BifkitError("this is one moment of a trajectory; select a range of times to plot")
    columns: dict[str, np.ndarray] = {}
    outputs = result.get("orbit_outputs", result.get("outputs"))
    for kind, array in (("state", path), ("output", outputs)):
        if array is not None and TIME in array.dims:
            rows = np.atleast_2d(array.transpose(..., TIME).values)
            columns |= zip(names_along(result, kind), rows, strict=True)
    return columns


def _constants(result: xr.Dataset) -> dict[str, np.ndarray]:
    """The parameters, with which a path can lie over a diagram."""
    values = record(result, "model", {}).get("parameters", {})
    if "parameters" in result:
        values = dict(
            zip(names_along(result, "parameter"), result["parameters"].values.flat, strict=True)
        )
    return {name: np.full(result.sizes[TIME], value) for name, value in values.items()}


def _draw_series(sheet: Sheet, result: xr.Dataset, of: Values, names: list[str]) -> None:
    times, values = result[TIME].values, np.array([of(name) for name in names])
    if all(is_logarithmic(result, name) for name in names):
        sheet.logarithmic("y", values)
    hues = [] if sheet.hue is None else [of(sheet.hue)]
    if hues:
        sheet.colour_by(sheet.hue, hues[0], is_logarithmic(result, sheet.hue))
    width = min(map(_width, values))
    for name, series in zip(names, values, strict=True):
        # Dashes break up spikes. The first line is bold instead, and so shows under the second.
        k = len(sheet.ax.lines)
        dashes = _DASHES[k % len(_DASHES)] if width > 1 else "-"
        look = style.line(style.SERIES[k % len(style.SERIES)], dashes, width * (0.7 if k else 1.15))
        if is_map(result):
            look |= {"marker": "o", "markersize": 2.5 if len(times) < 300 else 0.8}
            look |= {"linewidth": 0.5 * (len(times) < 300)}
        named = len(names) > 1 and k < 2 * len(style.SERIES)
        sheet.lines([np.column_stack([times, series, *hues])], name if named else None, look)
    sheet.ax.margins(x=0)
    sheet.name_axes(TIME, ", ".join(names) if len(names) <= 4 else "states")


def _draw_phase(sheet: Sheet, result: xr.Dataset, of: Values, names: list[str]) -> None:
    over_branches = not sheet.shaded and any("equilibrium" in name for name in sheet.entries)
    names = frame(sheet, result, names, of)
    points = on_circle(result, names, np.column_stack([of(name) for name in names]))
    words = next((str(result[each].item()) for each in ("stability", "kind") if each in result), "")
    width = _width(points[:, 0])
    if is_map(result) and len(points) > 1:
        look = style.marker("o", style.BLUE, 5 if len(points) < 100 else 1, "none")
        sheet.markers(points, words or "iterates", look)
    elif result.attrs["analysis"] == "simulate":
        colour = style.WINE if sheet.shaded else style.GREEN if over_branches else style.BLUE
        look = style.line(colour, "-", 0.7 * width, 2.8 if over_branches else 4)
        sheet.lines([points], "trajectory", look)
        sheet.markers(points[:1, : sheet.size], "start", style.marker("s", colour, 5, "white"))
    elif len(points) == 1:
        sheet.markers(points, words, style.EQUILIBRIA["stable node"])
    else:
        if "type" in result and result["type"].item() not in ("", "UZ"):
            words = str(result["label"].item())
        elif "type" in result and result["kind"].item() != "cycle":
            words = str(result["kind"].item())
        colour = style.GREEN if over_branches else style.BLUE
        sheet.lines([points], words, style.BRANCHES.get(words, style.line(colour, "-", width)))
    names = names[: sheet.size]
    if "saddle_states" in result and set(names) <= set(names_along(result, "state")):
        saddles = result["saddle_states"].sel(state=names).values
        sheet.markers(saddles, "equilibrium that it joins", style.EQUILIBRIA["saddle"])


def draw_path(sheet: Sheet, result: xr.Dataset, asked: Sequence[Any]) -> None:
    """A trajectory is drawn against time, and an orbit or an attractor in the phase plane.

    Asking for a state on x gives the phase plane, and asking for `time` the series.
    """
    columns, states, (x, y) = path_columns(result), names_along(result, "state"), asked
    columns = dict.fromkeys((TIME, "t"), result[TIME].values) | _constants(result) | columns
    known = list(columns)
    of = partial(evaluated, known=known, lookup=columns.__getitem__)
    there = sheet.names or (TIME,)
    in_plane = there[0] != TIME and all(can_plot(name, known) for name in there)
    in_time = (
        result.attrs["analysis"] == "simulate"
        or "pullback" in result.dims
        or len(states) == 1
        or isinstance(y, (list, tuple))
        or (sheet.names is not None and sheet.names[0] == TIME)
    )
    if sheet.size == 2 and (x in (TIME, "t") if x is not None else in_time and not in_plane):
        wanted = states if y is None else y if isinstance(y, (list, tuple)) and y else [y]
        sheet.hue = None if sheet.hue is None else checked_quantity(sheet.hue, known)
        _draw_series(sheet, result, of, [checked_quantity(name, known) for name in wanted])
    else:
        usual = [*states, TIME] if sheet.size == 3 else states
        _draw_phase(sheet, result, of, sheet.columns(asked, usual, known))


def draw_transients(sheet: Sheet, episodes: pd.DataFrame) -> None:
    """Shade the episodes of a time series, or mark their places in a phase plot."""
    if not {"kind", "start", "end"} <= set(episodes.columns):
        raise BifkitError("the only table that can be plotted is that of transients")
    sheet.keep_flat("a table of transients")
    names = sheet.names or (TIME, "")
    columns = [name + "_" if name + "_" in episodes else name for name in names]
    if names[0] != TIME and not set(columns) <= set(episodes.columns):
        raise BifkitError("transients are drawn over a time series or a phase plot of their model")
    for kind, (words, colour, hatch) in _EPISODES.items():
        own = episodes[episodes["kind"] == kind]
        if names[0] != TIME:
            look = style.marker("o", colour, 11) | {"zorder": 2.5}
            sheet.markers(own[columns].to_numpy(float), words, look)
            continue
        look = {"facecolor": colour, "edgecolor": "white", "hatch": hatch, "linewidth": 0}
        # Passes by a saddle can lie within a lingering oscillation.
        look |= {"alpha": 1.0, "zorder": 0.6} if kind == "saddle" else {"alpha": 0.7, "zorder": 0.5}
        for start, end in zip(own["start"], own["end"], strict=True):
            sheet.enter(words, sheet.ax.axvspan(start, end, **look))
    if sheet.names is None:
        sheet.name_axes(*names)
        sheet.ax.set_yticks([])
