"""When following a branch of cycles has stopped paying.

A burster's branch passes a cascade of canards and folds for each spike that it adds, at one value
of the parameter, on ever larger meshes. So each direction of a branch has a credit of work. Steps
use it up, and progress in the diagram restores it. Work is counted and never timed, so a result
does not depend on the machine. Its unit is one step of one mesh interval.
"""

from dataclasses import dataclass

import numpy as np

from bifkit._curves.orbits.orbit import Orbits
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.rows import Rows

# In the plane, a canard explosion or the approach to a homoclinic orbit takes about 8,000.
_CREDIT, _LEAST_CREDIT = 30_000.0, 1_500.0
_RANGE_PAYS = 5.0  # credits for crossing the whole range
_PERIOD_PAYS = 0.3  # credits for each e-fold by which the period passes its record
_HALVING_WORK = 60_000.0  # the credit halves with so much work, and with each cut
_REMESHING = 2  # steps' worth of work between two meshes
_BRANCH_STEPS = 100  # a usual branch has about so many
_ONE_SPIKE = 160  # intervals: an orbit that needs more is a burst, or doubled many times


def cost(space: StateSpace) -> float:
    """The time of one unit of work, over that for a small ODE."""
    return (1 + (space.size / 5) ** 2.5) * space.dynamics.cycle_cost


@dataclass
class Patience:
    """Shared by the branches of one search, which grows thriftier as it goes."""

    space: StateSpace
    work: float = 0.0
    cuts: int = 0
    _left: float = 0.0
    _record: float = 0.0

    @property
    def _halvings(self) -> float:
        return self.work * cost(self.space) / _HALVING_WORK

    @property
    def credit(self) -> float:
        halvings = self.cuts + self._halvings
        return max(_CREDIT / np.sqrt(cost(self.space)) * 0.5**halvings, _LEAST_CREDIT)

    @property
    def most_intervals(self) -> int:
        """The largest orbit on which a new branch can be afforded."""
        return max(int(self.credit / _BRANCH_STEPS), _ONE_SPIKE // 3)

    @property
    def most_for_seed(self) -> int:
        """A plain cycle that attracts is followed in spite of cuts, until much work is done."""
        return max(self.most_intervals, _ONE_SPIKE * (self._halvings < 2))

    def is_lost(self, curve: Orbits, pieces: list[Rows]) -> bool:
        """Account for the last piece of a march, and say whether to cut the branch there."""
        rows = pieces[-1]
        if len(pieces) == 1:
            self._left, self._record = self.credit, rows.x[0, 1]
        work = (len(rows) - 1 + _REMESHING) * int(curve.intervals(rows.constants[0]))
        travel = np.abs(np.diff(self.space.shares(rows.x))).sum()
        growth = max(rows.x[:, 1].max() - self._record, 0.0)
        self.work, self._record = self.work + work, self._record + growth
        earned = self.credit * (_RANGE_PAYS * travel + _PERIOD_PAYS * growth)
        self._left = min(self._left + earned - work, max(self.credit, self._left))
        self.cuts += self._left < 0
        return self._left < 0
