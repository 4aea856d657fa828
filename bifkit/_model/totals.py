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


def start_with(totals: Totals, start: Mapping[str, float], values: Mapping[str, float]) -> Any:
    """The start nearest in proportion that has these totals. No state changes its sign, unless
    a total cannot be met otherwise."""
    laws, u = laws_of(totals, start), np.array(list(start.values()))
    wanted = np.array([values[name] for name in totals])
    for _ in range(200):
        missing = wanted - laws @ u
        if (np.abs(missing) <= 1e-15 * (np.abs(laws) @ np.abs(u))).all():
            break
        weights = np.abs(u) + 1e-9 * (np.abs(missing) @ np.abs(laws))
        step = weights * (np.linalg.lstsq(laws * weights @ laws.T, missing, rcond=None)[0] @ laws)
        u = np.where(u >= 0, np.maximum(u + step, u / 10), u + step)
    else:
        u += np.linalg.lstsq(laws, wanted - laws @ u, rcond=None)[0]
    return dict(zip(start, u.tolist(), strict=True))
