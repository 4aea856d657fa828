"""The files that a command writes."""

import os
import threading
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bifkit._errors import BifkitError
from bifkit._results.files import check_writable, replacing, save, save_table

_FIGURES = (".png", ".pdf", ".svg")
_DOTS_PER_INCH = 200


def _import_writers() -> None:
    # A failure shows again, in its proper place, when the writer is used.
    with suppress(ImportError):
        import matplotlib.backends.backend_agg  # noqa: F401
        import netCDF4  # noqa: F401

        import bifkit._plot.plot  # noqa: F401


class Outputs:
    """Making one checks that every file can be written, and starts to import their writers."""

    def __init__(self, arguments: Namespace) -> None:
        source, command = Path(arguments.source), arguments.command
        usual = source.stem if command in ("diagram", "plot") else f"{source.stem}-{command}"
        name = arguments.output or (str(source.with_suffix("")) if command == "plot" else usual)
        if name.endswith(("/", os.sep)) or name in (".", ".."):
            name = os.path.join(name, usual)
        stem, suffix = os.path.splitext(name)
        if suffix.lower() not in (".nc", *_FIGURES):
            stem = name
        self.result = None if command == "plot" else stem + ".nc"
        self.figure = stem + (suffix if suffix.lower() in _FIGURES else ".png")
        self.table = None if arguments.csv is None else arguments.csv or stem + ".csv"
        self.paths = [path for path in (self.result, self.figure, self.table) if path]
        taken = {os.path.realpath(source)} if source.is_file() else set()
        for path in self.paths:
            check_writable(path)
            if os.path.realpath(path) in taken:
                raise BifkitError(f"{path} is used twice by this command; name another output")
            taken.add(os.path.realpath(path))
        self._importing = threading.Thread(target=_import_writers)
        self._importing.start()

    def _write_figure(self, layers: Sequence[Any], asked: Sequence[Any], spectrum: bool) -> None:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        from bifkit._plot.plot import draw
        from bifkit._plot.sheet import Sheet

        figure = Figure(dpi=_DOTS_PER_INCH)
        FigureCanvasAgg(figure)
        sheet = Sheet.filling(figure, solid=asked[2] is not None)
        draw(sheet, layers[0], asked, spectrum)
        for layer in layers[1:]:
            draw(sheet, layer)
        kind = self.figure[-3:].lower()
        quickly: Any = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
        with replacing(self.figure) as draft:
            figure.savefig(draft, format=kind, dpi="figure", **quickly)

    def write(
        self,
        result: xr.Dataset,
        asked: Sequence[str | None],
        spectrum: bool = False,
        overlays: Sequence[xr.Dataset | pd.DataFrame] = (),
    ) -> None:
        """The result goes first, so that a figure that fails loses nothing."""
        self._importing.join()
        if self.result:
            save(result, self.result)
        kept = f"; the result is in {self.result}" if self.result else ""
        try:
            if self.table:
                save_table(result, self.table)
            self._write_figure([result, *overlays], asked, spectrum)
        except BifkitError as error:
            raise BifkitError(f"{error}{kept}") from None
        except KeyboardInterrupt:
            raise KeyboardInterrupt(f"stopped before the figure was written{kept}") from None
