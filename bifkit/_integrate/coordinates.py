"""The coordinates in which states are computed: v = u/scale, or v = log(u/scale)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# Below e^FLOOR, a population's growth per head is taken at that size, where it cannot underflow.
FLOOR = -300.0
LOWEST_LOG = -650.0  # stands for zero along a curve, and leaves room for products in float64
# The logarithm that stands for a population which has reached zero in finite time.
EXTINCT = -1e305
# The absolute tolerance of a state that is not logarithmic, as a share of its scale.
ABSOLUTE = 1e-3
EPSILON = float(np.finfo(float).eps)


def inward(u: Any, log: np.ndarray, scale: Any = 1.0, lowest: float = LOWEST_LOG) -> np.ndarray:
    if not log.any():
        return np.divide(u, scale)
    with np.errstate(all="ignore"):
        return np.where(log, np.maximum(np.log(u) - np.log(scale), lowest), np.divide(u, scale))


def outward(v: np.ndarray, log: np.ndarray, scale: Any = 1.0) -> np.ndarray:
    if not log.any():
        return v * scale
    with np.errstate(all="ignore"):
        return np.where(log, np.exp(v + np.log(scale)), v * scale)


class Coordinates(NamedTuple):
    """`log` and `scale` broadcast against the states."""

    log: Any
    scale: Any

    def inward(self, u: np.ndarray) -> np.ndarray:
        return inward(u, self.log, self.scale, -np.inf)

    def outward(self, v: np.ndarray) -> np.ndarray:
        return outward(v, self.log, self.scale)

    def state(self, v: Array) -> Array:
        """`outward` in JAX, for the right-hand side."""
        return self.scale * jnp.where(self.log, jnp.exp(jnp.maximum(v, FLOOR)), v)

    def rate(self, v: Any, u: Any, derivative: Any, xp: Any = jnp) -> Any:
        """dv/dt from du/dt."""
        return xp.where(v > EXTINCT, derivative / xp.where(self.log, u, self.scale), 0.0)

    def dying(self, v: np.ndarray, rate: np.ndarray, t: Any) -> np.ndarray:
        """Which populations fall faster than the time can resolve, as x' = -√x does at its end."""
        return self.log & (v < -8) & (rate * np.abs(t) * EPSILON < -1e-7)

    def sizes(self, v: Any, floor: Any = ABSOLUTE, xp: Any = jnp) -> Any:
        """What errors in v are relative to."""
        return xp.where(self.log, 1 + 1e-3 * abs(v), floor + abs(v))
