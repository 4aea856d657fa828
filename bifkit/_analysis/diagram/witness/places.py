"""The parameter values at which a diagram is checked, and what is known at each."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bifkit._analysis.diagram.builder import DiagramBuilder
from bifkit._analysis.diagram.witness import known
from bifkit._engine.curve import Branch
from bifkit._results.witnesses import Attractor, Witness


class BoxTooSmall(Exception):
    """Attractors lie beyond a wall that was only guessed. `args[0]` holds their extremes."""


@dataclass
class Place:
    """One value of the parameter. `found` holds what runs reached there that is on no branch."""

    share: float
    p: np.ndarray
    followed: list[Attractor] = field(default_factory=list)
    repellers: list[Attractor] = field(default_factory=list)  # followed cycles, in the plane
    found: list[Attractor] = field(default_factory=list)
    tried: list[Attractor] = field(default_factory=list)  # loops that Newton's method has had
    repelling: list[Attractor] = field(default_factory=list)  # the unstable cycles that it found
    witnesses: list[Witness] = field(default_factory=list)
    sampled: bool = False  # it was added only to sample an attractor beside it

    @property
    def is_explained(self) -> bool:
        return any(each.reached.branch or each.reached in self.found for each in self.witnesses)


class Witnessing:
    """The places of a check. `on_line` is for the lines of a plane, which take less work."""

    def __init__(self, builder: DiagramBuilder, on_line: bool, may_widen: bool) -> None:
        self.builder, self.space = builder, builder.space
        self.on_line, self.may_widen = on_line, may_widen
        self.places: list[Place] = []
        self.neutral: list[np.ndarray] = []
        self._seen: list[Branch] = []

    def check_box(self, v: np.ndarray, p: np.ndarray, room: float) -> None:
        """Attracting states may pass a guessed wall by `room` times the box."""
        margins = self.space.margins(v, p)[:, np.tile(self.space.guessed, 2)]
        if self.may_widen and (margins < -room - 1e-9).any():
            states = self.space.states(v, p)
            raise BoxTooSmall(np.array([states.min(axis=0), states.max(axis=0)]))

    def _add_places(self, units: np.ndarray) -> list[Place]:
        new = list(map(Place, units.tolist(), self.space.at_shares(units)))
        self._look_up(self._seen, new)
        self.places += new
        return new

    def _look_up(self, branches: Sequence[Branch], places: list[Place]) -> None:
        if not places:
            return
        values = self.space.free_of(np.array([place.p for place in places]))[:, 0]
        for branch in branches:
            for k, each, stable in known.on_branch(branch, values):
                (places[k].followed if stable else places[k].repellers).append(each)
