"""The rows that a loop leaves behind, and how those of two directions become one branch."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bifkit._engine.rows import UNTAGGED, Rows, roomy
from bifkit._native.arrays import Array
from bifkit._native.control import Variables, loop, when
from bifkit._native.kernel import native, rowwise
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
        forms: tuple[Any, ...] = (count, size), (count, size), (count, payload), count, count
        return cls._make([*map(np.empty, forms), np.empty(count, np.int64)])

    def first(self, count: int) -> "Trail":
        return Trail(*[each[:count] for each in self])


Digest = Callable[[Trail], Trail]


@rowwise()
def of_jobs(
    job: Int[Array, ""], constants: Float[Array, "job constant"]
) -> tuple[Float[Any, " constant"], Int[Any, ""]]:
    """The constants and tags of new rows."""
    return constants[job], UNTAGGED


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


@native(bulk=True, scans=True)
def _label(
    constants: Float[Array, "row constant"],
    piece: Int[Array, " row"],
    tag: Int[Array, " row"],
    lengths: Int[Array, " start"],
    given: Float[Array, "start constant"],
) -> None:
    now = Variables(row=0)
    for start in loop(lengths.size):
        for row in loop(now.row, now.row + lengths[start]):
            constants[row], piece[row], tag[row] = given[start], start, UNTAGGED
        now.row += lengths[start]


def joined(starts: Rows, forward: Half, backward: Half) -> Rows:
    """One piece for each start, which takes the place of each direction's first row."""
    counts = np.zeros((2, len(starts)), np.int64)
    for half, own in zip((forward, backward), counts, strict=True):
        for trail in half.trails:
            _count(trail.job, half.starts, own)
    ahead, behind = np.maximum(counts - 1, 0)
    lengths = behind + 1 + ahead
    middles, count = lengths.cumsum() - ahead - 1, int(lengths.sum())
    whole = Rows(
        *(roomy(count, *each.shape[1:], dtype=each.dtype) for each in starts.columns()[:8])
    )
    _label(whole.constants, whole.piece, whole.tag, lengths, starts.constants)
    moving = whole.x, whole.tangent, whole.payload, whole.residual, whole.arc
    numbers = [column.view(float) for column in moving]
    for half, sign in ((forward, 1), (backward, -1)):
        places = middles[half.starts]
        for trail in half.trails:
            _place(*trail, places, sign, *numbers)
    given = starts.x, starts.tangent, starts.payload, starts.residual, 0.0
    for column, values in zip(moving, given, strict=True):
        column[middles] = values
    whole.tag[middles] = starts.tag
    return whole
