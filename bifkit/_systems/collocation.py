"""Boundary-value problems y' = F(y, scalars) on [0, 1], by Gauss-Legendre collocation.

Newton's linear system is solved by one sweep of Gauss-Jordan elimination over the intervals, with
row pivoting, so its cost is linear in their number. The relation between the first and the current
mesh point is kept orthonormal, or it would lose rank along a very unstable orbit. The number of
intervals is data: those of zero width fill the arrays up to their capacity, and are skipped.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bifkit._engine.linear import eliminate, orthonormalised, product, put, solve_scaled, take
from bifkit._model.field import Field
from bifkit._systems.frame import Setting, working_rate
from bifkit._systems.mesh import basis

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


@dataclass(frozen=True, repr=False)
class OrbitSystem:
    """Unknowns: [free parameters, log T, further scalars, the nodes of every interval]."""

    field: Field
    logarithmic: bool
    free: int
    capacity: int
    degree: int
    copies = 1  # of the state, in y
    adaptive, storable = True, True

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

    @property
    def scalar_count(self) -> int:
        return self.free + 1 + self.further

    @property
    def width(self) -> int:
        return self.copies * self.field.size

    @property
    def size(self) -> int:
        return self.scalar_count + self.capacity * (self.degree + 1) * self.width

    @property
    def payload_size(self) -> int:
        return ERRORS + self.capacity

    def nodes(self, x: Any) -> Any:
        count = (x.shape[-1] - self.scalar_count) // ((self.degree + 1) * self.width)
        return x[..., self.scalar_count :].reshape(
            *x.shape[:-1], count, self.degree + 1, self.width
        )

    def unpack(self, constants: Any) -> Constants:
        p, d = len(self.field.parameters), self.width
        ends = (0, p, p + d, p + 2 * d, p + 2 * d + self.extra_constants, None)
        return Constants(*[constants[..., ends[k] : ends[k + 1]] for k in range(5)])

    def further_weights(self, known: Constants, xp: Any) -> Any:
        return xp.zeros((*known.p.shape[:-1], self.further))

    def weights(self, x: Any, constants: Any, data: Setting, xp: Any = jnp) -> Any:
        known, batch = self.unpack(constants), x.shape[:-1]
        active = known.widths > 0
        share = active / xp.sqrt(active.sum(axis=-1, keepdims=True) * (self.degree + 1.0))
        nodes = xp.broadcast_to(
            share[..., None, None] / known.scale[..., None, None, :], self.nodes(x).shape
        )
        first = xp.append(PARAMETER_WEIGHT * data.free[:, -1], PERIOD_WEIGHT)
        parts = [xp.broadcast_to(first, (*batch, self.free + 1)), self.further_weights(known, xp)]
        return xp.concatenate(
            [*parts, nodes.reshape(*batch, x.shape[-1] - self.scalar_count)], axis=-1
        )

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
        self, y: Array, place: Array, scalars: Array, known: Constants, data: Setting
    ) -> Array:
        return self.velocity(y, None, place, scalars, known, data)

    def period_condition(self, scalars: Array, known: Constants, data: Setting) -> list[Array]:
        if not self.field.forced:
            return []
        period = known.extras[0] * self.field.period(self.parameters(scalars, known, data))
        return [(scalars[self.free] - jnp.log(period))[None]]

    def boundary(
        self, first: Array, last: Array, scalars: Array, known: Constants, data: Setting
    ) -> Array:
        """The boundary conditions. These close a cycle."""
        return jnp.concatenate([last - first, *self.period_condition(scalars, known, data)])

    def anchors(self, guess: Array, known: Constants) -> list[Array]:
        """Functions a on one interval: the conditions are ∫ a · (y - guess) = 0.

        This one fixes the phase."""
        if self.field.forced:
            return []
        slopes = product(jnp.asarray(basis(self.degree).node_slopes), guess)
        return [jnp.where(jnp.arange(self.width) < self.field.size, slopes, 0.0)]

    def strain(self, x: Array, known: Constants) -> Any:
        """Any further error of the discretisation, over its tolerance."""
        return 0.0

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

    def moving(self, nodes: Array, data: Setting) -> Array:
        """False for states on their invariant zero, which rounding must not move."""
        return (jnp.pad(data.states[3], (0, self.width - self.field.size)) == 0) | (nodes != 0)

    def newton(
        self, x: Array, guess: Array, border: Array, constants: Array, data: Setting
    ) -> tuple[Array, Array, Array]:
        known, local = self.unpack(constants), basis(self.degree)
        m, d, count = self.degree, self.width, self.scalar_count
        scalars, nodes, scale = x[:count], self.nodes(x), known.scale
        intervals = jnp.sum(known.widths > 0, dtype=jnp.int32)
        guesses, borders = self.nodes(guess), self.nodes(border)
        anchored = len(jax.eval_shape(self.anchors, nodes[0], known))
        both = jnp.asarray(np.vstack([local.values, local.slopes]))
        derivative = local.slopes[:m, None, :, None] * np.eye(d)[:, None]

        def linearised(y: Array, place: Array) -> tuple[Array, Array]:
            def rate(z: Array) -> tuple[Array, Array]:
                value = self.rate(z[:d], place, z[d:], known, data)
                return value, value

            return jax.jacfwd(rate, has_aux=True)(jnp.concatenate([y, scalars]))

        def condense(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            chain, pivots, errors, place, divergence = carry
            h, (y, slopes) = take(known.widths, j), jnp.split(product(both, take(nodes, j)), 2)
            jacobian, rate = lax.optimization_barrier(
                jax.vmap(linearised)(y, place + h * local.points)
            )
            defect, jacobian = slopes - h * rate, h * jacobian
            diagonal = jnp.sum(jacobian[:, :, :d] * np.eye(d), axis=2)
            divergence += jnp.sum(diagonal[:m, : self.field.size] * local.gauss_weights[:, None])
            errors = put(errors, self.errors(defect, diagonal[m:], known), j)
            by_state = jacobian[:m, :, None, :d] * (scale / scale[:, None])[:, None]
            by_node = (derivative - by_state * local.values[:m, None, :, None]).reshape(m * d, -1)
            rest = (
                -jnp.concatenate([jacobian[:m, :, d:], defect[:m, :, None]], axis=2)
                / scale[:, None]
            )
            equations = jnp.concatenate(
                [by_node, jnp.zeros((m * d, d)), rest.reshape(m * d, -1)], axis=1
            )
            anchors = [
                a * local.quadrature[:, None] / scale for a in self.anchors(take(guesses, j), known)
            ]
            sums = jnp.stack([*anchors, take(borders, j) * scale]).reshape(anchored + 1, -1)
            carried = jnp.concatenate(
                [chain[:, :d], jnp.zeros((len(chain), m * d)), chain[:, d:]], axis=1
            )
            carried += jnp.pad(sums, ((d, 0), (0, d + count + 1)))
            offset = ((take(nodes, j) - take(guesses, j)) / scale).ravel()
            missed = product(sums, offset) * (np.arange(anchored + 1) < anchored)
            carried -= jnp.pad(missed[:, None], ((d, 0), (carried.shape[1] - 1, 0)))
            # Pivots prefer the chain, or back substitution would run against the stable modes.
            stacked = jnp.concatenate([equations * 2.0**-8, carried])
            reduced = eliminate(stacked, m * d, m * d + d)
            chain = orthonormalised(reduced[m * d :], d, 2 * d)
            return chain, put(pivots, reduced[: m * d], j), errors, place + h, divergence

        # The chain's columns are the current mesh point, the first one, the scalars, and -F.
        opening = np.pad(np.hstack([np.eye(d), -np.eye(d)]), ((0, anchored), (0, count + 1)))
        chain = jnp.concatenate([opening, jnp.pad(border[:count], (2 * d, 1))[None]])
        pivots, zero = jnp.zeros((self.capacity, m * d, 2 * d + count + 1)), jnp.float64(0)
        start = (chain, pivots, jnp.zeros(self.capacity), zero, zero)
        chain, pivots, errors, _, divergence = lax.fori_loop(
            jnp.int32(0), intervals, condense, start
        )

        def boundary(z: Array) -> tuple[Array, Array]:
            value = self.boundary(z[d : 2 * d], z[:d], z[2 * d :], known, data)
            return value, value

        ends = jnp.concatenate([take(nodes, intervals - 1)[m], nodes[0, 0], scalars])
        jacobian, value = jax.jacfwd(boundary, has_aux=True)(ends)
        units = jnp.concatenate([scale, scale, jnp.ones(count)])
        matrix = jnp.concatenate([jacobian * units, chain[:, :-1]])
        right = jnp.stack(
            [jnp.concatenate([-value, chain[:, -1]]), np.eye(len(matrix))[-1]], axis=1
        )
        weights = self.weights(x, constants, data)[:count]
        solved = solve_scaled(
            matrix, right, jnp.append(jnp.ones(2 * d), jnp.where(weights > 0, weights, 1.0))
        )
        tail = jnp.concatenate([solved[d:], jnp.array([[-1.0, 0.0]])])

        def expand(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            following, result = carry
            j = intervals - 1 - k
            inner = -jnp.sum(
                take(pivots, j)[:, :, None] * jnp.concatenate([following, tail]), axis=1
            )
            block = jnp.concatenate([inner, following]).reshape(m + 1, d, 2) * scale[:, None]
            return inner[:d], put(result, block * self.moving(take(nodes, j), data)[..., None], j)

        result = lax.fori_loop(
            jnp.int32(0), intervals, expand, (solved[:d], jnp.zeros((*nodes.shape, 2)))
        )[1]
        result = jnp.concatenate([solved[2 * d :], result.reshape(-1, 2)])
        strain = jnp.maximum(jnp.max(errors), self.strain(x, known))
        return (
            result[:, 0],
            result[:, 1],
            jnp.concatenate([jnp.stack([strain, divergence]), errors]),
        )
