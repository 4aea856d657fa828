"""What a diagram knows from runs in time, and the stretches that its warnings concern."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bifkit._plot import style
from bifkit._plot.formulas import evaluated, ingredients
from bifkit._plot.paths import joined
from bifkit._plot.quantities import Projection, frequency_names, is_map, names_along, quantity_names
from bifkit._remarks import End
from bifkit._results.metadata import record
from bifkit._results.witnesses import IRREGULAR

_ORBITS_SHOWN = 4


def are_sampled(result: xr.Dataset) -> np.ndarray:
    if "stop" not in result:
        return np.zeros(result.sizes["point"], bool)
    return result["stop"].values == End.SAMPLED


def draw_samples(view: Projection) -> None:
    """Cycles that are not joined, as dots at their extremes; among states, as a few orbits."""
    result, name = view.result, "stable cycle, sampled"
    rows = np.flatnonzero(are_sampled(result))
    if rows.size and is_map(result):
        view.sheet.markers(np.vstack(view.orbits(rows)), name, style.SAMPLES | {"markersize": 1.2})
    elif rows.size and sum(view.moving) > 1:
        rows = rows[np.unique(np.linspace(0, rows.size - 1, _ORBITS_SHOWN).astype(int))]
        view.sheet.lines(view.orbits(rows), name, style.line(style.BLUE, "-", 0.6))
    else:
        view.sheet.markers(np.r_[view.high[rows], view.low[rows]], name, style.SAMPLES)
        bars = np.stack([view.high[rows], view.low[rows]], axis=1)
        if len(bars) and len(view.columns) == 2:
            view.sheet.ax.plot(*joined(list(bars)).T, **style.SAMPLE_SPANS)


def _witnessed(result: xr.Dataset, name: str) -> np.ndarray:
    if name in names_along(result, "state"):
        return result["witness_peaks"].sel(state=name).values
    if name in names_along(result, "parameter"):
        return result["witness_parameters"].sel(parameter=name).values[:, None]
    return result["witness_mean_frequency"].sel(state=frequency_names(result)[name]).values[:, None]


def irregular_points(result: xr.Dataset, names: Sequence[str]) -> np.ndarray:
    """On tori and in chaos: the maxima and minima of a state, or the iterates of a map.

    A flow's states peak at different times, so there are no points for two of them.
    """
    states, parameters = names_along(result, "state"), names_along(result, "parameter")
    known = quantity_names(result)
    used = {each for name in names for each in ingredients(name, known)}
    if (
        "witness_peaks" not in result
        or not used <= {*states, *parameters, *frequency_names(result)}
        or used <= set(parameters)
        or (len(used & set(states)) > 1 and not is_map(result))
    ):
        return np.empty((0, len(names)))
    columns = [evaluated(name, known, partial(_witnessed, result)) for name in names]
    points = np.stack(np.broadcast_arrays(*columns), axis=2)
    return points[np.isin(result["witness_kind"].values, IRREGULAR)].reshape(-1, len(names))


def draw_irregular(view: Projection) -> None:
    result = view.result
    points = irregular_points(result, view.columns)
    if not len(points) and not len(points := irregular_points(result, view.names)):
        return
    if not any(view.moving):
        view.sheet.markers(points, "irregular motion", style.IRREGULAR | {"markersize": 2.6})
    elif is_map(result):
        view.sheet.markers(points, None, style.ITERATES)
        view.sheet.key("irregular motion: iterates", style.ITERATES | {"markersize": 2})
    else:
        view.sheet.markers(points, "irregular motion: peaks", style.IRREGULAR)


def draw_doubts(view: Projection) -> None:
    if view.sheet.size == 3:
        return
    ax, free = view.sheet.ax, next(iter(record(view.result, "over")))
    shades: tuple[Callable[..., Any], ...] = ax.axvspan, ax.axhspan
    for name, span in zip(view.names, shades, strict=True):
        spans = record(view.result, "stretches", {}).values() if name == free else ()
        for low, high in dict.fromkeys(map(tuple, spans)):
            view.sheet.enter("see the warnings", span(low, high, **style.DOUBT))
