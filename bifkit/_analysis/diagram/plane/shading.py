"""What attracts in the parts of a plane where no census tells, from runs on ever finer grids."""

import numpy as np
from jaxtyping import Float, Int

from bifkit._analysis.diagram.runs import map_fates, settling_from
from bifkit._analysis.diagram.witness.known import is_inside, states_of
from bifkit._analysis.diagram.witness.starts import nudged
from bifkit._dynamics.roots import scattered
from bifkit._dynamics.state_space import StateSpace
from bifkit._integrate.coordinates import inward
from bifkit._parallel import in_parallel

# A run that is SETTLING goes round one loop ever more nearly: to a cycle, or to a weak focus.
NOTHING, REST, SETTLING, CYCLE, IRREGULAR = range(5)
_KINDS = {"equilibrium": REST, "cycle": CYCLE, "torus": IRREGULAR, "chaos": IRREGULAR}
_FLOW_GRIDS, _MAP_GRIDS = (12, 24, 48, 96), (64, 128, 256)
_RUN_STEPS, _ALL_STEPS = 1.5e5, 2e7  # of a small model; counted, so that no machine matters
_STARTS, _NEIGHBOURS = 3, 4
_APART = 10.0  # between regions, in the unit square's lengths


class _Runs:
    def __init__(self, space: StateSpace) -> None:
        self.space, self.steps = space, 0.0
        self._cost = (1 + space.size / 4) * space.dynamics.cycle_cost**0.5

    def _one(self, p: np.ndarray) -> tuple[int, int]:
        """What attracts, and the steps that it took to tell."""
        space, steps = self.space, 0
        for v in space.physical(scattered(space, _STARTS + 1)[:-1], p):
            run = settling_from(space, nudged(space, v), p)
            limit = run.verdict(_RUN_STEPS / self._cost)
            steps += run.steps
            v = states_of(space, limit)
            if limit.kind == "escape" or not is_inside(space, v, p):
                continue
            if limit.kind == "undecided" and run.laps is not None and run.laps.fewest > 1:
                return SETTLING if run.laps.is_closing() or run.laps.spirals() else IRREGULAR, steps
            if limit.kind in _KINDS and not limit.unstable:
                return _KINDS[limit.kind], steps
        return NOTHING, steps

    def at(self, unit: np.ndarray) -> np.ndarray:
        space, p = self.space, self.space.at_shares(unit)
        if not space.field.discrete:
            kinds, steps = np.array(in_parallel(self._one, list(p))).T
            self.steps += steps.sum() * self._cost
            return kinds
        found = map_fates(space, p, _STARTS, stages=4)
        inside = (
            space.margins(inward(found.state, space.log), np.repeat(p, _STARTS, 0)) > -1e-9
        ).all(1)
        kinds = np.select([found.period == 1, found.period > 1], [REST, CYCLE], IRREGULAR)
        return (
            np.where(inside & (found.kind != "escape"), kinds, NOTHING).reshape(-1, _STARTS).max(1)
        )


def attractors_at(
    space: StateSpace, places: Float[np.ndarray, "cell 2"], regions: Int[np.ndarray, " cell"]
) -> Int[np.ndarray, " cell"]:
    """Each place takes the verdict of the nearest run in its region. A finer grid adds runs only
    where the nearest ones disagree."""
    from scipy.spatial import KDTree

    runs, spots = _Runs(space), np.column_stack([places, _APART * regions])
    done, kinds = np.zeros(0, int), np.zeros(0, int)
    for count in _MAP_GRIDS if space.field.discrete else _FLOW_GRIDS:
        boxes = np.minimum(places * count, count - 1e-9)
        order = np.argsort(np.abs(boxes % 1 - 0.5).max(axis=1), kind="stable")
        keys = (regions * count + boxes[:, 0].astype(int)) * count + boxes[:, 1].astype(int)
        new = np.setdiff1d(order[np.unique(keys[order], return_index=True)[1]], done)
        if len(done) >= _NEIGHBOURS and new.size:
            near = kinds[KDTree(spots[done]).query(spots[new], _NEIGHBOURS)[1]]
            new = new[np.ptp(np.where(near == SETTLING, CYCLE, near), axis=1) > 0]
            if runs.steps * (1 + len(new) / len(done)) > _ALL_STEPS:
                break
        if new.size:
            done, kinds = np.append(done, new), np.append(kinds, runs.at(places[new]))
    return kinds[KDTree(spots[done]).query(spots)[1]]
