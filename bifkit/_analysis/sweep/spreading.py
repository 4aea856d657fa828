"""The kernel of the search for equilibria. It takes starts, enters the new roots that they lead
to, and follows those up, so that the host sees nothing but the outcome."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bifkit._analysis.sweep.roots import Found, Roots, entered, is_new
from bifkit._analysis.sweep.space import onto_faces
from bifkit._analysis.sweep.verdict import Verdict, inspect
from bifkit._dynamics.newton import (
    CONVERGED,
    ITERATIONS,
    Iterate,
    advanced,
    linearised,
    newton_step,
)
from bifkit._dynamics.state_space import Box
from bifkit._engine.lanes import Loop, batched
from bifkit._engine.linear import take
from bifkit._engine.pool import Tally, listed, places, rows_of, with_rows
from bifkit._model.field import Field
from bifkit._model.structure import ReducedField

MOST_SIDES = 6  # of a cell in a grid of three parameters
SHARERS = 8  # neighbouring cells that share out the kinds of leads
_STALLED = 1e-3  # a relative step this short may be at a multiple root, and is inspected
# Where to look for a twin across a nearby fold or pitchfork, as a share of the root's size.
_TWINS = np.array([0.02, -0.02, 0.3, -0.3])
_NUMBERS_A_CALL = 2**20  # of Jacobians, after which the host may look at the clock
_FEWEST_CANDIDATES = 64


class Setting(NamedTuple):
    """What stays the same throughout a tile."""

    box: Box
    domain: Float[Array, "2 model_state"]
    periods: Float[Array, " state"]
    p: Float[Array, "cell parameter"]
    beside: Int[Array, "cell side"]  # the neighbours, or -1
    sides: Int[Array, ""]
    turn: Int[Array, " cell"]  # which of the `SHARERS` a cell is
    populations: Int[Array, " state"]  # the states that may be absent, padded
    population_count: Int[Array, ""]
    invasion: Float[Array, " state"]  # the size at which an absent one is tried


class Starts(NamedTuple):
    """`each` starts in the first `count` of `cells`: the rows of `table` from their `numbers` on."""

    table: Float[Array, "start state"]
    cells: Int[Array, " cell"]
    numbers: Int[Array, " cell"]
    count: Int[Array, ""]
    each: Int[Array, ""]
    thorough: Bool[Array, ""]


class Progress(NamedTuple):
    tried: Int[Array, ""]  # of the starts
    followed: Int[Array, ""]  # of the queue
    queued: Int[Array, ""]


class Search(NamedTuple):
    found: Found
    queue: Int[Array, " root"]  # of simple roots, to be followed up
    defined: Bool[Array, " cell"]  # whether the equations were finite anywhere
    progress: Progress


class _Shared(NamedTuple):
    box: Box
    domain: Float[Array, "2 model_state"]
    periods: Float[Array, " state"]
    p: Float[Array, "cell parameter"]
    roots: Roots
    last: Int[Array, " cell"]

    def lacks(self, cell: Array, u: Array, plausible: Array) -> Array:
        last = jnp.where(plausible, take(self.last, cell), -1)
        return plausible & is_new(self.box, self.periods, self.roots, last, u)


def _newton(field: Field, has_log: bool, shared: _Shared, cell: Array, start: Array) -> Loop:
    """Gives the end, whether the equations were finite, and whether the end may be a new root."""
    box, periods, p = shared.box, shared.periods, take(shared.p, cell)

    def advance(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        now, sizes = carry[0], box.sizes(carry[0].u)
        rates, matrix = lax.optimization_barrier(linearised(field, box, now.u, p, now.zero, sizes))
        step = lax.optimization_barrier(newton_step(rates, matrix))
        return advanced(now, rates, step, sizes, box, has_log, jnp), carry[1] + 1

    def goes_on(carry: tuple[Iterate, Array]) -> Array:
        return carry[0].goes_on(CONVERGED) & (carry[1] < ITERATIONS)

    def result(carry: tuple[Iterate, Array]) -> tuple[Array, Array, Array]:
        u, length = carry[0].best, carry[0].least
        # An angle that rounding has put just below 0 is 0.
        turns = jnp.floor(u / jnp.where(periods > 0, periods, np.inf) + 1e-13)
        u = jnp.where(periods > 0, jnp.maximum(u - periods * turns, 0.0), u)
        close = length < _STALLED
        if isinstance(field, ReducedField):
            states = onto_faces(field.expand(u, p, jnp), shared.domain, jnp)
            close &= ((states >= shared.domain[0]) & (states <= shared.domain[1])).all()
        return u, length < np.inf, shared.lacks(cell, u, close)

    return Loop((Iterate.first(start, jnp), jnp.int32(0)), goes_on, advance, result, burst=1)


def _judged(field: Field, shared: _Shared, cell: Array, u: Array) -> Verdict:
    verdict = inspect(field, shared.box, u, take(shared.p, cell))
    return verdict._replace(root=shared.lacks(cell, u, verdict.root))


def _fresh(starts: Starts, tried: Array, size: int) -> tuple[Array, Array, Array]:
    """The next starts, their cells and their count. Every cell gets one before any gets two."""
    numbers, count = tried + jnp.arange(size, dtype=jnp.int32), jnp.maximum(starts.count, 1)
    cells, first = rows_of((starts.cells, starts.numbers), lax.rem(numbers, count))
    u = rows_of(starts.table, lax.rem(first + lax.div(numbers, count), np.int32(len(starts.table))))
    return u, cells, jnp.minimum(starts.count * starts.each - tried, size)


def _leads(
    setting: Setting, thorough: Array, search: Search, size: int
) -> tuple[Array, Array, Array, Array]:
    """Starts that the next roots suggest, their cells, their count, and the count of those roots.

    A root suggests itself next door, its twins, and one species more or less. Unless the search
    is thorough, neighbouring cells share out the last two kinds.
    """
    roots, (_, followed, queued) = search.found.roots, search.progress
    own_kinds = len(_TWINS) + setting.population_count
    # A cell that shares has every SHARERS-th kind.
    stride = jnp.where(thorough, 1, SHARERS).astype(jnp.int32)
    per_root = setting.sides + -(-own_kinds // stride)
    taken = jnp.minimum(queued - followed, size // per_root)
    numbers = jnp.arange(size, dtype=jnp.int32)
    position, lead = lax.div(numbers, per_root), lax.rem(numbers, per_root)
    index = rows_of(search.queue, followed + jnp.where(position < taken, position, 0))
    u, weakest, cell = rows_of((roots.u, roots.weakest, roots.cell), index)

    next_door, sides = lead < setting.sides, setting.beside.shape[1]
    beside = rows_of(setting.beside.ravel(), cell * sides + jnp.minimum(lead, sides - 1))
    kind = (lead - setting.sides) * stride + jnp.where(thorough, 0, rows_of(setting.turn, cell))
    twin = ~next_door & (kind < len(_TWINS))
    share = rows_of(jnp.asarray(_TWINS), jnp.clip(kind, 0, len(_TWINS) - 1))
    state = rows_of(setting.populations, jnp.clip(kind - len(_TWINS), 0, u.shape[1] - 1))
    toggled = (~next_door & ~twin)[:, None] & (state[:, None] == np.arange(u.shape[1]))
    u = jnp.where(twin[:, None], u + share[:, None] * weakest, u)
    u = jnp.where(toggled, jnp.where(u == 0, setting.invasion, 0.0), u)
    wanted = jnp.where(twin, abs(weakest).max(axis=1) > 0, kind < own_kinds)
    wanted = (position < taken) & jnp.where(next_door, beside >= 0, wanted)
    leads = jnp.clip(u, setting.box.low, setting.box.high), jnp.where(next_door, beside, cell)
    chosen = jnp.where(numbers < wanted.sum(), listed(wanted), 0)
    return *rows_of(leads, chosen), wanted.sum(dtype=jnp.int32), taken


def starts_at_once(lanes: int, states: int) -> int:
    """At least all the leads of one root, in whole blocks."""
    return lanes * -(-(MOST_SIDES + len(_TWINS) + states) // lanes)


def spreading(
    field: Field, has_log: bool, cpu: bool, size: int
) -> Callable[[Setting, Starts, Search], tuple[Search, Tally]]:
    """Rounds of `size` starts: until none is left, the roots may lack room, or enough is done."""
    converge = batched(partial(_newton, field, has_log), cpu)
    judge = batched(partial(_judged, field), cpu)
    block = size // 8 if size >= 8 * _FEWEST_CANDIDATES else size  # most ends are known roots

    def run(setting: Setting, starts: Starts, search: Search) -> tuple[Search, Tally]:
        box, periods, capacity = setting.box, setting.periods, len(search.queue)

        def shared(found: Found) -> _Shared:
            return _Shared(box, setting.domain, periods, setting.p, found.roots, found.census.last)

        def from_table(search: Search) -> tuple[Array, Array, Array, Progress]:
            u, cells, count = _fresh(starts, search.progress.tried, size)
            return u, cells, count, search.progress._replace(tried=search.progress.tried + count)

        def from_roots(search: Search) -> tuple[Array, Array, Array, Progress]:
            u, cells, count, taken = _leads(setting, starts.thorough, search, size)
            followed = search.progress.followed + taken
            return u, cells, count, search.progress._replace(followed=followed)

        def has_starts(search: Search) -> Array:
            return search.progress.tried < starts.count * starts.each

        def one_round(carry: tuple[Search, Tally, Array]) -> tuple[Search, Tally, Array]:
            search, tally, rounds = carry
            u, cells, count, progress = lax.cond(has_starts(search), from_table, from_roots, search)
            (ends, finite, new), work = converge(shared(search.found), count, cells, u)
            real = jnp.arange(size) < count
            owners = jnp.where(real & finite, cells, len(search.defined))
            defined = with_rows(search.defined, owners, finite)
            candidates, total = listed(real & new), (real & new).sum()

            def enter(index: Array, carry: tuple[Found, Array, Array, Tally]) -> tuple:
                found, queue, queued, tally = carry
                chosen = take(candidates.reshape(-1, block), index)
                own = rows_of((cells, ends), jnp.where(chosen < size, chosen, 0))
                verdict, work = judge(shared(found), (chosen < size).sum(), *own)
                verdict = verdict._replace(root=verdict.root & (chosen < size))
                later = entered(box, periods, found, *own, verdict)
                added = found.total + jnp.arange(block, dtype=jnp.int32)
                simple = (added < later.total) & rows_of(later.roots.simple, added)
                queue = with_rows(queue, places(simple, queued, capacity), added)
                return later, queue, queued + simple.sum(dtype=jnp.int32), tally.plus(work)

            first = search.found, search.queue, progress.queued, tally.plus(work)
            found, queue, queued, tally = lax.fori_loop(0, -(-total // block), enter, first)
            return Search(found, queue, defined, progress._replace(queued=queued)), tally, rounds + 1

        def goes_on(carry: tuple[Search, Tally, Array]) -> Array:
            search, _, rounds = carry
            left = has_starts(search) | (search.progress.followed < search.progress.queued)
            most = max(1, _NUMBERS_A_CALL // (size * field.size**2))
            return left & (search.found.total + size + block <= capacity) & (rounds < most)

        return lax.while_loop(goes_on, one_round, (search, Tally.of(), 0))[:2]

    return run
