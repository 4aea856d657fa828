"""Newton's method for equilibria from far away, and the test of what it finds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bifkit._engine import linear
from bifkit._engine.linear import product
from bifkit._model.field import Field

CONVERGED, STALLED = 1e-9, 1e-3
# Stands for zero where the equations only have a limit there, as x log(x) has.
NEAR_ZERO = 1e-150
_ITERATIONS, _SETBACKS = 100, 10


class Box(NamedTuple):
    """The closed domain. `invariant` marks the states whose rate vanishes where they do."""

    low: Any
    high: Any
    scale: Any
    log: Any
    invariant: Any

    def sizes(self, u: Any, floor: float = 1e-5, xp: Any = jnp) -> Any:
        """What differences between states are relative to. It is never zero."""
        relative = self.log | self.invariant
        return abs(u) + xp.where(relative, 1e-290, floor * self.scale)


def generic(size: int) -> np.ndarray:
    """Fixed numbers between 0.5 and 1, with no symmetry that a model could share."""
    return 0.5 + 0.5 * (np.arange(1, size + 1) * 0.6180339887498949 % 1)


def steady_rate(field: Field, p: Array) -> Callable[[Array], Array]:
    return lambda u: field.rhs(u, jnp.broadcast_to(u, (field.delay_count, field.size)), 0.0, p)


def with_jacobian(function: Callable[[Array], Array], u: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda v: jax.jvp(function, (u,), (v,)), out_axes=(None, 1))(np.eye(len(u)))


def solve(matrix: Array, right: Array) -> Array:
    """`linear.solve` for rows of one size. Cramer's rule is as stable for two, and much faster."""
    if len(matrix) == 1:
        return right / matrix[0, 0]
    if len(matrix) > 2:
        return linear.solve(matrix, right)
    (a, b), (c, d) = matrix
    return jnp.stack([d * right[0] - b * right[1], a * right[1] - c * right[0]]) / (a * d - b * c)


def _linearised(
    field: Field, box: Box, u: Array, p: Array, zero: Array, sizes: Array
) -> tuple[Array, Array]:
    """The rates and Newton's matrix, for steps in units of `sizes`.

    An invariant state at zero stays there. Elsewhere its equation is taken per head, f_i/u_i = 0,
    which has the row J_i - (f_i/u_i) e_i and no root on the face.
    """
    absent = box.invariant & (u == 0)
    rates, jacobian = with_jacobian(steady_rate(field, p), jnp.where(absent, zero, u))
    identity = np.eye(field.size)
    per_head = jnp.where(box.invariant, rates * jnp.sign(u), 0.0)
    matrix = jacobian * sizes - identity * jnp.where(
        box.invariant, per_head * (sizes / abs(u)), 0.0
    )
    matrix = jnp.where(absent[:, None] | absent, identity, matrix)
    return jnp.where(absent, 0.0, rates), matrix


def _row_factors(matrix: Array) -> Array:
    largest = jnp.max(abs(matrix), axis=1)
    return 1 / jnp.where(largest > 1e-300, largest, 1.0)


def _newton_step(rates: Array, matrix: Array) -> Array:
    """The nudge to the diagonal lets the method reach a curve of equilibria."""
    factors, nudge = _row_factors(matrix), np.diag(generic(len(rates)))
    return solve(matrix * factors[:, None] * (1 + 1e-14 * nudge) + 1e-100 * nudge, -rates * factors)


class _Iterate(NamedTuple):
    u: Array
    before: Array
    step: Array
    gain: Array
    zero: Array
    best: Array
    least: Array
    setbacks: Array
    iterations: Array


def newton(field: Field, has_log: bool, box: Box, start: Array, p: Array) -> tuple[Array, Array]:
    """Newton's method for f(u, p) = 0, kept in the box.

    Logarithmic states take their steps in log(u). Far from a root of a power law such steps
    repeat, so each repeat doubles them. Returns the iterate with the shortest relative step, and
    that length, which is infinite if f was never finite.
    """

    def advance(now: _Iterate) -> _Iterate:
        u, sizes = now.u, box.sizes(now.u)
        rates, matrix = _linearised(field, box, u, p, now.zero, sizes)
        rates, matrix = lax.optimization_barrier((rates, matrix))
        step = lax.optimization_barrier(_newton_step(rates, matrix))
        length = jnp.where(jnp.all(rates == 0), 0.0, jnp.max(abs(step)))
        finite = jnp.all(jnp.isfinite(rates)) & (jnp.all(jnp.isfinite(step)) | (length == 0))
        step = jnp.where(length == 0, 0.0, step)
        change = step * sizes
        gain, repeats = now.gain, jnp.array(False)
        target = u + change / jnp.maximum(
            1.0, jnp.max(jnp.where(box.log, 0, abs(change) / box.scale))
        )
        if has_log:
            logarithmic = box.log & (u > 0)
            step = jnp.where(logarithmic, step, 0.0)
            reach = jnp.max(abs(step))
            step = step / jnp.maximum(1.0, reach / 2)
            repeats = jnp.max(abs(step - now.step)) < 0.1 * jnp.max(abs(step))
            gain = jnp.where(repeats, 2 * gain, 1.0)
            target = jnp.where(logarithmic, u * jnp.exp(gain * step), target)
        # A population is never clipped to zero, where it would stay.
        barred = box.invariant & (u != 0) & (target * jnp.sign(u) <= 0)
        barred &= (box.low >= 0) | (box.high <= 0)
        moved = jnp.clip(jnp.where(barred, 0.1 * u, target), box.low, box.high)
        better = finite & (length < now.least)
        blocked = jnp.any(moved != target)
        last_move = jnp.max(abs(u - now.before) / box.scale)
        shrinks = better | (jnp.max(abs(moved - u) / box.scale) < 0.9 * last_move)
        setback = jnp.where(blocked, 2, jnp.where(shrinks | repeats, 0, 1))
        retry = (now.zero == 0) & jnp.any(box.invariant & (u == 0))
        halfway = (u + now.before) / 2
        if has_log:
            halfway = jnp.where(logarithmic, jnp.sqrt(u) * jnp.sqrt(now.before), halfway)
        return _Iterate(
            jnp.where(finite, moved, halfway),
            jnp.where(finite, u, now.before),
            jnp.where(finite, step, 0.0),
            gain,
            jnp.where(finite, now.zero, NEAR_ZERO),
            jnp.where(better, jnp.where(length < CONVERGED, moved, u), now.best),
            jnp.where(
                better,
                length,
                jnp.minimum(now.least, jnp.where(jnp.isfinite(rates).all(), 1e300, np.inf)),
            ),
            now.setbacks
            + jnp.where(finite, setback, jnp.where(retry | (now.least < 1e300), 1, _SETBACKS)),
            now.iterations + 1,
        )

    def unfinished(now: _Iterate) -> Array:
        return (
            (now.least >= CONVERGED) & (now.setbacks < _SETBACKS) & (now.iterations < _ITERATIONS)
        )

    zero, none = jnp.zeros(()), jnp.zeros((), int)
    first = _Iterate(start, start, 0 * start, zero + 1, zero, start, zero + np.inf, none, none)
    last = lax.while_loop(unfinished, advance, first)
    return last.best, last.least


class Verdict(NamedTuple):
    root: Any  # the rates vanish, compared with the rates close by
    simple: Any  # it is an isolated, simple root within its face of the domain
    regular: Any  # the Jacobian exists, and is not singular within rounding errors
    weakest: Any  # [n]: the direction in which the Jacobian is closest to singular


def inspect(field: Field, _: None, box: Box, u: Array, p: Array) -> Verdict:
    """Judge the end of a Newton iteration, by tests that do not depend on units.

    A short step is no proof: steps are short at a pole too. So |f| must be small against the
    change in f over 1% of each state. A matrix A counts as regular if A⁻¹(A' - A) has small
    eigenvalues, where A' is taken a little way off, in the states and in the parameters.
    """
    size = field.size
    absent = box.invariant & (u == 0)
    sizes, wide = jnp.where(absent, 1.0, box.sizes(u)), jnp.where(absent, 1.0, box.sizes(u, 0.1))
    inward = jnp.where(u - box.low <= box.high - u, 1.0, -1.0)
    zero = jnp.where(jnp.isfinite(steady_rate(field, p)(u)).all(), 0.0, NEAR_ZERO)
    rates, matrix = _linearised(field, box, u, p, zero, wide)
    length = jnp.where(
        jnp.all(rates == 0), 0.0, jnp.max(abs(_newton_step(rates, matrix) * wide) / sizes)
    )

    def probe(index: Array, total: Array) -> Array:
        shift = jnp.where((np.arange(size) == index) & ~absent, 0.01 * inward * sizes, 0.0)
        change = abs(steady_rate(field, p)(jnp.where(absent, zero, u) + shift) - rates)
        return total + jnp.where(change < np.inf, change, 0.0)

    variation = lax.fori_loop(0, size, probe, jnp.zeros(size))
    converged = length < 10 * CONVERGED
    root = jnp.all(abs(rates) <= jnp.where(converged, 1e-3, 1e-8) * variation)

    factors = _row_factors(matrix)[:, None]
    inverse = solve(matrix * factors, jnp.eye(size))
    weakest = product(inverse, generic(size) * (-1.0) ** np.arange(size))
    weakest = jnp.where(absent, 0.0, weakest) * wide
    direction = weakest / (jnp.max(abs(weakest) / sizes) + 1e-300)
    aside = u + 1e-6 * direction * jnp.where(jnp.sum(direction * inward / sizes) < 0, -1, 1)
    moved = _linearised(field, box, aside, p, zero, wide)[1]
    # Copies of a root that rounding errors move too far would be counted as distinct.
    rounded = p * (1 + 1e-14 * generic(len(p)))
    noise = jnp.where(absent, 0.0, steady_rate(field, rounded)(jnp.where(absent, zero, u)) - rates)
    blurred = jnp.max(abs(product(inverse, noise * factors[:, 0])) * wide / sizes) > 1e-6
    simple = converged & ~blurred & _is_near(inverse, matrix * factors, moved * factors)

    off = jnp.where(u == 0, 1e-200 * box.scale, 1e-11 * abs(u)) * inward * generic(size)
    if not field.switch_count:
        off = off + jnp.where(box.invariant | box.log | (u == 0), 0.0, 1e-15 * box.scale * inward)
    points = (
        jnp.stack([u, u + off]),
        jnp.stack([p, p * (1 + 1e-11 * generic(size + len(p))[size:])]),
    )
    here, there = lax.map(lambda at: with_jacobian(steady_rate(field, at[1]), at[0])[1], points)
    factors = _row_factors(here * wide)[:, None]
    here, there = here * wide * factors, there * wide * factors
    regular = (
        simple & _is_near(solve(here, jnp.eye(size)), here, there) & ~_on_kink(field, u, p, sizes)
    )
    return Verdict(root, simple, regular, weakest / (jnp.max(abs(weakest) / wide) + 1e-300))


def _is_near(inverse: Array, matrix: Array, other: Array) -> Array:
    """By the traces of the first two powers of A⁻¹(A' - A). Rounding noise alone must fail."""
    change = product(inverse, other - matrix + 1e-12 * np.diag(generic(len(matrix))) * matrix)
    trace = jnp.sum(change * np.eye(len(matrix)))
    return (abs(trace) < 0.2) & (abs(jnp.sum(change * change.T)) < 0.04)


def _on_kink(field: Field, u: Array, p: Array, sizes: Array) -> Array:
    if not field.switch_count:
        return jnp.array(False)
    shift = CONVERGED * sizes * generic(field.size)

    def switches(point: Array) -> Array:
        return field.switches(
            point, jnp.broadcast_to(point, (field.delay_count, field.size)), 0.0, p
        )

    return jnp.any(
        (switches(u) == 0) | (jnp.sign(switches(u + shift)) != jnp.sign(switches(u - shift)))
    )
