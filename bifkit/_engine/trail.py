"""The rows that a loop leaves behind, and how those of two directions become one branch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bifkit._engine.rows import UNTAGGED, Rows
from bifkit._native.arrays import Array
from bifkit._native.control import loop, when
from bifkit._native.kernel import native
from bifkit._native.scalars import Whole

NO_JOB = -1  # of an attempt that left no row


class Trail(NamedTuple):
    """Each job's rows are in order, but those of other jobs may come between them."""

    x: Any
    tangent: Any
    payload: Any
    residual: Any
    arc: Any
    job: Any

    @classmethod
    def empty(cls, count: int, size: int, payload: int) -> "Trail":
        (x, tangent), (residual, arc) = np.empty((2, count, size)), np.empty((2, count))
        return cls(x, tangent, np.empty((count, payload)), residual, arc, np.empty(count, np.int64))

    def first(self, count: int) -> "Trail":
        return Trail(*[each[:count] for each in self])


class Half(NamedTuple):
    """The trails from some starts in one direction. `starts` has the number of each job's."""

    trails: Sequence[Trail]
    starts: Int[np.ndarray, " job"]


@native(scans=True)
def _count(
    jobs: Int[Array, " row"], starts: Int[Array, " job"], steps: Int[Array, " start"]
) -> None:
    for row in loop(jobs.size):
        with when(jobs[row] != NO_JOB):
            steps[starts[jobs[row]]] += 1


@native("unknown", "payload", scans=True)
def _place(
    xs: Float[Array, "row unknown"],
    tangents: Float[Array, "row unknown"],
    payloads: Float[Array, "row payload"],
    residuals: Float[Array, " row"],
    arcs: Float[Array, " row"],
    jobs: Int[Array, " row"],
    places: Int[Array, " job"],
    sign: Whole,
    x: Float[Array, "place unknown"],
    tangent: Float[Array, "place unknown"],
    payload: Float[Array, "place payload"],
    residual: Float[Array, " place"],
    arc: Float[Array, " place"],
) -> None:
    """Each row goes to its job's place, which then moves on in the direction `sign`."""
    for row in loop(jobs.size):
        with when(jobs[row] != NO_JOB):
            k = places[jobs[row]]
            x[k], tangent[k], payload[k] = xs[row], sign * tangents[row], payloads[row]
            residual[k], arc[k], places[jobs[row]] = residuals[row], sign * arcs[row], k + sign


def joined(starts: Rows, forward: Half, backward: Half) -> Rows:
    """One piece for each start, which takes the place of each direction's first row."""
    counts = np.zeros((2, len(starts)), np.int64)
    for half, own in zip((forward, backward), counts, strict=True):
        for trail in half.trails:
            _count(trail.job, half.starts, own)
    ahead, behind = np.maximum(counts - 1, 0)
    lengths = behind + 1 + ahead
    middles, piece = lengths.cumsum() - ahead - 1, np.arange(len(starts)).repeat(lengths)
    whole = Trail.empty(len(piece), starts.x.shape[1], starts.payload.shape[1])
    for half, sign in ((forward, 1), (backward, -1)):
        places = middles[half.starts]
        for trail in half.trails:
            _place(*trail, places, sign, *whole[:-1])
    given = starts.x, starts.tangent, starts.payload, starts.residual, 0.0
    for column, values in zip(whole, given, strict=False):
        column[middles] = values
    constants, tag = starts.constants.repeat(lengths, 0), np.full(len(piece), UNTAGGED)
    tag[middles] = starts.tag
    return Rows(*whole[:3], constants, whole.residual, whole.arc, piece, tag)
