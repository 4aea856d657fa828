"""The models that ship with the package."""

from pathlib import Path

from bifkit._errors import unknown_name
from bifkit._model.formats.files import load_model
from bifkit._model.model import Model

_FOLDER = Path(__file__).with_name("library")


def example_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def example_summary(name: str) -> str:
    """The one-line description with which an example's file begins."""
    return _path(name).read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")


def _path(name: str) -> Path:
    if name not in example_names():
        raise unknown_name("example", name, example_names())
    return _FOLDER / f"{name}.toml"


def example(name: str) -> Model:
    """A model shipped with the package. The command `bifkit examples` lists them.

    >>> model = bk.example("song2025")
    """
    return load_model(_path(name))
