"""The files that a command writes."""

import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from bifkit._cli.figure import Drawing
from bifkit._errors import BifkitError
from bifkit._results.files import check_writable, replacing, save, save_table

_FIGURES = (".png", ".pdf", ".svg")


class Outputs:
    """Making one checks that every file can be written."""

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
        self._painter = arguments.painter

    def _write_figure(self) -> None:
        image = self._painter.image()
        with replacing(self.figure) as draft:
            Path(draft).write_bytes(image)

    def write(
        self,
        result: xr.Dataset,
        asked: Sequence[str | None],
        spectrum: bool = False,
        overlays: Sequence[xr.Dataset | pd.DataFrame] = (),
    ) -> None:
        """The result goes first, so that a figure that fails loses nothing."""
        self._painter.begin(Drawing([result, *overlays], asked, spectrum, self.figure[-3:].lower()))
        if self.result:
            save(result, self.result)
        kept = f"; the result is in {self.result}" if self.result else ""
        try:
            if self.table:
                save_table(result, self.table)
            self._write_figure()
        except BifkitError as error:
            raise BifkitError(f"{error}{kept}") from None
        except KeyboardInterrupt:
            raise KeyboardInterrupt(f"stopped before the figure was written{kept}") from None
