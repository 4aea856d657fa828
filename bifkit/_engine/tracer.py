"""The host's side of the compiled loops: queue jobs, run them, and collect their rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bifkit import _runtime
from bifkit._budget import check_budget
from bifkit._engine import device_loop, loop, wide_loop
from bifkit._engine.method import Method
from bifkit._engine.rows import Rows, concatenate
from bifkit._engine.stepping import Control, Stop
from bifkit._engine.trail import Digest, Trail, of_jobs
from bifkit._native.kernel import NativeKernel
from bifkit._parallel import on_all_cores

_BUFFER_NUMBERS = 1 << 18  # of one call, between which the budget and Ctrl-C are looked at
_USUAL_ROWS = 2048  # of one job
_PROBE_TOLERANCE = 1e-10
_WIDE_STEPS = 500_000  # of a batch: vector code then saves about the time that it takes to write
_SHARED_NUMBERS = 1000  # unknowns of orbits, which repay waking another core
Jobs = Sequence[np.ndarray]  # their starts, directions and constants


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
    _wide: bool = False
    _addresses: dict[bool, np.ndarray] = field(default_factory=dict)

    def compile_ahead(self, size: int = 0) -> bool:
        """For so many unknowns, where their number is fixed. See `NativeKernel.expect`."""
        return self._walk.expect(
            {"limit": self.limits.shape[1], "unknown": size}, method=self.method
        )

    @property
    def _walk(self) -> NativeKernel:
        return loop.walk_on_meshes if self.method.adaptive else loop.walk

    def expect(self, steps: float) -> None:
        """So many are to come in all, which may repay code for several branches at once."""
        self._wide = steps > _WIDE_STEPS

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

    def _trails(
        self, jobs: Jobs, steps: np.ndarray, allowance: int, control: Control
    ) -> tuple[list[Trail], np.ndarray]:
        """One job after another. `steps` are their first steps, and afterwards their next."""
        (count, size), method = jobs[0].shape, self.method
        routines, stops = self._routines(jobs[2], True), np.zeros(count, np.int64)
        memory, place, payload = np.empty((5, size)), np.zeros(3), method.payload_size(size)
        # A dense solve grows as the cube of the size, and a row only as its square.
        cost = 2 * size + payload + (0 if method.adaptive else size**3 // 64)
        most = max(16, _BUFFER_NUMBERS // cost)
        capacity = min(count * min(allowance + 1, _USUAL_ROWS), most)
        walk, trails = self._walk, list[Trail]()
        while not trails or place[0] < count:
            check_budget()
            trail = Trail.empty(capacity, size, payload)
            filled = walk(
                *jobs, steps, stops, allowance, routines, *self.data, self.limits,
                self.periods, *control, memory, place, *trail, method=method,
            )  # fmt: skip
            trails.append(trail if filled == capacity else trail.first(filled))
        return trails, stops

    def _run(self, jobs: Jobs, step: float, allowance: int, control: Control) -> Marched:
        (steps := np.empty(len(jobs[0]))).fill(step)
        trails, stops = self._trails(jobs, steps, allowance, control)
        trail = Trail(*map(np.concatenate, zip(*trails, strict=True))) if trails[1:] else trails[0]
        constants, tags = of_jobs(trail.job, jobs[2])
        return Marched(Rows(*trail[:3], constants, *trail[3:], tags), stops, steps)

    def probe(
        self, guess: np.ndarray, direction: np.ndarray, constants: np.ndarray, iterations: int = 10
    ) -> Rows:
        """Correct each guess in the plane normal to its direction. See `Rows.solved`."""
        # The payload is that of the last iterate but one, so that one must be accurate already.
        tolerance = min(_PROBE_TOLERANCE, 1e-2 * self.control.tolerance)
        control = Control(*self.control[:2], tolerance, iterations)
        jobs, count = (guess, direction, constants), len(guess)
        if not self.method.adaptive or count < 2:
            return self._run(jobs, 0.0, 0, control).rows
        parts: dict[int, Rows] = {}

        def run(first: int, end: int) -> None:
            parts[first] = self._run([each[first:end] for each in jobs], 0.0, 0, control).rows
            parts[first].piece += first

        on_all_cores(run, count, -(-_SHARED_NUMBERS // guess.shape[1]))
        return concatenate([parts[first] for first in sorted(parts)])

    def march(
        self, x: np.ndarray, direction: np.ndarray, constants: np.ndarray, step: Any, allowance: int
    ) -> Marched:
        """Correct each start, and go on in its direction for at most `allowance` steps."""
        return self._run((x, direction, constants), step, allowance, self.control)

    def trails(
        self, jobs: Jobs, step: float, allowance: int, digested: Digest
    ) -> tuple[list[Trail], np.ndarray]:
        """As `march`, but side by side where that pays. Returns the trails, each `digested` where
        it was made, and the stops."""
        count, size = jobs[0].shape
        if self.batch and count and not _runtime.on_cpu():
            return self._on_device(jobs, step, allowance, digested)
        if self._wide and count and size <= wide_loop.MOST_UNKNOWNS:
            queue = self._queue(jobs, count, step, allowance)
            if (trip := wide_loop.trip_routine(self.method, queue)).is_native:
                return wide_loop.walked(trip, queue, digested)
        trails, stops = self._trails(jobs, np.full(count, step), allowance, self.control)
        return [*map(digested, trails)], stops

    def _queue(self, jobs: Jobs, count: int, step: float, allowance: int) -> device_loop.Queue:
        shared = float(step), allowance, self.limits, self.periods, self.control, self.data
        return device_loop.Queue._make([*jobs, count, *shared])

    def device_call(
        self, jobs: Jobs, step: float, allowance: int
    ) -> tuple[Callable[..., Any], device_loop.Queue, device_loop.Walking]:
        """The kernel for a GPU, and its first arguments. There are half as many lanes as jobs."""
        (count, size), system = jobs[0].shape, self.method.system
        unit = max(2, 1 << max(count.bit_length() - 3, 0))  # few sizes, and little padding
        room = -(-count // unit) * unit
        padded: Any = [np.pad(part, ((0, room - count), (0, 0)), "edge") for part in jobs]
        name = "walk", repr(system)
        kernel = _runtime.kernel(system.field, name, lambda: device_loop.walker(system), True)
        queue = self._queue(padded, count, step, allowance)
        return kernel, queue, device_loop.first_lanes(room // 2, room, size)

    def _on_device(
        self, jobs: Jobs, step: float, allowance: int, digested: Digest
    ) -> tuple[list[Trail], np.ndarray]:
        kernel, queue, now = self.device_call(jobs, step, allowance)
        count, trails = len(jobs[0]), []
        while (np.asarray(now.stops)[:count] == Stop.RUNNING).any():
            check_budget()
            now, trail, _ = kernel(queue, now)
            trails.append(
                Trail(*(np.asarray(x).reshape(-1, *x.shape[2:]) for x in digested(trail)))
            )
        return trails, np.asarray(now.stops)[:count]
