"""The equilibria found so far in a tile, as a kernel holds and extends them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bifkit._analysis.sweep.verdict import Verdict
from bifkit._dynamics.state_space import Box
from bifkit._engine.linear import put, take
from bifkit._engine.pool import places, rows_of, with_rows

MOST_ROOTS = 1024  # in one cell
MOST_SINGULAR = 4  # a few only, since there may be a whole curve of them
# Within these shares of their size, two roots are one. A multiple root is only located roughly.
_SAME, _ROUGHLY_SAME = 1e-7, 1e-3
_ROUGH_FLOOR, _ANGLE_FLOOR = 1e-6, 1e-8  # of the box and of a period, for a state near zero


class Region(NamedTuple):
    box: Box
    domain: Float[Any, "2 model_state"]  # with the states that conservation has eliminated
    periods: Float[Any, " state"]


class Roots(NamedTuple):
    """In the order in which they were found. Those of one cell are linked, from last to first."""

    u: Float[Any, "root state"]
    weakest: Float[Any, "root state"]
    simple: Bool[Any, " root"]
    regular: Bool[Any, " root"]
    cell: Int[Any, " root"]
    slot: Int[Any, " root"]  # its place among those of its cell
    previous: Int[Any, " root"]  # or -1


class Found(NamedTuple):
    roots: Roots
    total: Int[Any, ""]
    last: Int[Any, " cell"]  # its newest root, or -1
    overflowed: Bool[Any, " cell"]
    queue: Int[Any, " root"]  # the simple roots that are to be followed up
    queued: Int[Any, ""]


class Comparison(NamedTuple):
    """Of a state with the roots of its cell. The rest holds only if it is `new`."""

    new: Bool[Array, "..."]
    last: Int[Array, "..."]
    roots: Int[Array, "..."]
    singular: Int[Array, "..."]  # how many of the roots are not simple


def _alike(region: Region, root: Array, simple: Array, u: Array) -> Array:
    box = region.box
    rough = _ROUGHLY_SAME * abs(root) + jnp.where(box.log, 0, _ROUGH_FLOOR * box.scale)
    tolerance = jnp.where(simple[..., None], _SAME * box.sizes(root), rough)
    return (abs(u - root) <= jnp.maximum(tolerance, _ANGLE_FLOOR * region.periods)).all(axis=-1)


def compared(
    region: Region, found: Found, cell: Int[Array, ""], u: Float[Array, " state"], plausible: Array
) -> Comparison:
    """u is new if it is `plausible`, and like none of the cell's roots."""
    roots = found.roots

    def earlier(carry: tuple[Array, Comparison]) -> tuple[Array, Comparison]:
        row, (_, last, count, singular) = carry
        simple = take(roots.simple, row)
        new = ~_alike(region, take(roots.u, row), simple, u)
        later = Comparison(new, jnp.maximum(last, row), count + 1, singular + ~simple)
        return take(roots.previous, row), later

    none = jnp.int32(0)
    first = take(found.last, cell), Comparison(plausible, none - 1, none, none)
    return lax.while_loop(lambda carry: (carry[0] >= 0) & carry[1].new, earlier, first)[1]


def _fits(simple: Array, count: Array, singular: Array) -> Array:
    return jnp.where(simple, count < MOST_ROOTS, singular < MOST_SINGULAR)


def with_root(
    found: Found, cell: Int[Array, ""], u: Float[Array, " state"], verdict: Verdict, own: Comparison
) -> Found:
    """With u, if it is a new root and the cell has room.

    Every write depends on `own`, and so on the reads before it. Or else XLA copies whole arrays.
    """
    is_root, fits = verdict.root & own.new, _fits(verdict.simple, own.roots, own.singular)
    kept, row = is_root & fits, found.total
    new = Roots(u, verdict.weakest, verdict.simple, verdict.regular, cell, own.roots, own.last)
    # The last row and the last cell are spare, and take what is not kept.
    spare_row, spare_cell = len(found.queue) - 1, len(found.last) - 1
    place, overflows = jnp.where(kept, row, spare_row), is_root & verdict.simple & ~fits
    return Found(
        jax.tree.map(lambda array, value: put(array, value, place), found.roots, new),
        row + kept,
        put(found.last, row, jnp.where(kept, cell, spare_cell)),
        put(found.overflowed, overflows, jnp.where(overflows, cell, spare_cell)),
        put(found.queue, place, found.queued),
        found.queued + (kept & verdict.simple),
    )


def with_roots(
    region: Region,
    found: Found,
    cells: Int[Array, " candidate"],
    u: Float[Array, "candidate state"],
    verdict: Verdict,
    own: Comparison,
) -> Found:
    """What `with_root` would give for each candidate in turn that is unlike those before it."""
    size, capacity, nowhere = len(cells), len(found.queue), len(found.last)
    numbers, none = jnp.arange(size), jnp.zeros(size, bool)

    def first_of_each_cell(carry: Any) -> Any:
        waiting, kept, slot, previous, singular, overflowed = carry
        owners = jnp.where(waiting, cells, nowhere)
        leader = rows_of(jnp.full(nowhere, size - 1).at[owners].min(numbers, mode="drop"), cells)
        leads, fits = waiting & (leader == numbers), _fits(verdict.simple, slot, singular)
        root, simple, enters = rows_of((u, verdict.simple, fits), leader)
        behind = waiting & ~leads & enters
        return (
            waiting & ~leads & ~(enters & _alike(region, root, simple, u)),
            kept | leads & fits,
            slot + behind,
            jnp.where(behind, leader, previous),
            singular + (behind & ~simple),
            overflowed | leads & verdict.simple & ~fits,
        )

    _, kept, slot, previous, _, overflowed = lax.while_loop(
        lambda carry: carry[0].any(),
        first_of_each_cell,
        (verdict.root & own.new, none, own.roots, jnp.full(size, -1), own.singular, none),
    )
    rows, owners = places(kept, found.total, capacity), jnp.where(kept, cells, nowhere)
    previous = jnp.where(previous < 0, own.last, rows_of(rows, jnp.maximum(previous, 0)))
    new = Roots(u, verdict.weakest, verdict.simple, verdict.regular, cells, slot, previous)
    followed = kept & verdict.simple
    return Found(
        with_rows(found.roots, rows, new),
        found.total + kept.sum(dtype=jnp.int32),
        found.last.at[owners].max(rows, mode="drop"),
        with_rows(found.overflowed, jnp.where(overflowed, cells, nowhere), overflowed),
        with_rows(found.queue, places(followed, found.queued, capacity), rows),
        found.queued + followed.sum(dtype=jnp.int32),
    )
