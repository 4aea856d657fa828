"""What a benchmark is, and how one is measured.

A module of this package offers benchmarks by defining `jobs(device)`, which returns a list of
`Job` and does no work. Each job then runs in a process of its own.
"""

import importlib
import pkgutil
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

_MANY, _LEAST_SECONDS = 20, 10.0


class Skipped(Exception):
    """Something that the job needs, such as its peer, is not installed."""


class Disagreement(Exception):
    """The two sides did not get the same answer, so their times cannot be compared."""


@dataclass(frozen=True)
class Timing:
    """One side of a job. `answer` is for the comparison, and `extras` go into the report."""

    seconds: float
    answer: Any = None
    extras: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    """One line of the report.

    ours: does the work with bifkit.
    peer: does the same work. It is given our answer, to match its size or its accuracy.
    compare: given both answers, raises `Disagreement` or returns extras for the report.
    target: the ratio, peer/ours, that is aimed at.
    limits: the most that entries of the report should be, such as `ours` or `peak_megabytes`.
    floors: the least that entries of the report should be.
    one_core: whether the process, and any that it starts, is pinned to one core.
    """

    name: str
    ours: Callable[[], Timing]
    peer: Callable[[Any], Timing] | None = None
    compare: Callable[[Any, Any], Mapping[str, Any] | None] | None = None
    target: float | None = None
    limits: Mapping[str, float] = field(default_factory=dict)
    floors: Mapping[str, float] = field(default_factory=dict)
    one_core: bool = True


def rounds(repeats: int) -> Iterator[int]:
    """So many, and more if they are many but brief: a shared machine is slow for seconds on end."""
    end = time.perf_counter() + _LEAST_SECONDS * (repeats >= _MANY)
    return takewhile(lambda k: k < repeats or time.perf_counter() < end, count())


def timed(call: Callable[[], Any], repeats: int = 5, warm_up: bool = True) -> Timing:
    """The shortest wall time of `repeats` calls, and the value of the last."""
    if warm_up:
        call()
    best = np.inf
    for _ in rounds(repeats):
        begun = time.perf_counter()
        answer = call()
        best = min(best, time.perf_counter() - begun)
    return Timing(best, answer)


def require(module: str) -> Any:
    """Import a peer, or skip it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise Skipped(f"{module} is not installed") from error


def agree(what: str, ours: Any, peers: Any, tolerance: float) -> float:
    """The largest absolute difference of two arrays, which must be within `tolerance`."""
    ours, peers = np.asarray(ours, float), np.asarray(peers, float)
    if ours.shape != peers.shape or ours.size == 0:
        raise Disagreement(f"{what}: bifkit has the shape {ours.shape}, the peer {peers.shape}")
    difference = float(np.max(np.abs(ours - peers)))
    if not difference <= tolerance:
        raise Disagreement(f"{what} differ by {difference:.3g}, more than {tolerance:g}")
    return difference


def peak_megabytes() -> float | None:
    """The largest resident size so far of this process, or of any that it has waited for."""
    if sys.platform == "win32":
        return None
    import resource

    both = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    unit = 1 if sys.platform == "darwin" else 1024
    return round(max(resource.getrusage(who).ru_maxrss for who in both) * unit / 1e6)


def all_jobs(device: str) -> dict[str, Job]:
    found: dict[str, Job] = {}
    for entry in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if not entry.name.startswith("_"):
            module = importlib.import_module(f"{__package__}.{entry.name}")
            if hasattr(module, "jobs"):
                found |= {job.name: job for job in module.jobs(device)}
    return found


def measure(job: Job) -> dict[str, Any]:
    """Run both sides in this process. There is a ratio only if their answers agree."""
    report: dict[str, Any] = {"ours": None, "peer": None, "ratio": None}
    try:
        ours = job.ours()
        report |= {"ours": ours.seconds, "peak_megabytes": peak_megabytes(), **ours.extras}
        if job.peer is not None:
            peer = job.peer(ours.answer)
            report |= {"peer": peer.seconds, **peer.extras}
            if job.compare is not None:
                report |= job.compare(ours.answer, peer.answer) or {}
            report["ratio"] = peer.seconds / ours.seconds
    except Skipped as reason:
        report["skipped"] = str(reason)
    except Disagreement as reason:
        report["error"] = str(reason)
    if job.target is not None:
        report["target"] = job.target
    if job.limits:
        report["limits"] = dict(job.limits)
    if job.floors:
        report["floors"] = dict(job.floors)
    return report


def misses(report: Mapping[str, Any]) -> list[str]:
    """The targets and limits that a report does not meet."""
    found = [
        f"{name} above {limit:g}"
        for name, limit in report.get("limits", {}).items()
        if report.get(name) is not None and report[name] > limit
    ]
    found += [
        f"{name} below {floor:g}"
        for name, floor in report.get("floors", {}).items()
        if report.get(name) is not None and report[name] < floor
    ]
    if report.get("ratio") is not None and report["ratio"] < report.get("target", 0):
        found.append(f"ratio below {report['target']:g}")
    return found
