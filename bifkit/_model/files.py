"""Models from files."""

import os
import tomllib
from pathlib import Path

from bifkit._model.model import Model, build_model

model_from_description = build_model


def load_model(path: str | os.PathLike[str]) -> Model:
    return build_model({"name": Path(path).stem} | tomllib.loads(Path(path).read_text()))
