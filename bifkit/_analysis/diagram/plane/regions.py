"""Cut the unit square into regions along curves.

Vertical lines (columns) are cut into cells where the curves cross them. Two cells of neighbouring
columns are in one region if a segment between them crosses no curve. A region is thus found however
thin it is in the vertical, and the columns include one between any two turns or ends of curves.
"""

from collections.abc import Sequence

import numpy as np

from bifkit._engine.curve import Branch
from bifkit._remarks import End

THIN = 1e-5  # curves nearer than this are taken to coincide
_RANKS = 4
_COLUMNS = 512
_SUBDIVISIONS = 12
_LOOSE_END = 2e-2


def polyline(branch: Branch) -> np.ndarray:
    """The curve in the unit square, refined by cubic interpolation."""
    rows = branch.rows[np.arange(len(branch.rows))]
    rows.x, rows.tangent = rows.x[:, :2], rows.tangent[:, :2]
    steps = np.flatnonzero(rows.joined)
    shares = np.tile(np.arange(_SUBDIVISIONS) / _SUBDIVISIONS, len(steps))
    inner = rows.between(np.repeat(steps, _SUBDIVISIONS), shares)[0]
    last = rows.x[:1] if branch.ends[0] == End.CLOSED else rows.x[-1:]
    return branch.curve.space.unit(np.vstack([rows.x[:1], inner, last]))


def _segments(paths: Sequence[np.ndarray]) -> np.ndarray:
    """All segments [k, 2, 2], with each loose end joined to the nearest curve or edge."""
    parts = [np.stack([path[:-1], path[1:]], axis=1) for path in paths]
    bridges = []
    for own, path in enumerate(paths):
        others = np.concatenate([np.zeros((0, 2, 2)), *parts[:own], *parts[own + 1 :]])
        begin, chord = others[:, 0], others[:, 1] - others[:, 0]
        for end in path[[0, -1]] if (path[0] != path[-1]).any() else ():
            if min(*end, *(1 - end)) < 1e-9:
                continue
            share = ((end - begin) * chord).sum(axis=1) / ((chord**2).sum(axis=1) + 1e-300)
            edges = [[0, end[1]], [1, end[1]], [end[0], 0], [end[0], 1]]
            targets = np.vstack([begin + share.clip(0, 1)[:, None] * chord, edges])
            distance = np.linalg.norm(targets - end, axis=1)
            # A curve that coincides with this one, or touches it, does not close the gap.
            for low, high in ((0.0, THIN), (THIN, _LOOSE_END)):
                near = np.flatnonzero((distance >= low) & (distance < high))
                if near.size:
                    gap = targets[near[distance[near].argmin()]] - end
                    bridges.append([end, end + gap * (1 + 1e-6)])
    return np.concatenate([np.reshape(bridges, (-1, 2, 2)), *parts])


def _columns(paths: Sequence[np.ndarray], wanted: np.ndarray) -> np.ndarray:
    critical = [0.0, 1.0]
    for path in paths:
        slope = np.diff(path[:, 0])
        critical += [*path[[0, -1], 0], *path[1:-1, 0][slope[1:] * slope[:-1] < 0]]
    ends = np.unique(np.clip(critical, 0, 1))
    between = (ends[1:] + ends[:-1])[np.diff(ends) > 4 * THIN] / 2
    columns = np.concatenate([np.linspace(0, 1, _COLUMNS + 1), between])
    # A column that a curve runs along is in neither of the regions beside it.
    for path in paths:
        if np.ptp(path[:, 0]) < THIN < path[0, 0] < 1 - THIN:
            columns[np.abs(columns - path[0, 0]) < THIN] += 3 * THIN
    return np.unique(np.append(columns, wanted))


def _crossing(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether each of the first segments meets any of the second."""

    def side(line: np.ndarray, point: np.ndarray) -> np.ndarray:
        a, b = line[..., 1, :] - line[..., 0, :], point - line[..., 0, :]
        return a[..., 0] * b[..., 1] > a[..., 1] * b[..., 0]

    first = first[:, None]
    cuts = side(first, second[:, 0]) != side(first, second[:, 1])
    return (cuts & (side(second, first[..., 0, :]) != side(second, first[..., 1, :]))).any(axis=1)


class Regions:
    """Cells are numbered through all columns. `region` is that of each cell."""

    def __init__(self, paths: Sequence[np.ndarray], wanted_columns: np.ndarray) -> None:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        self._segments, self.columns = _segments(paths), _columns(paths, wanted_columns)
        self._left, self._right = np.sort(self._segments[:, :, 0], axis=1).T
        # A curve may run along an edge, or end on it.
        self._at = self.columns.clip(1e-7, 1 - 1e-7)
        self.cuts = [self._cuts(x) for x in self._at]
        counts = [len(cuts) - 1 for cuts in self.cuts]
        self.first, self.column = np.cumsum([0, *counts]), np.repeat(range(len(counts)), counts)
        self.height = np.concatenate([np.diff(cuts) for cuts in self.cuts])
        self.middle = np.concatenate([cuts[:-1] for cuts in self.cuts]) + self.height / 2
        links = np.hstack([self._links(k) for k in range(len(self.columns) - 1)])
        graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(self.first[-1],) * 2)
        self.count, self.region = connected_components(graph, directed=False)

    def _cuts(self, x: float) -> np.ndarray:
        (x0, y0), (x1, y1) = self._segments[(self._left <= x) & (self._right > x)].transpose(
            1, 2, 0
        )
        heights = np.sort(y0 + (x - x0) / (x1 - x0) * (y1 - y0))
        heights = heights[(np.diff(heights, prepend=0.0) > THIN) & (heights < 1 - THIN)]
        return np.concatenate([[0.0], heights, [1.0]])

    def cell(self, column: int, y: np.ndarray | float) -> np.ndarray:
        return self.first[column] + np.searchsorted(self.cuts[column][1:-1], y)

    def cell_at(self, x: float, y: float) -> int:
        return int(self.cell(int(np.abs(self.columns - x).argmin()), y))

    def cells_at(self, x: float) -> range:
        return range(self.cell_at(x, 0.0), self.cell_at(x, 1.0) + 1)

    def _links(self, k: int) -> np.ndarray:
        left, right = (self.middle[self.first[j] : self.first[j + 1]] for j in (k, k + 1))
        level = np.concatenate([left, right])
        # A cell's rank changes only by the curves that end or cross between two columns.
        ranks = np.subtract.outer(np.arange(len(left)), np.arange(len(right)))
        pairs = np.nonzero(np.abs(ranks) <= abs(len(left) - len(right)) + _RANKS)
        y0, y1 = np.concatenate([left[pairs[0]], level]), np.concatenate([right[pairs[1]], level])
        x0, x1 = self._at[k : k + 2]
        trials = np.stack(
            [np.column_stack([x0 + 0 * y0, y0]), np.column_stack([x1 + 0 * y1, y1])], 1
        )
        free = ~_crossing(trials, self._segments[(self._left <= x1) & (self._right >= x0)])
        cells = np.array([self.cell(k, y0), self.cell(k + 1, y1)])
        # Near a curve that was merged with its neighbour, a level segment may be in the wrong cell.
        for cell, y in zip(cells, (y0, y1), strict=True):
            free &= np.abs(y - self.middle[cell]) < 0.45 * self.height[cell]
        return cells[:, free]

    def widest(self, region: int) -> int:
        """The cell that shows a region best: a tall one, away from the edges."""
        cells = np.flatnonzero(self.region == region)
        x = self.columns[self.column[cells]]
        inner = np.minimum(x - x.min(), x.max() - x) + 1e-3 * np.minimum(x, 1 - x) + 1e-12
        return int(cells[(self.height[cells] * np.sqrt(inner)).argmax()])
