"""Conserved totals that are parameters, as those of a reaction network are.

A total is {state: coefficient}. It always agrees with the model's start: the one that is changed
moves the other.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from bifkit._errors import BifkitError
from bifkit._model import checks

Totals = Mapping[str, Mapping[str, float]]
_FITS = 40  # each can shrink a state tenfold


def checked_totals(given: Any, states: Collection[str], parameters: Collection[str]) -> Totals:
    totals = {}
    for name, law in checks.table(given, "the totals", '{"total_A": {"A": 1, "B": 1}}').items():
        law = checks.table(law, f"the total {name}", '{"A": 1, "B": 1}')
        if name not in parameters or not law or not set(law) <= set(states):
            raise BifkitError(f"the total {name} must be a parameter, and a sum of states")
        totals[name] = {x: checks.finite(c, f"each factor in {name}") for x, c in law.items()}
    return totals


def laws_of(totals: Totals, states: Collection[str]) -> np.ndarray:
    rows = [[law.get(name, 0.0) for name in states] for law in totals.values()]
    return np.reshape(rows, (len(totals), len(states)))


def totals_at(totals: Totals, start: Mapping[str, float]) -> dict[str, float]:
    return {name: sum(c * start[x] for x, c in law.items()) for name, law in totals.items()}


def coupling_of(
    totals: Totals, laws: np.ndarray, states: Collection[str], parameters: Collection[str]
) -> np.ndarray:
    """How the values of `laws` change with the parameters [law, parameter]."""
    coupling = np.zeros((len(laws), len(parameters)))
    if totals:
        shares = np.linalg.lstsq(laws_of(totals, states).T, laws.T, rcond=None)[0].T
        shares[np.abs(shares) < 1e-12 * np.abs(shares).max(axis=1, keepdims=True)] = 0.0
        coupling[:, [list(parameters).index(name) for name in totals]] = shares
    return coupling


def onto_totals(laws: np.ndarray, u: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The states [row, n] nearest in proportion that have these totals. No state changes its
    sign, unless a total cannot be met otherwise."""
    for _ in range(_FITS):
        missing = wanted - u @ laws.T
        if (np.abs(missing) <= 1e-15 * (np.abs(u) @ np.abs(laws).T)).all():
            return u
        weights = np.abs(u) + 1e-9 * (np.abs(missing) @ np.abs(laws))
        inverse = np.linalg.pinv(laws * weights[:, None] @ laws.T, hermitian=True)
        step = weights * (np.einsum("rab,rb->ra", inverse, missing) @ laws)
        u = np.where(u >= 0, np.maximum(u + step, u / 10), u + step)
    return u + (wanted - u @ laws.T) @ np.linalg.pinv(laws).T


def start_with(totals: Totals, start: Mapping[str, float], values: Mapping[str, float]) -> Any:
    wanted = np.array([values[name] for name in totals])
    u = onto_totals(laws_of(totals, start), np.array([list(start.values())]), wanted)[0]
    return dict(zip(start, u.tolist(), strict=True))
