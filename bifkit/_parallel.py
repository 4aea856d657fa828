"""Independent pieces of work on all cores. Kernels let go of Python's lock, so threads suffice.

No result depends on the number of cores, or on which piece ends first.
"""

import itertools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from bifkit._budget import end_when
from bifkit._runtime import cores
from bifkit._settings import own_settings

Item = TypeVar("Item")
Result = TypeVar("Result")
_SHARING = ContextVar("sharing", default=False)
_PARTS_FOR_A_CORE = 4  # so that a slow part keeps no core idle for long


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="bifkit")


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item. The first item to raise does so here, and no more are begun."""
    helpers = 0 if _SHARING.get() else min(cores(), len(items)) - 1
    if helpers < 1:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    errors: dict[int, BaseException] = {}
    numbers, lock, interrupted = itertools.count(), threading.Lock(), threading.Event()

    def work() -> None:
        _SHARING.set(True)
        end_when(interrupted)
        with own_settings():
            while not errors:
                with lock:
                    k = next(numbers)
                if k >= len(items):
                    return
                try:
                    results[k] = function(items[k])
                except Exception as error:
                    errors[k] = error
                except BaseException as error:
                    errors[-1] = error
                    interrupted.set()

    others: list[Future[None]] = []
    try:
        with suppress(RuntimeError):  # Python is shutting down, or has no more threads
            others += (_pool().submit(copy_context().run, work) for _ in range(helpers))
        copy_context().run(work)
        for each in others:
            if not each.cancel():
                each.result()
    finally:
        interrupted.set()
    if errors:
        raise errors[min(errors)]
    return results


def on_all_cores(run: Callable[[int, int], object], count: int, grain: int, most: int = 0) -> None:
    """`run(first, end)` for parts of `range(count)`, of `grain` or more. Ctrl-C is seen only
    between parts, so slow work has the `most` in one."""
    parts = -(-count // most) if most else 1
    if count >= 2 * grain and not _SHARING.get() and (many := cores()) > 1:
        parts = max(parts, min(count // grain, _PARTS_FOR_A_CORE * many))
    if parts <= 1:
        run(0, count)
        return
    in_parallel(lambda k: run(count * k // parts, count * (k + 1) // parts), range(parts))
