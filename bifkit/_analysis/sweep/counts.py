"""How many eigenvalues or characteristic roots have a positive real part, without finding them."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bifkit._dynamics import stability
from bifkit._dynamics.dynamics import dynamics_of
from bifkit._engine.lanes import Loop, run_lanes
from bifkit._engine.linear import product, put, take, with_jacobian
from bifkit._model.field import Field

# A count is unclear within these shares of a root's modulus from the axis, and of the largest root
# from zero. They are wider than the rule's, which then decides from the roots themselves.
_MARGIN, _NEAR_ZERO = 100 * stability.ON_AXIS, 100 * stability.ROUNDING
_STEPS = 1_000_000


def linearise(field: Field, _: None, shared: None, u: Array, p: Array) -> Array:
    """The Jacobians [1 + d, n, n], by the present state and by each delayed one."""
    size, count = field.size, 1 + field.delay_count

    def rates(states: Array) -> Array:
        rows = states.reshape(count, size)
        return field.rhs(rows[0], rows[1:], 0.0, p)

    jacobian = with_jacobian(rates, jnp.tile(u, count))[1]
    return jacobian.reshape(size, count, size).transpose(1, 0, 2)


def unstable_counts(field: Field, u: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The number of unstable roots at each equilibrium, or -1 if it is not hyperbolic."""
    counts = (
        np.full(len(u), -1)
        if field.discrete
        else run_lanes(count_unstable, field, None, None, u, p)
    )
    if (unclear := np.flatnonzero(counts < 0)).size:
        blocks = run_lanes(linearise, field, None, None, u[unclear], p[unclear])
        dynamics = dynamics_of(field)
        signs = stability.signs(*dynamics.exponents(dynamics.linear(blocks, p[unclear])))
        counts[unclear] = np.where(signs.all(axis=1), (signs > 0).sum(axis=1), -1)
    return counts


def count_unstable(field: Field, _: None, shared: None, u: Array, p: Array) -> Array | Loop:
    """The number of unstable roots at an equilibrium; -1 if one is too near the axis to tell."""
    matrices = linearise(field, None, None, u, p)
    if field.delay_count or field.size > 2:
        return _by_argument(matrices, field.delays(p))
    if field.size == 1:
        return jnp.where(abs(matrices[0, 0, 0]) > 0, matrices[0, 0, 0] > 0, -1)
    (a, b), (c, d) = matrices[0]
    rate = jnp.maximum(abs(a) + abs(d), jnp.sqrt(abs(b)) * jnp.sqrt(abs(c)))
    trace, determinant = (a + d) / rate, (a / rate) * (d / rate) - (b / rate) * (c / rate)
    pair = jnp.where(abs(trace) > _MARGIN, jnp.where(trace > 0, 2, 0), -1)
    return jnp.where(abs(determinant) > _NEAR_ZERO, jnp.where(determinant < 0, 1, pair), -1)


def _turned(turns: Array) -> tuple[Array, Array]:
    """cos and sin of 2π·turns, by Taylor series of the half angle: far cheaper than libm."""
    half = np.pi * (turns - jnp.floor(turns + 0.5))
    square, cosine, sine = half * half, 0 * half, 0 * half
    for k in range(10, -1, -1):
        cosine = cosine * square + (-1) ** k / math.factorial(2 * k)
        sine = sine * square + (-1) ** k / math.factorial(2 * k + 1)
    sine = sine * half
    return cosine * cosine - sine * sine, 2 * sine * cosine


def _inverse_moduli(real: Array, imaginary: Array) -> tuple[Array, Array, Array]:
    """|A⁻¹| entry by entry, and the real and imaginary part of a positive multiple of det(A)."""
    size = len(real)
    moduli = jnp.sqrt(real * real + imaginary * imaginary)
    if size == 1:
        return 1 / moduli, real[0, 0], imaginary[0, 0]
    if size == 2:
        (a, b), (c, d) = real
        (e, f), (g, h) = imaginary
        x, y = a * d - e * h - b * c + f * g, a * h + e * d - b * g - f * c
        (a, b), (c, d) = moduli
        return jnp.array([[d, b], [c, a]]) / jnp.sqrt(x * x + y * y), x, y
    rows = np.arange(size)

    def clear_column(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Gauss-Jordan elimination with row pivoting."""
        work, phase = carry
        column = take(work, index, 1)
        strength = jnp.where(rows >= index, abs(column.real) + abs(column.imag), -1.0)
        place = lax.argmax(strength, 0, index.dtype)
        pivot = take(column, place)
        row = take(work, place) * (1 / pivot)
        work = put(work, take(work, index), place)
        work = put(work - take(work, index, 1)[:, None] * row, row, index)
        return work, phase * pivot * (jnp.where(place == index, 1, -1) / take(strength, place))

    work = jnp.concatenate([lax.complex(real, imaginary), np.eye(size)], axis=1)
    work, phase = lax.fori_loop(0, size, clear_column, (work, jnp.ones((), complex)))
    inverse = work[:, size:]
    return jnp.sqrt(inverse.real**2 + inverse.imag**2), phase.real, phase.imag


def _balanced(matrices: Array) -> tuple[Array, Array]:
    """The matrices in units that even out their entries, and a bound on their summed moduli's
    spectral radius (Osborne's iteration)."""
    size = matrices.shape[-1]
    moduli = abs(matrices).sum(0)
    # The largest diagonal entry or two-cycle sets a rate below which balancing gains nothing.
    rate = jnp.max(jnp.sqrt(moduli) * jnp.sqrt(moduli.T)) + 1e-150

    def improve(_: Array, units: Array) -> Array:
        scaled = moduli * units / units[:, None] * (1 - np.eye(size))
        return units * jnp.sqrt(jnp.sqrt((scaled.sum(1) + rate) / (scaled.sum(0) + rate)))

    units = lax.fori_loop(0, 12 * (size > 1), improve, jnp.ones(size))
    matrices = matrices * (units / units[:, None])
    return matrices, jnp.max(abs(matrices).sum((0, 2)))


class _March(NamedTuple):
    frequency: Array
    step: Array
    weights: Array
    x: Array
    y: Array
    crossings: Array
    taken: Array


def _by_argument(matrices: Array, delays: Array) -> Loop:
    """The argument principle for Δ(λ) = λI - A₀ - Σ Aₖ exp(-λτₖ), along λ = iω.

    The count is n/2 - [arg det Δ(iω)]/π, from ω = 0 to infinity. Over a step h, Δ is multiplied
    by I + E, with |E| ≤ |Δ⁻¹| (hI + Σ |Aₖ| min(2, hτₖ)) entry by entry. Each step keeps the
    spectral radius of that bound below r < sin(π/n), so the argument moves by less than π and no
    turn can be missed. Likewise it moves by less than π beyond ω = |Σ|Aₖ||/r.
    """
    size = matrices.shape[-1]
    radius = 0.95 * math.sin(math.pi / max(size, 2))
    matrices, bound = _balanced(matrices)
    matrices, delays = matrices / bound, delays * bound
    present, lagged, identity = matrices[0], matrices[1:], np.eye(size)
    swing = 2 * abs(lagged).sum(0)
    slope = (abs(lagged) * delays[:, None, None]).sum(0) + identity

    def advance(now: _March) -> _March:
        frequency = now.frequency + now.step
        cosine, sine = lax.optimization_barrier(_turned(frequency * delays / (2 * np.pi)))
        real, imaginary = -present, frequency * identity
        for k in range(len(lagged)):
            real, imaginary = real - cosine[k] * lagged[k], imaginary + sine[k] * lagged[k]
        inverse, x, y = lax.optimization_barrier(_inverse_moduli(real, imaginary))
        # Any positive weights v bound a spectral radius by max (Mv)/v. They follow its eigenvector.
        weights = now.weights
        growth = product(inverse, product(slope, weights))
        steps = radius * weights / growth
        if len(lagged):
            room = radius * weights - product(inverse, product(swing, weights))
            steps = jnp.maximum(steps, room / product(inverse, weights))
        # Passing the negative real axis upwards or downwards changes the principal argument.
        passes = ((y < 0) != (now.y < 0)) & (now.taken > 0)
        turn = now.x * y - now.y * x
        passes &= (turn > 0) == (y < 0)
        return _March(
            frequency,
            jnp.min(steps),
            growth / jnp.max(growth) + 1e-30,
            x,
            y,
            now.crossings + jnp.where(passes, jnp.where(y < 0, 1, -1), 0),
            now.taken + 1,
        )

    def unfinished(now: _March) -> Array:
        clear = (now.step > _MARGIN * radius * now.frequency + _NEAR_ZERO) | (now.taken == 0)
        return (now.frequency * radius < 1) & clear & (now.taken < _STEPS)

    def counted(last: _March) -> Array:
        # In half turns. The limit is n/2 plus whole turns, less than a half turn from the last.
        angle = jnp.arctan2(jnp.where(last.y == 0, 0.0, last.y), last.x) / np.pi
        turns = jnp.floor((angle + 2 * last.crossings - size / 2) / 2 + 0.5)
        at_zero = _inverse_moduli(-matrices.sum(0), 0 * present)[1] < 0
        count = at_zero - 2 * turns
        return jnp.where((last.frequency * radius >= 1) & (count >= 0), count, -1).astype(int)

    zero, none = jnp.zeros(()), jnp.zeros((), int)
    first = _March(zero, zero, jnp.ones(size), zero, zero, none, none)
    return Loop(first, unfinished, advance, counted)
