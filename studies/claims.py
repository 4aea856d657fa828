"""A paper's claim, beside the computed value and an independent reference."""

from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

COLUMNS = ("claim", "printed", "computed", "reference", "verdict", "note")
_ROUGHLY = 0.2
_LISTED = 7


def shown(value: Any, digits: int = 10) -> str:
    """A word, a number or a short list of them. A long array is shown by its length."""
    values = np.ravel(value)
    if values.size > _LISTED:
        return f"{values.size} values"
    if values.dtype.kind == "b":
        values = np.where(values, "yes", "no")
    words = [f"{each:.{digits}g}" if values.dtype.kind in "fc" else str(each) for each in values]
    return ", ".join(words) or "none"


@dataclass(frozen=True)
class Claim:
    """`printed` is the paper's text, or empty for a result that the paper does not have.

    `holds` says whether the computation bears it out. It can be left out if `printed` is a
    number, "about" a number, or the word to expect. The computed value must be within
    `atol + rtol * |reference|` of the reference, whatever the paper says.
    """

    statement: str
    printed: str
    computed: Any
    reference: Any
    holds: bool | None = None
    rtol: float = 1e-8
    atol: float = 0.0
    note: str = ""

    @property
    def departs(self) -> bool:
        computed, reference = np.ravel(self.computed), np.ravel(self.reference)
        if computed.shape != reference.shape:
            return True
        if {computed.dtype.kind, reference.dtype.kind} <= set("iufc"):
            return not np.allclose(computed, reference, rtol=self.rtol, atol=self.atol)
        return computed.tolist() != reference.tolist()

    @property
    def verdict(self) -> str:
        if self.departs:
            return "DEPARTS FROM THE REFERENCE"
        if not self.printed:
            return "new"
        if self.holds is not None:
            return "confirmed" if self.holds else "not confirmed"
        try:
            number = Decimal(self.printed.removeprefix("about "))
        except InvalidOperation:
            return "confirmed" if self.printed == shown(self.computed) else "not confirmed"
        gap = float(np.abs(np.ravel(self.computed) - float(number)).max())
        if self.printed.startswith("about "):
            return "confirmed" if gap <= _ROUGHLY * abs(float(number)) else "not confirmed"
        unit = 10.0 ** int(number.as_tuple().exponent)
        if gap <= unit / 2:
            return "confirmed"
        many_digits = len(number.as_tuple().digits) > 3
        return "last digit differs" if many_digits and gap < 5 * unit else "not confirmed"

    def row(self) -> dict[str, str]:
        """Values have as many digits as the comparison with the reference vouches for."""
        digits = int(np.clip(2 - np.log10(self.rtol or self.atol or 1e-8), 3, 11))
        computed, reference = shown(self.computed, digits), shown(self.reference, digits)
        values, wanted = np.ravel(self.computed), np.ravel(self.reference)
        if values.size > _LISTED and values.shape == wanted.shape:
            if values.dtype.kind == "f":
                gap = np.abs(values - wanted) / (1 if self.atol else np.abs(wanted))
                size = "absolute" if self.atol else "relative"
                computed += f", largest {size} difference {gap.max():.1e}"
            else:
                computed += f", {np.sum(values != wanted)} different"
        cells = (self.statement, self.printed, computed, reference, self.verdict, self.note)
        return dict(zip(COLUMNS, cells, strict=True))


def markdown(rows: list[dict[str, str]]) -> str:
    lines = [list(COLUMNS), ["---"] * len(COLUMNS), *(row.values() for row in rows)]
    cells = ([cell.replace("|", r"\|").replace("*", r"\*") for cell in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)
