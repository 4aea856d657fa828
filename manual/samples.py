"""The samples of a page, and the figures that follow them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_SAMPLE = re.compile(
    r"^(?:<!-- file: ([\w.-]+) -->\n)?```(\w*)\n(.*?)^```\n((?:\n!\[[^]]*\]\(figures/[^)]+\)\n)*)",
    re.DOTALL | re.MULTILINE,
)


class Sample(NamedTuple):
    language: str
    text: str
    file: str  # the name under which later samples read it, if a comment before it gives one
    figures: list[Path]  # the images that stand right after it


def samples(page: Path) -> Iterator[Sample]:
    for file, language, text, images in _SAMPLE.findall(page.read_text(encoding="utf-8")):
        figures = [page.parent / each for each in re.findall(r"\]\((.+)\)", images)]
        yield Sample(language, text, file, figures)


def run(sample: Sample, names: dict[str, Any]) -> list[Any]:
    """Write a file's sample, or run one in Python. Returns the figures that it opened."""
    from matplotlib import pyplot

    if sample.file:
        Path(sample.file).write_text(sample.text, encoding="utf-8")
    elif sample.language == "python":
        exec(compile(sample.text, "the sample", "exec"), names)
    figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
    pyplot.close("all")
    return figures
