"""Results as netCDF-4 files, and as tables."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bifkit import _netcdf
from bifkit._drafts import draft_in, publishing, remove_abandoned
from bifkit._errors import BifkitError
from bifkit._results.metadata import FORMAT_VERSION, analysis_of
from bifkit._results.tables import table

FilePath = str | os.PathLike[str]

_JSON_ATTRIBUTES = (
    "model",
    "over",
    "across",
    "domain",
    "options",
    "warnings",
    "notes",
    "stretches",
)
_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_FIGURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_FOREIGN = (".xlsx", ".xls", ".json", ".html", ".parquet", ".gz", ".zip")
# Beyond this many, texts are stored as rows of characters, which HDF5 can compress and writes ten
# times faster. Strings are easier to read in other programs, so a table of points keeps them long.
_MANY_TEXTS, _MANY_POINTS = 1000, 20_000
# Below this many bytes, the index of a compressed variable takes more than it saves.
_WORTH_COMPRESSING = 8192
_AS_WRITTEN: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
_CHUNK_BYTES = 1 << 20  # what HDF5 keeps in memory for a variable, by default


def _as_path(path: FilePath) -> Path:
    if not isinstance(path, (str, os.PathLike)) or not os.fspath(path) or "\0" in str(path):
        raise BifkitError(f"expected the name of a file, not {path!r:.60}")
    return Path(os.path.realpath(os.path.expanduser(path)))


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


@contextmanager
def _writing(path: FilePath) -> Iterator[Path]:
    """The file that `path` names, if it may be written."""
    target = _as_path(path)
    try:
        if not target.parent.is_dir():
            raise OSError(f"there is no folder {target.parent}")
        _check_ordinary(target)
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("it is read-only")
        remove_abandoned(target.parent)
        yield target
    except (OSError, UnicodeError) as error:
        raise BifkitError(f"cannot write {path}: {_cause(error)}") from None


def _check_ordinary(target: Path) -> None:
    if target.exists() and not target.is_file():
        raise OSError("it is a folder" if target.is_dir() else "it is not an ordinary file")


def check_writable(path: FilePath) -> None:
    with _writing(path) as target, draft_in(target.parent) as draft:
        draft.touch()


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a file to write. It takes the place of `path` only once it is whole."""
    with _writing(path) as target, publishing(target) as draft:
        yield draft


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return "'" + cell if formula else cell


def save_table(result: xr.Dataset, path: FilePath, separator: str = ",") -> None:
    try:
        frame = table(result).rename(columns=_as_text)
    except BifkitError as error:
        raise BifkitError(f"cannot write {path}: {error}") from None
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = frame[name].map(_as_text)
    with replacing(path) as draft:
        frame.to_csv(draft, sep=separator, index=False)


def _chunks(variable: xr.Variable) -> tuple[int, ...]:
    """Each state has chunks of its own, since its values resemble each other."""
    few = variable.sizes.get("state", 0) * _WORTH_COMPRESSING <= variable.nbytes
    edges = [1 if few and name == "state" else size for name, size in variable.sizes.items()]
    while np.prod(edges) * variable.dtype.itemsize > _CHUNK_BYTES:
        longest = edges.index(max(edges))
        edges[longest] = (edges[longest] + 1) // 2
    return tuple(edges)


def _stored(name: str, variable: xr.Variable) -> xr.Variable:
    """A variable as it is written: with no fill value, and compressed without loss."""
    values, attrs = variable.values, variable.attrs
    encoding: dict[str, object] = {"_FillValue": None}
    compressed = {"zlib": True, "complevel": 1, "shuffle": True}
    many = _MANY_POINTS if "point" in variable.dims else _MANY_TEXTS
    if values.dtype.kind in "OU" and values.size > many and variable.dims != (name,):
        codes, texts = pd.factorize(values.ravel(), use_na_sentinel=False)
        if all(isinstance(text, str) or pd.isna(text) for text in texts):
            encoded = np.array([text.encode() if isinstance(text, str) else b"" for text in texts])
            values, attrs = encoded[codes].reshape(values.shape), attrs | {"_Encoding": "utf-8"}
            encoding |= compressed | {"char_dim_name": f"{name}_characters"}
    elif values.dtype.kind == "O" and values.size == 0:
        values = values.astype(str)
    elif values.dtype.kind in "iubf" and values.nbytes > _WORTH_COMPRESSING:
        encoding |= compressed | {"chunksizes": _chunks(variable)}
    return xr.Variable(variable.dims, values, attrs, encoding)


def save(result: xr.Dataset, path: FilePath) -> None:
    """Write a result as netCDF-4. An older file is replaced only once the new one is whole.

    `xarray.open_dataset` reads the file without bifkit. A name that ends in `.csv` or `.tsv` gets
    a table with a row for each point, time or cell, which `load` does not read.

    >>> bk.save(bk.equilibria(bk.example("song2025")), "equilibria.nc")
    """
    analysis_of(result)
    _as_path(path)
    suffix = Path(path).suffix.lower()
    if suffix in _SEPARATORS:
        return save_table(result, path, _SEPARATORS[suffix])
    if suffix in (*_FIGURES, *_FOREIGN):
        figure = "; for a figure, use plot(result).figure.savefig(...)" * (suffix in _FIGURES)
        raise BifkitError(
            f"cannot write {path}: save writes netCDF (.nc) or a table (.csv), not {suffix}{figure}"
        )

    def fill(file: Any) -> None:
        stored = {name: _stored(str(name), each) for name, each in result.variables.items()}
        coordinates = {name: stored.pop(name) for name in result.coords}
        # `to_netcdf` would import Dask, where installed, which takes a second.
        store = xr.backends.NetCDF4DataStore(file)
        xr.Dataset(stored, coordinates, result.attrs).dump_to_store(store)

    with replacing(path) as draft:
        try:
            return _netcdf.write(draft, fill)
        except (RuntimeError, TypeError, ValueError, AttributeError) as error:
            raise BifkitError(f"cannot write {path}: {error}") from None


def _checked_bytes(path: FilePath) -> bytes:
    target = _as_path(path)
    try:
        _check_ordinary(target)
        with target.open("rb", buffering=0) as file:
            if not (head := file.read(8)).startswith(_netcdf.SIGNATURES):
                cause = "not a netCDF file" if head else "empty"
                raise BifkitError(f"{path} is not a bifkit result: it is {cause}")
            file.seek(0)
            data = file.read()
    except OSError as error:
        raise BifkitError(f"cannot read {path}: {_cause(error)}") from None
    if _netcdf.is_damaged(data):
        raise BifkitError(f"{path} is damaged: its checksum does not match")
    return data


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
    try:
        with _netcdf.reading(_checked_bytes(path)) as file:
            store = xr.backends.NetCDF4DataStore(file)
            with xr.open_dataset(
                store, engine=xr.backends.StoreBackendEntrypoint, **_AS_WRITTEN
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
