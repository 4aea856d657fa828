"""The words for a solution's stability, and which of its copies gets a special point's label."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bifkit._curves.multipliers import CODIMENSION_TWO
from bifkit._curves.orbits.samples import Samples
from bifkit._curves.steady.steady import Steady
from bifkit._dynamics.stability import NON_HYPERBOLIC, STABLE_CYCLE, UNDEFINED
from bifkit._engine.curve import Branch
from bifkit._engine.rows import UNTAGGED, Rows
from bifkit._engine.specials import Special, SpecialTable

# Points at which branches meet, and how far apart two copies of one may be, scaled.
_SHARED = dict.fromkeys(("BP", "BPC", "CP", "BT", "ZH", "HH", "GH", *CODIMENSION_TWO), 2e-4)


def stability(
    curve: Any, rows: Rows, table: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The number of unstable exponents, and the position in `stability.WORDS`."""
    unstable = rows.unstable
    if curve.kind in ("HOM", "HET"):
        return np.full(len(rows), -1), np.full(len(rows), UNDEFINED)
    spectrum = table["multipliers" if "multipliers" in table else "eigenvalues"]
    if curve.kind == "equilibrium":
        words = curve.space.dynamics.kinds(spectrum, rows.signs)
    else:
        hyperbolic = (rows.signs != 0).all(axis=1) & (curve.kind == "cycle")
        words = np.where(hyperbolic, STABLE_CYCLE + (unstable > 0), NON_HYPERBOLIC)
    undefined = (
        np.isnan(spectrum.real[:, 0]) & (not isinstance(curve, Samples)) | curve.kinks(rows)[1]
    )
    if undefined.any():
        unstable[undefined], words[undefined] = -1, UNDEFINED
    return unstable, words


def _places(curve: Any, rows: Rows, chosen: list[int]) -> np.ndarray:
    """Signatures. A Hopf curve's own would also hold its frequency."""
    if not chosen:
        return np.zeros(0)
    steady = isinstance(curve, Steady)
    return curve.signature_of(rows.x[chosen]) if steady else curve.signature(rows[chosen])


def labelled(
    shown: Iterable[tuple[Branch, Rows, np.ndarray]], free: int
) -> tuple[np.ndarray, SpecialTable]:
    """Given the rows shown of each branch and their positions: those of the special points, each
    point once, in order."""
    chosen: dict[int, Special] = {}
    copies, positions, tables = defaultdict(list), [], []
    for branch, rows, numbers in shown:
        tagged = (rows.tag != UNTAGGED).nonzero()[0]
        if branch.many:
            table = branch.specials.table(rows.tag[tagged], free)
            typed = table.texts("type").nonzero()[0]
            positions.append(numbers[tagged[typed]])
            tables.append(table.take(typed))
            continue
        pairs = zip(tagged.tolist(), rows.tag[tagged].tolist(), strict=True)
        specials = {row: branch.specials[tag] for row, tag in pairs}
        shared = [row for row, each in specials.items() if each.type in _SHARED]
        for row, place in zip(shared, _places(branch.curve, rows, shared), strict=True):
            special = specials.pop(row)
            copies[special.type].append((int(numbers[row]), special, place, branch.curve.kind))
        pairs = zip(numbers[[*specials]].tolist(), specials.values(), strict=True)
        chosen |= {number: each for number, each in pairs if each.type}
    for code, found in copies.items():
        places: list[np.ndarray] = []
        # A curve of branch points knows best what lies on it.
        for row, special, place, _ in sorted(
            found, key=lambda each: (each[3] != "BP", np.maximum.reduce(each[1].error, None))
        ):
            if all(np.abs(place - other).max() > _SHARED[code] for other in places):
                places.append(place)
                chosen[row] = special
    order = sorted(chosen)
    at, table = np.array(order, int), SpecialTable.of([chosen[row] for row in order], free)
    if not tables:
        return at, table
    at = np.concatenate([*positions, at])
    by_row = at.argsort(kind="stable")
    return at[by_row], SpecialTable.stacked([*tables, table]).take(by_row)
