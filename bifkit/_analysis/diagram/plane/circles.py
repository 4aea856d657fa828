"""The parts of fold curves on which the saddle-node lies on an invariant circle."""

from dataclasses import replace

import numpy as np

from bifkit._analysis.diagram.builder import DiagramBuilder
from bifkit._analysis.diagram.runs import run
from bifkit._curves.steady.normal_forms import zero_coefficients
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.marks import crossings
from bifkit._integrate.coordinates import inward

_SLOWNESS = 0.03  # at the start, of the rate along the null vector over that across it
_STRIDE = 4
_SAME = 1e-2  # between the signatures of an extrapolated saddle-node and of its fold


def _returns(space: StateSpace, v: np.ndarray, p: np.ndarray, offset: np.ndarray) -> bool:
    """Whether the orbit that leaves a saddle-node by `offset` comes back from the other side."""
    track = run(space, v + offset, p) if np.isfinite(offset).all() else None
    if track is None:
        return False
    sizes = np.maximum(space.sizes(v), 10 * np.abs(offset))
    first = offset / sizes
    path = space.apart(inward(track.at(track.times), space.log), v) / sizes / np.linalg.norm(first)
    distance, along = np.linalg.norm(path, axis=1), path @ first / np.linalg.norm(first)
    away = np.maximum.accumulate(distance) > 4
    return bool((away & (distance < 1) & (along < -0.8 * distance)).any())


def _move_loop_points(builder: DiagramBuilder) -> None:
    """A saddle-node loop is labelled on its curve of folds, which fixes it across that curve."""
    widths = np.ptp(builder.space.span, axis=0)
    for loop in builder.of_kind("HOM"):
        for row, special in loop.points("SNL"):
            x, saddle = (
                loop.rows.x[row, :2],
                loop.curve.to_base(loop.curve.layout.saddles(loop.rows.x[row])[0]),
            )
            along = int(np.abs(loop.rows.tangent[row, :2] / widths).argmax())
            for folds in builder.of_kind("LP") if special.type else ():
                at, located = crossings(folds, along, x[along])
                gaps = np.abs(
                    folds.curve.signature(located.rows)
                    - folds.curve.signature_of(np.append(x, saddle)[None])
                )
                for k in np.flatnonzero(located.genuine & (gaps.max(axis=1) < _SAME))[:1].tolist():
                    folds.add(at[[k]], folds.curve.measure(located.rows[k]), [replace(special)])
                    x[:], special.type = located.rows.x[k, :2], ""


def mark_circles(builder: DiagramBuilder) -> None:
    """Give those rows the kind SNIC. Only attracting circles are recognised."""
    space = builder.space
    _move_loop_points(builder)
    for branch in builder.of_kind("LP") if space.can_cycle else ():
        curve, rows = branch.curve, branch.rows
        local, on = curve.expansion(rows), np.zeros(len(rows), bool)
        mode = local.mode(0.0, curve.vectors(rows))
        across = -rows.spectrum[:, 0].real if space.size > 1 else np.inf
        reach = _SLOWNESS * across / zero_coefficients(local, mode)[0]
        limit = 0.05 / np.abs(mode.right / np.diff(space.walls, axis=0)).max(axis=1)
        offsets = mode.right * np.clip(reach, -limit, limit)[:, None]
        offsets[(rows.signs >= 0).any(axis=1)] = np.nan
        cases = list(zip(local.v, local.p, offsets, strict=True))
        coarse = np.union1d(np.arange(0, len(rows), _STRIDE), [len(rows) - 1])
        on[coarse] = [_returns(space, *cases[k]) for k in coarse]
        for low, high in zip(coarse, coarse[1:], strict=False):
            for k in range(low + 1, high):
                on[k] = on[low] if on[low] == on[high] else _returns(space, *cases[k])
        for row, _ in branch.points("SNL"):
            # Runs place the end of the circle only roughly.
            if (changes := np.flatnonzero(np.diff(on))).size:
                last = int(changes[np.abs(changes + 0.5 - row).argmin()])
                on[min(row, last) : max(row, last + 1) + 1] = on[last + (last >= row)]
        branch.kinds = np.where(on, "SNIC", "LP").astype(object)
