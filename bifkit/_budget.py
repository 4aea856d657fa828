"""The time that one call may take: the option `max_seconds`."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)
_ABANDONED: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


class OutOfTime(Exception):
    """The budget is spent. The analysis catches this, and returns what it has."""


@contextmanager
def budget(seconds: float | None) -> Iterator[None]:
    """Limit the work within. A budget inside another cannot extend it."""
    deadline = math.inf if seconds is None else time.monotonic() + seconds
    token = _DEADLINE.set(min(deadline, _DEADLINE.get()))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def is_spent() -> bool:
    return time.monotonic() > _DEADLINE.get()


def check_budget() -> None:
    if is_spent() or (abandoned := _ABANDONED.get()) and abandoned.is_set():
        raise OutOfTime


def end_when(abandoned: threading.Event) -> None:
    """For the work in this context. Ctrl-C reaches only the main thread."""
    _ABANDONED.set(abandoned)


def seconds_left() -> float:
    return max(_DEADLINE.get() - time.monotonic(), 0.0)


@contextmanager
def unhurried() -> Iterator[None]:
    """For work without which there is no result at all. Its time still counts."""
    token = _DEADLINE.set(math.inf)
    try:
        yield
    finally:
        _DEADLINE.reset(token)
