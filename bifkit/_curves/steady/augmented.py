"""Curves of folds, Hopf points and branch points, as minimally augmented systems on Δ(λ).

With borders b and c near the null vectors, [Δ b; cᴴ 0] [v; g] = [0; 1] defines a scalar g that
vanishes where Δ is singular. If w solves the transposed system, g = -w Δ v and g' = -w Δ' v. The
borders are carried along as unknowns of weight zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bifkit._curves.steady.steady import SteadySystem
from bifkit._dynamics.state_space import Setting
from bifkit._engine.linear import magnitude, solve, solve_bordered, with_jacobian
from bifkit._engine.rows import Rows

Bordered = tuple[Array, Array]  # [Δ/level b; cᴴ 0], and that level


class FoldSystem(SteadySystem):
    """Unknowns [p1, p2, u, b, c]: f = 0 and g(0) = 0."""

    hard = 2
    scalars = 0  # unknowns between the state and the borders
    real_root = 0.0
    parts = 1  # 2 if the borders are complex

    @property
    def extra(self) -> int:  # type: ignore[override]
        return self.scalars + 2 * self.parts * self.field.size

    @property
    def active(self) -> int:
        return self.hard + self.field.size + self.scalars

    def borders(self, x: Any) -> tuple[Any, Any]:
        """b and c, for Δ in scaled states."""
        parts = x[..., self.active :].reshape(*x.shape[:-1], 2, self.parts, -1)
        vectors = parts[..., 0, :] if self.parts == 1 else parts[..., 0, :] + 1j * parts[..., 1, :]
        return vectors[..., 0, :], vectors[..., 1, :]

    def root(self, y: Array, constants: Array, data: Setting) -> tuple[Any, Any]:
        """λ, and exp(-λτ) for the present and each delay."""
        return self.real_root, jnp.ones(1 + self.field.delay_count)

    def along(
        self, y: Array, free: Array, history: Array, constants: Array, data: Setting
    ) -> tuple[Array, Array]:
        """f, and its derivative in a real direction of the parameters and the history."""
        return jax.jvp(
            lambda states, p: self.rate(states, p, constants, data),
            (self.history(y), y[: self.hard]),
            (history, free),
        )

    def conditions(
        self, y: Array, right: Array, left: Array, constants: Array, data: Setting
    ) -> Array:
        history = jnp.broadcast_to(right, self.history(y).shape)
        rate, slope = self.along(y, jnp.zeros(self.hard), history, constants, data)
        return jnp.append(rate, jnp.sum(left * (slope - self.real_root * right)))

    def equations(
        self, x: Array, delta: Bordered, border: Array, constants: Array, data: Setting
    ) -> tuple[Any, Array, Array]:
        """The residual as a function of the active unknowns, and the scaled null vectors."""
        n, sizes, bordered = self.field.size, data.sizes(self.state(x)), delta[0]
        last = (np.arange(n + 1) == n).astype(bordered.dtype)
        right, left = jax.vmap(lambda matrix: solve(matrix, jnp.asarray(last))[:n])(
            jnp.stack([bordered, bordered.T])
        )
        vectors = right * sizes, left / sizes
        return lambda y: self.conditions(y, *vectors, constants, data), right, left

    def newton(
        self, x: Array, guess: Array, border: Array, constants: Array, data: Setting
    ) -> tuple[Array, Array, Array]:
        n, y, sizes = self.field.size, x[: self.active], data.sizes(self.state(x))
        blocks = self.linearised(x, constants, data)[1]
        root, factors = self.root(y, constants, data)
        matrix = root * np.eye(n) - jnp.sum(blocks * factors[:, None], axis=1) * (
            sizes / sizes[:, None]
        )
        level, (b, c) = jnp.max(magnitude(matrix)) + 1e-100, self.borders(x)
        bordered = jnp.block(
            [[matrix * (1 / level), b[:, None]], [c.conj()[None], jnp.zeros((1, 1))]]
        )
        residual, right, left = self.equations(x, (bordered, level), border, constants, data)
        value, jacobian = with_jacobian(residual, y)
        weights = self.weights(x, constants, data)[: self.active]
        step, tangent = solve_bordered(jacobian, border[: self.active], value, weights)
        fresh = jnp.stack([left.conj(), right])
        fresh = jnp.stack([fresh.real, fresh.imag][: self.parts], axis=1)
        fresh *= lax.rsqrt(jnp.sum(fresh * fresh, axis=(1, 2), keepdims=True))
        moving = self.moving(x, data)
        step = jnp.append(step, fresh.ravel() - x[self.active :]) * moving
        return step, jnp.pad(tangent, (0, fresh.size)) * moving, blocks.ravel()


class HopfSystem(FoldSystem):
    """Unknowns [p1, p2, u, ω, b, c]: f = 0 and g(iω) = 0. The last constant is a typical ω."""

    scalars, parts = 1, 2

    def weights(self, x: Array, constants: Array, data: Setting) -> Array:
        own = 0.3 / (abs(x[self.active - 1]) + 0.3 * constants[-1])
        return super().weights(x, constants, data) + own * (np.arange(self.size) == self.active - 1)

    def root(self, y: Array, constants: Array, data: Setting) -> tuple[Any, Any]:
        if not self.field.delay_count:
            return 1j * y[-1], jnp.ones(1)
        p = data.parameters(constants[:-1], y[: self.hard], self.logarithmic)
        angles = y[-1] * self.field.delays(p)
        return 1j * y[-1], jnp.append(1.0, lax.complex(jnp.cos(angles), -jnp.sin(angles)))

    def conditions(
        self, y: Array, right: Array, left: Array, constants: Array, data: Setting
    ) -> Array:
        root, factors = self.root(y, constants, data)
        history = factors[:, None] * right
        rates, slopes = jax.vmap(
            lambda part: self.along(y, jnp.zeros(self.hard), part, constants, data)
        )(jnp.stack([history.real, history.imag]))
        g = jnp.sum(left * (root * right - lax.complex(slopes[0], slopes[1])))
        return jnp.concatenate([rates[0], jnp.stack([g.real, g.imag])])


class BranchPointSystem(FoldSystem):
    """Unknowns [p1, p2, u, μ, b, c]: f + μb = 0, g(0) = 0 and w f_p = 0 (Moore's system).

    The parameter p runs across the curve. The point persists where μ stays zero.
    """

    scalars = 1

    def weights(self, x: Array, constants: Array, data: Setting) -> Array:
        return super().weights(x, constants, data) + (np.arange(self.size) == self.active - 1)

    def equations(
        self, x: Array, delta: Bordered, border: Array, constants: Array, data: Setting
    ) -> tuple[Any, Array, Array]:
        fold, right, left = super().equations(x, delta, border, constants, data)
        sizes, flat = data.sizes(self.state(x)), jnp.zeros_like(self.history(x))
        scaled = border[:2] / data.free[:, -1]
        across = jnp.stack([scaled[1], -scaled[0]]) / (data.free[:, -1] * jnp.max(jnp.abs(scaled)))
        push = self.along(x, across, flat, constants, data)[1] / sizes
        drift = solve(delta[0], jnp.append(push / delta[1], 0.0))[:-1] * sizes
        unfolding = jnp.append(constants[-1] * self.borders(x)[0] * sizes, 0.0)

        def residual(y: Array) -> Array:
            slope = self.along(y, across, flat + drift, constants, data)[1]
            return jnp.append(fold(y) + y[-1] * unfolding, jnp.sum(left / sizes * slope))

        return residual, right, left


class WallSystem(SteadySystem):
    """Unknowns [p1, p2, u]: equilibria on a wall of the box, whose normal ends the constants."""

    hard = 2

    def newton(
        self, x: Array, guess: Array, border: Array, constants: Array, data: Setting
    ) -> tuple[Array, Array, Array]:
        value, blocks, by_parameter = self.linearised(x, constants, data)
        jacobian = jnp.concatenate([by_parameter, blocks.sum(axis=1)], axis=1)
        jacobian = jnp.vstack([jacobian, jnp.pad(constants[-self.field.size :], (2, 0))])
        step, tangent = solve_bordered(
            jacobian, border, jnp.append(value, 0.0), self.weights(x, constants, data)
        )
        return step * self.moving(x, data), tangent * self.moving(x, data), blocks.ravel()


def null_pair(system: FoldSystem, data: Setting, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The right and left null vectors of Δ at rows, which vary smoothly along a curve."""
    sizes, (b, c) = data.sizes(system.state(rows.x), np), system.borders(rows.x)
    return c * sizes, b.conj() / sizes
