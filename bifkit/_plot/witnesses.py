"""What a diagram knows from runs in time, and the stretches that its warnings concern."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bifkit._plot import style
from bifkit._plot.paths import joined
from bifkit._plot.quantities import Projection, frequency_names, is_map, moving_names, names_along
from bifkit._remarks import End
from bifkit._results.metadata import record
from bifkit._results.witnesses import IRREGULAR

_ORBITS_SHOWN = 4


def draw_samples(view: Projection) -> None:
    """Cycles that are not joined, as dots at their extremes; among states, as a few orbits."""
    result, name = view.result, "stable cycle, sampled"
    rows = np.flatnonzero(result["stop"].values == End.SAMPLED if "stop" in result else [])
    if rows.size and is_map(result):
        view.sheet.markers(np.vstack(view.orbits(rows)), name, style.SAMPLES | {"markersize": 1.2})
    elif rows.size and set(view.names) <= set(moving_names(result)):
        rows = rows[np.unique(np.linspace(0, rows.size - 1, _ORBITS_SHOWN).astype(int))]
        view.sheet.lines(view.orbits(rows), name, style.line(style.BLUE, "-", 0.6))
    else:
        view.sheet.markers(np.r_[view.high[rows], view.low[rows]], name, style.SAMPLES)
        bars = np.stack([view.high[rows], view.low[rows]], axis=1)
        if len(bars):
            view.sheet.ax.plot(*joined(list(bars)).T, **style.SAMPLE_SPANS)


def _witnessed(result: xr.Dataset, name: str) -> np.ndarray | None:
    """A quantity [witness, peak or 1], if the witnesses have it."""
    if name in names_along(result, "state"):
        return result["witness_peaks"].sel(state=name).values
    if name in names_along(result, "parameter"):
        return result["witness_parameters"].sel(parameter=name).values[:, None]
    if (angle := frequency_names(result).get(name)) is None:
        return None
    irregular = np.isin(result["witness_kind"].values, IRREGULAR)
    return np.where(irregular, result["witness_mean_frequency"].sel(state=angle), np.nan)[:, None]


def draw_irregular(view: Projection) -> None:
    """On tori and in chaos: the maxima and minima of a state, or the iterates of a map."""
    result, moving = view.result, np.isin(view.names, names_along(view.result, "state"))
    if "witness_peaks" not in result or moving.all() and not is_map(result):
        return
    x, y = (_witnessed(result, name) for name in view.names)
    if x is None or y is None or set(view.names) <= set(names_along(result, "parameter")):
        return
    points = np.stack(np.broadcast_arrays(x, y), axis=2).reshape(-1, 2)
    if not moving.any():
        view.sheet.markers(points, "irregular motion", style.IRREGULAR | {"markersize": 2.6})
    elif is_map(result):
        view.sheet.markers(points, None, style.ITERATES)
        view.sheet.swatch("irregular motion: iterates", "#BBBBBB", edgecolor="none")
    else:
        view.sheet.markers(points, "irregular motion: peaks", style.IRREGULAR)


def draw_doubts(view: Projection) -> None:
    ax, free = view.sheet.ax, next(iter(record(view.result, "over")))
    shades: tuple[Callable[..., Any], ...] = ax.axvspan, ax.axhspan
    for name, span in zip(view.names, shades, strict=True):
        spans = record(view.result, "stretches", {}).values() if name == free else ()
        for low, high in dict.fromkeys(map(tuple, spans)):
            view.sheet.enter("see the warnings", span(low, high, **style.DOUBT))
