"""Tabulated functions, from a formula or from a file beside the model."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bifkit._errors import BifkitError
from bifkit._model.checks import finite
from bifkit._model.formats.decoding import decode, refusal
from bifkit._model.formats.xppaut.values import SIGNED, leading_number
from bifkit._model.text.expression import Node, Number, call, number, symbol
from bifkit._model.text.parser import APPLY, excerpt, plain_numbers

MAX_TABLE_SIZE = 2_000_000  # bytes
# A function from a file is written out piece by piece, and must fit in one formula.
MAX_PIECES = 1000


class Table(NamedTuple):
    """Equally spaced points. Their values are listed, or given by the function `source`."""

    name: str
    points: int
    low: float
    high: float
    source: str = ""
    values: Sequence[float] = ()
    style: str = ""  # "i" for steps and "s" for cubics; straight lines otherwise

    @property
    def step(self) -> float:
        return (self.high - self.low) / (self.points - 1)

    def entry(self, k: int) -> Node:
        if not 0 <= k < self.points:
            raise BifkitError(f"the table {self.name} has only {self.points} values")
        if self.source:
            return call(APPLY, symbol(self.source), number(self.low + k * self.step))
        return number(self.values[k])

    def function(self, x: Node) -> Node:
        """The value at x. Beyond the ends, the first and last lines go on."""
        place = call("/", call("-", x, number(self.low)), number(self.step))
        if not self.source and isinstance(x, Number) and math.isfinite(x.value / self.step):
            piece = int((x.value - self.low) / self.step)  # toward zero, as in XPPAUT
            return self._piece(place, piece)
        if not self.source:
            if self.points > MAX_PIECES:
                raise BifkitError(
                    f"the table {self.name} has {self.points:,} values; one from a file "
                    f"that is used as a function may have {MAX_PIECES:,}"
                )
            return self._pieces(x, place, -1, self.points)
        k = call("min", call("max", call("floor", place), number(0)), number(self.points - 2))
        left = call("+", number(self.low), call("*", k, number(self.step)))
        a = call(APPLY, symbol(self.source), left)
        b = call(APPLY, symbol(self.source), call("+", left, number(self.step)))
        return call("+", a, call("*", call("-", b, a), call("-", place, k)))

    def _pieces(self, x: Node, place: Node, first: int, end: int) -> Node:
        """A search by halves among the pieces. The first and last lie beyond the ends."""
        if end - first == 1:
            return self._piece(place, first)
        middle = (first + end) // 2
        # XPPAUT rounds toward zero, so the first step also reaches one step to the left.
        edge = self.low + self.step * (middle or -(self.style == "i"))
        halves = self._pieces(x, place, first, middle), self._pieces(x, place, middle, end)
        return call("if", call("<", x, number(edge)), *halves)

    def _piece(self, place: Node, piece: int) -> Node:
        k = min(max(piece, 0), self.points - 2)
        y, rise = self.values[k], self.values[k + 1] - self.values[k]
        coefficients = [y] if self.style == "i" and k == piece else [y, rise]
        if self.style == "s" and 0 < piece < self.points - 2:
            before, after = self.values[k - 1] - y, self.values[k + 2] - y
            square, cube = (rise + before) / 2, (after - before - 3 * rise) / 6
            coefficients = [y, rise - square - cube, square, cube]
        result = number(coefficients.pop())
        for each in reversed(coefficients):
            result = call("+", number(each), call("*", call("-", place, number(k)), result))
        return result


def _checked(table: Table) -> Table:
    if table.points < 2 or table.low >= table.high:
        raise BifkitError(f"the table {table.name} needs two points or more, and rising ends")
    return table


def formula_table(name: str, text: str, source: str) -> tuple[Table, str]:
    """The table that `% points low high formula` describes, and its formula."""
    parts = text.removeprefix("%").split(None, 3)
    if len(parts) < 4 or not all(map(SIGNED.fullmatch, parts[:3])):
        raise BifkitError("expected: table NAME % POINTS LOW HIGH FORMULA, with plain numbers")
    points, low, high = (finite(part, "each number of a table") for part in parts[:3])
    return _checked(Table(name, int(points), low, high, source)), parts[3]


def file_table(name: str, text: str, folder: Path) -> Table:
    """A file holds the count, the two ends and the values, one a line."""
    if text.startswith("@"):
        raise refusal("a two-dimensional table")
    given = text.split('"')[1] if text.startswith('"') else text.split()[0]
    try:
        file = (folder / given).resolve()
        if file.parent != folder.resolve():
            raise refusal(f"a table outside the model's own folder ({excerpt(given)})")
        if not file.is_file():
            raise BifkitError(f"the table's file {excerpt(given)} is not in the model's folder")
        with file.open("rb") as stream:
            data = stream.read(MAX_TABLE_SIZE + 1)
    except (OSError, RuntimeError, ValueError):
        raise BifkitError(f"cannot read the table's file {excerpt(given)}") from None
    if len(data) > MAX_TABLE_SIZE:
        raise BifkitError(f"a table's file may have at most {MAX_TABLE_SIZE:,} bytes")
    lines = [line.strip() for line in plain_numbers(decode(data)[0]).strip().split("\n")]
    style = lines[0][:1] if lines[0].startswith(("i", "s")) else ""
    lines[0] = lines[0].removeprefix(style)

    def value(k: int) -> float:
        if k >= len(lines):
            raise BifkitError(f"{given} ends after {len(lines)} lines, before its last value")
        if not re.match(rf"{SIGNED.pattern}(?!,\d|\w)", lines[k]):
            raise BifkitError(f"line {k + 1} of {given} must start with a plain number")
        return leading_number(lines[k], f"line {k + 1} of {given}")

    values = [value(3 + k) for k in range(int(value(0)))]
    return _checked(Table(name, len(values), value(1), value(2), "", values, style))
