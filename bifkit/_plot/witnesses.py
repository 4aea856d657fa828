"""What a diagram knows from runs in time, and the stretches that its warnings concern."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bifkit._plot import style
from bifkit._plot.paths import joined
from bifkit._plot.quantities import Projection, names_along
from bifkit._remarks import End
from bifkit._results.metadata import record

_ORBITS_SHOWN = 4


def draw_samples(view: Projection) -> None:
    """Cycles that are not joined, as dots at their extremes; among states, as a few orbits."""
    result, name = view.result, "stable cycle, sampled"
    rows = np.flatnonzero(result["stop"].values == End.SAMPLED if "stop" in result else [])
    if rows.size and set(view.names) <= set(names_along(result, "state")):
        rows = rows[np.unique(np.linspace(0, rows.size - 1, _ORBITS_SHOWN).astype(int))]
        nodes = result["orbit_states"].sel(state=view.names).values
        spans = zip(
            result["orbit_start"].values[rows], result["orbit_size"].values[rows], strict=True
        )
        orbits = [nodes[first : first + size] for first, size in spans]
        view.sheet.lines(orbits, name, style.line(style.BLUE, "-", 0.6))
    else:
        view.sheet.markers(np.r_[view.high[rows], view.low[rows]], name, style.SAMPLES)
        bars = np.stack([view.high[rows], view.low[rows]], axis=1)
        if len(bars):
            view.sheet.ax.plot(*joined(list(bars)).T, **style.SAMPLE_SPANS)


def draw_irregular(view: Projection) -> None:
    """The maxima and minima of a state, on tori and in chaos."""
    result, states = view.result, names_along(view.result, "state")
    parameters = names_along(result, "parameter")
    kinds = sorted((name in states, name in parameters) for name in view.names)
    if "witness_peaks" not in result or kinds != [(False, True), (True, False)]:
        return
    columns = [
        result["witness_peaks"].sel(state=name).values
        if name in states
        else result["witness_parameters"].sel(parameter=name).values[:, None]
        for name in view.names
    ]
    points = np.stack(np.broadcast_arrays(*columns), axis=2).reshape(-1, 2)
    view.sheet.markers(points, "irregular motion: peaks", style.IRREGULAR)


def draw_doubts(view: Projection) -> None:
    ax, free = view.sheet.ax, next(iter(record(view.result, "over")))
    shades: tuple[Callable[..., Any], ...] = ax.axvspan, ax.axhspan
    for name, span in zip(view.names, shades, strict=True):
        spans = record(view.result, "stretches", {}).values() if name == free else ()
        for low, high in dict.fromkeys(map(tuple, spans)):
            view.sheet.enter("see the warnings", span(low, high, **style.DOUBT))
