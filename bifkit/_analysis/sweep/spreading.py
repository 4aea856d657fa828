"""The kernel of the search for equilibria. It takes starts, enters the new roots that they lead
to, and follows those up, so that the host sees nothing but the outcome.

A CPU takes the starts in turn, and other devices in rounds. Both find the same roots in the same
order, since a root counts as known to every start that has a higher number.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from bifkit import _runtime
from bifkit._analysis.sweep.leads import Setting, Starts, start, start_count
from bifkit._analysis.sweep.roots import Comparison, Found, compared, with_root, with_roots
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
from bifkit._engine.lanes import Lane, Loop, batched, completed
from bifkit._engine.linear import put, take
from bifkit._engine.pool import Tally, listed, rows_of, with_rows
from bifkit._model.angles import reduced
from bifkit._model.field import Field
from bifkit._model.structure import ReducedField

_STALLED = 1e-3  # a relative step this short may be at a multiple root, and is inspected
_NUMBERS_A_CALL = 2**21  # of Jacobians, after which the host may look at the clock
_BLOCKS, _NARROWEST = 8, 64  # in which a round's new roots are entered: most ends are not new


class Search(NamedTuple):
    found: Found
    defined: Bool[Any, " cell"]  # whether the equations were finite anywhere
    tried: Int[Any, ""]  # how many starts


def _newton(
    field: Field, has_log: bool, shared: tuple[Setting, Found], cell: Array, u: Array, exists: Array
) -> Loop:
    """Gives the end, whether the equations were finite, and whether the end may be a new root."""
    setting, found = shared
    (box, domain, periods), p = setting.region, take(setting.p, cell)

    def advance(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        now, sizes = carry[0], box.sizes(carry[0].u)
        rates, matrix = lax.optimization_barrier(linearised(field, box, now.u, p, now.zero, sizes))
        step = lax.optimization_barrier(newton_step(rates, matrix))
        return advanced(now, rates, step, sizes, box, has_log, jnp), carry[1] - 1

    def goes_on(carry: tuple[Iterate, Array]) -> Array:
        return carry[0].goes_on(CONVERGED) & (carry[1] > 0)

    def result(carry: tuple[Iterate, Array]) -> tuple[Array, Array, Array]:
        u, length = carry[0].best, carry[0].least
        # An angle that rounding has put just below 0 is 0.
        u = reduced(u, periods, jnp)
        close = length < _STALLED
        if isinstance(field, ReducedField):
            states = onto_faces(field.expand(u, p, jnp), domain, jnp)
            close &= ((states >= domain[0]) & (states <= domain[1])).all()
        return u, length < np.inf, compared(setting.region, found, cell, u, close).new

    first = Iterate.first(u, jnp), jnp.int32(ITERATIONS) * exists
    return Loop(first, goes_on, advance, result, burst=1)


def _inspected(
    field: Field, shared: tuple[Setting, Found], cell: Array, u: Array, wanted: Array
) -> tuple[Verdict, Comparison]:
    setting, found = shared
    verdict = inspect(field, setting.region.box, u, take(setting.p, cell))
    return verdict, compared(setting.region, found, cell, u, wanted)


def _in_turn(
    newton: Lane, inspected: Lane, setting: Setting, starts: Starts, stop: Array, search: Search
) -> Search:
    def is_due(found: Found, tried: Array) -> Array:
        return tried < jnp.minimum(stop, start_count(setting, starts, found))

    def to_next_root(search: Search) -> Search:
        found = search.found

        def attempt(carry: Any) -> Any:
            tried, defined = carry[:2]
            cell, u, exists = lax.optimization_barrier(start(setting, starts, found, tried))
            u, finite, new = completed(newton, (setting, found), cell, u, exists)
            return tried + 1, put(defined, finite | take(defined, cell), cell), cell, u, new

        tried, defined, cell, u, new = lax.while_loop(
            lambda carry: is_due(found, carry[0]) & ~carry[-1],
            attempt,
            (search.tried, search.defined, jnp.int32(0), setting.invasion, np.False_),
        )
        found = with_root(found, cell, u, *inspected((setting, found), cell, u, new))
        return Search(found, defined, tried)

    return lax.while_loop(
        lambda now: is_due(now.found, now.tried) & (now.found.total < len(now.found.queue) - 1),
        to_next_root,
        search,
    )


def _in_rounds(
    newton: Lane,
    inspected: Lane,
    cpu: bool,
    size: int,
    setting: Setting,
    starts: Starts,
    stop: Array,
    search: Search,
) -> tuple[Search, Tally]:
    block = size // _BLOCKS if size >= _BLOCKS * _NARROWEST else size

    def one_round(carry: tuple[Search, Tally]) -> tuple[Search, Tally]:
        (found, defined, tried), tally = carry
        numbers, last = tried + jnp.arange(size), start_count(setting, starts, found)
        lanes = jax.vmap(partial(start, setting, starts, found))(numbers)
        exists = lanes[-1] & (numbers < last)
        count = exists.sum()
        real = jnp.arange(size) < count
        cells, u = rows_of(lanes[:-1], jnp.where(real, listed(exists), 0))
        (ends, finite, new), work = batched(newton, cpu)((setting, found), count, cells, u, real)
        defined = with_rows(defined, jnp.where(finite, cells, len(defined)), finite)
        candidates = listed(new).reshape(-1, block)

        def enter(index: Array, carry: tuple[Found, Tally]) -> tuple[Found, Tally]:
            (found, tally), chosen = carry, take(candidates, index)
            wanted = chosen < size
            own = rows_of((cells, ends), jnp.where(wanted, chosen, 0))
            judged, work = batched(inspected, cpu)((setting, found), wanted.sum(), *own, wanted)
            return with_roots(setting.region, found, *own, *judged), tally.plus(work)

        found, tally = lax.fori_loop(0, -(-new.sum() // block), enter, (found, tally.plus(work)))
        return Search(found, defined, jnp.minimum(tried + size, last)), tally

    def goes_on(carry: tuple[Search, Tally]) -> Array:
        found, _, tried = carry[0]
        is_due = tried < jnp.minimum(stop, start_count(setting, starts, found))
        return is_due & (found.total + size < len(found.queue))

    return lax.while_loop(goes_on, one_round, (search, Tally.of()))


def spreading(
    field: Field, has_log: bool, cpu: bool, size: int
) -> Callable[[Setting, Starts, Search], tuple[Search, Bool[Array, ""], Tally]]:
    """A call ends when no start is left, when `size` more roots may not fit, or when it has done
    enough. It also tells whether starts are left."""
    newton, inspected = partial(_newton, field, has_log), partial(_inspected, field)

    def run(setting: Setting, starts: Starts, search: Search) -> tuple[Search, Array, Tally]:
        arguments = (
            setting,
            starts,
            search.tried + max(size, _NUMBERS_A_CALL // field.size**2),
            search,
        )
        in_turn = jax.jit(partial(_in_turn, newton, inspected))  # so that it is traced once
        if cpu and _runtime.needs_no_library(jax.make_jaxpr(in_turn)(*arguments).jaxpr):
            later = _runtime.natively(in_turn)(*arguments)
            tally = Tally.of(later.tried - search.tried, 1, later.tried - search.tried)
        else:
            later, tally = _in_rounds(newton, inspected, cpu, size, *arguments)
        return later, later.tried < start_count(setting, starts, later.found), tally

    return run
