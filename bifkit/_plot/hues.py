"""Lines and dots that are coloured by a quantity."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from bifkit._plot import style

# The yellow end of viridis is too pale for a thin line on white.
_SHADES = ListedColormap(colormaps["viridis"](np.linspace(0, 0.88, 256)))
_BOLDER = 1.3  # a colour needs more ink than a line's shape does


def colour_scale(values: np.ndarray, logarithmic: bool) -> ScalarMappable:
    low, high = np.nanmin(values), np.nanmax(values)
    return ScalarMappable((LogNorm if logarithmic and low > 0 else Normalize)(low, high), _SHADES)


def coloured_line(ax: Axes, path: np.ndarray, scale: ScalarMappable, look: style.Style) -> None:
    """The last column of `path` is the quantity. A step with none at one end has the other's."""
    steps = np.stack([path[:-1], path[1:]], axis=1)
    steps = steps[np.isfinite(steps[..., :-1]).all(axis=(1, 2))]
    ends = np.where(np.isnan(steps[..., -1]), steps[:, ::-1, -1], steps[..., -1])
    width = _BOLDER * look["linewidth"]
    kind: Any = Line3DCollection if path.shape[1] == 4 else LineCollection
    lines = kind(
        steps[..., :-1], array=ends.mean(axis=1), norm=scale.norm, linewidth=width,
        cmap=scale.cmap.with_extremes(bad=style.GREY), capstyle="round", zorder=look["zorder"],
    )  # fmt: skip
    ax.add_collection(lines, autolim=False)
    # Dashes would begin anew at each step, so the gaps are one line that is laid over them all.
    over: style.Style = {"color": "none"}
    if (dashes := look["linestyle"]) != "-":
        gaps = (dashes[1][-1], (dashes[1][-1], *dashes[1][:-1]))
        over = {"color": "white", "linestyle": gaps, "linewidth": 1.15 * width}
    ax.plot(*path[:, :-1].T, zorder=look["zorder"] + 0.01, **over)


def coloured_dots(ax: Any, points: np.ndarray, scale: ScalarMappable, look: style.Style) -> None:
    flat: Any = {"depthshade": False} if points.shape[1] == 4 else {}
    ax.scatter(
        *points[:, :-1].T, c=points[:, -1], norm=scale.norm, cmap=scale.cmap, linewidths=0,
        s=look["markersize"] ** 2, marker=look["marker"], zorder=look["zorder"],
        rasterized=look.get("rasterized", False), **flat,
    )  # fmt: skip
