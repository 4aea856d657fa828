"""The one way to the netCDF library, which is not safe from threads, odd paths or damaged bytes.

A file ends with a checksum of its own bytes, past the end that netCDF readers look at. It finds
damage before the HDF5 library, which can return wrong numbers or crash, parses the file. Another
program that rewrites the file drops the checksum, and the file is then read without it.
"""

import shutil
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bifkit._drafts import draft_in, remove_abandoned

SIGNATURES = (b"\x89HDF\r\n\x1a\n", b"CDF\x01", b"CDF\x02", b"CDF\x05")
_SEAL = b"\nbifkit crc32 "
_SEAL_SIZE = len(_SEAL) + 8
_BLOCK = 1 << 22
_CLASSIC_BLOCK = 4096  # netCDF-3 reads a header in such blocks, and fails past the end of memory
_LIBRARY = threading.RLock()


def _seal(checksum: int) -> bytes:
    return _SEAL + b"%08x" % checksum


def is_damaged(data: bytes) -> bool:
    tail = data[-_SEAL_SIZE:]
    return tail.startswith(_SEAL) and tail != _seal(zlib.crc32(memoryview(data)[:-_SEAL_SIZE]))


@contextmanager
def _opened(name: str, mode: Any, **more: Any) -> Iterator[Any]:
    import netCDF4

    with _LIBRARY:
        dataset = netCDF4.Dataset(name, mode, **more)
        try:
            yield dataset
        finally:
            if dataset.isopen():
                dataset.close()


@contextmanager
def reading(data: bytes) -> Iterator[Any]:
    """The `netCDF4.Dataset` in these bytes."""
    if data.startswith(b"CDF"):
        data += bytes(_CLASSIC_BLOCK)
    with _opened("bifkit-in-memory", "r", memory=data) as dataset:
        yield dataset


def _is_plain(path: Path) -> bool:
    """The library garbles other letters on Windows, and elsewhere turns backslashes around."""
    return str(path).isascii() and "\\" not in path.as_posix()


def _write(path: Path, fill: Callable[[Any], None]) -> None:
    if _is_plain(path):
        with _opened(str(path), "w") as dataset:
            fill(dataset)
    elif _is_plain(spare := Path(tempfile.gettempdir())):
        remove_abandoned(spare)
        with draft_in(spare, mode=0o700) as scratch:
            _write(scratch, fill)
            shutil.copyfile(scratch, path)
    else:
        # The last resort: such a file forgets the order of its variables, and cannot be added to.
        with _opened("bifkit-in-memory", "w", memory=0) as dataset:
            fill(dataset)
            path.write_bytes(dataset.close())


def write(path: Path, fill: Callable[[Any], None]) -> None:
    """Make a sealed file of what `fill` puts into an empty `netCDF4.Dataset`."""
    _write(path, fill)
    checksum = 0
    with path.open("rb+") as file:
        while block := file.read(_BLOCK):
            checksum = zlib.crc32(block, checksum)
        file.write(_seal(checksum))
