"""Where a sweep looks: the states left by conservation laws, their box, and starts within it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bifkit._batch.roots import Box
from bifkit._errors import BifkitError
from bifkit._model.field import Field
from bifkit._model.model import Model
from bifkit._model.structure import ReducedField, conservation_laws, invariant_states, reduce_field

_POOL = 16384


@dataclass(frozen=True, eq=False)
class Space:
    """`whole` is the box of all the model's states, and `box` that of the states in `kept`."""

    model: Model
    whole: Box
    box: Box
    laws: np.ndarray
    kept: np.ndarray
    totals: np.ndarray

    @property
    def eliminated(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.model.states)), self.kept)

    @property
    def field(self) -> Field:
        if not len(self.laws):
            return self.model._field
        return reduce_field(self.model._field, self.laws, self.eliminated)

    def with_totals(self, p: np.ndarray) -> np.ndarray:
        return np.hstack([p, np.broadcast_to(self.totals, (len(p), len(self.totals)))])

    def expand(self, u: np.ndarray) -> np.ndarray:
        """All the model's states. A rounding error's worth outside the box is put on its face."""
        field = self.field
        if not isinstance(field, ReducedField):
            return u
        full = field.expand(u, np.concatenate([self.model._values, self.totals]))
        inside = np.clip(full, self.whole.low, self.whole.high)
        noise = 1e-12 * np.abs(full).max(axis=-1, keepdims=True)
        return np.where(np.abs(full - inside) <= noise, inside, full)

    def contains(self, u: np.ndarray) -> np.ndarray:
        full = self.expand(u)
        return ((full >= self.whole.low) & (full <= self.whole.high)).all(axis=-1)

    def is_physical(self, u: np.ndarray) -> np.ndarray:
        """False where conservation makes negative a state that the domain keeps from being so."""
        return ~((self.expand(u) < 0) & (self.whole.low >= 0))[:, self.eliminated].any(axis=1)

    @cached_property
    def anchor(self) -> np.ndarray:
        """A typical state: the model's start, or else 1 for logarithmic states and the middle."""
        low, high, _, log, _ = self.box
        if self.model.start is None:
            return np.clip(np.where(log, 1.0, low / 2 + high / 2), low, high)
        return np.clip(self.model._state_vector(self.model.start)[self.kept], low, high)

    def starts(self, numbers: np.ndarray) -> np.ndarray:
        """Starts [..., n], by their numbers in one fixed, endless sequence."""
        return self._pool[numbers % _POOL]

    @cached_property
    def _pool(self) -> np.ndarray:
        """A mixture: spread evenly, crowded towards zero, around the anchor, and on the faces."""
        low, high, _, log, invariant = self.box
        random = np.random.default_rng(0)
        share, depth, coin = random.random((3, _POOL, len(low)))
        kind, width, faces = random.random((3, _POOL, 1))
        # In many dimensions, independent draws never come near the diagonal.
        share = np.where(random.random((_POOL, 1)) < 0.15, 0.9 * share[:, :1] + 0.1 * share, share)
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


def search_space(model: Model, low: np.ndarray, high: np.ndarray, free: tuple[str, ...]) -> Space:
    """The space of a sweep over the parameters `free`. The model's start fixes conserved totals."""
    log = np.isin(model.states, model.log)
    invariant = invariant_states(model)
    whole = Box(low, high, np.where(high > low, high - low, np.abs(high) + 1), log, invariant)
    laws = conservation_laws(model, free)
    if not len(laws):
        return Space(model, whole, whole, laws, np.arange(len(low)), np.zeros(0))
    if len(laws) == len(low):
        raise BifkitError("no state of this model changes, so every state is an equilibrium")
    if model.start is None:
        names = ", ".join(np.array(model.states)[laws[0] != 0])
        raise BifkitError(
            f"the equations conserve a total of {names}, so the equilibria depend on it; "
            "give the model a start, which fixes the total"
        )
    start = model._state_vector(model.start)
    totals, high = laws @ start, high.copy()
    for law, total in zip(laws, totals, strict=True):
        if (law >= 0).all():
            part = law > 0
            high[part] = np.clip(low[part] + (total - law @ low) / law[part], low[part], high[part])
    # An eliminated state loses its exact zero and its small values, so take large, plain ones.
    eliminated: list[int] = []
    for state in np.lexsort((-np.abs(start), invariant | log)):
        if np.linalg.matrix_rank(laws[:, [*eliminated, state]]) > len(eliminated):
            eliminated.append(int(state))
    kept = np.setdiff1d(np.arange(len(low)), eliminated)
    scale = np.where(high > low, high - low, whole.scale)
    box = Box(*(part[kept] for part in (low, high, scale, log, invariant)))
    return Space(model, whole, box, laws, kept, totals)
