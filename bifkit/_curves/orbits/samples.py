"""Stable cycles that runs in time have found, as points that are not joined."""

from typing import Any

import numpy as np

from bifkit._curves.orbits.cycle import Cycles, positive_states
from bifkit._curves.orbits.loops import Loop, Track, shape_along
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.curve import Branch
from bifkit._engine.rows import UNTAGGED, Rows
from bifkit._remarks import End

_MOST_INTERVALS = 8000  # some hundreds of spikes
_FIT = 2e-5  # of each state's extent


class Samples(Cycles):
    """Their stability is that a run converged to them. They have no multipliers."""

    def table(self, rows: Rows) -> dict[str, Any]:
        return super().table(rows) | {"multipliers": rows.spectrum}

    def kinks(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(len(rows), bool), np.zeros(len(rows), bool)


def sample_of(base: StateSpace, track: Track, loop: Loop, p: np.ndarray) -> Branch:
    curve = Samples(base, positive_states(base, track.at(np.linspace(loop.begin, loop.end, 50))))
    x, tangent, constants = curve.pack(shape_along(curve, track, loop, p, _MOST_INTERVALS, _FIT)[0])
    zero, none = np.zeros(1), np.zeros((1, 0))
    rows = Rows(x, tangent, none, constants, zero, zero, np.zeros(1, int), np.full(1, UNTAGGED))
    rows.spectrum, rows.signs = np.full((1, 1), np.nan + 0j), np.full((1, 1), -1, np.int8)
    return Branch(curve, rows, [End.SAMPLED, End.SAMPLED])
