"""The host's side of the compiled loop: queue jobs, run them, and collect their rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bifkit._budget import check_budget
from bifkit._engine import loop
from bifkit._engine.loop import Control, Stop, System
from bifkit._engine.rows import UNTAGGED, Rows
from bifkit._model.code import OwnCode, code_for
from bifkit._model.field import Field
from bifkit._runtime import on_cpu, over_lanes

_BUFFER_NUMBERS = 1 << 15
_BATCH_NUMBERS = 1 << 19
_PROBE_TOLERANCE = 1e-10
_SECONDS_TO_COMPILE = 4.0


class Marched(NamedTuple):
    """The rows of all jobs, whose number is the `piece`, and how each job ended."""

    rows: Rows
    stops: np.ndarray
    steps: np.ndarray


@dataclass
class Tracer:
    """Runs `system`. A `batch` takes larger buffers."""

    system: System
    data: Any
    limits: np.ndarray
    control: Control
    batch: bool = False

    def shape(self, cpu: bool) -> tuple[int, int, int]:
        """The lanes, and the jobs and rows in each. Only a device other than a CPU has lanes."""
        width = 2 * self.system.size + self.system.payload_size + 5
        if self.batch and not cpu:
            return int(np.clip(16 * _BATCH_NUMBERS // (256 * width), 1, 2048)), 1, 256
        capacity = max(16, (_BATCH_NUMBERS if self.batch else _BUFFER_NUMBERS) // width)
        return 1, max(4, capacity // 32), capacity

    def compiled(self, cpu: bool, code: OwnCode | None = None) -> Callable[..., Any]:
        code, capacity = code or OwnCode(self.system.field), self.shape(cpu)[2]
        system = self.system.for_any(code.field) if code.shared else self.system

        def build(field: Field) -> Callable[..., Any]:
            walk = loop.walker(system.for_any(field) if code.shared else system, capacity)
            return lambda jobs, *shared: over_lanes(lambda lane: walk(lane, *shared), cpu)(jobs)

        return code.kernel(("walk", repr(system), capacity, cpu), build, cpu and system.storable)

    def _run(self, jobs: np.ndarray, control: Control) -> tuple[np.ndarray, np.ndarray]:
        """The rows of as many jobs as fit in one call, and the job of each."""
        check_budget()
        cpu, system, data = on_cpu(), self.system, self.data
        lanes, queue, capacity = self.shape(cpu)
        seconds = _SECONDS_TO_COMPILE if system.storable and not self.batch else -1.0
        code = code_for(system.field, repr(system), seconds)
        jobs, more = jobs[: lanes * queue], len(code.numbers)
        padded = np.full((lanes * queue, jobs.shape[1] + more), -1.0)
        # A job's constants begin with the parameters, which the tape's numbers must follow.
        used, end = padded[: len(jobs)], 3 * system.size + len(system.field.parameters)
        used[:, :end], used[:, end + more :] = jobs[:, :end], jobs[:, end:]
        if more:
            used[:, end : end + more], data = code.numbers, data.with_room(more)
        arguments = (padded.reshape(lanes, queue, -1), self.limits, np.array(control), data)
        rows, counts = (np.asarray(each) for each in self.compiled(cpu, code)(*arguments))
        rows = rows[0, : counts[0]] if lanes == 1 else rows[np.arange(capacity) < counts[:, None]]
        code.count(len(rows) * system.evaluations(jobs[0, 3 * system.size : -2]))
        return rows, rows[:, loop.JOB].astype(int) + queue * np.repeat(np.arange(lanes), counts)

    def _rows(self, table: np.ndarray, constants: np.ndarray, piece: np.ndarray) -> Rows:
        size = self.system.size
        residual = np.where(table[:, loop.STOP] == Stop.FAILED, np.inf, table[:, loop.RESIDUAL])
        x, tangent, payload = table[:, :size], table[:, size : 2 * size], table[:, 2 * size : -5]
        arc, tag = np.cumsum(table[:, loop.CHORD]), np.full(len(table), UNTAGGED)
        return Rows(x, tangent, payload, constants, residual, arc, piece, tag)

    def probe(
        self, guess: np.ndarray, direction: np.ndarray, constants: np.ndarray, iterations: int = 10
    ) -> Rows:
        """Correct each guess in the plane normal to its direction. See `Rows.solved`."""
        jobs = np.hstack([guess, direction, guess, constants, np.zeros((len(guess), 2))])
        # The payload is that of the last iterate but one, so that one must be accurate already.
        tolerance = min(_PROBE_TOLERANCE, 1e-2 * self.control.tolerance)
        control = self.control._replace(tolerance=tolerance, iterations=iterations)
        tables, done = [np.zeros((0, 2 * self.system.size + self.system.payload_size + 5))], 0
        while done < len(jobs):
            tables.append(self._run(jobs[done:], control)[0])
            done += len(tables[-1])
        return self._rows(np.concatenate(tables), np.array(constants), np.arange(len(jobs)))

    def march(
        self, x: np.ndarray, direction: np.ndarray, constants: np.ndarray, step: Any, allowance: int
    ) -> Marched:
        """Correct each start, and go on in its direction for at most `allowance` steps."""
        count, size = x.shape
        jobs = np.hstack([x, direction, x, constants, np.full((count, 2), float(allowance))])
        jobs[:, -2] = step
        stops, begun = np.zeros(count, int), np.zeros(count, bool)
        tables, owners = [], []
        while (waiting := np.flatnonzero(stops == Stop.RUNNING)).size:
            table, local = self._run(jobs[waiting], self.control)
            lasts = np.append(np.flatnonzero(local[1:] != local[:-1]), len(local) - 1)
            firsts, active = np.append(0, lasts[:-1] + 1), waiting[local[lasts]]
            stops[active] = table[lasts, loop.STOP]
            jobs[active, : 2 * size] = table[lasts, : 2 * size]
            jobs[active, -2] = table[lasts, loop.NEXT_STEP]
            jobs[active, -1] -= lasts - firsts
            stops[active[begun[active] & (stops[active] == Stop.FAILED)]] = Stop.STALLED
            # A resumed job repeats its last point, and a stalled one ends on a rejected trial.
            keep = np.ones(len(table), bool)
            keep[firsts[begun[active]]] = keep[lasts[stops[active] == Stop.STALLED]] = False
            begun[active] = True
            tables.append(table if keep.all() else table.compress(keep, 0))
            owners.append(waiting[local[keep]])
        table, piece = np.concatenate(tables), np.concatenate(owners)
        if (piece[1:] < piece[:-1]).any():
            order = np.argsort(piece, kind="stable")
            table, piece = table[order], piece[order]
        return Marched(self._rows(table, constants.take(piece, 0), piece), stops, jobs[:, -2])
