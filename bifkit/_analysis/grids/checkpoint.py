"""A folder of finished tiles, from which a long run resumes.

Checkpoints are stored data, so nothing in them depends on the version of bifkit. A tile holds its
`format`, and arrays that say what its numbers mean. Tiles of format 1 hold neither.
"""

import hashlib
import json
import os
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import IO, Any

import numpy as np

from bifkit._drafts import is_draft, publishing, remove_abandoned
from bifkit._errors import BifkitError
from bifkit._model.model import Model
from bifkit._model.sampling import random_states
from bifkit._options import Options

TILE_FORMAT = 2
Arrays = dict[str, np.ndarray]
Edges = tuple[int, ...]
Location = str | os.PathLike[str]
_MANIFEST = "checkpoint.json"
# What format 1 knew. Anything later counts only where it is used, so that old digests still hold.
_FIRST_RELEASE = "0.1.0"
_FIRST_ENTRIES = {"states", "parameters", "domain", "start", "log", "period", "delays"}
_FIRST_ENTRIES |= {"equations", "definitions", "xppaut"}
_FIRST_OPTIONS = (
    "max_step", "max_steps", "max_period", "doublings", "starts", "slices", "mesh_tolerance",
    "time_tolerance", "memory",
)  # fmt: skip
_CHANGE_NO_TILE = ("progress", "max_seconds")


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, default=repr).encode()).hexdigest()


def _described(model: Model) -> dict[str, Any]:
    entries = model._description().items()
    description = {k: v for k, v in entries if k in _FIRST_ENTRIES or (v and k != "name")}
    if model.equations is None:
        # A function has no text, so it is known by its values.
        random = np.random.default_rng(0)
        u, lagged = random_states(model, random, 256)
        p = (model._values + (model._values == 0)) * random.uniform(0.5, 2, (256, 1))
        rates = model._field.evaluate(u, lagged, random.random(256), p)
        description["values"] = [f"{rate:.9e}" for rate in rates.ravel()]
    return description


def _settings(options: Options) -> dict[str, Any]:
    settings = {name: getattr(options, name) for name in _FIRST_OPTIONS} | {"progress": None}
    for field in fields(options):
        if field.name not in _CHANGE_NO_TILE and getattr(options, field.name) != field.default:
            settings[field.name] = getattr(options, field.name)
    return settings


def fingerprint(
    title: str, model: Model, axes: Mapping[str, np.ndarray], options: Options
) -> dict[str, str]:
    """What a checkpoint must share with the run that resumes it."""
    return {
        "analysis": title,
        "model": _digest(_described(model)),
        "grid": _digest({name: axis.tolist() for name, axis in axes.items()}),
        "set of options": _digest(_settings(options)),
    }


class Checkpoint:
    """Each file appears whole or not at all. A folder that holds anything else is left alone."""

    def __init__(self, location: Location, identity: Mapping[str, str]) -> None:
        if not isinstance(location, str | os.PathLike) or not os.fspath(location):
            raise BifkitError(f"checkpoint must be the path of a folder, not {location!r}")
        self.folder, self.identity = Path(os.path.expanduser(location)), identity
        self._manifest = self._checked_manifest()

    def _checked_manifest(self) -> dict[str, Any] | None:
        try:
            if self.folder.exists() and not self.folder.is_dir():
                raise self._refusal("is a file, but a checkpoint is a folder")
            self.folder.mkdir(parents=True, exist_ok=True)
            names = os.listdir(self.folder)
            text = (self.folder / _MANIFEST).read_bytes() if _MANIFEST in names else None
        except (OSError, ValueError) as error:
            raise BifkitError(f"cannot use the checkpoint {self.folder}: {error}") from error
        if text is None:
            if not all(map(is_draft, names)):
                raise self._refusal("holds other files")
            return None
        try:
            found = dict(json.loads(text))
            newer = found.get("format", 1) > TILE_FORMAT
        except (ValueError, TypeError):
            raise self._refusal(f"has a damaged {_MANIFEST}") from None
        if newer:
            raise self._refusal(f"has format {found['format']}, which needs a newer bifkit")
        for part, value in self.identity.items():
            if found.get(part) != value:
                raise self._refusal(f"was written with another {part}")
        return found

    def _refusal(self, reason: str) -> BifkitError:
        return BifkitError(
            f"the checkpoint {self.folder} {reason}. It is left as it is; give another path"
        )

    def edges(
        self, possible: Iterable[Edges], tiles: Callable[[Edges], Sequence[Any]]
    ) -> Edges | None:
        """The size that its tiles have, or None if it is new. Format 1 kept only their digest."""
        if (found := self._manifest) is None:
            return None
        for edges in possible:
            if "format" in found:
                if found.get("tile") == list(edges):
                    return edges
            elif found.get("version of bifkit") == _digest([_FIRST_RELEASE, list(tiles(edges))]):
                return edges
        raise self._refusal(f"has a damaged {_MANIFEST}")

    def begin(self, edges: Edges) -> None:
        """Claim the folder. Until now, a call that fails leaves it free for a corrected one."""
        remove_abandoned(self.folder)
        manifest = {**self.identity, "format": TILE_FORMAT, "tile": list(edges)}
        if self._checked_manifest() != manifest:
            self._publish(_MANIFEST, lambda file: file.write(json.dumps(manifest).encode()))

    def _publish(self, name: str, write: Callable[[IO[bytes]], object]) -> None:
        try:
            with publishing(self.folder / name) as draft, draft.open("wb") as file:
                write(file)
        except OSError as error:
            raise BifkitError(f"cannot write to the checkpoint {self.folder}: {error}") from error

    def read(self, count: int) -> dict[int, Arrays]:
        """The finished tiles. One that fails its checksum counts as unfinished."""
        tiles = {}
        for number in range(count):
            try:
                with (self.folder / f"tile-{number}.npz").open("rb") as file:
                    tiles[number] = {"format": np.array(1), **np.lib.npyio.NpzFile(file)}
            # Damage to a header reads as encryption, or as a method of compression.
            except (OSError, ValueError, EOFError, KeyError, RuntimeError, zipfile.BadZipFile):
                continue
        return tiles

    def write(self, number: int, arrays: Mapping[str, Any]) -> None:
        self._publish(
            f"tile-{number}.npz", lambda file: np.savez(file, format=TILE_FORMAT, **arrays)
        )
