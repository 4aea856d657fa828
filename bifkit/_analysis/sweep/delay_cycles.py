"""The stable cycles of a delay equation in each cell of a tile, one trajectory at a time."""

import numpy as np

from bifkit._analysis.sweep.catalogue import Catalogue
from bifkit._analysis.sweep.seeds import as_identity, chart_of, local_sizes
from bifkit._analysis.sweep.space import SweepSpace
from bifkit._budget import check_budget
from bifkit._dynamics.limits.exponents import settle
from bifkit._dynamics.limits.settling import Limit
from bifkit._dynamics.motion import Motion
from bifkit._dynamics.newton import askew

_EFFORT = 0.1


class DelayGridCycles:
    """Like `GridCycles`, from constant histories. A row holds a cycle's least and most values."""

    def __init__(
        self,
        space: SweepSpace,
        p: np.ndarray,
        states: np.ndarray,
        unstable: np.ndarray,
        tolerance: float,
        known: np.ndarray | None = None,
    ) -> None:
        self.space, self.p, self.tolerance = space, p, tolerance
        self.states, self.unstable, self.size = states, unstable, space.field.size
        self.chart = chart_of(space)
        empty = np.zeros((len(p), 0, 2 * self.size))
        self.found = Catalogue(empty if known is None else known, self._tolerance)
        self.undecided = np.zeros(len(p), bool)

    def _tolerance(self, rows: np.ndarray) -> np.ndarray:
        low, high = rows[..., : self.size], rows[..., self.size :]
        return np.tile(2e-3 * (high - low) + 1e-6 * self.space.bounds.sizes(high, xp=np), 2)

    def run(self, numbers: np.ndarray, each: int) -> None:
        """Start on both sides of every equilibrium that is not stable, and in the domain."""
        cells, slots = np.nonzero((self.unstable != 0) & ~np.isnan(self.states[:, :, 0]))
        sizes = local_sizes(self.space, self.chart, self.states)[cells, slots]
        aside = 0.02 * sizes * askew(self.size) * (-1) ** np.arange(self.size)
        for side in (1, -1):
            self._follow(cells, self.states[cells, slots] + side * aside)
        for offset in range(min(each, 4)):
            self._follow(np.arange(len(self.p)), self.space.starts(4 * numbers + offset))

    def offer(self, cells: np.ndarray, rows: np.ndarray) -> None:
        self._follow(cells, rows[:, self.size :])

    def _follow(self, cells: np.ndarray, starts: np.ndarray) -> None:
        box, chart = self.space.newton_box, self.chart
        starts = np.where(chart.log, np.where(starts == 0, 1e-3 * chart.scale, abs(starts)), starts)
        usable = self.space.is_physical(starts, self.p[cells])
        for cell, start in zip(cells[usable], starts[usable], strict=True):
            check_budget()
            motion = Motion(self.space, self.p[cell], chart.scale, self.tolerance)
            limit = settle(motion, start, effort=_EFFORT)
            if _may_be_a_spiral(limit):
                limit = settle(motion, limit.state, effort=_EFFORT)
            if limit.kind == "cycle" and limit.attracting and not _may_be_a_spiral(limit):
                low, high = np.where(limit.faded, 0.0, limit.path.extremes())
                change = limit.path.states[-1] - limit.path.states[0]
                low, high = as_identity(low, high, change, self.space.periods)
                place, row = np.array([cell]), np.append(low, high)[None]
                if ((low <= box.high) & (high >= box.low)).all() and not self.found.knows(
                    place, row
                ):
                    self.found.add(place, row)
            elif limit.kind not in ("equilibrium", "escape"):
                self.undecided[cell] = True


def _may_be_a_spiral(limit: Limit) -> bool:
    """A cycle's first exponent is zero. A small, damped oscillation has two equal ones instead."""
    if limit.kind != "cycle" or len(limit.exponents) < 2:
        return False
    return bool(abs(limit.exponents[1]) < 2 * np.ravel(limit.errors)[0])
