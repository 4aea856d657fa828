"""Random points at which identities of a model are tested, whatever its units."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from bifkit._model.field import Field

_DECADES = np.array([0.3, 0.3, 1.0, 2.0, 4.0, 8.0, 12.0])


class Placed(Protocol):
    """What is needed of a model, which checks itself with these points as it is made."""

    _field: Field
    start: Mapping[str, float] | None
    domain: Mapping[str, tuple[float, float]] | None


def spread(random: np.random.Generator, count: int, *shape: int) -> np.ndarray:
    """Factors around 1: close to it in some rows, many decades away in others.

    Each term of a sum then dominates at some point. A third of the rows have both signs.
    """
    rows = (count, *(1 for _ in shape))
    sizes = 10 ** (random.choice(_DECADES, rows) * random.uniform(-1, 1, (count, *shape)))
    negative = (random.random(rows) < 1 / 3) & (random.random(sizes.shape) < 0.5)
    return np.where(negative, -sizes, sizes)


def state_scales(model: Placed) -> np.ndarray:
    """A typical size of each state, from the start or the domain, else 1."""
    scales = np.ones(len(model._field.states))
    for i, name in enumerate(model._field.states):
        if model.start and model.start[name]:
            scales[i] = model.start[name]
        elif model.domain and name in model.domain:
            low, high = model.domain[name]
            scales[i] = low**0.5 * high**0.5 if low > 0 else max(low, high, key=abs) / 3
            if low > 0 and high > 1e24 * low:  # such a box says little, and its middle may overflow
                scales[i] = np.clip(1.0, 1e3 * low, 1e-3 * high)
    return scales


def random_states(
    model: Placed, random: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """States [count, n] and unrelated delayed states [count, d, n]."""
    field = model._field
    points = state_scales(model) * spread(random, count, 1 + field.delay_count, field.size)
    return points[:, 0], points[:, 1:]
