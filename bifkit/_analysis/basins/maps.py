"""The basins of a map. Each start's own limit is found, so a tile needs no list of attractors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bifkit._analysis.basins.attractors import ESCAPED, ON_UNSTABLE, UNDECIDED
from bifkit._analysis.grids.checkpoint import Arrays
from bifkit._analysis.grids.tiles import Grid, Job
from bifkit._analysis.grids.workers import Tile
from bifkit._dynamics.limits.iterates import Fates, fates
from bifkit._dynamics.limits.map_limits import limit_of
from bifkit._dynamics.limits.settling import Limit
from bifkit._dynamics.motion import Motion
from bifkit._dynamics.state_space import StateSpace

_SAME_ORBIT, _SAME_SET = 1e-6, 0.15  # of the extent, between the boxes of two runs
_MOST_ATTRACTORS = 256


def _numbered(found: Fates, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each run's attractor or a negative code, and the first run on each."""
    numbers = np.select(
        [found.kind == "escape", found.period * ~found.attracting > 0],
        [ESCAPED, ON_UNSTABLE],
        UNDECIDED,
    )
    left, firsts = np.flatnonzero(found.attracting), list[int]()
    while left.size and len(firsts) < _MOST_ATTRACTORS:
        first = left[0]
        share = _SAME_ORBIT if found.period[first] else _SAME_SET
        allowed = share * (found.high[first] - found.low[first]) + _SAME_ORBIT**1.5 * scale
        same = found.period[left] == found.period[first]
        for ends in (found.low, found.high):
            same &= (np.abs(ends[left] - ends[first]) <= allowed).all(axis=1)
        numbers[left[same]], left = len(firsts), left[~same]
        firsts.append(first)
    return numbers, np.array(firsts, int)


@dataclass(frozen=True)
class _Work:
    space: StateSpace
    grid: Grid
    base: np.ndarray
    scale: np.ndarray
    bound: np.ndarray

    def __call__(self, tile: Tile) -> Arrays:
        space = self.space
        u = self.grid.part(tile).points(space.model.states, self.base)[:, space.kept]
        found = fates(space, u, np.tile(space.values, (len(u), 1)), self.bound)
        numbers, firsts = _numbered(found, self.scale)
        return {"fates": numbers, **found.at(firsts)._asdict()}


def map_basins(
    motion: Motion, grid: Grid, base: np.ndarray, bound: np.ndarray, job: Job, executor: Any
) -> tuple[np.ndarray, list[Limit]]:
    """Each start's fate, and the attractors that the numbers mean."""
    job.restore(lambda _, stored: {name: stored[name] for name in ("fates", *Fates._fields)}, "")
    job.run(_Work(motion.space, grid, base, motion.scale, bound), {}, executor)
    whole, parts = np.full(grid.shape, UNDECIDED), [job.done[k] for k in sorted(job.done)]
    if not parts:
        return whole.ravel(), []
    found = Fates(*(np.concatenate([part[name] for part in parts]) for name in Fates._fields))
    (numbers, firsts), offset = _numbered(found, motion.scale), 0
    for number, part in zip(sorted(job.done), parts, strict=True):
        own, tile = part["fates"].copy(), job.tiles[number]
        own[own >= 0] = numbers[offset + own[own >= 0]]
        whole[tile], offset = own.reshape(grid.part(tile).shape), offset + len(part["kind"])
    return whole.ravel(), [limit_of(motion, found.at(firsts[[k]])) for k in range(len(firsts))]
