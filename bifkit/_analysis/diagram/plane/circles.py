"""The parts of fold curves on which the saddle-node lies on an invariant circle."""

import numpy as np

from bifkit._analysis.diagram.builder import DiagramBuilder
from bifkit._analysis.diagram.runs import run
from bifkit._curves.steady.normal_forms import zero_coefficients
from bifkit._dynamics.state_space import StateSpace
from bifkit._integrate.coordinates import inward

_SLOWNESS = 0.03  # at the start, of the rate along the null vector over that across it
_STRIDE = 4


def _returns(space: StateSpace, v: np.ndarray, p: np.ndarray, offset: np.ndarray) -> bool:
    """Whether the orbit that leaves a saddle-node by `offset` comes back from the other side."""
    track = run(space, v + offset, p) if np.isfinite(offset).all() else None
    if track is None:
        return False
    sizes = np.maximum(space.sizes(v), 10 * np.abs(offset))
    first = offset / sizes
    path = (inward(track.at(track.times), space.log) - v) / sizes / np.linalg.norm(first)
    distance, along = np.linalg.norm(path, axis=1), path @ first / np.linalg.norm(first)
    away = np.maximum.accumulate(distance) > 4
    return bool((away & (distance < 1) & (along < -0.8 * distance)).any())


def mark_circles(builder: DiagramBuilder) -> None:
    """Give those rows the kind SNIC. Only attracting circles are recognised."""
    space = builder.space
    for branch in builder.of_kind("LP") if space.size > 1 else ():
        curve, rows = branch.curve, branch.rows
        local, on = curve.expansion(rows), np.zeros(len(rows), bool)
        mode = local.mode(0.0, curve.vectors(rows))
        reach = _SLOWNESS * -rows.spectrum[:, 0].real / zero_coefficients(local, mode)[0]
        limit = 0.05 / np.abs(mode.right / np.diff(space.walls, axis=0)).max(axis=1)
        offsets = mode.right * np.clip(reach, -limit, limit)[:, None]
        offsets[(rows.signs >= 0).any(axis=1)] = np.nan
        cases = list(zip(local.v, local.p, offsets, strict=True))
        coarse = np.union1d(np.arange(0, len(rows), _STRIDE), [len(rows) - 1])
        on[coarse] = [_returns(space, *cases[k]) for k in coarse]
        for low, high in zip(coarse, coarse[1:], strict=False):
            for k in range(low + 1, high):
                on[k] = on[low] if on[low] == on[high] else _returns(space, *cases[k])
        branch.kinds = np.where(on, "SNIC", "LP").astype(object)
