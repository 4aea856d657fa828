"""What the numbers in a stored tile of `basins` mean.

Attractors are numbered as they are found, and that order differs between machines. So a tile holds
a point of each attractor, and the run that resumes it asks where those points belong.
"""

import numpy as np

from bifkit._analysis.basins.attractors import Attractors
from bifkit._analysis.grids.checkpoint import Arrays
from bifkit._analysis.grids.workers import Tile
from bifkit._budget import check_budget


def landmarks_of(attractors: Attractors) -> Arrays:
    """For each attractor: its kind, all the model's states at one point, and the phase there."""
    motion, traps = attractors.motion, attractors.known.traps
    v = np.reshape(
        [trap.metric.coordinates_of(trap.points[:1]) for trap in traps], (-1, motion.field.size)
    )
    return {
        "kinds": np.array([limit.kind for limit in attractors.limits], str),
        "states": motion.space.expand(attractors.known.course.coordinates.outward(v)),
        "phases": np.array([trap.phases[0] for trap in traps], float),
    }


class Renumbering:
    """Gives a stored tile in the numbers of `attractors`, or None if that cannot be done."""

    def __init__(self, attractors: Attractors) -> None:
        self.attractors = attractors
        self._numbers: dict[tuple[bytes, float, str], int] = {}

    def _number(self, state: np.ndarray, phase: float, kind: str) -> int:
        """Negative if the point belongs to no attractor of its kind."""
        attractors, key = self.attractors, (state.tobytes(), phase, kind)
        if key not in self._numbers:
            v = attractors.known.course.coordinates.inward(
                state[None, attractors.motion.space.kept]
            )
            (number,), _ = attractors.decide(v, np.array([phase]))
            check_budget()  # or else the point would seem to be on no attractor
            same = number >= 0 and attractors.limits[number].kind == kind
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
