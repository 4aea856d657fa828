"""Compiling on spare cores what will probably be needed soon. A failure costs only time."""

import os
import subprocess
import sys
import threading
from collections import deque
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

from bifkit._native import compiler
from bifkit._runtime import cores

_MOST_SECONDS = 60  # a kernel takes about one
_LOCK = threading.Lock()
_waiting: deque[tuple[str, compiler.Effort, Future[bytes | None]]] = deque()
_begun: dict[str, Future[bytes | None]] = {}
_threads: set[threading.Thread] = set()


def is_possible() -> bool:
    """In a program that embeds Python, `sys.executable` would start that program again."""
    plain = Path(sys.executable or "").name.lower().startswith("python")
    return cores() > 1 and plain and not getattr(sys, "frozen", False)


def _elsewhere(text: str, effort: compiler.Effort) -> bytes | None:
    path = os.pathsep.join(each for each in sys.path if isinstance(each, str) and each)
    with suppress(OSError, ValueError, subprocess.SubprocessError):
        return subprocess.run(
            [sys.executable, "-P", compiler.__file__, effort.name],
            input=text.encode(),
            capture_output=True,
            check=True,
            timeout=_MOST_SECONDS,
            env=os.environ | {"PYTHONPATH": path},
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        ).stdout
    return None


def _work() -> None:
    while True:
        with _LOCK:
            if not _waiting:
                _threads.discard(threading.current_thread())
                return
            text, effort, future = _waiting.popleft()
        if future.set_running_or_notify_cancel():
            future.set_result(_elsewhere(text, effort))


def has_begun(name: str) -> bool:
    return name in _begun


def begin(name: str, text: str, effort: compiler.Effort) -> None:
    with _LOCK, suppress(RuntimeError):  # Python is shutting down, or has no more threads
        _waiting.append((text, effort, _begun.setdefault(name, Future())))
        if len(_threads) < cores() - 1:
            # Nobody waits at the end for a kernel that was not needed.
            (thread := threading.Thread(target=_work, name="bifkit-compile", daemon=True)).start()
            _threads.add(thread)


def result(name: str) -> bytes | None:
    """The object file, unless it would be quicker to compile it here."""
    future = _begun.pop(name, None)
    image = None if future is None or future.cancel() else future.result()
    return image if image and image.startswith(compiler.OBJECT_FILES) else None


if hasattr(os, "register_at_fork"):  # a child has none of the threads that it would wait for
    for each in (_waiting, _begun, _threads):
        os.register_at_fork(after_in_child=each.clear)
