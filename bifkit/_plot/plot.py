"""One function that draws every kind of result."""

from collections.abc import Sequence
from typing import Any, Literal

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bifkit._errors import BifkitError, unknown_name
from bifkit._plot.branches import draw_batch, draw_branches
from bifkit._plot.curves import draw_curves
from bifkit._plot.portraits import draw_basins, draw_equilibria
from bifkit._plot.sheet import LEGEND_PLACES, Sheet
from bifkit._plot.spectrum import draw_spectrum
from bifkit._plot.sweeps import draw_sweep
from bifkit._plot.trajectories import draw_path, draw_transients
from bifkit._results.metadata import analysis_of, record

_PAINTERS = {
    "sweep": draw_sweep,
    "basins": draw_basins,
    "simulate": draw_path,
    "attractor": draw_path,
    "equilibria": draw_equilibria,
}


def _paint(sheet: Sheet, result: xr.Dataset, asked: Sequence[Any], spectrum: bool) -> None:
    analysis = analysis_of(result)
    if analysis not in (*_PAINTERS, "diagram", "continuation"):
        raise BifkitError(f"there is no plot for a result of {analysis!r:.40}")
    single = "label" in result and "point" not in result.dims
    if single and "orbit" not in result and not spectrum:
        plain = asked == (None, None) and sheet.size == 2 and sheet.hue is None
        spectrum = plain and sheet.names in (None, ("Re λ", "Im λ"))
    if spectrum:
        if "label" not in result:
            raise BifkitError(f"a result of {analysis} holds no spectrum")
        if asked != (None, None):
            raise BifkitError("a spectrum lies in the complex plane, so it takes no x or y")
        sheet.keep_flat("a spectrum")
        draw_spectrum(sheet, result)
    elif single and "orbit" in result:
        draw_path(sheet, result, asked)
    elif single:
        draw_equilibria(sheet, result.expand_dims("point"), asked)
    elif analysis in _PAINTERS:
        _PAINTERS[analysis](sheet, result, asked)
    elif len(record(result, "over")) == 2:
        draw_curves(sheet, result, asked)
    elif record(result, "across"):
        draw_batch(sheet, result, asked)
    else:
        draw_branches(sheet, result, asked)


def draw(
    sheet: Sheet,
    result: xr.Dataset | pd.DataFrame,
    asked: Sequence[Any] = (None,) * 4,
    spectrum: bool = False,
    labels: bool = True,
    legend: bool | str = True,
    name: str | None = None,
) -> None:
    """`asked` holds x, y, z and the colour."""
    if isinstance(legend, str) and legend not in LEGEND_PLACES:
        raise unknown_name("place for the legend", legend, LEGEND_PLACES)
    if not isinstance(name, str | None):
        raise BifkitError(f"name must be a text for the legend, not {name!r:.60}")
    sheet.wants_labels, sheet.wants_legend, sheet.caption = labels, bool(legend), name
    sheet.depth, sheet.hue = asked[2:]
    if sheet.depth is not None and sheet.size == 2:
        raise BifkitError('z needs 3-D axes; leave out ax, or make it with projection="3d"')
    if isinstance(result, pd.DataFrame):
        draw_transients(sheet, result)
    else:
        try:
            _paint(sheet, result, tuple(asked[:2]), spectrum)
        except KeyError as error:
            raise BifkitError(f"this result lacks what its plot needs: {error!s:.80}") from error
    sheet.legend(legend)


def plot(
    result: xr.Dataset | pd.DataFrame,
    ax: Axes | None = None,
    *,
    x: str | None = None,
    y: str | Sequence[str] | None = None,
    z: str | None = None,
    color: str | None = None,
    spectrum: bool = False,
    labels: bool = True,
    legend: bool | Literal["right", "below", "inside"] = True,
    name: str | None = None,
) -> Axes:
    """Draw a result, a `point` of one, or a table of `transients`. Returns the Matplotlib axes.

    `x`, `y`, `z` and `color` each take a state, an output, a parameter, `period`, `frequency`,
    `lyapunov_coefficient`, or a formula in these, such as `"1/period"`. A trajectory or an orbit
    also has `time`. `z` gives 3-D axes. `spectrum` draws the eigenvalues, roots or multipliers
    instead. Drawing on axes that already hold a plot lays the new one over it, such as a
    diagram's curves over a sweep, or a trajectory over the diagram of its fast subsystem. `name`
    tells such layers apart in the legend.

    >>> result = bk.continuation(bk.example("brusselator"), {"b": (1, 3)}, [1, 1.5])
    >>> ax = bk.plot(result, y="y")
    >>> ax.figure.savefig("branch.png")
    """
    if not isinstance(result, pd.DataFrame):
        analysis_of(result)
    if ax is not None:
        if not isinstance(ax, Axes):
            raise BifkitError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
        sheet = Sheet.on(ax)
        draw(sheet, result, (x, y, z, color), spectrum, labels, legend, name)
    else:
        from matplotlib import pyplot

        figure = pyplot.figure()
        try:
            sheet = Sheet.filling(figure, solid=z is not None)
            draw(sheet, result, (x, y, z, color), spectrum, labels, legend, name)
        except BifkitError:
            pyplot.close(figure)
            raise
    sheet.arrange()
    return sheet.ax
