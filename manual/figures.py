"""python -m manual.figures [PAGE.md ...]: draw each sample's figures from the sample itself."""

import contextlib
import io
import os
import shlex
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib
from PIL import Image

from bifkit._cli.main import main
from manual.browser import offline_browser
from manual.samples import PAGES, Sample, run, samples

_DOTS_PER_INCH = 100
_WIDEST = 1100  # pixels
_COLOURS = 128  # a palette makes the file about a third of the size


def _drawn(figure: Any) -> io.BytesIO:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=_DOTS_PER_INCH)
    return picture


def _screenshot(file: Path) -> io.BytesIO:
    """An explorer, with its last special point selected."""
    with offline_browser() as browser:
        page = browser.new_page()
        page.goto(file.absolute().as_uri())
        page.wait_for_selector("body.ready")
        page.locator("#specials tbody tr").last.dispatch_event("click")
        page.wait_for_timeout(1000)
        return io.BytesIO(page.screenshot())


def _pictures(sample: Sample, names: dict[str, Any]) -> list[Any]:
    """The figures that a sample opens, or else the last that it writes, or else its pages."""
    before = set(Path().iterdir())
    if sample.language == "sh" and sample.figures:
        for line in sample.text.splitlines():
            if main(shlex.split(line, comments=True)[1:]):
                raise SystemExit(f"this failed: {line}")
    figures = [_drawn(figure) for figure in run(sample, names)]
    if figures or not sample.figures:
        return figures
    written = sorted(set(Path().iterdir()) - before)
    images = sorted((x for x in written if x.suffix == ".png"), key=os.path.getmtime)[-1:]
    return images or [_screenshot(file) for file in written if file.suffix == ".html"]


def draw(page: Path) -> None:
    names: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for sample in samples(page):
            for picture, path in zip(_pictures(sample, names), sample.figures, strict=False):
                with Image.open(picture) as opened:
                    image = opened.convert("RGB")
                image.thumbnail((_WIDEST, _WIDEST), Image.Resampling.LANCZOS)
                image.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=2).save(
                    path, optimize=True
                )
                print("drew", path)


if __name__ == "__main__":
    matplotlib.use("Agg")
    for each in [Path(name).absolute() for name in sys.argv[1:]] or PAGES:
        if any(sample.figures for sample in samples(each)):
            draw(each)
