"""What the numbers in a stored tile of `basins` mean.

Attractors are numbered as they are found, and that order differs between machines. So a tile holds
a point of each attractor, and the run that resumes it asks where those points belong.
"""

import numpy as np

from bifkit._analysis.basins_census import Census
from bifkit._analysis.checkpoint import Arrays
from bifkit._analysis.workers import Tile
from bifkit._budget import check_budget


def landmarks_of(census: Census) -> Arrays:
    """For each attractor: its kind, all the model's states at one point, and the phase there."""
    motion, traps = census.motion, census.known.traps
    v = np.reshape(
        [trap.chart.coordinates_of(trap.points[:1]) for trap in traps], (-1, motion.field.size)
    )
    return {
        "kinds": np.array([limit.kind for limit in census.limits], str),
        "states": motion.expand(census.known.course.coordinates.outward(v)),
        "phases": np.array([trap.phases[0] for trap in traps], float),
    }


class Renumbering:
    """Gives a stored tile in the numbers of `census`, or None if that cannot be done."""

    def __init__(self, census: Census) -> None:
        self.census = census
        self._numbers: dict[tuple[bytes, float, str], int] = {}

    def _number(self, state: np.ndarray, phase: float, kind: str) -> int:
        """Negative if the point belongs to no attractor of its kind."""
        census, key = self.census, (state.tobytes(), phase, kind)
        if key not in self._numbers:
            v = census.known.course.coordinates.inward(state[None, census.motion.kept])
            (number,), _ = census.decide(v, np.array([phase]))
            check_budget()  # or else the point would seem to be on no attractor
            same = number >= 0 and census.limits[number].kind == kind
            self._numbers[key] = number if same else -1
        return self._numbers[key]

    def __call__(self, tile: Tile, stored: Arrays) -> Arrays | None:
        if stored["format"] == 1:
            return None
        fates = stored["fates"].copy()
        for old in map(int, np.unique(fates[fates >= 0])):
            new = self._number(stored["states"][old], stored["phases"][old], stored["kinds"][old])
            if new < 0:
                return None
            fates[stored["fates"] == old] = new
        return {"fates": fates}
