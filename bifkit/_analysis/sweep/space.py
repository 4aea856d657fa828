"""Where a sweep looks: the box of its state space, and starts within it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bifkit._dynamics.state_space import Box, StateSpace, conserving, whole_space
from bifkit._model.model import Model
from bifkit._model.structure import invariant_states

POOL = 16384  # starts, after which they repeat


def onto_faces(states: Any, box: Any, xp: Any) -> Any:
    """A state that conservation puts a rounding error's worth outside the box is on its face."""
    inside = xp.clip(states, box[0], box[1])
    noise = 1e-12 * abs(states).max(axis=-1, keepdims=True)
    return xp.where(abs(states - inside) <= noise, inside, states)


@dataclass(frozen=True, eq=False)
class SweepSpace(StateSpace):
    """`bounds` is the box of the kept states, which conserved totals may narrow."""

    @cached_property
    def bounds(self) -> Box:
        low, high = self.box.copy()
        width = np.where(high > low, high - low, np.abs(high) + 1)
        totals = self.values[len(self.values) - len(self.laws) :]
        # A total that is a parameter may differ from cell to cell.
        for law, total, moves in zip(self.laws, totals, self._coupling(self.laws), strict=True):
            if (law >= 0).all() and not moves.any():
                part = law > 0
                room = (total - law @ low) / law[part]
                high[part] = np.clip(low[part] + room, low[part], high[part])
        scale = np.where(high > low, high - low, width)
        return Box(low[self.kept], high[self.kept], scale[self.kept], self.log, self.invariant)

    @cached_property
    def newton_box(self) -> Box:
        """Angles have no walls."""
        free = np.where(self.periods > 0, np.inf, 0.0)
        return self.bounds._replace(low=self.bounds.low - free, high=self.bounds.high + free)

    def in_box(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """All the model's states."""
        return onto_faces(self.expand(u, p), self.box, np) if len(self.laws) else u

    def is_physical(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """False where conservation makes negative a state that the domain keeps from being so."""
        return ~np.delete((self.in_box(u, p) < 0) & (self.box[0] >= 0), self.kept, 1).any(axis=1)

    @cached_property
    def anchor(self) -> np.ndarray:
        """A typical state: the model's start, or else 1 for logarithmic states and the middle."""
        low, high, _, log, _ = self.bounds
        if self.model.start is None:
            return np.clip(np.where(log, 1.0, low / 2 + high / 2), low, high)
        return np.clip(self.model._state_vector(self.model.start)[self.kept], low, high)

    def starts(self, numbers: np.ndarray) -> np.ndarray:
        """Starts [..., n], by their numbers in one fixed, endless sequence."""
        return self.pool[numbers % POOL]

    @cached_property
    def pool(self) -> np.ndarray:
        """A mixture: spread evenly, crowded towards zero, around the anchor, and on the faces."""
        low, high, _, log, invariant = self.bounds
        random = np.random.default_rng(0)
        share, depth, coin = random.random((3, POOL, len(low)))
        kind, width, faces = random.random((3, POOL, 1))
        # In many dimensions, independent draws never come near the diagonal.
        share = np.where(random.random((POOL, 1)) < 0.15, 0.9 * share[:, :1] + 0.1 * share, share)
        even = low + (high - low) * share
        base = np.clip(0.0, low, high)
        crowded = base + (even - base) * 10 ** (-12 * width**3 * depth)
        around = self.anchor * 10 ** ((0.3 + 3 * width**2) * (2 * share - 1))
        linear = np.where(kind < 0.45, even, np.where(kind < 0.9, crowded, around))
        top = np.log(np.where(log, high, 1.0))
        bottom = np.log(np.where(log & (low > 0), low, np.exp(top - 70)))
        centre = np.clip(np.log(np.where(self.anchor > 0, self.anchor, 1.0)), bottom, top)
        reach = 10 ** (3 * width - 1)
        near = [np.maximum(bottom, centre - reach), np.minimum(top, centre + reach)]
        ends = np.where(kind < 0.4, np.array([[bottom], [top]]), near)
        points = np.where(log, np.exp(ends[0] + (ends[1] - ends[0]) * share), linear)
        points = np.where((faces > 0.97) & (coin < 0.5), np.where(depth < 0.5, low, high), points)
        chance = np.where(invariant, np.where(faces < 0.4, 2.5 * faces, 0.0), 0.7 * (faces < 0.04))
        points = np.where((coin < chance) & (base == 0), 0.0, points)
        return np.clip(points, low, high)


def search_space(model: Model, box: np.ndarray, free: tuple[str, ...]) -> SweepSpace:
    """An eliminated state loses its exact zero and its small values, so large, plain ones go.

    Stored tiles rely on that choice."""
    precious = invariant_states(model) | np.isin(model.states, model.log)
    start = 1.0 * precious if model.start is None else model._state_vector(model.start)
    space = conserving(whole_space(model, box), free, None, np.lexsort((-np.abs(start), precious)))
    return SweepSpace(*space.__reduce__()[1])
