"""A folder of finished tiles, from which a long run resumes."""

import hashlib
import json
import os
import uuid
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from bifkit._errors import BifkitError
from bifkit._model.model import Model
from bifkit._model.sampling import random_states
from bifkit._options import Options
from bifkit._version import VERSION

Arrays = dict[str, np.ndarray]
Location = str | os.PathLike[str]
_MANIFEST = "checkpoint.json"
_UNFINISHED = ".unfinished"


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, default=repr).encode()).hexdigest()


def fingerprint(
    title: str, model: Model, axes: Mapping[str, np.ndarray], options: Options, tiles: Sequence[Any]
) -> dict[str, str]:
    """What a checkpoint must share with the run that resumes it."""
    description = model._description()
    del description["name"]
    if model.equations is None:
        # A function has no text, so it is known by its values.
        random = np.random.default_rng(0)
        u, lagged = random_states(model, random, 256)
        p = (model._values + (model._values == 0)) * random.uniform(0.5, 2, (256, 1))
        rates = model._field.evaluate(u, lagged, random.random(256), p)
        description["values"] = [f"{rate:.9e}" for rate in rates.ravel()]
    return {
        "analysis": title,
        "model": _digest(description),
        "grid": _digest({name: axis.tolist() for name, axis in axes.items()}),
        "set of options": _digest(vars(options) | {"progress": None}),
        "version of bifkit": _digest([VERSION, list(tiles)]),
    }


class Checkpoint:
    """Each file appears whole or not at all. A folder that holds anything else is left alone."""

    def __init__(self, location: Location, identity: Mapping[str, str]) -> None:
        if not isinstance(location, str | os.PathLike) or not os.fspath(location):
            raise BifkitError(f"checkpoint must be the path of a folder, not {location!r}")
        self.folder = Path(location).expanduser()
        try:
            self._open(identity)
        except OSError as error:
            raise BifkitError(f"cannot use the checkpoint {self.folder}: {error}") from error

    def _open(self, identity: Mapping[str, str]) -> None:
        if self.folder.exists() and not self.folder.is_dir():
            raise self._refusal("is a file, but a checkpoint is a folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        if not (self.folder / _MANIFEST).exists():
            if any(path.suffix != _UNFINISHED for path in self.folder.iterdir()):
                raise self._refusal("holds other files")
            self._publish(_MANIFEST, lambda file: file.write(json.dumps(identity).encode()))
        try:
            found = dict(json.loads((self.folder / _MANIFEST).read_bytes()))
        except (ValueError, TypeError):
            raise self._refusal(f"has a damaged {_MANIFEST}") from None
        for part, value in identity.items():
            if found.get(part) != value:
                raise self._refusal(f"was written with another {part}")

    def _refusal(self, reason: str) -> BifkitError:
        return BifkitError(
            f"the checkpoint {self.folder} {reason}. It is left as it is; give another path"
        )

    def _publish(self, name: str, write: Callable[[IO[bytes]], object]) -> None:
        draft = self.folder / f"{uuid.uuid4().hex}{_UNFINISHED}"
        try:
            with draft.open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.folder / name)
        finally:
            draft.unlink(missing_ok=True)

    def read(self, count: int) -> dict[int, Arrays]:
        """The finished tiles. One that fails its checksum counts as unfinished."""
        tiles = {}
        for number in range(count):
            try:
                with (self.folder / f"tile-{number}.npz").open("rb") as file:
                    tiles[number] = dict(np.lib.npyio.NpzFile(file))
            except (OSError, ValueError, EOFError, zipfile.BadZipFile):
                continue
        return tiles

    def write(self, number: int, arrays: Mapping[str, Any]) -> None:
        try:
            self._publish(f"tile-{number}.npz", lambda file: np.savez(file, **arrays))
        except OSError as error:
            raise BifkitError(f"cannot write to the checkpoint {self.folder}: {error}") from error
