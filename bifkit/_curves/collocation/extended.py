"""The boundary-value problems of folds, branch points, period doublings and torus points of cycles.

The cycle's own is extended by its variational equation v' = T f_u v, with v(1) = μ v(0) for the
critical multiplier μ, and by integral conditions that normalise v.
"""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bifkit._curves.collocation.delay import DelayCycleSystem
from bifkit._curves.collocation.system import Constants, OrbitSystem, Past
from bifkit._dynamics.state_space import Setting


class DoublingSystem(OrbitSystem):
    copies = 2

    def rate(
        self,
        y: Array,
        place: Array,
        scalars: Array,
        known: Constants,
        data: Setting,
        past: Past | None = None,
    ) -> Array:
        n, stretch = self.field.size, self.stretching(scalars)
        parts = y.reshape(self.copies, 1, n)
        if past is not None:
            modes = jax.vmap(self.turned, (0, None, 0))(past.values[:, n:], scalars, past.turns)
            # A longer period brings the delayed times nearer.
            modes += stretch * past.lags[:, None] * jnp.tile(past.slopes[:, :n], self.copies - 1)
            lagged = jnp.hstack([past.values[:, :n], modes]).reshape(-1, self.copies, n)
            parts = jnp.concatenate([parts, lagged.swapaxes(0, 1)], axis=1)

        def velocity(v: Array) -> Array:
            return self.velocity(v[0], v[1:], place, scalars, known, data)

        along = jax.vmap(lambda mode: jax.jvp(velocity, (parts[0],), (mode,)), out_axes=(None, 0))
        rate, changes = along(parts[1:])
        return jnp.append(rate, changes + stretch * rate)

    @property
    def anchor_count(self) -> int:
        """One more sets the size of the mode, and each further scalar needs one."""
        return super().anchor_count + 1 + self.further

    def stretching(self, scalars: Array) -> Any:
        return 0.0

    def turned(self, modes: Array, scalars: Array, turns: Any) -> Array:
        """The mode so many periods later."""
        return modes * (1 - 2 * (turns % 2))

    def boundary(
        self, first: Array, last: Array, scalars: Array, known: Constants, data: Setting
    ) -> Array:
        n = self.field.size
        later = jnp.append(first[:n], self.turned(first[n:], scalars, 1))
        return super().boundary(later, last, scalars, known, data)

    def anchors(self, guess: Array, slope: Array) -> list[Array]:
        mode = jnp.where(np.arange(self.width) < self.field.size, 0.0, guess)
        return [*super().anchors(guess, slope), mode]


class CycleFoldSystem(DoublingSystem):
    """For an autonomous cycle, v' = T f_u v + β T f, and v is normal to the flow."""

    @property
    def further(self) -> int:
        return 0 if self.field.forced else 1

    def stretching(self, scalars: Array) -> Any:
        return 0.0 if self.field.forced else scalars[self.free + 1]

    def turned(self, modes: Array, scalars: Array, turns: Any) -> Array:
        return modes

    def further_weights(self, known: Constants) -> Array:
        """As the mode's, since they are in proportion to it."""
        return jnp.full(self.further, known.scale[0] / known.scale[self.field.size])

    def scalar_anchors(self, guess: Array, intervals: Array, known: Constants) -> Array:
        """β counts in the size of the mode, which may change the period alone."""
        found = super().scalar_anchors(guess, intervals, known)
        if self.field.forced:
            return found
        weight = intervals * self.further_weights(known)[0] ** 2
        return found.at[1, self.free + 1].set(weight * self.stretching(guess))

    def anchors(self, guess: Array, slope: Array) -> list[Array]:
        found = super().anchors(guess, slope)
        return found if self.field.forced else [*found, jnp.roll(found[0], self.field.size)]


class SymmetryBreakingSystem(CycleFoldSystem):
    """At a branch point the fold's system is singular along v. So the cycle is held in that
    direction, and its equation gains ε v. The point persists where ε stays zero."""

    @property
    def further(self) -> int:
        return super().further + 1

    def rate(
        self,
        y: Array,
        place: Array,
        scalars: Array,
        known: Constants,
        data: Setting,
        past: Past | None = None,
    ) -> Array:
        unfolding = scalars[-1] * jnp.pad(y[self.field.size :], (0, self.field.size))
        return super().rate(y, place, scalars, known, data, past) + unfolding

    def anchors(self, guess: Array, slope: Array) -> list[Array]:
        held = jnp.pad(guess[self.field.size :], (0, self.field.size))
        return [*super().anchors(guess, slope), held]


class TorusSystem(DoublingSystem):
    """v is complex, and μ = exp(iθ)."""

    copies = 3

    @property
    def further(self) -> int:
        return 1

    @property
    def hard(self) -> int:
        return self.free + 2

    def turned(self, modes: Array, scalars: Array, turns: Any) -> Array:
        (real, imaginary), angle = modes.reshape(2, -1), turns * scalars[self.free + 1]
        return jnp.cos(angle) * modes + jnp.sin(angle) * jnp.append(-imaginary, real)

    def further_weights(self, known: Constants) -> Array:
        return jnp.full(1, 0.5)

    def anchors(self, guess: Array, slope: Array) -> list[Array]:
        state, real, imaginary = jnp.split(guess, 3)
        return [*super().anchors(guess, slope), jnp.hstack([0 * state, -imaginary, real])]


@cache
def with_delays(system: type[OrbitSystem]) -> type[OrbitSystem]:
    return type(f"Delay{system.__name__}", (system, DelayCycleSystem), {})
