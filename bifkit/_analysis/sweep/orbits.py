"""The stable periodic orbits of a map in each cell of a tile, and whether there is chaos."""

import numpy as np

from bifkit._analysis.sweep.catalogue import Catalogue, Neighbours
from bifkit._analysis.sweep.space import SweepSpace
from bifkit._dynamics.limits.iterates import fates
from bifkit._dynamics.newton import askew
from bifkit._model.angles import embedded

_ESCAPE = 1e6  # boxes
_FEWEST_STARTS = 4
_NUDGE = 1e-4  # of the box: off faces and lines of symmetry


class GridOrbits:
    """Like `GridCycles`. A row holds the period, or 0 for irregular motion, then two numbers that
    tell orbits of one period apart, and then a point."""

    def __init__(
        self, space: SweepSpace, p: np.ndarray, neighbours: Neighbours, known: np.ndarray | None
    ) -> None:
        self.space, self.p, self.neighbours = space, p, neighbours
        empty = np.zeros((len(p), 0, 3 + space.size))
        self.found = Catalogue(empty if known is None else known, self._tolerance)
        self.undecided = np.zeros(len(p), bool)

    def _tolerance(self, rows: np.ndarray) -> np.ndarray:
        return np.broadcast_to([0.5, 1e-6, 1e-6], (*rows.shape[:-1], 3))

    def run(self, numbers: np.ndarray, each: int) -> None:
        space, each = self.space, max(each, _FEWEST_STARTS)
        starts = space.starts(numbers[:, None] * each + np.arange(each))
        starts[:, 0] = space.anchor
        nudge = _NUDGE * askew(space.size) * np.where(space.log, starts, space.bounds.scale)
        self._follow(
            np.repeat(np.arange(len(self.p)), each), (starts + nudge).reshape(-1, space.size)
        )

    def offer(self, cells: np.ndarray, rows: np.ndarray) -> None:
        self._follow(cells, rows[:, 3:])

    def _follow(self, cells: np.ndarray, starts: np.ndarray) -> None:
        space, box = self.space, self.space.bounds
        while len(cells):
            found = fates(space, starts, self.p[cells], _ESCAPE * np.maximum(-box.low, box.high))
            inside = ((found.low <= box.high) & (found.high >= box.low)).all(axis=1)
            # A run that creeps to a fixed point is neither a cycle nor irregular.
            with np.errstate(invalid="ignore"):
                creeps = (found.high - found.low < 1e-2 * box.sizes(found.state, xp=np)).all(axis=1)
            self.undecided[cells[inside & (found.kind == "undecided") & ~creeps]] = True
            keep = inside & found.attracting & (found.period != 1)
            cells, found = cells[keep], found.at(keep)
            ends = [
                embedded(each / box.scale, space.periods / box.scale)
                for each in (found.low, found.high)
            ]
            marks = [each @ askew(each.shape[1]) * (found.period > 0) for each in ends]
            rows = np.column_stack([found.period, *marks, found.state])
            new = self.found.novel(cells, rows)
            cells, rows = cells[new], rows[new]
            self.found.add(cells, rows)
            beside, origins = self.neighbours.of(cells)
            # A cycle that a neighbour lacks may have a small basin there.
            lacking = ~(self.found.rows[beside, :, 0] == rows[origins, :1]).any(axis=1)
            wanted = lacking & (rows[origins, 0] > 0)
            cells, starts = beside[wanted], rows[origins[wanted], 3:]
