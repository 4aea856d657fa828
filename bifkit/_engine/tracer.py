"""The host's side of the compiled loops: queue jobs, run them, and collect their rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bifkit import _runtime
from bifkit._budget import check_budget
from bifkit._engine import device_loop, loop
from bifkit._engine.method import Method
from bifkit._engine.rows import UNTAGGED, Rows, concatenate
from bifkit._engine.stepping import Control, Stop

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
            self._addresses[newton] = np.array([each.address for each in found], np.int64)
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
        most = max(
            16, _BUFFER_NUMBERS // (2 * size + payload + size * size // 64 * (not method.adaptive))
        )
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
        padded: Any = [np.pad(each, ((0, room - count), (0, 0)), "edge") for each in jobs]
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
            now, rows = kernel(queue, now)
            rows = np.asarray(rows).reshape(-1, rows.shape[2])
            tables.append(rows.compress(rows[:, device_loop.JOB] >= 0, 0))
        table = np.concatenate(tables)
        job, number = table[:, [device_loop.JOB, device_loop.NUMBER]].astype(int).T
        lengths, order = np.bincount(job, minlength=count), np.empty(len(job), int)
        order[(np.cumsum(lengths) - lengths)[job] + number] = np.arange(len(job))
        table, piece = table.take(order, 0), np.repeat(np.arange(count), lengths)
        vectors = np.split(table[:, : device_loop.JOB], [size, 2 * size], axis=1)
        notes = table[:, device_loop.RESIDUAL], table[:, device_loop.ARC], piece
        columns = [*vectors, jobs[2].take(piece, 0), *notes, np.full(len(piece), UNTAGGED)]
        return Marched(Rows(*columns), np.asarray(now.stops)[:count], np.full(count, step))
