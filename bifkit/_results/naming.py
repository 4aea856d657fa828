"""The words for a solution's stability, and which of its copies gets a special point's label."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bifkit._curves.multipliers import CODIMENSION_TWO
from bifkit._curves.orbits.samples import Samples
from bifkit._curves.steady.steady import Steady
from bifkit._dynamics.stability import NON_HYPERBOLIC, STABLE_CYCLE, UNDEFINED
from bifkit._engine.curve import Branch, Special
from bifkit._engine.rows import UNTAGGED, Rows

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
    undefined = np.isnan(spectrum[:, 0]) & (not isinstance(curve, Samples)) | curve.kinks(rows)[1]
    return np.where(undefined, -1, unstable), np.where(undefined, UNDEFINED, words)


def labelled(branches: Sequence[Branch], shown: Sequence[Rows]) -> tuple[np.ndarray, list[Special]]:
    """The positions of the special points among all `shown` rows, each point once, in order."""
    chosen: dict[int, Special] = {}
    copies = defaultdict(list)
    offset = 0
    for branch, rows in zip(branches, shown, strict=True):
        tagged = np.flatnonzero(rows.tag != UNTAGGED)
        for row, tag in zip(tagged.tolist(), rows.tag[tagged].tolist(), strict=True):
            special = branch.specials[tag]
            if special.type in _SHARED and not branch.many:
                # A Hopf curve's own signature also holds its frequency.
                steady = isinstance(branch.curve, Steady)
                place = (
                    branch.curve.signature_of(rows.x[[row]])
                    if steady
                    else branch.curve.signature(rows[row])
                )
                copies[special.type].append((offset + row, special, place[0], branch.curve.kind))
            elif special.type:
                chosen[offset + row] = special
        offset += len(rows)
    for code, found in copies.items():
        places: list[np.ndarray] = []
        # A curve of branch points knows best what lies on it.
        for row, special, place, _ in sorted(
            found, key=lambda each: (each[3] != "BP", np.max(each[1].error))
        ):
            if all(np.abs(place - other).max() > _SHARED[code] for other in places):
                places.append(place)
                chosen[row] = special
    order = sorted(chosen)
    return np.array(order, int), [chosen[row] for row in order]
