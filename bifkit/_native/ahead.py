"""Compiling on spare cores what will probably be needed soon. A failure costs only time."""

import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

from bifkit._native import compiler
from bifkit._runtime import cores

_MOST_SECONDS = 60  # a kernel takes about one
_MOST_PROCESSES = 4  # as many as there are large kernels
_LOCK = threading.Lock()
_waiting: deque[tuple[str, compiler.Effort, Future[bytes | None]]] = deque()
_begun: dict[str, tuple[Future[bytes | None], str]] = {}
_threads: set[threading.Thread] = set()


def is_possible() -> bool:
    """In a program that embeds Python, `sys.executable` would start that program again."""
    plain = Path(sys.executable or "").name.lower().startswith("python")
    return cores() > 1 and plain and not getattr(sys, "frozen", False)


def _process() -> subprocess.Popen[bytes]:
    path = os.pathsep.join(each for each in sys.path if isinstance(each, str) and each)
    return subprocess.Popen(
        [sys.executable, "-P", compiler.__file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": path},
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )


def _answer(process: Any, text: str, effort: compiler.Effort) -> bytes | None:
    request, limit = text.encode(), threading.Timer(_MOST_SECONDS, process.kill)
    limit.daemon = True
    with suppress(OSError, ValueError, RuntimeError):
        limit.start()
        process.stdin.write(b"%b %d\n%b" % (effort.name.encode(), len(request), request))
        process.stdin.flush()
        for line in process.stdout:
            if line.startswith(compiler.OBJECT):
                image = process.stdout.read(size := int(line.removeprefix(compiler.OBJECT)))
                limit.cancel()
                return image if len(image) == size else None
    limit.cancel()
    return None


def _jobs() -> Iterator[tuple[str, compiler.Effort, Future[bytes | None]]]:
    while True:
        with _LOCK:
            if not _waiting:
                _threads.discard(threading.current_thread())
                return
            job = _waiting.popleft()
        if job[2].set_running_or_notify_cancel():
            yield job


def _work() -> None:
    jobs = _jobs()
    with suppress(OSError, ValueError), _process() as process:
        for text, effort, future in jobs:
            future.set_result(_answer(process, text, effort))
        process.kill()  # a forked child may hold its input open
    for *_, future in jobs:
        future.set_result(None)


def begin(
    name: str, text: str, effort: compiler.Effort, keep: Callable[[bytes], None] | None
) -> None:
    """`keep` gets the object file, even if nobody comes to ask for it."""

    def done(future: Future[bytes | None]) -> None:
        if keep and not future.cancelled() and (image := future.result()):
            keep(image)

    with _LOCK, suppress(RuntimeError):  # Python is shutting down, or has no more threads
        _begun[name] = (future := Future[bytes | None]()), text
        future.add_done_callback(done)
        _waiting.append((text, effort, future))
        if len(_threads) < min(cores() - 1, _MOST_PROCESSES):
            # Nobody waits at the end for a kernel that was not needed.
            (thread := threading.Thread(target=_work, name="bifkit-compile", daemon=True)).start()
            _threads.add(thread)


def result(name: str) -> tuple[bytes | None, str]:
    """The object file, unless it would be quicker to compile it here; and any text written."""
    future, text = _begun.pop(name, (None, ""))
    return None if future is None or future.cancel() else future.result(), text


if hasattr(os, "register_at_fork"):  # a child has none of the threads that it would wait for
    for each in (_waiting, _begun, _threads):
        os.register_at_fork(after_in_child=each.clear)
