"""python -m studies.gallery DIR: refresh docs/gallery.md from the output of a full run."""

import argparse
import re
from pathlib import Path

from PIL import Image

PAGE = Path(__file__).parents[1] / "docs" / "gallery.md"
IMAGES = re.compile(r"\(gallery/(\w+)-([\w-]+)\.png\)")
TABLES = re.compile(r"(<!-- claims of (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def refresh(page: Path, output: Path) -> None:
    """Copy the figures that the page links to, and replace its tables of claims."""

    def table(found: re.Match[str]) -> str:
        claims = (output / found[2] / "claims.md").read_text(encoding="utf-8")
        return f"{found[1]}\n{claims}\n{found[3]}"

    text = TABLES.sub(table, page.read_text(encoding="utf-8"))
    (page.parent / "gallery").mkdir(exist_ok=True)
    for study, figure in IMAGES.findall(text):
        with Image.open(output / study / f"{figure}.png") as image:
            # A palette makes the file about a third of the size.
            small = image.convert("RGB").quantize(256, Image.Quantize.MEDIANCUT)
            small.save(page.parent / "gallery" / f"{study}-{figure}.png", optimize=True)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m studies.gallery", description=__doc__)
    parser.add_argument("output", type=Path, metavar="DIR")
    try:
        refresh(PAGE, parser.parse_args().output)
    except FileNotFoundError as error:
        parser.error(f"{error.filename} is missing: run python -m studies all -o DIR first")
