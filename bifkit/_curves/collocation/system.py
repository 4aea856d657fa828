"""Boundary-value problems y' = F(y, scalars) on [0, 1], by Gauss-Legendre collocation.

Newton's linear system is solved by one sweep of Gauss-Jordan elimination over the intervals, with
row pivoting, so its cost is linear in their number. The relation between the first and the current
mesh point is kept orthonormal, or it would lose rank along a very unstable orbit. The number of
intervals is data: those of zero width fill the arrays up to their capacity, and are skipped.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bifkit._curves.collocation.mesh import basis
from bifkit._dynamics.state_space import Setting, working_rate
from bifkit._engine.linear import (
    eliminate,
    orthonormalised,
    product,
    put,
    solve_scaled,
    take,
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
    capacity: int
    degree: int
    copies = 1  # of the state, in y
    stretches = 0  # unknowns after the nodes of each interval
    adaptive, storable = True, True

    def __repr__(self) -> str:
        return f"{type(self).__name__}{self.logarithmic, self.free, self.capacity, self.degree}"

    def for_any(self, field: Field) -> Self:
        return replace(self, field=field, logarithmic=True)

    def evaluations(self, constants: np.ndarray) -> float:
        """Some iterations, each on all the points and directions of every interval."""
        return 12.0 * self.copies**2 * int(np.count_nonzero(self.unpack(constants).widths))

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

    def widths(self, x: Any, known: Constants, xp: Any = jnp) -> Any:
        return known.widths

    def apart(self, x: Array, other: Array, data: Setting) -> Array:
        return x - other  # the host sees when a branch of orbits closes

    def drifts(self, constants: Array) -> Any:
        return False

    def unpack(self, constants: Any) -> Constants:
        p, d = len(self.field.parameters), self.width
        ends = (0, p, p + d, p + 2 * d, p + 2 * d + self.extra_constants, None)
        return Constants(*[constants[..., ends[k] : ends[k + 1]] for k in range(5)])

    def further_weights(self, known: Constants, xp: Any) -> Any:
        return xp.zeros((*known.p.shape[:-1], self.further))

    def stretch_weights(self, active: Any, xp: Any) -> Any:
        return xp.zeros((*active.shape, 0))

    def weights(self, x: Any, constants: Any, data: Setting, xp: Any = jnp) -> Any:
        known, batch = self.unpack(constants), x.shape[:-1]
        active = known.widths > 0
        share = active / xp.sqrt(active.sum(axis=-1, keepdims=True) * (self.degree + 1.0))
        blocks = share[..., None] / xp.tile(known.scale, self.degree + 1)[..., None, :]
        if self.stretches:
            blocks = xp.concatenate([blocks, self.stretch_weights(active, xp)], axis=-1)
        blocks = xp.broadcast_to(blocks, self.blocks(x).shape)
        first = xp.append(PARAMETER_WEIGHT * data.free[:, -1], PERIOD_WEIGHT)
        parts = [xp.broadcast_to(first, (*batch, self.free + 1)), self.further_weights(known, xp)]
        return xp.concatenate(
            [*parts, blocks.reshape(*batch, x.shape[-1] - self.scalar_count)], axis=-1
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

    def anchors(self, guess: Array, known: Constants) -> list[Array]:
        """Functions a on one interval: the conditions are ∫ a · (y - guess) = 0.

        This one fixes the phase."""
        if self.field.forced:
            return []
        slopes = product(jnp.asarray(basis(self.degree).node_slopes), guess)
        return [jnp.where(jnp.arange(self.width) < self.field.size, slopes, 0.0)]

    def scalar_anchors(self, guess: Array, known: Constants, count: int) -> Array:
        """The weights [anchor, scalar] of the scalars in those conditions."""
        return jnp.zeros((count, self.scalar_count))

    def anchored_scalars(self, x: Array, guess: Array, known: Constants, count: int) -> Array:
        """Those weights, and last what the scalars add to each condition."""
        weights = self.scalar_anchors(guess, known, count)
        moved = (x - guess)[: self.scalar_count]
        return jnp.column_stack([weights, jnp.sum(weights * moved, axis=1)])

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

    def pulls(
        self, nodes: Float[Array, "node state"], known: Constants
    ) -> tuple[Float[Array, "2 node*state"], Float[Array, " 2"], Float[Array, " 2"]]:
        """With `stretches`, how an interval pulls on its two ends: the derivatives by its scaled
        nodes, by its stretch and by log T."""
        raise NotImplementedError

    def _interval(
        self,
        nodes: Float[Array, "node state"],
        h: Array,
        place: Array,
        scalars: Array,
        known: Constants,
        data: Setting,
    ) -> tuple[Array, Array, Array, Array, Array]:
        """One interval's scaled equations: their derivatives by the nodes, by the logarithm of the
        width, and by the scalars with -F last. Then its error, and its share of the divergence."""
        local, m, d, scale = basis(self.degree), self.degree, self.width, known.scale

        def linearised(y: Array, place: Array) -> tuple[Array, Array]:
            at = jnp.concatenate([y, scalars])
            return with_jacobian(lambda z: self.rate(z[:d], place, z[d:], known, data), at)

        both = jnp.asarray(np.vstack([local.values, local.slopes]))
        y, slopes = jnp.split(product(both, nodes), 2)
        rate, jacobian = lax.optimization_barrier(jax.vmap(linearised)(y, place + h * local.points))
        defect, jacobian = slopes - h * rate, h * jacobian
        diagonal = jnp.sum(jacobian[:, :, :d] * np.eye(d), axis=2)
        divergence = jnp.sum(diagonal[:m, : self.field.size] * local.gauss_weights[:, None])
        by_state = jacobian[:m, :, None, :d] * (scale / scale[:, None])[:, None]
        by_node = local.slopes[:m, None, :, None] * np.eye(d)[:, None]
        by_node = (by_node - by_state * local.values[:m, None, :, None]).reshape(m * d, -1)
        rest = -jnp.concatenate([jacobian[:m, :, d:], defect[:m, :, None]], axis=2) / scale[:, None]
        by_width, error = (-h * rate[:m] / scale).ravel(), self.errors(defect, diagonal[m:], known)
        return by_node, by_width, rest.reshape(m * d, -1), error, divergence

    def _columns(
        self, by_node: Array, by_stretch: Any, by_pulls: tuple[Any, Any] = (0, 0)
    ) -> Array:
        """An interval's columns: [first node, its pull, inner nodes, stretch, last node, its pull].

        A fixed mesh has only the nodes."""
        if not self.stretches:
            return by_node
        first, inner, last = jnp.split(by_node, [self.width, self.degree * self.width], axis=1)
        left, stretch, right = (
            jnp.broadcast_to(jnp.asarray(each, float), len(by_node))[:, None]
            for each in (by_pulls[0], by_stretch, by_pulls[1])
        )
        return jnp.concatenate([first, left, inner, stretch, last, right], axis=1)

    def newton(
        self, x: Array, guess: Array, border: Array, constants: Array, data: Setting
    ) -> tuple[Array, Array, Array]:
        known, local, mobile = self.unpack(constants), basis(self.degree), self.drifts(constants)
        m, d, count = self.degree, self.width, self.scalar_count
        joint, inner = d + self.stretches, m * d + 2 * self.stretches  # columns of each kind
        scalars, nodes, scale = x[:count], self.nodes(x), known.scale
        widths, intervals = self.widths(x, known), jnp.sum(known.widths > 0, dtype=jnp.int32)
        guesses, borders = self.nodes(guess), self.blocks(border)
        anchored = len(jax.eval_shape(self.anchors, nodes[0], known))

        def condense(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            chain, pivots, errors, place, divergence = carry
            h, own, along = take(widths, j), take(nodes, j), take(borders, j)
            by_node, by_width, rest, error, part = self._interval(
                own, h, place, scalars, known, data
            )
            equations = self._columns(by_node, by_width)
            anchors = [
                a * local.quadrature[:, None] / scale for a in self.anchors(take(guesses, j), known)
            ]
            sums = jnp.stack([*anchors, along[: own.size].reshape(own.shape) * scale])
            sums = sums.reshape(anchored + 1, -1)
            if self.stretches:
                by_node, by_stretch, by_period = self.pulls(own, known)
                ratio = h / take(widths, jnp.where(j + 1 < intervals, j + 1, 0))
                ends = np.array([1.0, 0.0]), np.array([0.0, -1.0]) * ratio
                equations = jnp.concatenate([equations, self._columns(by_node, by_stretch, ends)])
                by_period = by_period[:, None] * (np.arange(count + 1) == self.free)
                rest = jnp.concatenate([rest, by_period])
                # The widths keep their sum, in place of the phase condition.
                sums = sums * jnp.stack([~mobile, True])[:, None]
            offset = ((own - take(guesses, j)) / scale).ravel()
            missed = product(sums, offset) * (np.arange(anchored + 1) < anchored)
            sums = self._columns(sums, jnp.stack([h * mobile, along[-1]]))
            equations = jnp.concatenate([equations, jnp.zeros((inner, joint)), rest], axis=1)
            carried = jnp.concatenate(
                [chain[:, :joint], jnp.zeros((len(chain), inner)), chain[:, joint:]], axis=1
            )
            carried += jnp.pad(sums, ((joint, 0), (0, joint + count + 1)))
            carried -= jnp.pad(missed[:, None], ((joint, 0), (carried.shape[1] - 1, 0)))
            # Pivots prefer the chain, or back substitution would run against the stable modes.
            stacked = jnp.concatenate([equations * 2.0**-8, carried])
            reduced = eliminate(stacked, inner, inner + joint)
            chain = orthonormalised(reduced[inner:], joint, 2 * joint)
            pivots, errors = put(pivots, reduced[:inner], j), put(errors, error, j)
            return chain, pivots, errors, place + h, divergence + part

        # The chain's columns are the current mesh point, the first one, the scalars, and -F.
        opening = np.pad(np.kron([1, -1], np.eye(joint)), ((0, 0), (0, count + 1)))
        held = self.anchored_scalars(x, guess, known, anchored) * np.append(np.ones(count), -1)
        held = jnp.pad(held, ((0, 0), (2 * joint, 0)))
        chain = jnp.concatenate([opening, held, jnp.pad(border[:count], (2 * joint, 1))[None]])
        pivots, zero = jnp.zeros((self.capacity, inner, 2 * joint + count + 1)), jnp.float64(0)
        start = (chain, pivots, jnp.zeros(self.capacity), zero, zero)
        chain, pivots, errors, _, divergence = lax.fori_loop(
            jnp.int32(0), intervals, condense, start
        )

        def boundary(z: Array) -> Array:
            last, first = z[:joint], z[joint : 2 * joint]
            value = self.boundary(first[:d], last[:d], z[2 * joint :], known, data)
            return jnp.concatenate([value, last[d:] - first[d:]])

        ends = [
            jnp.pad(each, (0, joint - d)) for each in (take(nodes, intervals - 1)[m], nodes[0, 0])
        ]
        value, jacobian = with_jacobian(boundary, jnp.concatenate([*ends, scalars]))
        units = jnp.tile(jnp.pad(scale, (0, joint - d), constant_values=1.0), 2)
        matrix = jnp.concatenate([jacobian * jnp.append(units, np.ones(count)), chain[:, :-1]])
        right = jnp.stack(
            [jnp.concatenate([-value, chain[:, -1]]), np.eye(len(matrix))[-1]], axis=1
        )
        weights = self.weights(x, constants, data)[:count]
        solved = solve_scaled(
            matrix, right, jnp.append(jnp.ones(2 * joint), jnp.where(weights > 0, weights, 1.0))
        )
        tail = jnp.concatenate([solved[joint:], jnp.array([[-1.0, 0.0]])])

        def expand(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            following, result = carry
            j = intervals - 1 - k
            found = -jnp.sum(
                take(pivots, j)[:, :, None] * jnp.concatenate([following, tail]), axis=1
            )
            stretch = inner - self.stretches
            block = jnp.concatenate([found[:d], found[joint:stretch], following[:d]])
            block *= (scale * self.moving(take(nodes, j), data)).reshape(-1, 1)
            return found[:joint], put(result, jnp.concatenate([block, found[stretch:]]), j)

        last = solved[:joint], jnp.zeros((self.capacity, self.interval_size, 2))
        result = lax.fori_loop(jnp.int32(0), intervals, expand, last)[1]
        step, tangent = jnp.concatenate([solved[2 * joint :], result.reshape(-1, 2)]).T
        strain = jnp.maximum(jnp.max(errors), self.strain(x, known))
        return step, tangent, jnp.concatenate([jnp.stack([strain, divergence]), errors])
