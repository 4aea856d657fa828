"""First points of the curves through a point of codimension two on a curve of cycles."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bifkit._analysis.diagram.plane.starts import Begun, start_at
from bifkit._curves.maps.curves import MapFolds
from bifkit._curves.maps.orbits import MapOrbits
from bifkit._curves.maps.repeating import Repeating
from bifkit._curves.orbits.cycle import Cycles, from_doubling
from bifkit._curves.orbits.cycle_curves import CycleFolds
from bifkit._curves.orbits.orbit import Orbits
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.curve import Branch
from bifkit._engine.rows import Rows
from bifkit._engine.specials import Special

# The curves through each point. Those of R1, R2 and GPD end there, and are sought beside it.
THROUGH = {
    "R1": ("LPC", "NS"),
    "R2": ("PD", "NS"),
    "GPD": ("LPC",),
    "LPPD": ("LPC", "PD"),
    "LPNS": ("LPC", "NS"),
    "PDNS": ("PD", "NS"),
    "NSNS": ("NS",),
}
_ANGLES = (0.05, 0.01, 0.2)  # from the resonance
_AMPLITUDES = (0.05, 0.015, 0.15)  # of the doubled cycle, where its fold stands out from rounding


def _line(space: StateSpace, along: int, p: np.ndarray) -> StateSpace:
    return space.over({space.free[along]: space.ranges[:, along]}, p)


def _doubled_map_fold(
    space: StateSpace, curve: Repeating, point: Rows, along: int, size: float
) -> Begun | None:
    p = curve.parameters(point)
    orbits = MapOrbits(_line(space, along, p[0]), curve.steps)
    found = orbits.doubled(orbits.starts(curve.state(point), p), (size,))
    if found is None:
        return None
    doubled, row = found
    folds, v = MapFolds(space, doubled.steps), doubled.state(row)[0]
    held = 2 + int(np.abs((v - curve.state(point)[0]) / space.sizes(v)).argmax())
    rows = folds.start(v, doubled.parameters(row)[0], held)
    return (folds, rows) if rows.solved[0] else None


def _doubled_fold(
    space: StateSpace, curve: Orbits, point: Rows, along: int, size: float
) -> Begun | None:
    """The doubled cycle of some small amplitude is nearly at its fold. That amplitude is held."""
    shape = curve.shape(point)
    cycles = Cycles(_line(space, along, shape.p), curve.space.log)
    single = replace(
        shape, scalars=shape.scalars[:, [along, 2]], nodes=shape.nodes[..., : space.size]
    )
    row = cycles.settle(single.heading([1.0, 0.0]))
    found = None if row is None else from_doubling(cycles, row, (size,))
    if found is None:
        return None
    shape, folds = cycles.shape(found[1]), CycleFolds(space, curve.space.log)
    shape = shape.on_fixed_mesh() if np.any(shape.stretch) else shape
    scalars = np.array([[*space.free_of(shape.p), shape.scalars[0, 1]], np.zeros(3)])
    rows = folds.start(replace(shape, scalars=scalars), None)
    return None if rows is None else (folds, rows)


def _tries(
    space: StateSpace, branch: Branch, row: int, special: Special, kind: str
) -> Iterator[Begun | None]:
    curve, point, code = branch.curve, branch.rows[row], special.type
    if code == "GPD":
        beside = _doubled_map_fold if isinstance(curve, Repeating) else _doubled_fold
        across = int(np.abs(point.tangent[0, :2] / np.ptp(space.span, axis=0)).argmin())
        yield from (beside(space, curve, point, across, size) for size in _AMPLITUDES)
    elif kind == "NS" and code in ("R1", "R2"):
        for angle in _ANGLES:
            yield start_at(
                space, kind, curve, point, None, angle if code == "R1" else np.pi - angle
            )
    else:
        yield start_at(
            space, kind, curve, point, 0, special.coefficients.get("angle", 0.0) * (kind == "NS")
        )


def offshoots(
    space: StateSpace, branch: Branch, row: int, special: Special
) -> dict[str, Begun | None]:
    """A start on each other curve of the point, or None where none was found."""
    own = branch.curve.kind.replace("LPC", "LP").replace("LP", "LPC")
    kinds = [kind for kind in THROUGH[special.type] if kind != own or special.type == "NSNS"]
    return {
        kind: next(filter(None, _tries(space, branch, row, special, kind)), None) for kind in kinds
    }
