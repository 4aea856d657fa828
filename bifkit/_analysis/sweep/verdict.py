"""Whether Newton's method has ended on a root, and on a simple one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bifkit._dynamics.newton import (
    CONVERGED,
    NEAR_ZERO,
    askew,
    linearised,
    newton_step,
    row_factors,
    small_solve,
    steady_rate,
)
from bifkit._dynamics.state_space import Box
from bifkit._engine.linear import product, with_jacobian
from bifkit._model.field import Field


class Verdict(NamedTuple):
    root: Any  # the rates vanish, compared with the rates close by
    simple: Any  # it is an isolated, simple root within its face of the domain
    regular: Any  # the Jacobian exists, and is not singular within rounding errors
    weakest: Any  # [n]: the direction in which the Jacobian is closest to singular


def inspect(field: Field, box: Box, u: Array, p: Array) -> Verdict:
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
    rates, matrix = linearised(field, box, u, p, zero, wide)
    length = jnp.where(
        jnp.all(rates == 0), 0.0, jnp.max(abs(newton_step(rates, matrix) * wide) / sizes)
    )

    def probe(index: Array, total: Array) -> Array:
        shift = jnp.where((np.arange(size) == index) & ~absent, 0.01 * inward * sizes, 0.0)
        change = abs(steady_rate(field, p)(jnp.where(absent, zero, u) + shift) - rates)
        return total + jnp.where(change < np.inf, change, 0.0)

    variation = lax.fori_loop(0, size, probe, jnp.zeros(size))
    converged = length < 10 * CONVERGED
    root = jnp.all(abs(rates) <= jnp.where(converged, 1e-3, 1e-8) * variation)

    factors = row_factors(matrix)[:, None]
    inverse = small_solve(matrix * factors, jnp.eye(size))
    weakest = product(inverse, askew(size) * (-1.0) ** np.arange(size))
    weakest = jnp.where(absent, 0.0, weakest) * wide
    direction = weakest / (jnp.max(abs(weakest) / sizes) + 1e-300)
    aside = u + 1e-6 * direction * jnp.where(jnp.sum(direction * inward / sizes) < 0, -1, 1)
    moved = linearised(field, box, aside, p, zero, wide)[1]
    # Copies of a root that rounding errors move too far would be counted as distinct.
    rounded = p * (1 + 1e-14 * askew(len(p)))
    noise = jnp.where(absent, 0.0, steady_rate(field, rounded)(jnp.where(absent, zero, u)) - rates)
    blurred = jnp.max(abs(product(inverse, noise * factors[:, 0])) * wide / sizes) > 1e-6
    simple = converged & ~blurred & _is_near(inverse, matrix * factors, moved * factors)

    off = jnp.where(u == 0, 1e-200 * box.scale, 1e-11 * abs(u)) * inward * askew(size)
    if not field.switch_count:
        off = off + jnp.where(box.invariant | box.log | (u == 0), 0.0, 1e-15 * box.scale * inward)
    points = (
        jnp.stack([u, u + off]),
        jnp.stack([p, p * (1 + 1e-11 * askew(size + len(p))[size:])]),
    )
    here, there = lax.map(lambda at: with_jacobian(steady_rate(field, at[1]), at[0])[1], points)
    factors = row_factors(here * wide)[:, None]
    here, there = here * wide * factors, there * wide * factors
    regular = (
        simple
        & _is_near(small_solve(here, jnp.eye(size)), here, there)
        & ~_on_kink(field, u, p, sizes)
    )
    return Verdict(root, simple, regular, weakest / (jnp.max(abs(weakest) / wide) + 1e-300))


def _is_near(inverse: Array, matrix: Array, other: Array) -> Array:
    """By the traces of the first two powers of A⁻¹(A' - A). Rounding noise alone must fail."""
    change = product(inverse, other - matrix + 1e-12 * np.diag(askew(len(matrix))) * matrix)
    trace = jnp.sum(change * np.eye(len(matrix)))
    return (abs(trace) < 0.2) & (abs(jnp.sum(change * change.T)) < 0.04)


def _on_kink(field: Field, u: Array, p: Array, sizes: Array) -> Array:
    if not field.switch_count:
        return jnp.array(False)
    shift = CONVERGED * sizes * askew(field.size)

    def switches(point: Array) -> Array:
        return field.switches(
            point, jnp.broadcast_to(point, (field.delay_count, field.size)), 0.0, p
        )

    return jnp.any(
        (switches(u) == 0) | (jnp.sign(switches(u + shift)) != jnp.sign(switches(u - shift)))
    )
