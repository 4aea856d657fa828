"""All branches of a map's periodic orbits that grow from its fixed points, or from seeds."""

from collections import deque

import numpy as np

from bifkit._analysis.diagram.builder import DiagramBuilder
from bifkit._analysis.diagram.cycle_search import MOST_BRANCHES
from bifkit._curves.maps.orbits import MapOrbits
from bifkit._engine.curve import Branch
from bifkit._engine.rows import Rows
from bifkit._model.maps import LONGEST_PERIOD
from bifkit._remarks import Doubt, End, Note

_CASCADE = 0.02  # of the range: how far the rest of a cascade reaches beyond its third doubling


class OrbitSearch:
    """Follows each branch once, up to the period `longest`. See `CycleSearch` for its depth."""

    def __init__(
        self, builder: DiagramBuilder, doublings: int, longest: int = LONGEST_PERIOD
    ) -> None:
        self.builder, self.space = builder, builder.space
        self.doublings, self.longest = doublings, longest
        self.deepest: list[tuple[int, float]] = []  # the periods and places of unfollowed doublings
        self.unexplored = deque((each, 0) for each in builder.of_kind("equilibrium"))

    @property
    def full(self) -> bool:
        return len(self.builder.of_kind("cycle")) >= MOST_BRANCHES

    def is_too_deep(self, steps: int, shares: np.ndarray) -> np.ndarray:
        """Whether orbits of this period, at these places, belong to a cascade that was ended."""
        ended = [at for own, at in self.deepest if steps > own and np.log2(steps / own) % 1 == 0]
        return (np.abs(shares[:, None] - np.array(ended)) < _CASCADE).any(axis=1)

    def follow(self, curve: MapOrbits, start: Rows, depth: int = 0) -> None:
        builder = self.builder
        if not (start.solved[0] and curve.inside(start)[0]) or builder.known(curve, start)[0]:
            return
        if self.full:
            builder.say(Doubt.TOO_MANY(count=MOST_BRANCHES, what="branches of cycles", advice=""))
            return
        builder.begin(f"the orbits of period {curve.steps} from", curve.parameters(start)[0])
        builder.add(branch := curve.follow(start))
        self.unexplored.append((branch, depth))

    def from_state(self, v: np.ndarray, p: np.ndarray, steps: int, depth: int = 0) -> None:
        curve = MapOrbits(self.space, steps)
        self.follow(curve, curve.starts(v[None], self.space.with_steps(p, steps)[None]), depth)

    def from_doubling(self, curve: MapOrbits, point: Rows, depth: int) -> None:
        if found := curve.doubled(point):
            self.follow(*found, depth + 1)
        elif not curve.kinks(point)[0][0]:
            p, words = curve.parameters(point)[0], {"what": "doubled cycle", "why": ""}
            place = self.space.place(p)
            self.builder.say(Doubt.NO_OFFSHOOT(p, point="period doubling", place=place, **words))

    def from_branch_point(self, curve: MapOrbits, point: Rows, depth: int) -> None:
        seeds = curve.crossing_starts(point)
        seeds = seeds[curve.inside(seeds)]
        for k in np.flatnonzero(~self.builder.known(curve, seeds)).tolist():
            self.follow(curve, seeds[k], depth)

    def _explore(self, branch: Branch, depth: int) -> None:
        curve, rows = branch.curve, branch.rows
        for row, special in branch.points("PD", "BPC"):
            if special.type == "BPC":
                self.from_branch_point(curve, rows[row], depth)
            elif depth and (rows.signs[row] > 0).any():
                self.builder.say(Note.DOUBLED_ONCE())
            elif depth >= self.doublings:
                self.deepest.append((curve.steps, self.space.shares(rows.x)[row]))
                self.builder.say(Note.DEPTH(depth=self.doublings))
            elif 2 * curve.steps <= self.longest:
                self.from_doubling(curve, rows[row], depth)
        for row in branch.ends_with(End.DOUBLING):
            v, p = curve.state(rows)[row], curve.parameters(rows[row])[0]
            self.from_state(v, p, curve.steps // 2, depth)

    def explore(self) -> None:
        """Follow what branches off the new branches."""
        while self.unexplored:
            self._explore(*self.unexplored.popleft())
