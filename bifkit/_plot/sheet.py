"""What bifkit has drawn on one set of axes, so that a second plot can be laid over the first."""

import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Annotation
from matplotlib.ticker import LogFormatterSciNotation
from matplotlib.transforms import Bbox, TransformedBbox

from bifkit._plot import style
from bifkit._plot.labels import arrange
from bifkit._plot.paths import at_seams, joined
from bifkit._plot.texts import AS_TEXT, escaped, is_mathematics, is_ours, write_plainly

FIGURE_SIZE = (5.6, 4.2)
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
        self.names: tuple[str, str] | None = None
        self.periods = np.zeros(2)  # of the angles on the axes
        self.shaded = False  # a raster fills the axes and has set their limits
        self.owns_figure = False
        self.wants_labels = self.wants_legend = True
        self.caption: str | None = None  # of the layer being drawn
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
    def filling(cls, figure: Figure) -> "Sheet":
        """A sheet on an empty figure, which may grow to hold the legend."""
        figure.set_size_inches(FIGURE_SIZE)
        figure.set_layout_engine("constrained")
        sheet = cls(figure.add_subplot())
        sheet.owns_figure = True
        return sheet

    def shared(self, topic: str) -> dict[str, Any]:
        """Choices that all the panels of a figure have in common, so that one legend serves."""
        sheets = [s for ax in self.ax.figure.axes for s in ax.artists if isinstance(s, Sheet)]
        found = (each._shared[topic] for each in sheets if topic in each._shared)
        return self._shared.setdefault(topic, next(found, {}))

    def choose(
        self, asked: Sequence[Any], usual: Sequence[str], possible: Iterable[str]
    ) -> tuple[str, str]:
        """The names for x and y: those asked for, else those already there, else the usual."""
        if self.names and set(self.names) <= set(possible):
            usual = self.names
        x, y = asked
        if x is None:
            x = usual[0] if y != usual[0] else usual[1]
        if y is None:
            y = usual[1] if x != usual[1] else usual[0]
        return x, y

    def name_axes(self, x: str, y: str) -> None:
        self.names = (x, y)
        for axis, name in ((self.ax.xaxis, x), (self.ax.yaxis, y)):
            if is_ours(axis.label):
                write_plainly(axis.label, shortened(name))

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

    def lines(self, paths: Sequence[np.ndarray], name: str | None, look: style.Style) -> None:
        if len(paths):
            self.enter(name, self.ax.plot(*at_seams(joined(paths), self.periods).T, **look)[0])

    def markers(self, points: np.ndarray, name: str | None, look: style.Style) -> None:
        points = points[np.isfinite(points).all(axis=1)]
        if len(points):
            (line,) = self.ax.plot(*points.T, **look)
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
            shortened(text), tuple(at), (0, 0), textcoords="offset points", ha="center",
            va="center", annotation_clip=False, in_layout=False, **look,
        )  # fmt: skip
        self.labels.append((label, centred))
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
            if place == "right":
                figure.set_size_inches(FIGURE_SIZE[0] + width, max(FIGURE_SIZE[1], height + 0.7))
            else:
                figure.set_size_inches(max(FIGURE_SIZE[0], width + 0.9), FIGURE_SIZE[1] + height)

    def arrange(self, renderer: Any = None) -> None:
        ax = self.ax
        view = (ax.viewLim.bounds, ax.bbox.bounds, ax.get_xscale(), ax.get_yscale())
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
