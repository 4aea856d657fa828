"""What bifkit has drawn on one set of axes, so that a second plot can be laid over the first."""

import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Annotation
from matplotlib.ticker import LogFormatterSciNotation
from matplotlib.transforms import Bbox, TransformedBbox
from mpl_toolkits.mplot3d.proj3d import proj_transform

from bifkit._errors import BifkitError
from bifkit._plot import style
from bifkit._plot.formulas import can_plot, checked_quantity
from bifkit._plot.hues import colour_scale, coloured_dots, coloured_line
from bifkit._plot.labels import arrange
from bifkit._plot.paths import at_seams, joined
from bifkit._plot.texts import AS_TEXT, escaped, is_mathematics, is_ours, write_plainly

FIGURE_SIZE = (5.6, 4.2)
_SOLID_SIZE = (5.8, 5.0)
_LONGEST_NAME = 60
LEGEND_PLACES: dict[str, dict[str, Any]] = {
    "right": {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0},
    "below": {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 5, "ncols": 2},
    "inside": {"loc": "best", "frameon": True, "framealpha": 0.9, "edgecolor": "none"},
}


def shortened(name: object) -> str:
    text = str(name)
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"


def _wrapped(entry: str) -> str:
    """A legend entry in lines. A census is broken only after its commas."""
    bound = re.sub(r"(?<!,) ", "\0", entry) if re.search(r", \d+ [a-z]", entry) else entry
    return textwrap.fill(bound, 44, subsequent_indent="    ").replace("\0", " ")


class _LogTicks(LogFormatterSciNotation):
    """Plain numbers on a short logarithmic axis, where "1.095×10⁰" would meet its neighbours."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        text = super().__call__(x, pos)
        low, high = sorted(self.axis.get_view_interval()) if self.axis else (0, 0)
        return f"{x:.8g}" if text and high < 30 * low and 1e-4 < x < 1e5 else text


class Sheet(Artist):
    """The names on the axes, the legend's entries and the labels.

    It is an artist so that it lives and dies with the axes' content, and so that the labels are
    placed whenever the figure is drawn: at its final size, and again after a zoom.
    """

    zorder = 5.0

    def __init__(self, ax: Axes) -> None:
        super().__init__()
        self.ax = ax
        self.size = 3 if ax.name == "3d" else 2  # the number of axes
        self.names: tuple[str, ...] | None = None
        self.periods = np.zeros(self.size)  # of the angles on the axes
        self.shaded = False  # a raster fills the axes and has set their limits
        self.owns_figure = False
        self.wants_labels = self.wants_legend = True
        self.caption: str | None = None  # of the layer being drawn
        self.depth: Any = None  # what that layer is asked to have on z
        self.hue: Any = None  # and what it is coloured by
        self._scales: dict[str, ScalarMappable] = {}
        self._anchors: list[tuple[Annotation, np.ndarray]] = []  # of the labels in space
        self.entries: dict[str, Artist] = {}
        self.labels: list[tuple[Annotation, bool]] = []
        self.before_arranging: list[Callable[[Axes], None]] = []
        self._formulas: set[str] = set()  # the entries whose caption is mathematics
        self._shared: dict[str, dict[str, Any]] = {}
        self._leaders: list[np.ndarray] = []
        self._arranged_for: object = None
        self.set_in_layout(False)
        ax.add_artist(self)

    @classmethod
    def on(cls, ax: Axes) -> "Sheet":
        return next((each for each in ax.artists if isinstance(each, cls)), None) or cls(ax)

    @classmethod
    def filling(cls, figure: Figure, solid: bool = False) -> "Sheet":
        """A sheet on an empty figure, which may grow to hold the legend."""
        figure.set_size_inches(_SOLID_SIZE if solid else FIGURE_SIZE)
        figure.set_layout_engine("constrained")
        ax: Any = figure.add_subplot(projection="3d" if solid else None)
        if solid:
            ax.set_box_aspect(None, zoom=0.88)  # leaves room for the names of the axes
            ax.locator_params(nbins=5)
            for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
                axis.set_pane_color("white")
        sheet = cls(ax)
        sheet.owns_figure = True
        return sheet

    def shared(self, topic: str) -> dict[str, Any]:
        """Choices that all the panels of a figure have in common, so that one legend serves."""
        sheets = [s for ax in self.ax.figure.axes for s in ax.artists if isinstance(s, Sheet)]
        found = (each._shared[topic] for each in sheets if topic in each._shared)
        return self._shared.setdefault(topic, next(found, {}))

    def choose(
        self, asked: Sequence[Any], usual: Sequence[str], possible: Sequence[str]
    ) -> list[str]:
        """The names for the axes: those asked for, else those already there, else the usual."""
        if self.names and all(can_plot(name, possible) for name in self.names):
            usual = self.names
        names = [*asked, self.depth][: self.size]
        for k in range(self.size):
            if names[k] is None:
                unused = (each for each in (usual[k % len(usual)], *usual) if each not in names)
                names[k] = next(unused, usual[k % len(usual)])
        return names

    def columns(
        self, asked: Sequence[Any], usual: Sequence[str], known: Sequence[str]
    ) -> list[str]:
        """The quantity on each axis, and then that of the colour, if there is one."""
        names = self.choose(asked, usual, known) + [self.hue] * (self.hue is not None)
        return [checked_quantity(name, known) for name in names]

    def keep_flat(self, what: str) -> None:
        if self.size == 3 or self.hue is not None:
            raise BifkitError(f"{what} is drawn in a plane in its own colours: no z and no color")

    def colour_by(self, name: str, values: np.ndarray, logarithmic: bool) -> ScalarMappable:
        """Layers that are coloured by one quantity share its scale and its bar."""
        if not np.isfinite(values).any():
            raise BifkitError(f"no point of this result has a {name}")
        own = colour_scale(values, logarithmic)
        scale, self.hue = self._scales.setdefault(name, own), name
        if scale is not own:
            ends = [*scale.get_clim(), *own.get_clim()]
            scale.set_clim(min(ends), max(ends))
        elif self.wants_legend and (self.size == 3 or name not in (self.names or ())):
            look = {"location": "top", "aspect": 40, "pad": 0.02, "shrink": 2 / self.size}
            bar = self.ax.figure.colorbar(scale, ax=self.ax, **look)  # type: ignore[arg-type]
            if bar.ax.get_xscale() == "log":
                bar.ax.xaxis.set(major_formatter=_LogTicks(), minor_formatter=_LogTicks())
            write_plainly(bar.ax.xaxis.label, shortened(name))
        return scale

    def name_axes(self, *names: str) -> None:
        self.names = names
        for letter, name in zip("xyz", names, strict=False):
            label = getattr(self.ax, f"{letter}axis").label
            if is_ours(label):
                write_plainly(label, shortened(name))

    def title(self, text: str) -> None:
        if is_ours(self.ax.title):
            title = self.ax.set_title("", fontsize="medium", loc="center")
            write_plainly(title, textwrap.shorten(text, 90))

    def logarithmic(self, axis: str, values: np.ndarray) -> None:
        """A logarithmic axis. It has a linear part if some values are zero or negative."""
        values = values[np.isfinite(values)]
        if self.shaded or not np.any(values > 0):
            return
        set_scale = self.ax.set_xscale if axis == "x" else self.ax.set_yscale
        ticks = self.ax.xaxis if axis == "x" else self.ax.yaxis
        if np.all(values > 0):
            if ticks.get_scale() == "log" and self.names:  # the user may have set its ticks since
                return
            set_scale("log")
            ticks.set(major_formatter=_LogTicks(), minor_formatter=_LogTicks())
        else:
            least, most = np.log10([values[values > 0].min(), values.max()])
            set_scale("symlog", linthresh=10 ** np.floor(least), linscale=1 + (most - least) / 20)

    def enter(self, name: str | None, artist: Artist) -> None:
        if self.caption and is_mathematics(self.caption):
            name = f"{escaped(name)}, {self.caption}" if name else self.caption
            self._formulas.add(name)
        elif self.caption:
            name = f"{name}, {self.caption}" if name else self.caption
        if name is not None and name not in self.entries:
            self.entries[name] = artist
            # Matplotlib leaves out of a legend what begins with an underscore.
            artist.set_label(" " + name if name.startswith("_") else name)

    def _is_coloured(self, points: np.ndarray) -> bool:
        """A column beyond those of the axes holds the colour's quantity."""
        return bool(np.isfinite(points[:, self.size :]).any())

    def key(self, name: str | None, look: style.Style) -> None:
        """A legend entry alone, in grey."""
        look = look | {"color": style.GREY, "markerfacecolor": style.GREY}
        self.enter(name, self.ax.add_line(Line2D([], [], **look)))

    def lines(self, paths: Sequence[np.ndarray], name: str | None, look: style.Style) -> None:
        if not len(paths):
            return
        path = at_seams(joined(paths), self.periods)
        if self._is_coloured(path):
            coloured_line(self.ax, path, self._scales[self.hue], look)
            self.key(name, look)
        else:
            self.enter(name, self.ax.plot(*path[:, : self.size].T, **look)[0])

    def markers(self, points: np.ndarray, name: str | None, look: style.Style) -> None:
        points = points[np.isfinite(points[:, : self.size]).all(axis=1)]
        if self._is_coloured(points):
            coloured_dots(self.ax, points, self._scales[self.hue], look)
            self.key(name, look)
        elif len(points):
            (line,) = self.ax.plot(*points[:, : self.size].T, **look)
            # A point on the edge of the range shows whole.
            line.set_clip_box(TransformedBbox(Bbox.unit().padded(0.015), self.ax.transAxes))
            self.enter(name, line)

    def swatch(self, name: str, colour: Any, **look: Any) -> None:
        """A legend entry for a shaded area."""
        look = {"facecolor": colour, "edgecolor": style.GREY, "linewidth": 0.5} | look
        self.enter(name, self.ax.fill([np.nan], [np.nan], **look)[0])

    def label(self, text: str, at: Any, centred: bool = False, **look: Any) -> Annotation:
        look = {"fontsize": style.SMALL_TEXT, "color": style.INK, "zorder": 7, **AS_TEXT, **look}
        label = self.ax.annotate(
            shortened(text), tuple(at[:2]), (0, 0), textcoords="offset points", ha="center",
            va="center", annotation_clip=False, in_layout=False, **look,
        )  # fmt: skip
        self.labels.append((label, centred))
        if self.size == 3:
            self._anchors.append((label, at[:3]))
        return label

    def legend(self, place: bool | str) -> None:
        if not place or not self.entries:
            return
        figure = self.ax.figure
        if place is True:
            place = "right" if self.owns_figure else "inside"
        look: style.Style = {"fontsize": style.SMALL_TEXT, "frameon": False, **LEGEND_PLACES[place]}
        entries, plain = dict(self.entries), self.entries.keys() - self._formulas
        for artist, name in zip(*self.ax.get_legend_handles_labels(), strict=True):
            if name not in entries and all(artist is not own for own in self.entries.values()):
                entries[name] = artist  # the user's own
        names = [_wrapped(name) if name in plain else name for name in entries]
        rows = sum(name.count("\n") + 1 for name in names)
        if place == "right":
            look["ncols"] = 1 + rows // 30
        legend = self.ax.legend(list(entries.values()), names, handlelength=2.4, **look)
        for text, name in zip(legend.get_texts(), entries, strict=False):
            if name in plain:
                write_plainly(text, text.get_text())
        if self.owns_figure and isinstance(figure, Figure) and place != "inside":
            width, height = np.array(legend.get_window_extent().size) / figure.dpi
            wide, tall = FIGURE_SIZE if self.size == 2 else _SOLID_SIZE
            if place == "right":
                figure.set_size_inches(wide + width, max(tall, height + 0.7))
            else:
                figure.set_size_inches(max(wide, width + 0.9), tall + height)

    def arrange(self, renderer: Any = None) -> None:
        ax: Any = self.ax
        for label, at in self._anchors:
            x, y, _ = proj_transform(*at, ax.get_proj())
            label.xy = float(x), float(y)
        places = [label.xy for label, _ in self._anchors]
        view = (ax.viewLim.bounds, ax.bbox.bounds, ax.get_xscale(), ax.get_yscale(), places)
        state = (view, len(ax.lines), len(ax.texts), ax.get_legend() is None)
        if self.labels and state != self._arranged_for:
            self._arranged_for = state
            for prepare in self.before_arranging:
                prepare(ax)
            self.labels = [each for each in self.labels if each[0].axes is ax]
            self._leaders = arrange(ax, self.labels, renderer)

    def draw(self, renderer: Any) -> None:
        self.arrange(renderer)
        for leader in self._leaders:
            line = Line2D(*leader.T, color=style.INK, linewidth=0.4, marker="o", markevery=[0])
            line.set(markersize=1.2, figure=self.figure, transform=self.ax.transData)
            line.draw(renderer)
        self.stale = False
