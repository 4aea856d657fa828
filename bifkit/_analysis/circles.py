"""The parts of fold curves on which the saddle-node lies on an invariant circle."""

import numpy as np

from bifkit._analysis.detached import run
from bifkit._analysis.findings import Findings
from bifkit._systems.frame import Frame, inward

_OFFSET = 1e-2
_STRIDE = 4


def _returns(frame: Frame, v: np.ndarray, p: np.ndarray, vector: np.ndarray) -> bool:
    """Whether the orbit that leaves a saddle-node along its null vector comes back along it."""
    sizes = frame.sizes(v)
    direction = vector / sizes / np.linalg.norm(vector / sizes)
    for side in (1, -1):
        track = run(frame, v + side * _OFFSET * direction * sizes, p)
        if track is None:
            continue
        offsets = (inward(track.at(track.times), frame.log) - v) / sizes
        distance = np.linalg.norm(offsets, axis=1)
        away = np.maximum.accumulate(distance) > 5 * _OFFSET
        if (away & (distance < _OFFSET / 3) & (side * offsets @ direction < -0.9 * distance)).any():
            return True
    return False


def mark_circles(findings: Findings) -> None:
    """Give those rows the kind SNIC. Only attracting circles are recognised."""
    frame = findings.frame
    for branch in findings.of_kind("LP") if frame.size > 1 else ():
        curve, rows = branch.curve, branch.rows
        v, p, vectors = curve.state(rows), curve.parameters(rows), curve.vectors(rows)[0]
        attracting, on = (rows.signs < 0).all(axis=1), np.zeros(len(rows), bool)
        coarse = np.union1d(np.arange(0, len(rows), _STRIDE), [len(rows) - 1])
        on[coarse] = [attracting[k] and _returns(frame, v[k], p[k], vectors[k]) for k in coarse]
        for low, high in zip(coarse, coarse[1:], strict=False):
            for k in range(low + 1, high):
                on[k] = on[low] if on[low] == on[high] else _returns(frame, v[k], p[k], vectors[k])
        branch.kinds = np.where(on, "SNIC", "LP").astype(object)
