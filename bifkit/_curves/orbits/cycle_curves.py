"""Two-parameter curves of folds, period doublings and torus points of cycles.

The cycle's boundary-value problem is extended by its variational equation v' = T f_u v, with
v(1) = μ v(0) for the critical multiplier μ, and integral conditions that normalise v.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bifkit._curves.collocation import variational
from bifkit._curves.collocation.mesh import Shape
from bifkit._curves.collocation.system import Constants, OrbitSystem
from bifkit._curves.orbits.divergence import leading_rates, saddles_near
from bifkit._curves.orbits.march import Ending, whole
from bifkit._curves.orbits.periodic import Periodic
from bifkit._dynamics.state_space import Setting
from bifkit._engine.curve import Branch, Cause, Special
from bifkit._engine.events import find_turns
from bifkit._engine.rows import Rows
from bifkit._remarks import End

_RESONANT = 2e-3  # a torus curve ends this near to the angles 0 and π


class DoublingSystem(OrbitSystem):
    copies = 2

    def rate(
        self, y: Array, place: Array, scalars: Array, known: Constants, data: Setting
    ) -> Array:
        parts = y.reshape(self.copies, -1)
        rate, linear = jax.linearize(
            lambda v: self.velocity(v, None, place, scalars, known, data), parts[0]
        )
        return jnp.append(rate, jax.vmap(linear)(parts[1:]) + self.stretching(scalars) * rate)

    def stretching(self, scalars: Array) -> Any:
        return 0.0

    def turned(self, modes: Array, scalars: Array) -> Array:
        return -modes

    def boundary(
        self, first: Array, last: Array, scalars: Array, known: Constants, data: Setting
    ) -> Array:
        n = self.field.size
        return super().boundary(
            jnp.append(first[:n], self.turned(first[n:], scalars)), last, scalars, known, data
        )

    def anchors(self, guess: Array, known: Constants) -> list[Array]:
        return [
            *super().anchors(guess, known),
            jnp.where(np.arange(self.width) < self.field.size, 0.0, guess),
        ]


class CycleFoldSystem(DoublingSystem):
    """For an autonomous cycle, v' = T f_u v + β T f, and v is normal to the flow."""

    @property
    def further(self) -> int:
        return 0 if self.field.forced else 1

    def stretching(self, scalars: Array) -> Any:
        return 0.0 if self.field.forced else scalars[self.free + 1]

    def turned(self, modes: Array, scalars: Array) -> Array:
        return modes

    def further_weights(self, known: Constants, xp: Any) -> Any:
        return xp.full((*known.p.shape[:-1], self.further), 0.1)

    def anchors(self, guess: Array, known: Constants) -> list[Array]:
        found = super().anchors(guess, known)
        return found if self.field.forced else [*found, jnp.roll(found[0], self.field.size, axis=1)]


class TorusSystem(DoublingSystem):
    """v is complex, and μ = exp(iθ)."""

    copies = 3

    @property
    def further(self) -> int:
        return 1

    @property
    def hard(self) -> int:
        return self.free + 2

    def turned(self, modes: Array, scalars: Array) -> Array:
        (real, imaginary), angle = modes.reshape(2, -1), scalars[self.free + 1]
        return jnp.cos(angle) * modes + jnp.sin(angle) * jnp.append(-imaginary, real)

    def further_weights(self, known: Constants, xp: Any) -> Any:
        return xp.full((*known.p.shape[:-1], 1), 0.5)

    def anchors(self, guess: Array, known: Constants) -> list[Array]:
        state, real, imaginary = jnp.split(guess, 3, axis=1)
        return [*super().anchors(guess, known), jnp.hstack([0 * state, -imaginary, real])]


class Doublings(Periodic):
    kind = "PD"
    system_type: Any = DoublingSystem
    capacities = (64, 256)

    def critical_exponents(self, rows: Rows) -> list[np.ndarray]:
        return [np.full(len(rows), 1j * np.pi)]

    def name(self, rows: Rows, cause: Cause, column: np.ndarray) -> list[Special]:
        return [Special() for _ in range(len(rows))]

    def scales(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """The mode needs less accuracy than the cycle, and has less say in the step."""
        scale, relative = super().scales(shape)
        modes = shape.nodes[0, :, :, len(scale) :].reshape(-1, len(scale))
        size = np.tile(np.abs(modes / scale).max() * scale, self.layout.copies - 1)
        return np.append(scale, 4 * size), np.append(relative, 20 * size)

    def critical(self, angle: float) -> complex:
        return -1.0

    def start(self, shape: Shape, held: int, angle: float = 0.0) -> Rows | None:
        """The curve's point at a cycle whose scalars are [p1, p2, log T]."""
        scale, period = Periodic.scales(self, shape)[0], np.exp(shape.scalars[0, 2])
        mode, stretch = variational.mode(self.space, shape, period, scale, self.critical(angle))
        nodes = np.concatenate([shape.nodes[0], mode.real, mode.imag], axis=2)[
            :, :, : self.layout.width
        ]
        scalars = np.append(shape.scalars[0], [angle or stretch] * self.layout.further)
        if len(shape.widths) > self.capacities[-1]:
            return None
        extended = replace(
            shape,
            scalars=np.array([scalars, np.eye(len(scalars))[held]]),
            nodes=np.array([nodes, 0 * nodes]),
        )
        return self.settle(extended)

    def watch(self, pieces: list[Rows], final: bool) -> Ending | None:
        if ending := self.collapses(pieces):
            return ending
        if self.space.field.forced:
            return None
        rows = pieces[-1]
        amplitude, period = self.amplitude(rows[[0, len(rows) - 1]]), self.period(rows)
        if amplitude[1] < min(amplitude[0], 0.1 if final else 5e-3):
            return Ending(End.HOPF)
        if period[-1] > period[0] and (final or period[-1] > 1.5 * self.period(pieces[0])[0]):
            saddles = saddles_near(self, self.shape(rows, len(rows) - 1), 1e-2 if final else 1e-6)
            if len(saddles.v) and np.isfinite(leading_rates(saddles.roots)).all():
                return Ending(End.NEAR_CONNECTION)
        return None

    def follow(self, start: Rows) -> Branch:
        branch = whole(self, start, self.watch)
        self.measure(branch.rows)
        find_turns(branch, Cause.TURN)
        return branch


class CycleFolds(Doublings):
    kind = "LPC"
    system_type = CycleFoldSystem

    def critical_exponents(self, rows: Rows) -> list[np.ndarray]:
        return [np.zeros(len(rows))]

    def critical(self, angle: float) -> complex:
        return 1.0


class CycleBranchPoints(CycleFolds):
    """The fold system also holds where cycles leave an invariant face, where they stay exactly."""

    kind = "BPC"


class Tori(Doublings):
    kind = "NS"
    system_type = TorusSystem

    def bounds(self) -> np.ndarray:
        return np.hstack([super().bounds(), [[_RESONANT], [np.pi - _RESONANT], [1e-13]]])

    def critical_exponents(self, rows: Rows) -> list[np.ndarray]:
        return [1j * rows.x[:, self.free + 1], -1j * rows.x[:, self.free + 1]]

    def critical(self, angle: float) -> complex:
        return np.exp(1j * angle)
