"""Files that appear whole or not at all, and what a killed writer leaves behind.

A draft lies in a hidden folder of its own, which its writer keeps locked. The lock is not on the
file, because HDF5 wants that one for itself.
"""

import os
import platform
import re
import secrets
import shutil
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# A lock on a shared disk may not be seen from other machines, so a draft names its own.
_HOST = f"{zlib.crc32(os.fsencode(platform.node())):08x}"
# Release 0.1.0 named no machine, and ended the drafts of tiles in ".unfinished".
_DRAFT = re.compile(r"\.bifkit-([0-9a-f]{8}-)?[0-9a-f]{12}\.part|[0-9a-f]{32}\.unfinished")
# Where no lock can tell: longer than any write, and than clocks differ.
_ABANDONED_SECONDS = 24 * 3600


def is_draft(name: str) -> bool:
    return _DRAFT.fullmatch(name) is not None


@contextmanager
def _locked(folder: Path, wait: bool) -> Iterator[bool]:
    """Yields whether the lock was taken. The system lifts it when the process dies."""
    handle, taken = None, False
    try:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
                fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                taken = True
        yield taken
    finally:
        if handle is not None:
            os.close(handle)


def remove_abandoned(folder: Path) -> None:
    """Delete the drafts in `folder` whose writers are dead."""
    try:
        drafts = [folder / name for name in os.listdir(folder) if is_draft(name)]
    except OSError:
        return
    for path in drafts:
        with suppress(OSError), _locked(path, wait=False) as free:
            old = time.time() - path.stat().st_mtime > _ABANDONED_SECONDS
            if old or (free and path.name.startswith(f".bifkit-{_HOST}-")):
                shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextmanager
def draft_in(folder: Path, mode: int = 0o777) -> Iterator[Path]:
    """The path for a new file. Whatever is still there at the end is deleted."""
    while True:
        own = folder / f".bifkit-{_HOST}-{secrets.token_hex(6)}.part"
        try:
            own.mkdir(mode)
            with _locked(own, wait=True):
                if own.exists():  # or else it was taken for abandoned, before it was locked
                    yield own / "draft"
                    return
        finally:
            shutil.rmtree(own, ignore_errors=True)


@contextmanager
def publishing(target: Path, durable: bool = True) -> Iterator[Path]:
    """The path of a file to write, which then takes the place of `target`."""
    with draft_in(target.parent) as draft:
        yield draft
        if durable:
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
