"""Boundary-value problems y' = F(y, scalars) on [0, 1], by Gauss-Legendre collocation.

These are the equations, in JAX. `condensation` solves them, and with delays, `delay` does.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bifkit._curves.collocation.mesh import basis
from bifkit._dynamics.state_space import Setting, working_rate
from bifkit._engine.linear import (
    product,
    solve_scaled,
    with_jacobian,
)
from bifkit._model.angles import wrapped
from bifkit._model.field import Field

PARAMETER_WEIGHT = 3.0
PERIOD_WEIGHT = 0.5
STRAIN, DIVERGENCE, ERRORS = 0, 1, 2  # places in the payload


class Constants(NamedTuple):
    """`scale` is each component's unit in the norm, and `precision` its allowed error."""

    p: Any
    scale: Any
    precision: Any
    extras: Any
    widths: Any


class Past(NamedTuple):
    """For each delay: y and y' at the delayed place mod 1, the delay over T, and the whole periods
    by which that place was moved."""

    values: Any
    slopes: Any
    lags: Any
    turns: Any


@dataclass(frozen=True, repr=False)
class OrbitSystem:
    """Unknowns: [free parameters, log T, further scalars, the nodes of every interval]."""

    field: Field
    logarithmic: bool
    free: int
    degree: int
    capacity: int = 0  # intervals, where XLA needs their number
    copies = 1  # of the state, in y
    stretches = 0  # unknowns after the nodes of each interval

    def __repr__(self) -> str:
        return f"{type(self).__name__}{self.logarithmic, self.free, self.capacity, self.degree}"

    @property
    def further(self) -> int:
        return 0

    @property
    def extra_constants(self) -> int:
        return 1

    @property
    def hard(self) -> int:
        return self.free + 1

    @cached_property
    def scalar_count(self) -> int:
        return self.free + 1 + self.further

    @cached_property
    def width(self) -> int:
        return self.copies * self.field.size

    @cached_property
    def interval_size(self) -> int:
        return (self.degree + 1) * self.width + self.stretches

    @property
    def size(self) -> int:
        return self.scalar_count + self.capacity * self.interval_size

    @property
    def payload_size(self) -> int:
        return ERRORS + self.capacity

    def blocks(self, x: Any) -> Any:
        """The unknowns of each interval."""
        count = (x.shape[-1] - self.scalar_count) // self.interval_size
        return x[..., self.scalar_count :].reshape(*x.shape[:-1], count, self.interval_size)

    def nodes(self, x: Any) -> Any:
        blocks = self.blocks(x)[..., : self.interval_size - self.stretches]
        return blocks.reshape(*blocks.shape[:-1], self.degree + 1, self.width)

    def widths(self, x: np.ndarray, constants: np.ndarray) -> np.ndarray:
        return self.mesh(constants)

    @cached_property
    def _parts(self) -> list[Any]:
        p, d = len(self.field.parameters), self.width
        ends = (0, p, p + d, p + 2 * d, p + 2 * d + self.extra_constants, None)
        return [(..., slice(*ends[k : k + 2])) for k in range(5)]

    def unpack(self, constants: Any) -> Constants:
        return Constants(*[constants[part] for part in self._parts])

    def mesh(self, constants: np.ndarray) -> np.ndarray:
        """The `widths`, before any stretching."""
        return constants[self._parts[-1]]

    def scale(self, constants: np.ndarray) -> np.ndarray:
        """That of the states."""
        return constants[..., (first := len(self.field.parameters)) : first + self.field.size]

    def further_weights(self, known: Constants) -> Array:
        return jnp.zeros(self.further)

    def scalar_weights(self, inverse_ranges: Array, known: Constants) -> Array:
        first = jnp.append(PARAMETER_WEIGHT * inverse_ranges, PERIOD_WEIGHT)
        return jnp.concatenate([first, self.further_weights(known)])

    def parameters(self, scalars: Array, known: Constants, data: Setting) -> Array:
        return data.parameters(known.p, scalars[: self.free], self.logarithmic)

    def velocity(
        self, v: Array, lagged: Any, place: Any, scalars: Array, known: Constants, data: Setting
    ) -> Array:
        """dv/ds, where s is time over the period."""
        period, log = jnp.exp(scalars[self.free]), data.states[0] if self.logarithmic else None
        lagged = jnp.zeros((0, self.field.size)) if lagged is None else lagged
        p = self.parameters(scalars, known, data)
        return period * working_rate(self.field, log, v, lagged, place * period, p)

    def rate(
        self,
        y: Array,
        place: Array,
        scalars: Array,
        known: Constants,
        data: Setting,
        past: Past | None = None,
    ) -> Array:
        return self.velocity(y, None if past is None else past.values, place, scalars, known, data)

    def period_condition(self, scalars: Array, known: Constants, data: Setting) -> list[Array]:
        if not self.field.forced:
            return []
        period = known.extras[0] * self.field.period(self.parameters(scalars, known, data))
        return [(scalars[self.free] - jnp.log(period))[None]]

    def boundary(
        self, first: Array, last: Array, scalars: Array, known: Constants, data: Setting
    ) -> Array:
        """The boundary conditions. These close a cycle, after as many turns as its guess makes."""
        gap = wrapped(last - first, jnp.pad(data.states[4], (0, self.width - self.field.size)), jnp)
        return jnp.concatenate([gap, *self.period_condition(scalars, known, data)])

    def anchors(self, guess: Array, slope: Array) -> list[Array]:
        """Functions a, at one node of the guess: the conditions are ∫ a · (y - guess) = 0.

        This one fixes the phase."""
        own = np.arange(self.width) < self.field.size
        return [] if self.field.forced else [jnp.where(own, slope, 0.0)]

    @property
    def anchor_count(self) -> int:
        return int(not self.field.forced)

    def scalar_anchors(self, guess: Array, intervals: Array, known: Constants) -> Array:
        """The weights [anchor, scalar] of the scalars in those conditions."""
        return jnp.zeros((self.anchor_count, self.scalar_count))

    def anchored_scalars(self, x: Array, guess: Array, intervals: Array, known: Constants) -> Array:
        """Those weights, and last what the scalars add to each condition."""
        weights = self.scalar_anchors(guess, intervals, known)
        moved = (x - guess)[: self.scalar_count]
        return jnp.column_stack([weights, jnp.sum(weights * moved, axis=1)])

    def strain(self, first: Array, last: Array, scalars: Array, known: Constants) -> Array:
        """Any further error of the discretisation, over its tolerance."""
        return jnp.zeros(())

    def errors(self, defect: Array, stiffness: Array, known: Constants) -> Array:
        """An interval's error over its tolerance, from the defect [points, d] at its ends.

        The defect is a multiple of a Legendre polynomial, whose integral gives the error. What is
        left at the Gauss points is Newton's residual, and is taken off.
        """
        defect = product(jnp.asarray(basis(self.degree).end_excess), defect)
        factor = 0.5 / (2 * self.degree + 1)
        return jnp.max(
            factor * jnp.abs(defect) / ((1 + factor * jnp.abs(stiffness)) * known.precision)
        )

    def linearised(
        self, y: Array, place: Array, scalars: Array, constants: Array, data: Setting
    ) -> tuple[Array, Array]:
        """The rate at one point, and its derivatives by y and by the scalars."""
        known, d = self.unpack(constants), self.width
        at = jnp.concatenate([y, scalars])
        return with_jacobian(lambda z: self.rate(z[:d], place, z[d:], known, data), at)

    def closed(
        self,
        first: Array,
        last: Array,
        scalars: Array,
        chain: Float[Array, "link column"],
        constants: Array,
        data: Setting,
    ) -> tuple[Float[Array, "unknown 2"], Array]:
        """The scaled step and tangent of [last mesh point, first one, scalars], from the boundary
        conditions and the `chain` that condensation has left. Then the `strain`."""
        known, d, joint = self.unpack(constants), self.width, self.width + self.stretches

        def boundary(z: Array) -> Array:
            last, first = z[:joint], z[joint : 2 * joint]
            value = self.boundary(first[:d], last[:d], z[2 * joint :], known, data)
            return jnp.concatenate([value, last[d:] - first[d:]])

        pull = np.zeros(self.stretches)
        value, jacobian = with_jacobian(
            boundary, jnp.concatenate([last, pull, first, pull, scalars])
        )
        units = jnp.concatenate([known.scale, pull + 1] * 2 + [np.ones(len(scalars))])
        matrix = jnp.concatenate([jacobian * units, chain[:, :-1]])
        right = jnp.stack([jnp.concatenate([-value, chain[:, -1]]), np.eye(len(matrix))[-1]], 1)
        weights = self.scalar_weights(data.free[:, -1], known)
        weights = jnp.concatenate([np.ones(2 * joint), jnp.where(weights > 0, weights, 1.0)])
        return solve_scaled(matrix, right, weights), self.strain(first, last, scalars, known)
