"""MkDocs hooks: the README is the site's first page, and the docstrings are its reference."""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

import bifkit as bk

_README = Path(__file__).parents[1] / "README.md"


def _entry(name: str, thing: Any, level: int) -> str:
    parts = [f"{'#' * level} {name}"]
    if not (inspect.isclass(thing) and issubclass(thing, BaseException)):
        given = inspect.signature(thing).parameters.values()
        bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
        call = textwrap.fill(f"{name}{inspect.Signature(bare)}", 88, subsequent_indent="    ")
        parts.append(f"```python\n{call}\n```")
    text = inspect.getdoc(thing) or ""
    parts.append(re.sub(r"^>>>.*(\n.+)*", r"```python\n\g<0>\n```", text, flags=re.MULTILINE))
    return "\n\n".join(parts)


def reference() -> str:
    entries = ["# Reference", "The examples assume `import bifkit as bk` and `import numpy as np`."]
    for name in sorted(bk.__all__, key=lambda name: (name != "Model", name.lower())):
        entries.append(_entry(name, getattr(bk, name), 2))
        methods = inspect.getmembers(bk.Model, inspect.isroutine) if name == "Model" else []
        entries += [_entry(f"Model.{key}", each, 3) for key, each in methods if key[0] != "_"]
    return "\n\n".join(entries)


def on_files(files: Any, config: Any) -> Any:
    first = _README.read_text(encoding="utf-8").replace("](docs/", "](")
    for name, text in (("index.md", first), ("reference.md", reference())):
        files.append(File.generated(config, name, content=text))
    return files
