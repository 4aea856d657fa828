"""What a study leaves behind: figures, datasets and a table of claims."""

import csv
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

import bifkit as bk
from studies.claims import COLUMNS, Claim, markdown
from studies.figures import typeset


class Report:
    def __init__(self, folder: Path, quick: bool = False) -> None:
        self.folder, self.quick = folder, quick
        self.claims: list[Claim] = []
        folder.mkdir(parents=True, exist_ok=True)

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def keep(self, name: str, result: xr.Dataset) -> xr.Dataset:
        bk.save(result, self.folder / f"{name}.nc")
        return result

    def show(self, name: str, figure: Figure) -> None:
        typeset(figure)
        figure.savefig(self.folder / f"{name}.png", dpi=self.size(200, 60))
        # The layout is settled, and solving it again would be half of the PDF's cost.
        figure.set_layout_engine("none")
        figure.savefig(self.folder / f"{name}.pdf", dpi=self.size(300, 60))

    def claim(
        self, statement: str, printed: str, computed: Any, reference: Any, **how: Any
    ) -> None:
        self.claims.append(Claim(statement, printed, computed, reference, **how))

    def write_claims(self) -> None:
        rows = [claim.row() for claim in self.claims]
        (self.folder / "claims.md").write_text(markdown(rows), encoding="utf-8")
        with open(self.folder / "claims.csv", "w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, COLUMNS)
            writer.writeheader()
            writer.writerows(rows)
