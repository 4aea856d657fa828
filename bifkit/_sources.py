"""Which code this process runs. The version number cannot say, since not every change has one."""

import hashlib
import sys
from functools import cache
from pathlib import Path

from bifkit._version import VERSION

_PACKAGE = Path(__file__).parent
_FILES = sorted(_PACKAGE.rglob("*.py"), key=Path.as_posix)


def _stamps() -> list[tuple[int, int]]:
    return [(each.st_size, each.st_mtime_ns) for each in map(Path.stat, _FILES)]


def _digest() -> str:
    digest = hashlib.sha256()
    for file in _FILES:
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


try:
    _AT_IMPORT, BUILD = _stamps(), f"{VERSION}+{_digest()}"
except OSError:
    _AT_IMPORT, BUILD = [], VERSION


def are_unchanged() -> bool:
    """Whether `BUILD` still holds. Modules load on first use, so an upgrade can mix versions."""
    try:
        return bool(_AT_IMPORT) and _stamps() == _AT_IMPORT
    except OSError:
        return False


@cache
def _held_with(loaded: int) -> bool:
    return are_unchanged()


@cache
def _ours_among(loaded: int) -> int:
    return sum(name.startswith("bifkit.") for name in list(sys.modules))


def hold_for_loaded() -> bool:
    """`are_unchanged`, as it was when the latest of our modules had been loaded."""
    return _held_with(_ours_among(len(sys.modules)))
