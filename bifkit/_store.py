"""bifkit's folder of compiled kernels: checked files, of which the least recently used go first.

JAX's own cache is one for the whole process, so it would take the user's kernels as well.
"""

import hashlib
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from bifkit._drafts import publishing, remove_abandoned

MOST_BYTES = 500_000_000  # the kernels of some hundreds of models
_BLOCK = 4096  # what the smallest file takes on a disk
# The last two are files of JAX's cache, which release 0.1.0 kept here.
_ENDINGS = (".kernel", ".alias", "-cache", "-atime")
_CONFIG: Any = jax.config
_CHECKSUM_SIZE = hashlib.sha256().digest_size


def _folder() -> Path:
    if (chosen := _CONFIG.jax_compilation_cache_dir) and "://" not in chosen:
        base = chosen
    elif sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local"
    elif sys.platform == "darwin":
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / "Library" / "Caches"
    else:
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(base) / "bifkit"


def is_allowed() -> bool:
    """Not if the user has turned JAX's cache off."""
    return _CONFIG.jax_enable_compilation_cache


def is_wanted() -> bool:
    """For XLA's kernels: not if the user has set up JAX's cache, which then takes them."""
    return _CONFIG.jax_compilation_cache_dir is None and is_allowed()


def holds(name: str) -> bool:
    with suppress(OSError, RuntimeError):
        return (_folder() / name).exists()
    return False


def read(name: str) -> bytes | None:
    """None if the file is missing or damaged."""
    try:
        file = _folder() / name
        data = file.read_bytes()
    except (OSError, RuntimeError):
        return None
    checksum, content = data[:_CHECKSUM_SIZE], data[_CHECKSUM_SIZE:]
    if hashlib.sha256(content).digest() != checksum:
        return None
    with suppress(OSError):
        os.utime(file)  # many disks keep no time of access
    return content


def write(name: str, content: bytes) -> None:
    """A folder that cannot be written costs only time."""
    with suppress(OSError, RuntimeError):
        folder = _folder()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with publishing(folder / name, durable=False) as draft:
            draft.write_bytes(hashlib.sha256(content).digest() + content)


def trim() -> None:
    with suppress(OSError, RuntimeError):
        folder, files = _folder(), []
        remove_abandoned(folder)
        for name in os.listdir(folder):
            if name.endswith(_ENDINGS):
                with suppress(OSError):  # another process may be trimming too
                    status = os.stat(os.path.join(folder, name))
                    files.append((status.st_mtime_ns, max(status.st_size, _BLOCK), name))
        excess = sum(size for _, size, _ in files) - MOST_BYTES
        for _, size, name in sorted(files):
            if excess <= 0:
                break
            with suppress(OSError):
                (folder / name).unlink()
            excess -= size
