"""Cycles of delay equations, and their bifurcations, by collocation.

Delays couple distant intervals, in a pattern that moves with the period. So the compiled loop
hands each linear system to the host, for a sparse LU factorisation.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback

from bifkit._curves.collocation.mesh import basis
from bifkit._curves.collocation.system import OrbitSystem, Past
from bifkit._dynamics.state_space import Setting
from bifkit._engine.linear import take, with_jacobian

_DENSE = 1e-8  # the dense rows are scaled down, so that they become pivots last and cause no fill


def _solve(context: Any, results: Any, *arrays: Any) -> None:
    """Write the step and tangent of the nodes and of the scalars into `results`.

    `entries` [intervals, Gauss points, 1 + delays, nodes, d, d] act on the nodes of `sources`, and
    `rest` on the scalars. `ends` are the boundary conditions, on the last and first nodes and the
    scalars. `sums` and `corner` are the dense rows. The last column of each on the scalars is F.
    """
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    intervals, entries, sources, rest, ends, sums, corner = map(np.asarray, arrays)
    used, (_, m, _, _, d, _) = int(intervals), entries.shape
    size, count, (moves, shifts) = used * m * d, corner.shape[1] - 1, map(np.asarray, results)
    numbers = (np.arange(used)[:, None] * m + np.arange(m + 1))[..., None] * d + np.arange(d)
    equations = np.arange(size).reshape(used, m, 1, 1, d, 1)
    rest, scalars = rest[:used].reshape(size, -1), size + d + np.arange(count)
    closing, dense = np.split(size + np.arange(d + count), [len(ends)])
    parts = [
        (entries[:used], equations, numbers[sources[:used] % used][..., None, :]),
        (rest[:, :-1], np.arange(size)[:, None], scalars),
        (ends[:, :-1], closing[:, None], np.concatenate([numbers[-1, m], numbers[0, 0], scalars])),
        (_DENSE * sums[:, :used], dense[:, None, None, None], numbers),
        (_DENSE * corner[:, :-1], dense[:, None], scalars),
    ]
    flat = [[each.ravel() for each in np.broadcast_arrays(*part)] for part in parts]
    values, rows, columns = map(np.concatenate, zip(*flat, strict=True))
    right = np.zeros((size + d + count, 2))
    right[:, 0] = -np.concatenate([rest[:, -1], ends[:, -1], _DENSE * corner[:, -1]])
    right[-1, 1], kept = _DENSE, values != 0
    matrix = csc_array((values[kept], (rows[kept], columns[kept])), shape=(len(right),) * 2)
    try:
        solved = splu(matrix).solve(right) if np.isfinite(values).all() else right * np.nan
    except RuntimeError:  # exactly singular
        solved = right * np.nan
    moves[:used], moves[used:], shifts[:] = solved[numbers], 0.0, solved[size + d :]


class DelayCycleSystem(OrbitSystem):
    """y'(s) = F(y(s), y(s - τ/T mod 1)) at the Gauss points. It replaces only Newton's method, so
    it also serves the systems that extend a cycle."""

    def moving(self, nodes: Array, data: Setting) -> Array:
        """False for states on their invariant zero, which rounding must not move."""
        return (jnp.pad(data.states[3], (0, self.width - self.field.size)) == 0) | (nodes != 0)

    def newton(
        self, x: Array, guess: Array, border: Array, constants: Array, data: Setting
    ) -> tuple[Array, Array, Array]:
        known, local = self.unpack(constants), basis(self.degree)
        m, d, count, capacity = self.degree, self.width, self.scalar_count, self.capacity
        scalars, widths, scale = x[:count], known.widths, known.scale
        active, given, used = widths > 0, self.nodes(x), jnp.sum(known.widths > 0)
        nodes, ends = jnp.where(active[:, None, None], given, given[0, 0]), jnp.cumsum(widths)
        joints = jnp.where(jnp.roll(active, -1)[:, None], jnp.roll(nodes[:, 0], -1, 0), nodes[:, m])
        nodes = nodes.at[:-1, m].set(joints[:-1])

        def linearised(y: Array, place: Array) -> tuple[Array, ...]:
            def rate(shift: Array, scalars: Array) -> tuple[Array, tuple[Array, ...]]:
                delays = self.field.delays(self.parameters(scalars, known, data))
                lags = delays * jnp.exp(-scalars[self.free])
                turns = jnp.floor(place - lags)
                past = place - lags - turns
                interval = jnp.minimum(jnp.sum(ends <= past[:, None], axis=1), used - 1)
                centred = 2 * (past - ends[interval]) / widths[interval] + 1
                powers = [centred**k for k in range(m + 1)]
                slopes = [2 * k * powers[k - 1] / widths[interval] for k in range(m + 1)]
                lagrange = jnp.einsum(
                    "bpk,pj->bkj", jnp.array([powers, slopes]), local.to_monomials
                )
                seen = jnp.einsum("bkj,kjd->bkd", lagrange, nodes[interval]) + shift[:, 1:]
                past = Past(seen[0], seen[1], lags, turns)
                value = self.rate(y + shift[0, 0], place, scalars, known, data, past)
                return value, (value, interval, lagrange)

            shift = jnp.zeros((2, 1 + self.field.delay_count, d))
            jacobians, rest = jax.jacfwd(rate, (0, 1), has_aux=True)(shift, scalars)
            return *jacobians, *rest

        places = (ends - widths)[:, None] + widths[:, None] * local.points
        blocks, by_scalar, rate, interval, lagrange = jax.vmap(jax.vmap(linearised))(
            local.values @ nodes, places
        )
        h = widths[:, None, None]
        defect, blocks = local.slopes @ nodes - h * rate, blocks * h[..., None, None, None]
        stiffness = jnp.sum(blocks[:, m:, :, 0, 0] * np.eye(d), axis=3)
        errors = active * jax.vmap(self.errors, (0, 0, None))(defect, stiffness, known)

        blocks = blocks[:, :m] * scale / scale[:, None, None, None]
        own = local.slopes[:m, :, None, None] * np.eye(d)
        own -= local.values[:m, :, None, None] * blocks[:, :, None, :, 0, 0]
        past = -jnp.einsum("igbkj,igabkd->igkjad", lagrange[:, :m], blocks[..., 1:, :])
        entries = jnp.concatenate([own[:, :, None], past], axis=2)
        here = jnp.broadcast_to(np.arange(capacity)[:, None, None], (capacity, m, 1))
        sources = jnp.concatenate([here, interval[:, :m]], axis=2)
        rest = jnp.concatenate([-h[..., None] * by_scalar, defect[..., None]], axis=3)

        value, closing = with_jacobian(
            lambda z: self.boundary(z[d : 2 * d], z[:d], z[2 * d :], known, data),
            jnp.concatenate([take(nodes, used - 1)[m], nodes[0, 0], scalars]),
        )
        closing = jnp.column_stack(
            [closing * jnp.append(jnp.tile(scale, 2), np.ones(count)), value]
        )
        closing /= jnp.pad(scale, (0, len(value) - d), constant_values=1.0)[:, None]
        guesses = self.nodes(guess)
        anchors = jax.vmap(jax.vmap(self.anchors))(guesses, local.node_slopes @ guesses)
        sums = [each * local.quadrature[:, None] / scale * (h > 0) for each in anchors]
        missed = [jnp.sum(each * (nodes - guesses) / scale) for each in sums]
        corner = self.anchored_scalars(x, guess, used, known).at[:, -1].add(jnp.array(missed))
        corner = jnp.vstack([corner, jnp.pad(border[:count], (0, 1))])
        shapes = [jax.ShapeDtypeStruct(s, x.dtype) for s in ((*nodes.shape, 2), (count, 2))]
        # `pure_callback` copies large arguments on another thread, and hangs on a single core.
        moves, solved = buffer_callback(_solve, shapes, vmap_method="sequential")(
            *(used, entries, sources, rest[:, :m] / scale[:, None], closing),
            *(jnp.stack([*sums, self.nodes(border) * scale]), corner),
        )
        moves *= scale[:, None] * self.moving(nodes, data)[..., None]
        step = jnp.append(solved[:, 0], moves[..., 0] + (nodes - given) * (h > 0))
        payload = jnp.concatenate([jnp.array([jnp.max(errors), 0.0]), errors])
        return step, jnp.append(solved[:, 1], moves[..., 1]), payload
