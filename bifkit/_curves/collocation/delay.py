"""Cycles of delay equations by collocation.

Delays couple distant intervals, in a pattern that moves with the period. So the compiled loop
hands each linear system to the host, for a sparse LU factorisation.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bifkit._curves.collocation.mesh import basis
from bifkit._curves.collocation.system import OrbitSystem
from bifkit._dynamics.state_space import Setting


def _solve(*arrays: Any) -> tuple[np.ndarray, np.ndarray]:
    """The step and tangent of the nodes and of the scalars.

    `entries` [intervals, Gauss points, 1 + delays, nodes, n, n] act on the nodes of `sources`.
    `sums` and `corner` are the two dense rows. The last column of `rest` and `corner` is F.
    """
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    used, (entries, sources, rest, sums, corner) = int(arrays[0]), map(np.asarray, arrays[1:])
    capacity, m, _, _, n, _ = entries.shape
    size, count, moves = used * m * n, corner.shape[1] - 1, np.zeros((capacity, m + 1, n, 2))
    numbers = ((np.arange(used)[:, None] * m + np.arange(m + 1)) * n % size)[..., None]
    numbers = numbers + np.arange(n)
    equations = np.arange(size).reshape(used, m, 1, 1, n, 1)
    rest, last = rest[:used].reshape(size, -1), size + np.arange(count)
    # The dense rows are scaled down, so that they become pivots last and cause no fill.
    parts = [
        (entries[:used], equations, numbers[sources[:used] % used][..., None, :]),
        (rest[:, :-1], np.arange(size)[:, None], last),
        (1e-8 * sums[:, :used], last[:, None, None, None], numbers),
        (1e-8 * corner[:, :-1], last[:, None], last),
    ]
    flat = [[each.ravel() for each in np.broadcast_arrays(*part)] for part in parts]
    values, rows, columns = map(np.concatenate, zip(*flat, strict=True))
    right = np.zeros((size + count, 2))
    right[:, 0], right[-1, 1] = -np.append(rest[:, -1], 1e-8 * corner[:, -1]), 1e-8
    kept = values != 0
    matrix = csc_array((values[kept], (rows[kept], columns[kept])), shape=(size + count,) * 2)
    try:
        solved = splu(matrix).solve(right) if np.isfinite(values).all() else right * np.nan
    except RuntimeError:  # exactly singular
        solved = right * np.nan
    moves[:used] = solved[numbers]
    return moves, solved[size:]


class DelayCycleSystem(OrbitSystem):
    """u'(s) = T f(u(s), u(s - τ/T mod 1)) at the Gauss points."""

    storable = False

    def newton(
        self, x: Array, guess: Array, border: Array, constants: Array, data: Setting
    ) -> tuple[Array, Array, Array]:
        known, local = self.unpack(constants), basis(self.degree)
        m, n, count, capacity = self.degree, self.width, self.scalar_count, self.capacity
        scalars, widths, scale = x[:count], known.widths, known.scale
        active, given = widths > 0, self.nodes(x)
        nodes = jnp.where(active[:, None, None], given, given[0, 0])
        nodes = nodes.at[:, m].set(jnp.roll(nodes[:, 0], -1, axis=0))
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
        errors = active * jax.vmap(self.errors, (0, 0, None))(defect, stiffness, known)

        blocks = blocks[:, :m] * scale / scale[:, None, None]
        own = local.slopes[:m, :, None, None] * np.eye(n)
        own -= local.values[:m, :, None, None] * blocks[:, :, None, :, 0]
        past = (
            -lagrange[:, :m, :, :, None, None]
            * jnp.moveaxis(blocks[:, :, :, 1:], 3, 2)[:, :, :, None]
        )
        entries = jnp.concatenate([own[:, :, None], past], axis=2)
        here = jnp.broadcast_to(np.arange(capacity)[:, None, None], (capacity, m, 1))
        sources = jnp.concatenate([here, interval[:, :m]], axis=2)
        rest = jnp.concatenate([-h[..., None] * by_scalar, defect[..., None]], axis=3)
        if self.field.forced:
            condition = jax.value_and_grad(lambda s: self.period_condition(s, known, data)[0][0])
            mismatch, slope = condition(scalars)
            phase, first = jnp.zeros_like(nodes), jnp.append(slope, mismatch)
        else:
            anchor = jax.vmap(self.anchors, (0, None))(self.nodes(guess), known)[0]
            phase = anchor * local.quadrature[:, None] / scale * (h > 0)
            first = jnp.append(
                jnp.zeros(count), jnp.sum(phase * (nodes - self.nodes(guess)) / scale)
            )
        sums = jnp.stack([phase, self.nodes(border) * scale])
        corner = jnp.stack([first, jnp.append(border[:count], 0.0)])
        shapes = [jax.ShapeDtypeStruct(s, x.dtype) for s in ((*nodes.shape, 2), (count, 2))]
        moves, solved = jax.pure_callback(
            *(_solve, shapes, jnp.sum(active), entries, sources),
            *(rest[:, :m] / scale[:, None], sums, corner),
            vmap_method="sequential",
        )
        moves *= scale[:, None] * self.moving(nodes, data)[..., None]
        step = jnp.append(solved[:, 0], moves[..., 0] + (nodes - given) * (h > 0))
        payload = jnp.concatenate([jnp.array([jnp.max(errors), 0.0]), errors])
        return step, jnp.append(solved[:, 1], moves[..., 1]), payload
