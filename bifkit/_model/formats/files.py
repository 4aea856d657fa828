"""Models from files: TOML, XPPAUT, SBML, and saved results."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bifkit import _netcdf
from bifkit._errors import BifkitError, unknown_name, warn_all
from bifkit._model.formats.decoding import LineError, decode
from bifkit._model.formats.sbml.document import read_document
from bifkit._model.formats.toml_file import read_toml
from bifkit._model.model import Model, build_model
from bifkit._model.text.parser import plain
from bifkit._model.text.resolve import EntryError

MAX_FILE_SIZE = 2_000_000
MAX_LINES = 50_000
MAX_SBML_SIZE = 20_000_000  # most of an SBML file is markup and annotation
_MOST_WARNINGS = 20  # one line with an array can give thousands
_DESCRIBED = "name states parameters domain start log period equations definitions xppaut"
_DESCRIBED += " angles discrete outputs totals nonnegative"
_LEGACY = "the file is not UTF-8 and was read as Windows-1252"


def load_model(path: str | os.PathLike[str], *, set: str | None = None) -> Model:
    """The model in a `.toml` file, an XPPAUT `.ode` file, an SBML file, or a saved result.

    A TOML file has tables named as the arguments of `Model`. `set` chooses one of the named
    sets of an `.ode` file. No file can run code.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "decay.ode")
    ...     size = path.write_text("par k=2\\nx'=-k*x\\ninit x=1")
    ...     model = bk.load_model(path)
    """
    if not isinstance(path, str | os.PathLike):
        raise BifkitError(f"load_model needs the path of a file, not {type(path).__name__}")
    file = Path(os.path.expanduser(path))
    try:
        with file.open("rb") as stream:
            data = stream.read(MAX_SBML_SIZE + 1)
    except (OSError, ValueError) as error:
        raise BifkitError(f"cannot read {file}: {getattr(error, 'strerror', error)}") from None
    try:
        if data.startswith(_netcdf.SIGNATURES) or file.suffix.lower() == ".nc":
            _check_no_set(set)
            return model_from_description(_saved_description(file))
        if _is_xml(file, data):
            _check_no_set(set)
            return _from_sbml(file, data)
        return _from_text(file, data, set)
    except BifkitError as error:
        line = error.line if isinstance(error, LineError) else None
        raise BifkitError(f"{file}{f', line {line}' if line else ''}: {error}") from None


def _check_no_set(chosen: object) -> None:
    if chosen is not None:
        raise BifkitError("only an XPPAUT file has named sets")


def _warn(file: Path, doubts: list[str]) -> None:
    doubts = list(dict.fromkeys(doubts))
    if len(doubts) > _MOST_WARNINGS:
        doubts[_MOST_WARNINGS:] = [f"{len(doubts) - _MOST_WARNINGS} more warnings are not shown"]
    warn_all([f"{file}: {doubt}" for doubt in doubts])


def _is_xml(file: Path, data: bytes) -> bool:
    if (suffix := file.suffix.lower()) in (".xml", ".sbml", ".toml", ".ode"):
        return suffix in (".xml", ".sbml")
    # Byte-order marks and the zero bytes of wide encodings may come first.
    return bool(re.match(rb"[\s\0\xef\xbb\xbf\xfe\xff]*+<", data))


def _from_sbml(file: Path, data: bytes) -> Model:
    if len(data) > MAX_SBML_SIZE:
        raise BifkitError(f"an SBML file may have at most {MAX_SBML_SIZE:,} bytes")
    if data.startswith((b"PK\3\4", b"\x1f\x8b")):
        raise BifkitError("it is a compressed archive; unpack the SBML file in it")
    document = read_document(decode(data)[0])
    from bifkit._model.formats.sbml.reader import read_network  # it needs libSBML

    recipe, doubts = read_network(document.getModel())
    model = build_model({"name": file.stem} | recipe)
    _warn(file, doubts)
    return model


def _from_text(file: Path, data: bytes, chosen: object) -> Model:
    if len(data) > MAX_FILE_SIZE:
        raise BifkitError(f"a model file may have at most {MAX_FILE_SIZE:,} bytes")
    text, legacy = decode(data)
    if text.count("\n") > MAX_LINES:
        raise BifkitError(f"a model file may have at most {MAX_LINES:,} lines")
    suffix, doubts = file.suffix.lower(), list[str]()
    lines: dict[tuple[str, str], int] = {}
    try:
        if suffix == ".toml" or (suffix != ".ode" and re.search(r"\[equations\]", text)):
            _check_no_set(chosen)
            recipe, lines = read_toml(text)
            model = build_model({"name": file.stem} | recipe)
        else:
            from bifkit._model.formats.xppaut.extras import with_angles, with_outputs
            from bifkit._model.formats.xppaut.reader import read_xppaut

            recipe, lines, outputs, folded = read_xppaut(text, file.parent, chosen, doubts)
            model = with_outputs(build_model({"name": file.stem} | recipe), outputs, doubts)
            model = with_angles(model, folded, doubts)
    except (EntryError, LineError) as error:
        if isinstance(error, EntryError):
            line = lines.get((error.table, error.key)) or lines.get(("", error.table))
        else:
            line = error.line
        doubtful = legacy and line and not text.split("\n")[line - 1].isascii()
        cause = f"{error}; {_LEGACY}" if doubtful else str(error)
        # A name is often unknown because the line that declares it was skipped.
        skipped = [each for each in doubts if "unknown" in cause and re.search("skip|done", each)]
        raise LineError(cause + "".join(f" (before, {x})" for x in skipped[:1]), line) from None
    names = (*model.states, *model.parameters)
    if legacy and (guessed := [name for name in names if re.search("[^\0-~μ]", plain(name))]):
        doubts.append(f"{_LEGACY}; if the name {guessed[0]!r} is garbled, save it as UTF-8")
    _warn(file, doubts)
    return model


def _saved_description(file: Path) -> Any:
    try:
        if _netcdf.is_damaged(data := file.read_bytes()):
            raise BifkitError("it is damaged: its checksum does not match")
        with _netcdf.reading(data) as saved:
            text = saved.getncattr("model") if "model" in saved.ncattrs() else None
    except (OSError, RuntimeError, AttributeError, ValueError):
        raise BifkitError("it is damaged, or not a netCDF file") from None
    except MemoryError:
        raise BifkitError("it does not fit in memory") from None
    if not isinstance(text, str):
        raise BifkitError("it is not a bifkit result: it holds no model")
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise BifkitError("the model in it is damaged") from None


def model_from_description(description: Any) -> Model:
    """The model that `Model._description` gave, after it has passed through a file."""
    if not isinstance(description, Mapping):
        raise BifkitError("the saved model is damaged: it is not a table")
    if "equations" not in description and "states" in description:
        raise BifkitError(
            "this result's model was a Python function, which is not saved; "
            "make the model again with Model.from_function"
        )
    for key in description:
        if key not in _DESCRIBED.split():
            cause = unknown_name("entry", key, _DESCRIBED.split())
            raise BifkitError(f"the saved model is damaged, or from a newer bifkit: {cause}")
    metadata = description.get("xppaut", {})
    if not isinstance(metadata, dict) or not all(isinstance(v, dict) for v in metadata.values()):
        raise BifkitError("the saved model is damaged: its metadata are not tables")
    model = build_model(description)
    if description.get("states", list(model.states)) != list(model.states):
        raise BifkitError("the saved model is damaged: its states do not match its equations")
    return model
