"""The distinct solutions found so far in each cell of a tile, and who neighbours whom."""

from collections.abc import Callable

import numpy as np


class Catalogue:
    """`rows[cell, k]` describes a cell's k-th solution, or is NaN.

    `tolerance(rows)` says, for the leading columns, how far off a row may be and still be the same.
    """

    def __init__(self, rows: np.ndarray, tolerance: Callable[[np.ndarray], np.ndarray]) -> None:
        self.rows, self.tolerance = rows, tolerance
        self.counts = (~np.isnan(rows[:, :, 0])).sum(axis=1)

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The cell and the slot of every solution."""
        cells, slots = np.nonzero(np.arange(self.rows.shape[1]) < self.counts[:, None])
        return cells, slots

    def knows(self, cells: np.ndarray, rows: np.ndarray, slack: float = 1.0) -> np.ndarray:
        """Whether each row is like a solution of its cell, within `slack` times the tolerance."""
        if len(cells) < len(self.rows):
            known, cells = self.rows[cells], np.arange(len(cells))
        else:
            known = self.rows
        tolerance = slack * self.tolerance(known)
        alike = np.ones((known.shape[1], len(cells)), bool)
        for column in range(tolerance.shape[-1]):
            centres, radii = known[:, :, column].T, tolerance[:, :, column].T
            alike &= np.abs(centres.take(cells, 1) - rows[:, column]) <= radii.take(cells, 1)
        return np.asarray(alike.any(axis=0))

    def novel(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The indices of those rows that are like no known solution, nor an earlier row."""
        left = np.flatnonzero(~self.knows(cells, rows))
        left = left[np.argsort(cells[left], kind="stable")]
        found = [left[:0]]
        while left.size:
            leads = np.diff(cells[left], prepend=-1) != 0
            found.append(left[leads])
            leaders, groups = rows[left[leads]], np.cumsum(leads) - 1
            tolerance, apart = self.tolerance(leaders), np.zeros(len(left), bool)
            for column, radii in enumerate(tolerance.T):
                apart |= np.abs(rows[left, column] - leaders[groups, column]) > radii[groups]
            left = left[apart]
        return np.concatenate(found)

    def add(self, cells: np.ndarray, rows: np.ndarray) -> None:
        order = np.argsort(cells, kind="stable")
        cells, rows = cells[order], rows[order]
        slots = self.counts[cells] + np.arange(len(cells)) - np.searchsorted(cells, cells)
        self.counts += np.bincount(cells, minlength=len(self.counts))
        if (more := self.counts.max() - self.rows.shape[1]) > 0:
            self.rows = np.pad(self.rows, ((0, 0), (0, more), (0, 0)), constant_values=np.nan)
        self.rows[cells, slots] = rows


class Neighbours:
    """Cells of a box that are next to each other in value, however its axes are ordered."""

    def __init__(self, axes: tuple[np.ndarray, ...]) -> None:
        shape = tuple(map(len, axes))
        numbers = np.arange(np.prod(shape)).reshape(shape)[np.ix_(*map(np.argsort, axes))]
        self.table = np.full((numbers.size, 2 * len(shape)), -1)
        for axis in range(len(shape)):
            along = np.moveaxis(numbers, axis, 0)
            self.table[along[1:], 2 * axis] = along[:-1]
            self.table[along[:-1], 2 * axis + 1] = along[1:]

    def of(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All neighbours of `cells`, and for each the index of the cell that it belongs to."""
        origins, sides = np.nonzero(self.table[cells] >= 0)
        return self.table[cells[origins], sides], origins

    def differing(self, values: np.ndarray) -> np.ndarray:
        """Whether each cell's value differs from some neighbour's."""
        return ((values[self.table] != values[:, None]) & (self.table >= 0)).any(axis=1)
