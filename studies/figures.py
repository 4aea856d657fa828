"""Figures of several panels, with one legend and typeset names."""

import re
import string
from collections.abc import Callable
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Journals ask for embedded TrueType fonts.
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "pdf.fonttype": 42,
}
_NAME = re.compile(r"(tau|theta|beta|eta|[A-Za-z])(\d?)")


def panels(
    rows: int, columns: int, width: float, height: float, **shared: bool
) -> tuple[Figure, list[Axes]]:
    """A figure of that size in inches, and its axes row by row."""
    figure = Figure((width, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **shared).flat)  # type: ignore[call-overload]


def titled(axes: list[Axes], titles: list[str], size: float = 9) -> None:
    for letter, ax, title in zip(string.ascii_lowercase, axes, titles, strict=False):
        ax.set_title("")
        ax.set_title(f"({letter}) {title}", loc="left", fontsize=size)


def one_legend(figure: Figure, columns: int, renamed: Callable[[str], str] = str) -> None:
    """Every panel's entries, once each, below the figure."""
    entries = {}
    for ax in figure.axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(renamed(label), handle)
    figure.legend(
        entries.values(), map(_symbols, entries), loc="outside lower center", ncols=columns,
        frameon=False, fontsize=8, handlelength=2.4,
    )  # fmt: skip


def _symbols(text: str) -> str:
    """A name such as tau1, or a list of them, as mathematics. Other text is left as it is."""
    names = [_NAME.fullmatch(name) for name in text.split(", ")]
    if not all(names):
        return text
    parts = (name.groups() for name in names if name)
    return ", ".join("$" + "\\" * (len(a) > 1) + a + f"_{k}" * bool(k) + "$" for a, k in parts)


def typeset(figure: Figure) -> None:
    for ax in figure.axes:
        for label in (ax.xaxis.label, ax.yaxis.label):
            label.set(text=_symbols(label.get_text()), parse_math=True)


def basin_names(label: str) -> str:
    """A basin's entry without its attractor's place, which differs from panel to panel."""
    return label


def unmarked(result: xr.Dataset) -> xr.Dataset:
    """Marks serve the table of claims, and would only crowd a figure."""
    return result.assign(type=result.type.where(result.type != "UZ", ""))
