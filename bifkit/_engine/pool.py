"""Many jobs of unequal length on few lanes, within a kernel. A lane that finishes is refilled."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from bifkit._engine.linear import gather

# The widest pool has about as many lanes as the largest GPUs have units for float64, and the
# narrowest is one warp. Each is compiled apart, so there are few.
DEVICE_WIDTHS = (8192, 512, 32)
_DRAINED = 4  # a narrower pool takes over when only one lane in so many has a job

PyTree: TypeAlias = Any  # importing jaxtyping's would add a twentieth of a second to each command
Advance = Callable[
    [Int[Array, " lane"], PyTree], tuple[PyTree, Bool[Array, " lane"], Int[Array, " lane"]]
]


class Tally(NamedTuple):
    """How busy a kernel kept its lanes. `python -m benchmarks` reads it from the results."""

    useful: Int[Array, ""]  # iterations that a job needed
    executed: Int[Array, ""]  # iterations of all lanes, idle ones too
    passes: Int[Array, ""]  # iterations one after another

    @classmethod
    def of(cls, useful: Array | int = 0, width: int = 0, passes: Array | int = 0) -> "Tally":
        return cls(*(jnp.asarray(each, int) for each in (useful, width * passes, passes)))

    def plus(self, other: "Tally") -> "Tally":
        return Tally(*map(jnp.add, self, other))


def rows_of(arrays: PyTree, rows: Int[Array, "..."]) -> PyTree:
    return jax.tree.map(lambda array: gather(array, rows), arrays)


def with_rows(arrays: PyTree, rows: Int[Array, " row"], values: PyTree) -> PyTree:
    """Rows beyond the end are dropped."""
    return jax.tree.map(
        lambda array, value: array.at[rows].set(value, mode="drop", wrap_negative_indices=False),
        arrays,
        values,
    )


def places(chosen: Bool[Array, " row"], first: Array | int, beyond: int) -> Int[Array, " row"]:
    """Consecutive numbers from `first` for the chosen rows, and `beyond` for the others."""
    return jnp.where(chosen, first + jnp.cumsum(chosen, dtype=jnp.int32) - 1, beyond).astype("i4")


def listed(chosen: Bool[Array, " row"]) -> Int[Array, " row"]:
    """The numbers of the chosen rows, padded with the number of all rows."""
    size = len(chosen)
    numbers = jnp.arange(size, dtype=jnp.int32)
    return with_rows(jnp.full_like(numbers, size), places(chosen, 0, size), numbers)


class _Pool(NamedTuple):
    states: PyTree
    unfinished: Bool[Array, " job"]
    jobs: Int[Array, " lane"]  # an idle lane holds the number of all jobs
    taken: Int[Array, ""]  # from the queue
    tally: Tally


def pooled(
    advance: Advance,
    burst: int,
    widths: Sequence[int],
    states: PyTree,
    unfinished: Bool[Array, " job"],
) -> tuple[PyTree, Tally]:
    """The `states`, which have a row for each job, once every job is finished.

    `advance(jobs, their states)` takes `burst` iterations. It gives the new states, which jobs
    are still unfinished, and how many of the iterations each one needed.
    """
    size, tally = len(unfinished), Tally.of()
    widths = [width for width in widths if width <= size] or [size]

    def from_queue(queue: Array, positions: Array) -> Array:
        return queue.at[positions].get(mode="fill", fill_value=size, wrap_negative_indices=False)

    def refill(queue: Array, pool: _Pool) -> _Pool:
        busy = pool.jobs < size
        jobs = jnp.where(busy, pool.jobs, 0)
        before = lax.optimization_barrier(rows_of(pool.states, jobs))
        after, goes_on, needed = lax.optimization_barrier(advance(jobs, before))
        free = ~(busy & goes_on)
        return _Pool(
            with_rows(pool.states, pool.jobs, after),
            with_rows(pool.unfinished, pool.jobs, goes_on),
            jnp.where(free, from_queue(queue, places(free, pool.taken, size)), pool.jobs),
            pool.taken + free.sum(dtype=jnp.int32),
            pool.tally.plus(Tally.of(jnp.where(busy, needed, 0).sum(), len(jobs), burst)),
        )

    def is_busy(fewest: int, pool: _Pool) -> Array:
        return (pool.jobs < size).sum() > fewest

    for width in widths:
        queue, fewest = listed(unfinished), 0 if width == widths[-1] else width // _DRAINED
        first = _Pool(states, unfinished, queue[:width], jnp.int32(width), tally)
        states, unfinished, _, _, tally = lax.while_loop(
            partial(is_busy, fewest), partial(refill, queue), first
        )
    return states, tally
