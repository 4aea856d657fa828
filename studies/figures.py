"""Figures of several panels, with one legend and typeset names."""

import re
import string
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend_handler import HandlerTuple
from matplotlib.patches import Patch

# Journals ask for embedded TrueType fonts.
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "pdf.fonttype": 42,
}
_NAME = re.compile(r"(tau|theta|beta|eta|[A-Za-z])(\d?)")


def panels(
    rows: int, columns: int, width: float, height: float, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of that size in inches, and its axes row by row."""
    figure = Figure((width, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **shared).flat)


def titled(axes: list[Axes], titles: list[str], size: float = 9) -> None:
    for letter, ax, title in zip(string.ascii_lowercase, axes, titles, strict=False):
        ax.set_title(f"({letter}) " * (len(axes) > 1) + title, loc="left", fontsize=size)


def _wrapped(label: str, width: int) -> str:
    """Broken only after commas."""
    bound = re.sub(r"(?<!,) ", "\N{NO-BREAK SPACE}", label)
    return textwrap.fill(bound, width, subsequent_indent="    ", break_long_words=False)


def one_legend(figure: Figure, columns: int, places: bool = True) -> None:
    """Every panel's entries below the figure. Without `places`, basins are named by type alone."""
    entries: dict[str, dict[Any, Artist]] = {}
    for ax in figure.axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            if not places:
                label = re.sub(r"of the (.*) (at|around) \(.*", r"of a \1", label)
            shade = handle.get_facecolor() if isinstance(handle, Patch) else None
            entries.setdefault(_symbols(label), {}).setdefault(shade, handle)
    # Areas first, and otherwise in the order of drawing
    labels = sorted(entries, key=lambda label: None in entries[label])
    groups: list[Any] = [tuple(entries[label].values()) for label in labels]
    figure.legend(
        groups,
        [_wrapped(label, 112 // columns) for label in labels],
        handler_map={tuple: HandlerTuple(None, pad=0)}, loc="outside lower center", ncols=columns,
        frameon=False, fontsize=8, handlelength=2.4,
    )  # fmt: skip


def starts(names: Sequence[str], corner: Sequence[float], count: int) -> dict[str, np.ndarray]:
    """A grid from the origin to `corner`. No start is on an axis or on the diagonal.

    Those lines are invariant in these models, so a start on one may never reach an attractor.
    """
    axes = zip(names, corner, (count, count + 1), strict=True)
    return {name: (np.arange(size) + 0.5) / size * end for name, end, size in axes}


def framed(ax: Axes, corner: Sequence[float]) -> None:
    """Square axes up to `corner`, with room for the markers of equilibria on the axes."""
    ax.set(xlim=(-0.04 * corner[0], corner[0]), ylim=(-0.04 * corner[1], corner[1]), box_aspect=1)


def _symbols(text: str) -> str:
    """A name such as tau1, or a list of them, as mathematics. Other text is left as it is."""
    if text.startswith("nullcline of "):
        return "nullcline of " + _symbols(text.split()[-1])
    names = [_NAME.fullmatch(name) for name in text.split(", ")]
    if not all(names):
        return text
    parts = (name.groups() for name in names if name)
    return ", ".join("$" + "\\" * (len(a) > 1) + a + f"_{k}" * bool(k) + "$" for a, k in parts)


def typeset(figure: Figure) -> None:
    for ax in figure.axes:
        legend = ax.get_legend()
        for label in (ax.xaxis.label, ax.yaxis.label, *(legend.get_texts() if legend else ())):
            label.set(text=_symbols(label.get_text()), parse_math=True)


def unmarked(result: xr.Dataset) -> xr.Dataset:
    """Marks serve the table of claims, and would only crowd a figure."""
    return result.assign(type=result.type.where(result.type != "UZ", ""))
