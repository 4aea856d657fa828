"""Cycles of delay equations by collocation. Delays couple distant intervals, so the solve is dense."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bifkit._systems.collocation import OrbitSystem
from bifkit._systems.frame import Setting
from bifkit._systems.mesh import basis


class DelayCycleSystem(OrbitSystem):
    """u'(s) = T f(u(s), u(s - τ/T mod 1)) at the Gauss points. An empty interval holds u constant."""

    def newton(
        self, x: Array, guess: Array, border: Array, constants: Array, data: Setting
    ) -> tuple[Array, Array, Array]:
        known, local = self.unpack(constants), basis(self.degree)
        m, n, count, capacity = self.degree, self.width, self.scalar_count, self.capacity
        scalars, widths, scale = x[:count], known.widths, known.scale
        active, total = widths > 0, capacity * m
        numbers = (np.arange(capacity)[:, None] * m + np.arange(m + 1)) % total
        given = self.nodes(x)
        nodes = jnp.where(active[:, None, None], given, given[0, 0])[:, :m].reshape(total, n)[
            numbers
        ]
        ends = jnp.cumsum(widths)

        def lagging(place: Array, scalars: Array) -> tuple[Array, Array]:
            """The interval of each delayed time, and the Lagrange polynomials there."""
            delays = self.field.delays(self.parameters(scalars, known, data))
            past = jnp.mod(place - delays * jnp.exp(-scalars[self.free]), 1.0)
            interval = jnp.minimum(jnp.sum(ends <= past[:, None], axis=1), jnp.sum(active) - 1)
            centred = 2 * (past - ends[interval]) / widths[interval] + 1
            powers = jnp.stack([centred**k for k in range(m + 1)], axis=1)
            return interval, jnp.sum(powers[:, :, None] * local.to_monomials, axis=1)

        def linearised(y: Array, place: Array) -> tuple[Array, ...]:
            def rate(shift: Array, scalars: Array) -> tuple[Array, tuple[Array, ...]]:
                interval, lagrange = lagging(place, scalars)
                lagged = jnp.sum(lagrange[:, :, None] * nodes[interval], axis=1) + shift[1:]
                value = self.velocity(y + shift[0], lagged, place, scalars, known, data)
                return value, (value, interval, lagrange)

            shift = jnp.zeros((1 + self.field.delay_count, n))
            jacobians, rest = jax.jacfwd(rate, (0, 1), has_aux=True)(shift, scalars)
            return *jacobians, *rest

        places = (ends - widths)[:, None] + widths[:, None] * local.points
        blocks, by_scalar, rate, interval, lagrange = jax.vmap(jax.vmap(linearised))(
            local.values @ nodes, places
        )
        h = widths[:, None, None]
        defect, blocks = local.slopes @ nodes - h * rate, blocks * h[..., None, None]
        stiffness = jnp.sum(blocks[:, m:, :, 0] * np.eye(n), axis=3)
        errors = active * jax.vmap(self.errors, (0, 0, None))(defect[:, m:], stiffness, known)

        blocks = blocks[:, :m] * scale / scale[:, None, None]
        own = local.slopes[:m, :, None, None] * np.eye(n)
        own -= local.values[:m, :, None, None] * blocks[:, :, None, :, 0]
        past = (
            -lagrange[:, :m, :, :, None, None]
            * jnp.moveaxis(blocks[:, :, :, 1:], 3, 2)[:, :, :, None]
        )
        entries = jnp.concatenate([own[:, :, None], past], axis=2)
        here = jnp.broadcast_to(np.arange(capacity)[:, None, None], (capacity, m, 1))
        columns = jnp.asarray(numbers)[jnp.concatenate([here, interval[:, :m]], axis=2)]
        rows = np.arange(total).reshape(capacity, m, 1, 1)
        by_node = jnp.zeros((total, total, n, n)).at[rows, columns].add(entries)
        by_scalar = -(h[..., None] * by_scalar[:, :m] / scale[:, None]).reshape(total * n, count)
        equations = jnp.hstack([by_node.transpose(0, 2, 1, 3).reshape(total * n, -1), by_scalar])

        def gathered(row: Array, of_scalars: Array) -> Array:
            return jnp.append(jnp.zeros((total, n)).at[numbers].add(row), of_scalars)

        if self.field.forced:
            condition = jax.value_and_grad(lambda s: self.period_condition(s, known, data)[0][0])
            mismatch, slope = condition(scalars)
            phase = jnp.append(jnp.zeros(total * n), slope)
        else:
            anchor = jax.vmap(self.anchors, (0, None))(self.nodes(guess), known)[0] * (h > 0)
            mismatch, phase = (
                0.0,
                gathered(anchor * local.quadrature[:, None] / scale, jnp.zeros(count)),
            )
        arclength = gathered(self.nodes(border) * scale, border[:count])
        matrix = jnp.vstack([equations, phase, arclength])
        value = jnp.concatenate([(defect[:, :m] / scale).ravel(), jnp.array([mismatch, 0.0])])
        right = jnp.stack([-value, np.arange(len(matrix)) == len(matrix) - 1], axis=1)
        solved = jnp.linalg.solve(matrix, right)
        moves = solved[:-count].reshape(total, n, 2)[numbers] * scale[:, None]
        moves *= (self.moving(nodes, data) & (h > 0))[..., None]
        step = jnp.append(solved[-count:, 0], moves[..., 0] + (nodes - given) * (h > 0))
        payload = jnp.concatenate([jnp.array([jnp.max(errors), 0.0]), errors])
        return step, jnp.append(solved[-count:, 1], moves[..., 1]), payload
