"""The equilibria found so far in a tile, as a kernel holds and extends them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bifkit._analysis.sweep.verdict import Verdict
from bifkit._dynamics.state_space import Box
from bifkit._engine.linear import take
from bifkit._engine.pool import places, rows_of, with_rows

MOST_ROOTS = 1024  # in one cell
MOST_SINGULAR = 4  # a few only, since there may be a whole curve of them
# Within these shares of their size, two roots are one. A multiple root is only located roughly.
_SAME, _ROUGHLY_SAME = 1e-7, 1e-3
_ROUGH_FLOOR, _ANGLE_FLOOR = 1e-6, 1e-8  # of the box and of a period, for a state near zero


class Roots(NamedTuple):
    """In the order in which they were found. Those of one cell are linked, from last to first."""

    u: Float[Array, "root state"]
    weakest: Float[Array, "root state"]
    simple: Bool[Array, " root"]
    regular: Bool[Array, " root"]
    cell: Int[Array, " root"]
    slot: Int[Array, " root"]  # its place among those of its cell
    previous: Int[Array, " root"]  # or -1


class Census(NamedTuple):
    last: Int[Array, " cell"]  # its newest root, or -1
    count: Int[Array, " cell"]
    singular: Int[Array, " cell"]  # how many of them are not simple
    overflowed: Bool[Array, " cell"]


class Found(NamedTuple):
    roots: Roots
    census: Census
    total: Int[Array, ""]


def _alike(box: Box, periods: Array, root: Array, simple: Array, u: Array) -> Array:
    rough = _ROUGHLY_SAME * abs(root) + jnp.where(box.log, 0, _ROUGH_FLOOR * box.scale)
    tolerance = jnp.where(simple[..., None], _SAME * box.sizes(root), rough)
    return (abs(u - root) <= jnp.maximum(tolerance, _ANGLE_FLOOR * periods)).all(axis=-1)


def is_new(
    box: Box, periods: Array, roots: Roots, last: Int[Array, ""], u: Float[Array, " state"]
) -> Bool[Array, ""]:
    """Whether u is like none of the roots from `last` backwards."""

    def earlier(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        root, simple, previous = (
            take(each, carry[0]) for each in (roots.u, roots.simple, roots.previous)
        )
        return previous, ~_alike(box, periods, root, simple, u)

    return lax.while_loop(lambda carry: (carry[0] >= 0) & carry[1], earlier, (last, np.True_))[1]


def entered(
    box: Box,
    periods: Array,
    found: Found,
    cells: Int[Array, " candidate"],
    u: Float[Array, "candidate state"],
    verdict: Verdict,
) -> Found:
    """With the candidates that `verdict` calls roots, as if they were entered one by one: each
    must be unlike those before it. So the result does not depend on how many come at once."""
    size, cell_count = len(cells), len(found.census.count)
    numbers = jnp.arange(size, dtype=jnp.int32)

    def first_of_each_cell(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        waiting, kept, slot, previous, singular, overflowed = carry
        firsts = jnp.full(cell_count, size - 1, jnp.int32)
        firsts = firsts.at[jnp.where(waiting, cells, cell_count)].min(numbers, mode="drop")
        leader = rows_of(firsts, cells)
        leads = waiting & (leader == numbers)
        fits = jnp.where(verdict.simple, slot < MOST_ROOTS, singular < MOST_SINGULAR)
        root, simple, enters = rows_of((u, verdict.simple, fits), leader)
        follows = waiting & ~leads
        behind = follows & enters
        return (
            follows & ~(enters & _alike(box, periods, root, simple, u)),
            kept | leads & fits,
            slot + behind,
            jnp.where(behind, leader, previous),
            singular + (behind & ~simple),
            overflowed | leads & verdict.simple & ~fits,
        )

    before, none = rows_of(found.census, cells), jnp.zeros(size, bool)
    _, kept, slot, previous, _, overflowed = lax.while_loop(
        lambda carry: carry[0].any(),
        first_of_each_cell,
        (verdict.root, none, before.count, 0 * numbers - 1, before.singular, none),
    )
    rows = places(kept, found.total, len(found.roots.u))
    previous = jnp.where(previous < 0, before.last, rows_of(rows, jnp.maximum(previous, 0)))
    new = Roots(u, verdict.weakest, verdict.simple, verdict.regular, cells, slot, previous)
    census, owners = found.census, jnp.where(kept, cells, cell_count)
    census = Census(
        census.last.at[owners].max(rows, mode="drop"),
        census.count.at[owners].add(1, mode="drop"),
        census.singular.at[owners].add((~verdict.simple).astype(jnp.int32), mode="drop"),
        with_rows(census.overflowed, jnp.where(overflowed, cells, cell_count), overflowed),
    )
    return Found(with_rows(found.roots, rows, new), census, found.total + kept.sum(dtype=jnp.int32))
