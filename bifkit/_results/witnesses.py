"""The runs in time that checked a diagram, and what they reached."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.curve import Branch
from bifkit._integrate.path import extremes
from bifkit._model.angles import swept, windings

IRREGULAR = ("torus", "chaos", "undecided")
_PEAKS = 48  # maxima of each state, and as many minima
_RIPPLE = 1e-2  # of a state's extent: a lesser turn is left out


@dataclass(eq=False)
class Attractor:
    """`v` holds states on it, in a space's coordinates: in order round a cycle, or its extremes.

    It lies on a followed `branch`, or a `sample` holds it, or it is irregular. It then has `peaks`
    (of a map, iterates), and a `drift`: the mean rate of each of the model's states.
    """

    kind: str
    v: Float[np.ndarray, "point state"]
    period: float = np.nan
    branch: Branch | None = None
    sample: Branch | None = None
    peaks: Float[np.ndarray, "peak state"] | None = None
    drift: Float[np.ndarray, " state"] | None = None

    @cached_property
    def centre(self) -> Float[np.ndarray, " state"]:
        return self.v.sum(axis=0) / len(self.v)


class Witness(NamedTuple):
    p: np.ndarray
    reached: Attractor


def turning_points(states: Float[np.ndarray, "time state"]) -> Float[np.ndarray, "peak state"]:
    """The last maxima of each state, and then its minima, padded with NaN."""
    peaks = np.full((2, _PEAKS, states.shape[1]), np.nan)
    for k, values in enumerate(states.T):
        turns = values[1:-1][np.diff(np.diff(values) > 0)]
        swings = np.diff(turns)
        for side, sign in enumerate((1, -1)):
            chosen = turns[1:][sign * swings > _RIPPLE * np.ptp(values)][-_PEAKS:]
            peaks[side, : len(chosen), k] = chosen
    return peaks.reshape(2 * _PEAKS, -1)


def _drift(attractor: Attractor, states: np.ndarray, periods: np.ndarray) -> np.ndarray:
    if attractor.kind == "cycle":
        return windings(states[-1] - states[0], periods) * periods / attractor.period
    unknown = np.full(len(periods), 0.0 if attractor.kind == "equilibrium" else np.nan)
    return unknown if attractor.drift is None else attractor.drift


def variables(
    space: StateSpace, witnesses: Sequence[Witness], branches: Sequence[Branch]
) -> dict[str, Any]:
    """For a dataset whose branches are these, in order."""
    numbers = {id(branch): k for k, branch in enumerate(branches)}
    ordered = sorted(witnesses, key=lambda each: each.p[space.free[0]])
    reached, size = [each.reached for each in ordered], len(space.model.states)
    states = [space.states(each.reached.v, each.p) for each in ordered]
    p = np.array([each.p[: len(space.model.parameters)] for each in ordered])
    owners = [numbers.get(id(each.branch or each.sample), -1) for each in reached]
    periods = space.model._periods
    low, high = np.stack([*map(extremes, states)], axis=1)
    low, high = swept(low, high, periods)
    found = {
        "witness_parameters": (("witness", "parameter"), p),
        "witness_kind": ("witness", np.array([each.kind for each in reached], object)),
        "witness_period": ("witness", np.array([each.period for each in reached], float)),
        "witness_states_min": (("witness", "state"), low),
        "witness_states_max": (("witness", "state"), high),
        "witness_branch": ("witness", np.array(owners, np.int32)),
    }
    if periods.any():
        drifts = [_drift(each, u, periods) for each, u in zip(reached, states, strict=True)]
        found["witness_mean_frequency"] = (("witness", "state"), np.array(drifts) * (periods > 0))
    if counts := [len(each.peaks) for each in reached if each.peaks is not None]:
        none = np.full((counts[0], size), np.nan)
        peaks = np.array([none if each.peaks is None else each.peaks for each in reached])
        found["witness_peaks"] = (("witness", "witness_peak", "state"), peaks)
    return found
