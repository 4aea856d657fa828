"""The legend of regimes that two-parameter diagrams and sweeps share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_NOUNS = {
    "stable": ("stable equilibrium", "stable equilibria"),
    "saddles": ("saddle", "saddles"),
    "repellers": ("repeller", "repellers"),
    "stable_cycles": ("stable cycle", "stable cycles"),
    "unstable_cycles": ("unstable cycle", "unstable cycles"),
    "unstable_roots": ("unstable root", "unstable roots"),
}
# These are 0 or 1, apart from the longest period of a map's stable cycles.
_FLAGS = {
    "cycle_period": "",
    "sampled_cycles": "runs reach a cycle",
    "irregular": "runs reach chaos or a torus",
    "uncounted": "cycles not counted",
}


def describe(census: Mapping[str, int]) -> str:
    parts = []
    for name, count in census.items():
        if count and name in _NOUNS:
            parts.append(f"{count} {_NOUNS[name][count != 1]}")
            if name == "stable_cycles" and (period := census.get("cycle_period")):
                parts[-1] += f" of period {'up to ' * (count > 1)}{period}"
    flags = [words for name, words in _FLAGS.items() if words and census.get(name)]
    return ", ".join(parts + flags) or "no equilibria"


def legend(counts: Mapping[str, np.ndarray], prefix: str = "") -> tuple[np.ndarray, dict[str, Any]]:
    """Number the distinct censuses among `counts`, which are integer arrays of one shape.

    Returns the number in each place, and the legend's variables. A negative count means that the
    census is unknown: its number is -1.
    """
    names = [name for name in (*_NOUNS, *_FLAGS) if name in counts]
    table = np.stack([np.ravel(counts[name]) for name in names]).astype(np.int64)
    known = (table >= 0).all(axis=0)
    sizes = tuple(table.max(axis=1, initial=0) + 1)
    codes, numbers = np.unique(
        np.ravel_multi_index(tuple(table[:, known]), sizes), return_inverse=True
    )
    distinct = dict(zip(names, np.unravel_index(codes, sizes), strict=True))
    regime = np.full(known.shape, -1, dtype=np.int32)
    regime[known] = numbers
    words = [describe({name: int(distinct[name][k]) for name in names}) for k in range(len(codes))]
    variables: dict[str, Any] = {
        "regime_id": ("regime_id", np.arange(len(codes), dtype=np.int32)),
        "description": ("regime_id", np.array(words, dtype=object)),
        **{prefix + name: ("regime_id", row.astype(np.int32)) for name, row in distinct.items()},
    }
    return regime.reshape(np.shape(counts[names[0]])), variables
