"""A first point of a two-parameter curve, from a solution that lies on it."""

from dataclasses import replace
from typing import Any

import numpy as np

from bifkit._curves.collocation.mesh import Shape
from bifkit._curves.maps.curves import MAP_CURVES
from bifkit._curves.orbits import connection
from bifkit._curves.orbits.cycle_curves import (
    CycleFolds,
    Doublings,
    FaceBranchPoints,
    SymmetryBreakings,
    Tori,
)
from bifkit._curves.orbits.divergence import saddles_near
from bifkit._curves.orbits.orbit import Orbits
from bifkit._curves.problem import Problem
from bifkit._curves.steady.codim1 import BranchPoints, Folds, Hopfs
from bifkit._curves.steady.steady import Steady
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.rows import Rows

LOCAL = {"LP": Folds, "BP": BranchPoints, "HB": Hopfs}
PERIODIC = {"LPC": CycleFolds, "BPC": SymmetryBreakings, "PD": Doublings, "NS": Tori}
CONNECTING = ("HOM", "HET")
_BESIDE = 0.1  # of the ranges: how far from a resonance its torus curve may be found

Begun = tuple[Problem, Rows]


def _moved(space: StateSpace, rows: Rows, p: np.ndarray) -> float:
    return float(np.abs(space.unit(rows.x[0, :2]) - space.unit(space.free_of(p))).max())


def local_start(
    space: StateSpace, kind: str, v: np.ndarray, p: np.ndarray, held: int | None, omega: float = 0.0
) -> Begun | None:
    """A point of the curve, with the parameter `held` or else the other at its value in p. With
    neither, omega is held."""
    if space.field.discrete:
        curve = MAP_CURVES[kind](space, round(p[len(space.model.parameters)]))
    else:
        curve = LOCAL[kind](space)
    for each in (2 + space.size,) if held is None else (held, 1 - held):
        rows = curve.start(v, p, each, omega)
        if rows.solved[0] and _moved(space, rows, p) < (_BESIDE if held is None else 1e-3):
            return curve, rows
    return None


def periodic_start(
    space: StateSpace, kind: str, cycles: Orbits, shape: Shape, held: int | None, angle: float = 0.0
) -> Begun | None:
    """`shape` is a cycle in the coordinates of `cycles`, whose free parameters may be others."""
    nodes = shape.nodes[..., : space.size]
    on_face = (
        kind == "BPC" and (space.invariant & ~cycles.space.log & ~nodes[0].any(axis=(0, 1))).any()
    )
    curve = (FaceBranchPoints if on_face else PERIODIC[kind])(space, cycles.space.log)
    scalars = [*space.free_of(shape.p), shape.scalars[0, cycles.free]]
    lifted = replace(shape, scalars=np.array([scalars, np.zeros(3)]), nodes=nodes)
    for each in (3,) if held is None else (held, 1 - held):
        rows = curve.start(lifted, each, angle)
        if rows is not None and _moved(space, rows, shape.p) < (_BESIDE if held is None else 1e-4):
            return curve, rows
    return None


def start_at(
    space: StateSpace, kind: str, curve: Any, point: Rows, held: int | None, omega: float
) -> Begun | None:
    """On the local or periodic curve of this kind through a point of another branch."""
    if isinstance(curve, Steady):
        return local_start(
            space, kind, curve.state(point)[0], curve.parameters(point)[0], held, omega
        )
    return periodic_start(space, kind, curve, curve.shape(point), held, omega)


def connection_starts(space: StateSpace, cycles: Orbits, shape: Shape, held: int) -> list[Begun]:
    """The legs of a long cycle that exist only on a curve, unlike one within an invariant line."""
    saddles, found = saddles_near(cycles, shape), []
    legs = connection.legs(cycles, shape, saddles.v) if len(saddles.v) else []
    for leg in legs:
        for each in (held, 1 - held):
            begun = connection.from_leg(space, *leg, shape.p, each)
            if begun and _moved(space, begun[1], shape.p) < 1e-3:
                if len(legs) == 1 or connection.is_isolated(*begun, each):
                    found.append(begun)
                break
    return list(found)
