"""One-parameter diagrams, and batches of branches."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import xarray as xr

from bifkit._plot import style
from bifkit._plot.paths import runs
from bifkit._plot.quantities import (
    Projection,
    extremes,
    frequency_names,
    in_words,
    is_logarithmic,
    is_map,
    names_along,
)
from bifkit._plot.sheet import Sheet
from bifkit._plot.witnesses import draw_doubts, draw_irregular, draw_samples
from bifkit._results.metadata import record

_ORBITS_PER_RUN = {2: 6, 3: 16}  # in the plane, and in space
_MEMBERS_SHOWN = 12


def branch_classes(result: xr.Dataset) -> np.ndarray:
    """The key in `style.BRANCHES` of each step from one point to the next.

    A special point counts no direction on the axis as unstable, so a step is unstable if either
    of its ends is.
    """
    unstable, cycle = result["unstable"].values, result["kind"].values == "cycle"
    neutral = (result["stability"].values == "non-hyperbolic") & (result["type"].values == "")
    most = np.maximum(unstable[:-1], unstable[1:])
    case = np.select([most > 0, most < 0, neutral[:-1] & neutral[1:]], [1, 3, 2], 0)
    return np.array(list(style.BRANCHES))[case + 4 * (cycle[:-1] | cycle[1:])]


def _orbits(view: Projection, run: slice) -> list[np.ndarray]:
    """A few whole orbits of a run of cycles, evenly spread in size."""
    result = view.result
    rows = np.arange(run.start, run.stop)
    rows = rows[result["orbit_size"].values[rows] > 0]
    if rows.size == 0:
        return []
    corners = np.nan_to_num(np.column_stack([view.low[rows], view.high[rows]]))
    change = np.abs(np.diff(corners, axis=0)) / (np.ptp(corners, axis=0) + 1e-300)
    length = np.r_[0, np.cumsum(change.sum(axis=1))]
    places = np.linspace(0, length[-1], _ORBITS_PER_RUN[view.sheet.size])
    return view.orbits(rows[np.unique(np.searchsorted(length, places))])


def _draw_strands(view: Projection, own: Sequence[slice], name: str) -> None:
    """A line for each point of a map's orbits."""
    orbits = [np.array(view.orbits(np.arange(run.start, run.stop)))[:, :-1] for run in own]
    for long in (False, True):
        chosen = [each for each in orbits if (each.shape[1] > 2) == long]
        strands = [strand for each in chosen for strand in each.swapaxes(0, 1)]
        look = style.BRANCHES[name] | (style.LONG_ORBITS.get(name, {}) if long else {})
        view.sheet.lines(strands, name, look | {"linewidth": 0.7 * look["linewidth"]})


def usual_height(result: xr.Dataset) -> str:
    """An angle that goes round fills its axis. Another state, or its frequency, shows more."""
    states, angles = names_along(result, "state"), frequency_names(result)
    if states[0] not in angles.values() or is_map(result) or not result["winding"].values.any():
        return states[0]
    return next((name for name in states if name not in angles.values()), next(iter(angles)))


def _shade_envelope(view: Projection, run: slice, colour: str) -> None:
    """In parts, since an outline that turns back over itself would leave the overlap empty."""
    high, low = view.high[run], view.low[run]
    shown = np.isfinite(high + low).all(axis=1)
    high, low = high[shown], low[shown]
    steps = np.sign(np.diff(high[:, int(np.argmin(view.moving))]))
    moves = np.flatnonzero(steps)
    turns = moves[1:][np.diff(steps[moves]) != 0]
    for first, last in pairwise([0, *turns, len(high) - 1]):
        outline = np.r_[high[first : last + 1], low[first : last + 1][::-1]]
        view.sheet.ax.fill(*outline.T, facecolor=colour, alpha=0.1, linewidth=0, zorder=1.5)


def draw_branches(sheet: Sheet, result: xr.Dataset, asked: Sequence[object]) -> None:
    """Equilibria as lines, and cycles as the envelope of their extremes."""
    usual = next(iter(record(result, "over"))), usual_height(result)
    view = Projection(sheet, result, asked, usual)
    whole = sum(view.moving) > 1 and "orbit_size" in result
    found = runs(branch_classes(result), result["branch"].values)
    for name, look in style.BRANCHES.items():
        own = found.get(name, [])
        if "cycle" in name and is_map(result):
            _draw_strands(view, own, name)
            continue
        if "cycle" in name and whole:
            orbits = [orbit for run in own for orbit in _orbits(view, run)]
            sheet.lines(orbits, name, look | {"linewidth": 0.9})
            continue
        paths = [view.high[run] for run in own]
        if "cycle" in name and any(view.moving):
            paths += [view.low[run] for run in own]
            for run in own if name == "stable cycle" and len(view.columns) == 2 else ():
                _shade_envelope(view, run, look["color"])
        sheet.lines(view.distinct(paths), in_words(result, name), look)
    draw_samples(view)
    draw_irregular(view)
    draw_doubts(view)
    if whole:
        cycles = np.flatnonzero((result["orbit_size"] > 0) & (result["type"] != ""))
        view.low[cycles] = view.high[cycles] = np.reshape(
            [each[0] for each in view.orbits(cycles)], (-1, len(view.columns))
        )
    view.special_points()
    if result.attrs["analysis"] == "diagram":
        view.show_ranges()


def draw_batch(sheet: Sheet, result: xr.Dataset, asked: Sequence[object]) -> None:
    """The special points of every member of a batch, and the branches of a few, by colour."""
    usual = next(iter(record(result, "over"))), names_along(result, "state")[0]
    view = Projection(sheet, result, asked, usual)
    name = next(iter(record(result, "across")))
    member = extremes(result, name)[0]
    values = np.unique(member)
    if values.size == 0:
        return
    shown = values[np.linspace(0, len(values) - 1, min(len(values), _MEMBERS_SHOWN)).astype(int)]
    by_member = sheet.hue is None
    if by_member:
        scale = sheet.colour_by(name, values, is_logarithmic(result, name))
    for value in shown:
        colour = scale.to_rgba(value) if by_member else style.GREY
        rows = np.flatnonzero(member == value)
        part = result[["unstable", "kind", "stability", "type", "branch"]].isel(point=rows)
        for words, own in runs(branch_classes(part), part["branch"].values).items():
            look = style.BRANCHES[words] | {"linewidth": 1.2}
            paths = [ends[rows[run]] for run in own for ends in (view.high, view.low)]
            sheet.lines(view.distinct(paths), None, look | {"color": colour})
            if words not in sheet.entries:
                sheet.key(words, look)
    view.special_points(small=len(values) > 1)
