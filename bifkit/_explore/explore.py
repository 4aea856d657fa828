"""One file that holds a result, the plotting library and the page's own code."""

import html
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from bifkit._errors import BifkitError
from bifkit._explore.grids import basins_scene, regimes_raster, sweep_scene
from bifkit._explore.paths import path_scene
from bifkit._explore.points import points_scene
from bifkit._explore.words import about, commands
from bifkit._plot.quantities import is_map
from bifkit._results.files import FilePath, check_writable, replacing
from bifkit._results.metadata import analysis_of, record

_PAGE = Path(__file__).parent / "page"
_SCRIPTS = ("data", "charts", "panels", "points", "grids", "paths", "main")
_SCENES = {
    "diagram": points_scene,
    "continuation": points_scene,
    "equilibria": points_scene,
    "sweep": sweep_scene,
    "basins": basins_scene,
    "simulate": path_scene,
    "attractor": path_scene,
}
# The page may use what it holds, and can ask the network for nothing.
_POLICY = "default-src 'unsafe-inline' 'unsafe-eval' data: blob:"
_FRAME_HEIGHT = 860  # pixels: the chart and its panels show without scrolling


def _escaped(text: str) -> str:
    """In ASCII, which reads the same in a document of any encoding."""
    return html.escape(text).encode("ascii", "xmlcharrefreplace").decode()


@dataclass(frozen=True, repr=False)
class Page:
    """What a notebook shows. The frame keeps the page's scripts and styles out of the notebook."""

    html: str

    def __repr__(self) -> str:
        return "<a bifkit explorer: it shows in a notebook; elsewhere, give explore a path>"

    def _repr_html_(self) -> str:
        return (
            f'<iframe title="bifkit explorer" sandbox="allow-scripts allow-downloads" '
            f'style="width: 100%; height: {_FRAME_HEIGHT}px; border: 0" '
            f'srcdoc="{_escaped(self.html)}"></iframe>'
        )


def _part(name: str) -> str:
    return (_PAGE / name).read_text(encoding="utf-8")


def _library() -> str:
    try:
        from plotly.offline import get_plotlyjs
    except ImportError:
        raise BifkitError("the explorer needs Plotly: pip install 'bifkit[explore]'") from None
    return get_plotlyjs()


def scene(result: xr.Dataset, source: str | None = None) -> dict[str, Any]:
    """All that the page knows. `source` is the result's file, for the commands."""
    analysis = analysis_of(result)
    if analysis not in _SCENES:
        raise BifkitError(f"there is no page for a result of {analysis!r:.40}")
    thinned: list[str] = []
    try:
        shown = _SCENES[analysis](result, thinned)
        if "points" in shown and "regime" in result:
            shown["raster"] = regimes_raster(result, thinned)[0]
        return shown | {
            "about": about(result) | {"thinned": thinned},
            "commands": commands(result, source),
            "angles": record(result, "angles", {}),
            "discrete": is_map(result),
        }
    except KeyError as error:
        raise BifkitError(f"this result lacks what its page needs: {error!s:.80}") from error


def _page(result: xr.Dataset, source: str | None) -> str:
    library, data = _library(), scene(result, source)
    own = "".join(_part(f"{name}.js") for name in _SCRIPTS)
    scripts = [library, f'"use strict";\n(() => {{\n{own}}})();']
    # With no "<" in it, no text of the user's can end the element that holds the data.
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    title = _escaped(data["about"]["title"])
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{title}</title>",
            f"<style>\n{_part('style.css')}</style>\n</head>\n<body>",
            _part("body.html"),
            f'<script type="application/json" id="scene">{text}</script>',
            *(f"<script>{each}</script>" for each in scripts),
            "</body>\n</html>\n",
        ]
    )


def write_page(result: xr.Dataset, path: FilePath, source: str | None = None) -> Path:
    check_writable(path)
    target = Path(os.fsdecode(path))
    if target.suffix.lower() not in (".html", ".htm"):
        raise BifkitError(f"the name of a page must end in .html, and {target.name!r} does not")
    page = _page(result, source)
    with replacing(path) as draft:
        draft.write_bytes(page.encode())
    return target


def explore(result: xr.Dataset, path: FilePath | None = None) -> Page | Path:
    """An interactive page in one file, which needs no server and no network.

    Click a point to see its orbit, its spectrum and its details, or a region to see what exists
    there. With no `path`, the page that is returned shows in a notebook. Otherwise it is written,
    and its path is returned. It needs the extra `explore`.

    >>> result = bk.continuation(bk.example("brusselator"), {"b": (1, 3)}, [1, 1.5])
    >>> path = bk.explore(result, "branch.html")
    """
    analysis_of(result)
    return Page(_page(result, None)) if path is None else write_page(result, path)
