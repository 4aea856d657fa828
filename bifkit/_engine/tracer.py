"""The host's side of the compiled loops: queue jobs, run them, and collect their rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bifkit import _runtime
from bifkit._budget import check_budget
from bifkit._engine import device_loop, loop
from bifkit._engine.method import Method
from bifkit._engine.rows import UNTAGGED, Rows, concatenate
from bifkit._engine.stepping import Control, Stop
from bifkit._native.arrays import Array
from bifkit._native.control import each, when
from bifkit._native.kernel import native
from bifkit._native.scalars import WHOLE, converted

_BUFFER_NUMBERS = 1 << 18  # of one call, between which the budget and Ctrl-C are looked at
_USUAL_ROWS = 2048  # of one job
_PROBE_TOLERANCE = 1e-10


class Marched(NamedTuple):
    """The rows of all jobs, whose number is the `piece`; how each ended; and its next step."""

    rows: Rows
    stops: np.ndarray
    steps: np.ndarray


@dataclass
class Tracer:
    """Runs `method`. A `batch` goes to a GPU if there is one.

    `limits` holds the lows, highs and slacks of the leading unknowns. `periods` are those of all
    unknowns, for a curve that can close in the loop."""

    method: Method
    data: Any
    limits: np.ndarray
    control: Control
    periods: np.ndarray = field(default_factory=lambda: np.zeros(0))
    batch: bool = False
    _addresses: dict[bool, np.ndarray] = field(default_factory=dict)

    def _routines(self, constants: np.ndarray, newton: bool) -> np.ndarray:
        if newton not in self._addresses:
            arguments = self.data, constants.shape[1]
            found = self.method.newton_routines(*arguments) if newton else []
            found += self.method.norm_routines(*arguments)
            self._addresses[newton] = np.array([routine.address for routine in found], np.int64)
        return self._addresses[newton]

    def weights(self, x: np.ndarray, constants: np.ndarray) -> np.ndarray:
        return loop.weights_of(
            x, constants, self._routines(constants, False), *self.data, method=self.method
        )

    def _run(
        self, jobs: tuple[np.ndarray, ...], step: Any, allowance: int, control: Control
    ) -> Marched:
        (count, size), method, constants = jobs[0].shape, self.method, jobs[2]
        routines = self._routines(constants, True)
        steps, stops = np.zeros(count) + step, np.zeros(count, np.int64)
        memory, place, payload = np.empty((5, size)), np.zeros(3), method.payload_size(size)
        # A dense solve grows as the cube of the size, and a row only as its square.
        cost = 2 * size + payload + (0 if method.adaptive else size**3 // 64)
        most = max(16, _BUFFER_NUMBERS // cost)
        capacity = min(count * min(allowance + 1, _USUAL_ROWS), most)
        walk, parts = loop.walk_on_meshes if method.adaptive else loop.walk, list[Rows]()
        while place[0] < count or not parts:
            check_budget()
            x, tangent = np.empty((2, capacity, size))
            payloads, notes = np.empty((capacity, payload)), np.empty((2, capacity))
            pieces = np.empty(capacity, np.int64)
            filled = walk(
                *jobs, steps, stops, allowance, routines, *self.data, self.limits,
                self.periods, *control, memory, place, x, tangent, payloads, notes, pieces,
                method=method,
            )  # fmt: skip
            pieces, (residual, arc) = pieces[:filled], notes[:, :filled]
            own, tag = constants.take(pieces, 0), np.full(filled, UNTAGGED)
            columns = x[:filled], tangent[:filled], payloads[:filled], own, residual, arc, pieces
            parts.append(Rows(*columns, tag))
        return Marched(concatenate(parts), stops, steps)

    def probe(
        self, guess: np.ndarray, direction: np.ndarray, constants: np.ndarray, iterations: int = 10
    ) -> Rows:
        """Correct each guess in the plane normal to its direction. See `Rows.solved`."""
        # The payload is that of the last iterate but one, so that one must be accurate already.
        tolerance = min(_PROBE_TOLERANCE, 1e-2 * self.control.tolerance)
        control = Control(*self.control[:2], tolerance, iterations)
        return self._run((guess, direction, constants), 0.0, 0, control).rows

    def march(
        self, x: np.ndarray, direction: np.ndarray, constants: np.ndarray, step: Any, allowance: int
    ) -> Marched:
        """Correct each start, and go on in its direction for at most `allowance` steps."""
        if self.batch and len(x) and not _runtime.on_cpu():
            return self._on_device((x, direction, constants), step, allowance)
        return self._run((x, direction, constants), step, allowance, self.control)

    def device_call(
        self, jobs: tuple[np.ndarray, ...], step: float, allowance: int
    ) -> tuple[Callable[..., Any], device_loop.Queue, device_loop.Walking]:
        """The kernel for a GPU, and its first arguments. There are half as many lanes as jobs."""
        (count, size), system = jobs[0].shape, self.method.system
        unit = max(2, 1 << max(count.bit_length() - 3, 0))  # few sizes, and little padding
        room = -(-count // unit) * unit
        padded: Any = [np.pad(part, ((0, room - count), (0, 0)), "edge") for part in jobs]
        shared = float(step), allowance, self.limits, self.periods, self.control, self.data
        name = "walk", repr(system)
        kernel = _runtime.kernel(system.field, name, lambda: device_loop.walker(system), True)
        queue = device_loop.Queue._make([*padded, count, *shared])
        return kernel, queue, device_loop.first_lanes(room // 2, room, size)

    def _on_device(self, jobs: tuple[np.ndarray, ...], step: float, allowance: int) -> Marched:
        kernel, queue, now = self.device_call(jobs, step, allowance)
        (count, size), tables = jobs[0].shape, []
        while (np.asarray(now.stops)[:count] == Stop.RUNNING).any():
            check_budget()
            now, rows, _ = kernel(queue, now)
            tables.append(np.asarray(rows).reshape(-1, rows.shape[2]))
        lengths = np.asarray(now.lengths)[:count]
        piece, firsts = np.repeat(np.arange(count), lengths), np.cumsum(lengths) - lengths
        (x, tangent), notes = np.empty((2, len(piece), size)), np.empty((2, len(piece)))
        payload = np.empty((len(piece), self.method.payload_size(size)))
        for table in tables:
            _put_in_order(table, firsts, x, tangent, payload, notes)
        own, tag = jobs[2].take(piece, 0), np.full(len(piece), UNTAGGED)
        rows = Rows(x, tangent, payload, own, notes[0], notes[1], piece, tag)
        return Marched(rows, np.asarray(now.stops)[:count], np.full(count, step))


@native("unknown", "payload", "column")
def _put_in_order(
    table: Float[Array, "attempt column"],
    firsts: Int[Array, " job"],
    xs: Float[Array, "row unknown"],
    tangents: Float[Array, "row unknown"],
    payloads: Float[Array, "row payload"],
    notes: Float[Array, "2 row"],
) -> None:
    """The rows of a device's lanes, each to its place in its job."""
    size, end = xs.shape[1], table.shape[1]
    for k in each(table.shape[0]):
        job, number, *rest = table[k, end + device_loop.JOB :]
        with when(job >= 0):
            row = firsts[converted(job, WHOLE)] + converted(number, WHOLE)
            xs[row], tangents[row], payloads[row] = table[k], table[k, size:], table[k, 2 * size :]
            notes[:, row] = rest
