"""What would limit a GPU, measured without one: idle lanes, and the work left to the host.

The kernels are built as for a GPU, and run on the CPU. A kernel counts as the device's if it
returns a `Tally` of its lanes. All else is the host's, kernels for single runs included.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
import xarray as xr

import bifkit as bk
from benchmarks.equilibria import OVER_C, STEPS_PER_MEMBER
from benchmarks.harness import Job, Timing, agree
from benchmarks.problems import lorenz_state, options_for_steps, symmetric_state
from bifkit import _runtime
from bifkit._analysis.grids import workers
from bifkit._engine.pool import Tally
from bifkit._kernel import Kernel

_LEAST_USEFUL, _MOST_HOST = 0.5, 0.15
_REPEATS, _SECONDS = 3, 30  # at least: a virtual machine is at times slow to give out memory


@dataclass
class Usage:
    """For each kernel of the device: its seconds, and the three sums of its tallies."""

    seconds: float = 0.0
    kernels: dict[Kernel, np.ndarray] = field(
        default_factory=lambda: defaultdict(lambda: np.zeros(4))
    )

    @property
    def host_share(self) -> float:
        return 1 - sum(row[0] for row in self.kernels.values()) / self.seconds

    def lanes(self) -> dict[str, float]:
        """An iteration weighs as much as it takes time in its kernel. `mean_lanes` is how many
        ran side by side, which shows that the lanes are not kept busy by having few."""
        seconds, useful, executed, passes = np.array([x for x in self.kernels.values() if x[3]]).T
        return {
            "useful_lanes": np.average(useful / executed, weights=seconds),
            "mean_lanes": np.average(executed / passes, weights=seconds),
        }


def _is_tally(part: object) -> bool:
    return isinstance(part, Tally)


@contextmanager
def watched() -> Iterator[Usage]:
    """Tiles run one at a time and each kernel is waited for, so that no time counts twice."""
    usage, call = Usage(), Kernel.__call__

    def timed_call(kernel: Kernel, *arguments: Any) -> Any:
        begun = time.perf_counter()
        results = jax.block_until_ready(call(kernel, *arguments))
        seconds = time.perf_counter() - begun
        if tallies := list(filter(_is_tally, jax.tree.leaves(results, _is_tally))):
            usage.kernels[kernel] += [seconds, *np.sum(tallies, axis=0)]
        return results

    with (
        patch.object(Kernel, "__call__", timed_call),
        patch.object(workers, "_thread_count", lambda: 1),
    ):
        begun = time.perf_counter()
        yield usage
        usage.seconds = time.perf_counter() - begun


@contextmanager
def built_for_a_gpu() -> Iterator[None]:
    """Modules that hold `_runtime.on_cpu` under a name of their own are not reached."""
    with patch.object(_runtime, "on_cpu", lambda: False):
        yield


def _compiled(call: Callable[[], xr.Dataset]) -> tuple[Usage, xr.Dataset]:
    """The quickest of a few calls after the first."""
    result, usages = call(), list[Usage]()
    while len(usages) < _REPEATS or sum(each.seconds for each in usages) < _SECONDS:
        del result  # freeing it is no part of the next call
        with watched() as usage:
            result = call()
        usages.append(usage)
    return min(usages, key=lambda each: each.seconds), result


def on_device(name: str, call: Callable[[], xr.Dataset], *answers: str) -> Job:
    """A job for one public call. Both builds must give the same variables `answers`."""

    def measured() -> Timing:
        cpu, expected = _compiled(call)
        with built_for_a_gpu():
            device, found = _compiled(call)
        for answer in answers:
            agree(f"the two builds' values of {answer}", found[answer], expected[answer], 0)
        extras = device.lanes() | {
            "host_share": device.host_share,
            "cpu_build_seconds": cpu.seconds,
            "cpu_build_host_share": cpu.host_share,
        }
        return Timing(device.seconds, extras=extras)

    limits, floors = {"host_share": _MOST_HOST}, {"useful_lanes": _LEAST_USEFUL}
    return Job(name, measured, limits=limits, floors=floors)


def _sweep(side: int, cycles: bool) -> xr.Dataset:
    grid = {"b": np.linspace(0.01, 1, side), "c": np.linspace(0, 0.5, side)}
    return bk.sweep(bk.example("song2025"), grid, cycles=cycles)


def _basins(side: int) -> xr.Dataset:
    axis = np.linspace(0.01, 3, side)
    return bk.basins(bk.example("song2025"), {"x": axis, "y": axis})


@cache
def _batch(members: int) -> Callable[[], xr.Dataset]:
    """The branches of `batch_vs_auto`."""
    model, start = bk.example("song2025"), symmetric_state(0.5, 0.192)
    options = options_for_steps(
        lambda options: bk.continuation(model, OVER_C, start, options=options), STEPS_PER_MEMBER
    )
    across = {"b": np.linspace(0.4, 0.6, members)}
    return lambda: bk.continuation(model, OVER_C, start, across=across, options=options)


def _default_batch() -> xr.Dataset:
    """One point in 54 is then a special point."""
    model, across = bk.example("song2025"), {"b": np.linspace(0.4, 0.6, 8192)}
    return bk.continuation(model, OVER_C, symmetric_state(0.5, 0.192), across=across)


def _lorenz_batch() -> xr.Dataset:
    across, options = {"sigma": np.linspace(8, 12, 2048)}, bk.Options(max_step=0.002)
    model = bk.example("lorenz").with_parameters(rho=10)
    return bk.continuation(
        model, {"rho": (2, 40)}, lorenz_state(10), across=across, options=options
    )


def jobs(device: str) -> list[Job]:
    census = "stable", "saddles", "repellers", "status"
    return [
        on_device("sweep_on_device", lambda: _sweep(512, False), *census),
        on_device("sweep_cycles_on_device", lambda: _sweep(128, True), *census, "stable_cycles"),
        on_device("basins_on_device", lambda: _basins(1024), "basin"),
        on_device("across_on_device", lambda: _batch(2048)(), "unstable"),
        on_device("across3_on_device", _lorenz_batch, "unstable"),
        on_device("across_default_on_device", _default_batch, "unstable"),
    ]
