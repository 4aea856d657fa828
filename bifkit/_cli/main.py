"""The `bifkit` command: one line for each mistake and each warning, and an exit status."""

import gc
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from bifkit._cli.grammar import parse
from bifkit._errors import BifkitError, BifkitWarning
from bifkit._imports import uncollected

MISTAKE, INTERRUPTED, READER_GONE = 2, 130, 141
_WITHOUT_WAIT = "plot", "explore", "examples", "dulac"  # no figure, or nothing to do before it


def _say(what: str, message: object) -> None:
    print(f"bifkit: {what}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def _show_warning(message: object, *where: Any, **more: Any) -> None:
    _say("warning", message)


def _tune_process() -> None:
    """Settings for a process that runs one command and ends."""
    # Nearly all objects are made by imports and by tracing, and live until the end.
    gc.set_threshold(200_000, 20, 100)
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")


def _run(words: Sequence[str] | None) -> None:
    arguments = parse(sys.argv[1:] if words is None else words)
    if words is None:
        _tune_process()
    with uncollected():
        from bifkit._cli import commands
        from bifkit._cli.figure import Painter

        arguments.painter = Painter()
        if words is None:
            gc.freeze()
    if words is None and arguments.command not in _WITHOUT_WAIT:
        arguments.painter.fork()

    with warnings.catch_warnings():
        warnings.simplefilter("always", BifkitWarning)
        warnings.showwarning = _show_warning
        getattr(commands, arguments.command)(arguments)
    sys.stdout.flush()


def main(words: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of this process. Returns the exit status."""
    try:
        _run(words)
    except BifkitError as error:
        _say("error", error)
        return MISTAKE
    except MemoryError:
        _say("error", "out of memory; use a smaller grid or fewer times")
        return MISTAKE
    except KeyboardInterrupt as stop:
        _say("interrupted", str(stop) or "stopped before a result was written")
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return READER_GONE
    finally:
        if words is None:
            gc.freeze()  # spares the interpreter its last collections
    return 0
