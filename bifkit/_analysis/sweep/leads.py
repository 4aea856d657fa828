"""The starts of a search for equilibria, by number: the host's, then what roots suggest."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bifkit._analysis.sweep.roots import Found, Region
from bifkit._engine.linear import take

MOST_SIDES = 6  # of a cell in a grid of three parameters
SHARERS = 8  # neighbouring cells that share out the kinds of leads
# Where to look for a twin across a nearby fold or pitchfork, as a share of the root's size.
_TWINS = np.array([0.02, -0.02, 0.3, -0.3])


class Setting(NamedTuple):
    """What stays the same throughout a tile."""

    region: Region
    p: Float[Any, "cell parameter"]
    beside: Int[Any, "cell side"]  # the neighbours, or -1
    sides: Int[Any, ""]
    turn: Int[Any, " cell"]  # which of the `SHARERS` a cell is
    populations: Int[Any, " state"]  # the states that may be absent, padded
    population_count: Int[Any, ""]
    invasion: Float[Any, " state"]  # the size at which an absent one is tried


class Starts(NamedTuple):
    """`each` starts in the first `used` of `cells`: the rows of `table` from their `numbers` on.

    Unless the search is `thorough`, each cell takes a share of the leads within it.
    """

    table: Float[Any, "start state"]
    cells: Int[Any, " cell"]
    numbers: Int[Any, " cell"]
    used: Int[Any, ""]
    each: Int[Any, ""]
    thorough: Bool[Any, ""]


Start = tuple[Int[Array, ""], Float[Array, " state"], Bool[Array, ""]]


def _leads_a_root(setting: Setting, starts: Starts) -> Array:
    kinds = len(_TWINS) + setting.population_count
    return setting.sides + jnp.where(starts.thorough, kinds, (kinds + SHARERS - 1) // SHARERS)


def start_count(setting: Setting, starts: Starts, found: Found) -> Int[Array, ""]:
    return starts.used * starts.each + found.queued * _leads_a_root(setting, starts)


def start(setting: Setting, starts: Starts, found: Found, number: Int[Array, ""]) -> Start:
    """Its cell, its state, and whether there is such a start."""
    count, past = jnp.maximum(starts.used, 1), number - starts.used * starts.each
    # Every cell gets one start before any gets two, so that few find the same root at once.
    place = lax.rem(number, count)
    row = lax.rem(take(starts.numbers, place) + lax.div(number, count), len(starts.table))
    leads, beyond = _leads_a_root(setting, starts), jnp.maximum(past, 0)
    root = take(found.queue, lax.div(beyond, leads))
    cell, u, exists = _lead(setting, starts.thorough, found, root, lax.rem(beyond, leads))
    return (
        jnp.where(past < 0, take(starts.cells, place), cell),
        jnp.where(past < 0, take(starts.table, row), u),
        (past < 0) | exists,
    )


def _lead(setting: Setting, thorough: Array, found: Found, root: Array, number: Array) -> Start:
    """A root suggests itself next door, its twins, and one species more or less."""
    roots, box = found.roots, setting.region.box
    cell, u, weakest = (take(each, root) for each in (roots.cell, roots.u, roots.weakest))
    beside, own = take(setting.beside.ravel(), cell * MOST_SIDES + number), number - setting.sides
    kind = jnp.where(thorough, own, own * SHARERS + take(setting.turn, cell))
    twin = u + take(jnp.asarray(_TWINS), kind) * weakest
    toggles = np.arange(len(u)) == take(setting.populations, kind - len(_TWINS))
    toggled = jnp.where(toggles, jnp.where(u == 0, setting.invasion, 0.0), u)
    is_twin = kind < len(_TWINS)
    exists = jnp.where(
        is_twin, abs(weakest).max() > 0, kind < len(_TWINS) + setting.population_count
    )
    return (
        jnp.where(own < 0, jnp.maximum(beside, 0), cell),
        jnp.clip(jnp.where(own < 0, u, jnp.where(is_twin, twin, toggled)), box.low, box.high),
        jnp.where(own < 0, beside >= 0, exists),
    )
