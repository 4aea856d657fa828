"""Results as netCDF-4 files.

A file ends with a checksum of its own bytes, past the end that netCDF readers look at. It finds
damage before the HDF5 library, which can return wrong numbers or crash, parses the file. Another
program that rewrites the file drops the checksum, and the file is then read without it.
"""

import json
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import xarray as xr

from bifkit._errors import BifkitError
from bifkit._results.metadata import FORMAT_VERSION, analysis_of

FilePath = str | os.PathLike[str]

_SIGNATURES = (b"\x89HDF\r\n\x1a\n", b"CDF")
_SEAL = b"\nbifkit crc32 "
_SEAL_SIZE = len(_SEAL) + 8
_JSON_ATTRIBUTES = ("model", "over", "across", "domain", "options", "warnings", "notes")
# Beyond this many, texts are stored as rows of characters, which HDF5 writes ten times faster.
_MANY_TEXTS = 20_000


def _as_path(path: FilePath) -> Path:
    if not isinstance(path, (str, os.PathLike)) or not os.fspath(path) or "\0" in str(path):
        raise BifkitError(f"expected the name of a file, not {path!r:.60}")
    return Path(os.path.realpath(os.path.expanduser(path)))


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def _draft(path: FilePath) -> Path:
    """A new empty file in the folder of `path`, if `path` may be written."""
    target = _as_path(path)
    try:
        if not target.parent.is_dir():
            raise OSError(f"there is no folder {target.parent}")
        if target.exists() and not target.is_file():
            raise OSError("it is a folder" if target.is_dir() else "it is not an ordinary file")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("it is read-only")
        draft = target.with_name(f".bifkit-{secrets.token_hex(6)}.part")
        draft.touch(exist_ok=False)
    except OSError as error:
        raise BifkitError(f"cannot write {path}: {_cause(error)}") from None
    return draft


def check_writable(path: FilePath) -> None:
    _draft(path).unlink()


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a file to write. It takes the place of `path` only once it is whole."""
    draft, target = _draft(path), _as_path(path)
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise BifkitError(f"cannot write {path}: {_cause(error)}") from None
    finally:
        draft.unlink(missing_ok=True)


def _seal(file: BinaryIO, size: int) -> bytes:
    file.seek(0)
    checksum, block = 0, 1 << 22
    for offset in range(0, size, block):
        checksum = zlib.crc32(file.read(min(block, size - offset)), checksum)
    return _SEAL + b"%08x" % checksum


def _stored(name: str, variable: xr.Variable) -> xr.Variable:
    """A variable as it is written: with no fill value, and with texts in a quick form."""
    values, attrs = variable.values, variable.attrs
    encoding: dict[str, object] = {"_FillValue": None}
    if values.dtype.kind in "OU" and values.size > _MANY_TEXTS:
        codes, texts = pd.factorize(values.ravel(), use_na_sentinel=False)
        encoded = np.array([text.encode() if isinstance(text, str) else b"" for text in texts])
        values, attrs = encoded[codes].reshape(values.shape), attrs | {"_Encoding": "utf-8"}
        encoding |= {"zlib": True, "complevel": 1, "char_dim_name": f"{name}_characters"}
    elif values.dtype.kind == "O" and values.size == 0:
        values = values.astype(str)
    elif values.dtype.kind in "iub" and values.size > _MANY_TEXTS:
        encoding |= {"zlib": True, "complevel": 1}
    return xr.Variable(variable.dims, values, attrs, encoding)


def save(result: xr.Dataset, path: FilePath) -> None:
    """Write a result as netCDF-4. An older file is replaced only once the new one is whole.

    `xarray.open_dataset` reads the file without bifkit.

    >>> bk.save(bk.equilibria(bk.example("song2025")), "equilibria.nc")
    """
    import netCDF4

    analysis_of(result)
    stored = {name: _stored(str(name), each) for name, each in result.variables.items()}
    coordinates = {name: stored.pop(name) for name in result.coords}
    with replacing(path) as draft:
        try:
            # `to_netcdf` would import Dask, where installed, which takes a second.
            with xr.backends.NetCDF4DataStore(netCDF4.Dataset(draft, "w")) as store:
                xr.Dataset(stored, coordinates, result.attrs).dump_to_store(store)
        except (RuntimeError, TypeError, ValueError) as error:
            raise BifkitError(f"cannot write {path}: {error}") from None
        with draft.open("rb+") as file:
            file.write(_seal(file, draft.stat().st_size))


def _check_bytes(path: FilePath) -> None:
    target = _as_path(path)
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is a folder" if target.is_dir() else "it is not an ordinary file")
        with target.open("rb") as file:
            head = file.read(8)
            size = max(file.seek(0, os.SEEK_END) - _SEAL_SIZE, 0)
            file.seek(size)
            tail = file.read()
            if tail.startswith(_SEAL) and tail != _seal(file, size):
                raise BifkitError(f"{path} is damaged: its checksum does not match")
    except OSError as error:
        raise BifkitError(f"cannot read {path}: {_cause(error)}") from None
    if not head.startswith(_SIGNATURES):
        raise BifkitError(
            f"{path} is not a bifkit result: it is {'not a netCDF file' if head else 'empty'}"
        )


def _check_attributes(attrs: dict[str, object], path: FilePath) -> None:
    version = attrs.get("format_version")
    if isinstance(version, Integral) and int(version) > FORMAT_VERSION:
        raise BifkitError(
            f"{path} has format version {version}, and this bifkit reads up to "
            f"{FORMAT_VERSION}; upgrade to a newer bifkit"
        )
    if version is None or not isinstance(attrs.get("analysis"), str):
        raise BifkitError(f"{path} is a netCDF file, but not a bifkit result")
    if not isinstance(version, Integral) or int(version) < 1:
        raise BifkitError(f"{path} is damaged: its format version is {version!r:.40}")
    for name in _JSON_ATTRIBUTES:
        try:
            json.loads(str(attrs.get(name, "null")))
        except (ValueError, RecursionError):
            raise BifkitError(f"{path} is damaged: its attribute {name!r} is not JSON") from None


def load(path: FilePath) -> xr.Dataset:
    """Read a result that `save` wrote, whole, and close the file.

    >>> bk.save(bk.equilibria(bk.example("song2025")), "equilibria.nc")
    >>> result = bk.load("equilibria.nc")
    """
    _check_bytes(path)
    try:
        with xr.open_dataset(
            _as_path(path), engine="netcdf4", decode_times=False, decode_timedelta=False
        ) as opened:
            _check_attributes(opened.attrs, path)
            result = opened.load().drop_encoding()
    except MemoryError:
        raise BifkitError(f"{path} does not fit in memory") from None
    except (OSError, RuntimeError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise BifkitError(f"{path} is damaged or incomplete ({_cause(error)})") from None
    for name, variable in list(result.variables.items()):
        if variable.dtype.kind == "U" and name not in result.coords:
            result[name] = variable.astype(object)
    return result.assign_attrs(format_version=int(result.attrs["format_version"]))
