"""What a benchmark is, and how one is measured.

A module of this package offers benchmarks by defining `jobs(device)`, which returns a list of
`Job` and does no work. Each job then runs in a process of its own.
"""

import importlib
import pkgutil
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import count, takewhile
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

_MANY, _LEAST_SECONDS = 20, 10.0
_QUICK = 0.2  # a quantile: the least of times that are differences may be too low
_TURN_SECONDS = 0.2  # for which each side runs, while they take turns
Setting = TypeVar("Setting")


class Skipped(Exception):
    """Something that the job needs, such as its peer, is not installed."""


class Disagreement(Exception):
    """The two sides did not get the same answer, so their times cannot be compared."""


@dataclass(frozen=True)
class Timing:
    """One side of a job. `answer` is for the comparison, and `extras` go into the report.

    A brief job can be called `again`, which then happens in turns with its peer."""

    seconds: float
    answer: Any = None
    extras: Mapping[str, Any] = field(default_factory=dict)
    again: Callable[[], Any] | None = None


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


def _seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    begun = time.perf_counter()
    answer = call()
    return time.perf_counter() - begun, answer


@dataclass
class _Rival:
    """Our side, and its times while the peer's were taken."""

    call: Callable[[], Any] | None = None
    times: list[float] = field(default_factory=list)

    def take_turn(self) -> None:
        end = time.perf_counter() + _TURN_SECONDS
        while self.call is not None and time.perf_counter() < end:
            self.times.append(_seconds(self.call)[0])


_RIVAL = ContextVar[_Rival | None]("rival", default=None)


def rounds(repeats: int, in_turns: bool = False) -> Iterator[int]:
    """So many, and more if they are many but brief. A shared machine is slow for seconds on end, so
    a peer's rounds go `in_turns` with ours."""
    rival = _RIVAL.get() if in_turns and repeats >= _MANY else None
    turn = time.perf_counter()
    end = turn + _LEAST_SECONDS * (repeats >= _MANY) * (2 if rival else 1)
    for k in takewhile(lambda k: k < repeats or time.perf_counter() < end, count()):
        yield k
        if rival and time.perf_counter() > turn + _TURN_SECONDS:
            rival.take_turn()
            turn = time.perf_counter()


def quickest(settings: Sequence[Setting], seconds: Callable[[Setting], float]) -> Setting:
    """They are tried in turns, so that a slow spell of the machine cannot hide the best."""
    times = [[*map(seconds, settings)] for _ in rounds(_MANY)]
    return settings[int(np.quantile(times, _QUICK, axis=0).argmin())]


def timed(call: Callable[[], Any], repeats: int = 5, warm_up: bool = True) -> Timing:
    """The shortest wall time of `repeats` calls, and the value of the last."""
    if warm_up:
        call()
    best = np.inf
    for _ in rounds(repeats):
        seconds, answer = _seconds(call)
        best = min(best, seconds)
    return Timing(best, answer, again=call if repeats >= _MANY else None)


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
            _RIVAL.set(rival := _Rival(ours.again))
            peer = job.peer(ours.answer)
            report |= {"ours": min(rival.times, default=ours.seconds), "peer": peer.seconds}
            report |= peer.extras
            if job.compare is not None:
                report |= job.compare(ours.answer, peer.answer) or {}
            report["ratio"] = peer.seconds / report["ours"]
    except Skipped as reason:
        report["skipped"] = str(reason)
    except Disagreement as reason:
        report["error"] = str(reason)
    finally:
        _RIVAL.set(None)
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
