"""Newton's method for equilibria, f(u, p) = 0, from far away and within a box.

One iteration serves the search in a diagram and that in a sweep. `xp` is NumPy or jax.numpy, and
states are along the last axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bifkit._dynamics.state_space import Box
from bifkit._engine import linear
from bifkit._model.field import Field

CONVERGED = 1e-9  # a relative step so short leaves an error below rounding, at a simple root
NEAR_ZERO = 1e-150  # stands for zero where the equations only have a limit there, as x log(x) has
ITERATIONS = 100  # a double root gains a bit in each, and a far start needs some tens more
_SETBACKS = 10  # steps that are no shorter than before; one that a wall blocks counts twice
_LONGEST_LOG_STEP = 2.0  # e-folds, over which a power law is still roughly linear


class Iterate(NamedTuple):
    """`best` is the state with the shortest step so far, and `least` that length. It is infinite
    if f was never finite. `zero` stands for absent populations in f."""

    u: Any
    before: Any
    step: Any
    best: Any
    gain: Any
    zero: Any
    least: Any
    setbacks: Any

    @classmethod
    def first(cls, start: Any, xp: Any) -> "Iterate":
        zero = xp.zeros(start.shape[:-1])
        return cls(start, start, 0 * start, start, zero + 1, zero, zero + np.inf, zero)

    def goes_on(self, tolerance: float) -> Any:
        return (self.least >= tolerance) & (self.setbacks < _SETBACKS)


def per_head_system(
    rates: Any, jacobian: Any, u: Any, sizes: Any, populations: Any, xp: Any
) -> tuple[Any, Any]:
    """The rates and Newton's matrix, for steps in units of `sizes`.

    A population at zero stays there. Elsewhere its equation is taken per head, f_i/u_i = 0, which
    has the row J_i - (f_i/u_i) e_i and no root on the face.
    """
    absent, identity = populations & (u == 0), np.eye(u.shape[-1])
    per_head = xp.where(populations, rates * xp.sign(u) * (sizes / abs(u)), 0.0)
    matrix = jacobian * sizes[..., None, :] - identity * per_head[..., None]
    matrix = xp.where(absent[..., None] | absent[..., None, :], identity, matrix)
    return xp.where(absent, 0.0, rates), matrix


def advanced(
    now: Iterate, rates: Any, step: Any, sizes: Any, box: Box, has_log: bool, xp: Any
) -> Iterate:
    """After Newton's `step`, in units of `sizes`, damped and kept in the box.

    Logarithmic states take their steps in log(u). Far from a root of a power law such steps
    repeat, so each repeat doubles them. Where f is not finite, the last step is halved.
    """

    def largest(values: Any) -> Any:
        return abs(values).max(axis=-1)

    u, gain, repeats, defined = now.u, now.gain, False, xp.isfinite(rates).all(axis=-1)
    length = xp.where((rates == 0).all(axis=-1), 0.0, largest(step))
    finite = defined & (xp.isfinite(step).all(axis=-1) | (length == 0))
    step = xp.where(length[..., None] == 0, 0.0, step)
    change, halfway = step * sizes, (u + now.before) / 2
    target = (
        u + change / xp.maximum(1.0, largest(xp.where(box.log, 0, change / box.scale)))[..., None]
    )
    if has_log:
        logarithmic = box.log & (u > 0)
        step = xp.where(logarithmic, change / u, 0.0)
        step = step / xp.maximum(1.0, largest(step) / _LONGEST_LOG_STEP)[..., None]
        repeats = largest(step - now.step) < 0.1 * largest(step)
        gain = xp.where(repeats, 2 * gain, 1.0)
        target = xp.where(logarithmic, u * xp.exp(gain[..., None] * step), target)
        halfway = xp.where(logarithmic, xp.sqrt(u) * xp.sqrt(now.before), halfway)
    # A population is never clipped to zero, where it would stay.
    barred = box.invariant & (u != 0) & (target * xp.sign(u) <= 0)
    barred &= (box.low >= 0) | (box.high <= 0)
    moved = xp.clip(xp.where(barred, 0.1 * u, target), box.low, box.high)
    better = finite & (length < now.least)
    blocked = ((moved != target) & ~(barred & better[..., None])).any(axis=-1)
    shrinks = largest((moved - u) / box.scale) < 0.9 * largest((u - now.before) / box.scale)
    setback = xp.where(blocked, 2, xp.where(better | shrinks | repeats, 0, 1))
    retry = (now.least < 1e300) | (now.zero == 0) & (box.invariant & (u == 0)).any(axis=-1)
    return Iterate(
        xp.where(finite[..., None], moved, halfway),
        xp.where(finite[..., None], u, now.before),
        xp.where(finite[..., None], step, 0.0),
        xp.where(better[..., None], xp.where(length[..., None] < CONVERGED, moved, u), now.best),
        gain,
        xp.where(finite, now.zero, NEAR_ZERO),
        xp.where(better, length, xp.minimum(now.least, xp.where(defined, 1e300, np.inf))),
        now.setbacks + xp.where(finite, setback, xp.where(retry, 1, _SETBACKS)),
    )


def askew(size: int) -> np.ndarray:
    """Fixed numbers between 0.5 and 1, with no symmetry that a model could share."""
    return 0.5 + 0.5 * (np.arange(1, size + 1) * 0.6180339887498949 % 1)


def steady_rate(field: Field, p: Array) -> Callable[[Array], Array]:
    return lambda u: field.rhs(u, jnp.broadcast_to(u, (field.delay_count, field.size)), 0.0, p)


def small_solve(matrix: Array, right: Array) -> Array:
    """`linear.solve` for rows of one size. Cramer's rule is as stable for two, and much faster."""
    if len(matrix) == 1:
        return right / matrix[0, 0]
    if len(matrix) > 2:
        return linear.solve(matrix, right)
    (a, b), (c, d) = matrix
    return jnp.stack([d * right[0] - b * right[1], a * right[1] - c * right[0]]) / (a * d - b * c)


def linearised(
    field: Field, box: Box, u: Array, p: Array, zero: Array, sizes: Array
) -> tuple[Array, Array]:
    at = jnp.where(box.invariant & (u == 0), zero, u)
    return per_head_system(
        *linear.with_jacobian(steady_rate(field, p), at), u, sizes, box.invariant, jnp
    )


def row_factors(matrix: Array) -> Array:
    largest = jnp.max(abs(matrix), axis=1)
    return 1 / jnp.where(largest > 1e-300, largest, 1.0)


def newton_step(rates: Array, matrix: Array) -> Array:
    """The nudge to the diagonal lets the method reach a curve of equilibria."""
    factors, nudge = row_factors(matrix), np.diag(askew(len(rates)))
    return small_solve(
        matrix * factors[:, None] * (1 + 1e-14 * nudge) + 1e-100 * nudge, -rates * factors
    )
