"""Labels that keep clear of each other, of markers and of lines.

Each label tries places on rings round its point and takes the cheapest. The cost grows with the
distance and with the ink that the label would cover, read from a summed-area table.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation
from mpl_toolkits.mplot3d.proj3d import proj_transform

_CELL = 1.5  # all lengths here are in points
_RINGS = np.array([4.5, 8.0, 13.0, 19.0, 26.0, 35.0, 46.0, 60.0])
_ANGLES = np.deg2rad(45 + 22.5 * np.arange(16))
_NEEDS_LEADER = 7.0
_PLAIN_LEADER = 12.0
_MARKER_INK = 12.0


def _along(points: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Points a cell apart on the part of a polyline that is near the view."""
    points = np.clip(points, -2 * size, 3 * size)
    first, step = points[:-1], np.diff(points, axis=0)
    finite = np.isfinite(step).all(axis=1)
    first, step = first[finite], step[finite]
    counts = (np.hypot(*step.T) / _CELL).astype(int) + 1
    segment = np.repeat(np.arange(len(first)), counts)
    rank = np.arange(len(segment)) - (np.cumsum(counts) - counts)[segment]
    return first[segment] + step[segment] * (rank / counts[segment])[:, None]


def _flattened(line: Any) -> np.ndarray:
    """A line in space is projected only when it is drawn, which may be after the labels."""
    if not hasattr(line, "get_data_3d"):
        return line.get_xydata()
    return np.column_stack(proj_transform(*line.get_data_3d(), line.axes.get_proj())[:2])


class _Page:
    """The inside of the axes, and what has been put there."""

    def __init__(self, ax: Axes) -> None:
        self.unit = ax.figure.dpi / 72
        self.origin, self.size = (
            np.array(ax.bbox.min) / self.unit,
            np.array(ax.bbox.size) / self.unit,
        )
        self.taken = np.empty((0, 4))
        self.leaders = np.empty((0, 2))
        ink = np.zeros((self.size / _CELL).astype(int) + 2)
        for line in ax.lines:
            points = self.inside(line.get_transform().transform(_flattened(line)))
            weight = _MARKER_INK if line.get_linestyle() == "None" else 1.0
            if weight == 1.0:
                points = _along(points[:: len(points) // 20_000 + 1], self.size)
            points = points[((points >= -_CELL / 2) & (points <= self.size + _CELL / 2)).all(1)]
            cells = tuple((points / _CELL).astype(int).T)
            ink[cells] = np.maximum(ink[cells], weight)
        self.summed = np.pad(ink.cumsum(0).cumsum(1), ((1, 0), (1, 0)))

    def inside(self, pixels: np.ndarray) -> np.ndarray:
        return pixels / self.unit - self.origin

    def take(self, low: np.ndarray, high: np.ndarray) -> None:
        self.taken = np.vstack([self.taken, [*low, *high]])

    def ink(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        last = np.array(self.summed.shape) - 1
        left, bottom = np.clip(np.floor(low / _CELL), 0, last).astype(int).T
        right, top = np.clip(np.ceil(high / _CELL), 0, last).astype(int).T
        table = self.summed
        return table[right, top] - table[left, top] - table[right, bottom] + table[left, bottom]

    def is_blank(self, centre: np.ndarray, half: np.ndarray) -> bool:
        """Whether no line crosses the letters, which are smaller than their box."""
        core = half * (0.8, 0.5)
        return not self.ink(centre - core, centre + core)

    def collides(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        meets = (low[:, None] < self.taken[:, 2:]) & (high[:, None] > self.taken[:, :2])
        return np.any(np.all(meets, axis=2), axis=1)

    def best_place(
        self, anchor: np.ndarray, half: np.ndarray, centred: bool
    ) -> tuple[np.ndarray, np.ndarray | None] | None:
        """The centre of a label and the end of its leader, or None if there is no room."""
        rings, angles = (each.ravel() for each in np.meshgrid(_RINGS, _ANGLES))
        ways = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        corners = ways / np.abs(ways).max(axis=1, keepdims=True)
        ends = anchor + ways * rings[:, None]
        centres = ends + corners * half
        if centred:
            rings, ends, centres = np.r_[0, rings], np.r_[[anchor], ends], np.r_[[anchor], centres]
        low, high = centres - half, centres + half
        cost = 0.45 * rings + 1.5 * self.ink(low - 1, high + 1) + 1e-3 * np.arange(len(rings))
        if centred:
            # A tag beside its region would be read as the neighbour's, unless a leader shows.
            cost[1:] += np.where(rings[1:] < _PLAIN_LEADER, 40, 0)
            cost[0] = 0 if self.is_blank(anchor, half) else cost[0] + 100
        covered = (low[:, None] < self.leaders) & (high[:, None] > self.leaders)
        cost += 30 * covered.all(axis=2).any(axis=1)
        for share in np.linspace(0.1, 0.9, 9):
            middle = anchor + share * (ends - anchor)
            cost += 30 * self.collides(middle - 2, middle + 2)
        outside = ((low < 1.5) | (high > self.size - 1.5)).any(axis=1)
        cost[outside | self.collides(low - 1, high + 1)] = np.inf
        best = int(np.argmin(cost))
        if not np.isfinite(cost[best]):
            return None
        self.take(low[best], high[best])
        if rings[best] < (1 if centred else _NEEDS_LEADER):
            return centres[best], None
        self.leaders = np.r_[self.leaders, np.linspace(anchor, ends[best], 12)]
        return centres[best], ends[best]


def arrange(
    ax: Axes, labels: Sequence[tuple[Annotation, bool]], renderer: Any = None
) -> list[np.ndarray]:
    """Place each (label, may it sit on its point?). Returns the leaders, in data coordinates.

    A label whose point is out of view, or for which there is no room, is hidden.
    """
    page, leaders = _Page(ax), []
    if (legend := ax.get_legend()) is not None and legend.get_visible():
        page.take(*page.inside(legend.get_window_extent(renderer).get_points()))
    measured = []
    for label, centred in labels:
        anchor = page.inside(ax.transData.transform(label.xy))
        label.set_visible(bool(np.all((anchor > -0.5) & (anchor < page.size + 0.5))))
        if label.get_visible():
            half = np.array(label.get_window_extent(renderer).size) / page.unit / 2
            measured.append((label, centred, anchor, half))
    # Tags that fit where they are come first, so that no other label pushes them out.
    measured.sort(key=lambda each: not (each[1] and page.is_blank(*each[2:])))
    for label, centred, anchor, half in measured:
        place = page.best_place(anchor, half, centred)
        label.set_visible(place is not None)
        if place is not None:
            label.xyann = tuple(place[0] - anchor)
            crossed = page.ink(place[0][None] - half, place[0][None] + half)[0] > 0
            label.set_path_effects([withStroke(linewidth=2, foreground="white")] if crossed else [])
            if place[1] is not None:
                pixels = (np.array([anchor, place[1]]) + page.origin) * page.unit
                leaders.append(ax.transData.inverted().transform(pixels))
    return leaders
