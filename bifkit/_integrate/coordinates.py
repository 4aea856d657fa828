"""The coordinates in which states are computed: v = u/scale, or v = log(u/scale)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from bifkit._native import xp
from bifkit._native.arrays import Array
from bifkit._native.control import loop, when
from bifkit._native.kernel import rowwise
from bifkit._native.scalars import Real

# Below e^FLOOR, a population's growth per head is taken at that size, where it cannot underflow.
FLOOR = -300.0
LOWEST_LOG = -650.0  # stands for zero along a curve, and leaves room for products in float64
# The logarithm that stands for a population which has reached zero in finite time.
EXTINCT = -1e305
# The absolute tolerance of a state that is not logarithmic, as a share of its scale.
ABSOLUTE = 1e-3
EPSILON = float(np.finfo(float).eps)
_SAFE_LOG = 700.0  # beyond this, the exponential alone may leave float64


@rowwise()
def _inward(
    u: Float[Array, " n"],
    log: Bool[Array, " n"],
    scale: Float[Array, " n"],
    lowest: Real,
    *,
    out: Float[Array, " n"],
) -> None:
    for k in loop(u.size):
        out[k] = u[k] / scale[k]
        with when(log[k]):
            out[k] = xp.maximum(xp.log(u[k]) - xp.log(scale[k]), lowest)


@rowwise()
def _outward(
    v: Float[Array, " n"],
    log: Bool[Array, " n"],
    scale: Float[Array, " n"],
    *,
    out: Float[Array, " n"],
) -> None:
    for k in loop(v.size):
        out[k] = v[k] * scale[k]
        with when(log[k]):
            out[k] = xp.exp(v[k]) * scale[k]
            with when(abs(v[k]) > _SAFE_LOG):
                out[k] = xp.exp(v[k] + xp.log(scale[k]))


def _converted(convert: Any, values: Any, log: Any, scale: Any, *more: float) -> np.ndarray:
    values, scale = np.asarray(values), np.asarray(scale)
    if log.shape == values.shape[-1:] != () and scale.ndim < 2:
        return convert(values, log, scale if scale.ndim else scale.repeat(len(log)), *more)
    arrays = np.broadcast_arrays(values, log, scale)
    return convert(*(array[..., None] for array in arrays), *more)[..., 0]


def inward(u: Any, log: np.ndarray, scale: Any = 1.0, lowest: float = LOWEST_LOG) -> np.ndarray:
    return (
        _converted(_inward, u, log, scale, lowest) if np.count_nonzero(log) else np.divide(u, scale)
    )


def outward(v: np.ndarray, log: np.ndarray, scale: Any = 1.0) -> np.ndarray:
    return _converted(_outward, v, log, scale) if np.count_nonzero(log) else v * scale


class Coordinates(NamedTuple):
    """`log` and `scale` broadcast against the states."""

    log: Any
    scale: Any

    def inward(self, u: np.ndarray) -> np.ndarray:
        return inward(u, self.log, self.scale, -np.inf)

    def outward(self, v: np.ndarray) -> np.ndarray:
        return outward(v, self.log, self.scale)

    def state(self, v: Any) -> Any:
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
