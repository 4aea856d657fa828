"""The attractors that are known at some parameter values, and the stretches that have none."""

from collections import Counter

import numpy as np

from bifkit._analysis.diagram.builder import DiagramBuilder
from bifkit._curves.maps.orbits import MapOrbits
from bifkit._curves.orbits.orbit import Orbits
from bifkit._dynamics.limits.settling import Limit
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.curve import Branch
from bifkit._engine.marks import interpolated
from bifkit._engine.rows import Rows
from bifkit._integrate.coordinates import inward
from bifkit._results.witnesses import Attractor


def cycle_of(curve: Orbits | MapOrbits, rows: Rows, k: int = 0) -> Attractor:
    if isinstance(curve, MapOrbits):
        return Attractor("cycle", curve.points(rows.x[[k]])[0], curve.steps)
    shape = curve.shape(rows, k)
    v = curve.to_base(shape.nodes[0]).reshape(-1, curve.space.size)
    return Attractor("cycle", v, float(np.exp(shape.scalars[0, 1])))


def on_branch(branch: Branch, values: np.ndarray) -> list[tuple[int, Attractor, bool]]:
    """A branch's stable solutions at these values of its parameter, and in the plane its repelling
    cycles. Each comes with its value's number, and whether it is stable.

    They are interpolated, which is accurate enough to recognise them."""
    at, which, guesses = interpolated(branch, 0, values)
    signs, curve, found = branch.rows.signs, branch.curve, []
    sides = signs[at] + signs[at + 1]  # one end of a step may be a special point
    stable, repelling = (sides < 0).all(axis=1), (sides > 0).all(axis=1)
    repelling &= curve.space.dynamics.planar and curve.kind == "cycle"
    for k in np.flatnonzero(stable | repelling).tolist():
        if curve.kind == "cycle":
            attractor = cycle_of(curve, guesses, k)
        else:
            attractor = Attractor("equilibrium", curve.state(guesses)[[k]])
        attractor.branch = branch
        found.append((int(which[k]), attractor, bool(stable[k])))
    return found


def stable_steps(builder: DiagramBuilder) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """For each branch: its kind, and the shares and periods [steps, 2] of its stable steps."""
    found = []
    for branch in builder.branches:
        rows, space = branch.rows, builder.space
        at = np.flatnonzero((rows.signs[1:] + rows.signs[:-1] < 0).all(axis=1) & rows.joined)
        ends = np.column_stack([at, at + 1])
        kind, unit = branch.curve.kind, space.shares(rows.x)
        found.append(
            (kind, unit[ends], (branch.curve.period(rows) if kind == "cycle" else unit)[ends])
        )
    return found


def edges_of(builder: DiagramBuilder) -> np.ndarray:
    """The shares of the range at which stable branches begin and end, with 0 and 1."""
    edges = [0.0, 1.0]
    for _, unit, _ in stable_steps(builder):
        low, high = map(Counter[float], np.sort(unit, axis=1).round(9).T.tolist())
        edges += [*(low - high), *(high - low)]
    return np.unique(np.clip(edges, 0, 1))


def gaps(builder: DiagramBuilder) -> np.ndarray:
    """The stretches [k, 2] in which no branch is stable."""
    edges = edges_of(builder)
    steps = np.vstack([np.zeros((0, 2)), *(unit for _, unit, _ in stable_steps(builder))])
    covered = np.diff(steps[..., None] > (edges[1:] + edges[:-1]) / 2, axis=1).any(axis=(0, 1))
    return np.column_stack([edges[:-1], edges[1:]])[~covered]


def states_of(space: StateSpace, limit: Limit) -> np.ndarray:
    """A limit's states in the space's coordinates."""
    if limit.kind == "equilibrium":
        return inward(limit.state[None], space.log)
    states = (
        np.where(limit.faded, 0.0, limit.path.states) if limit.faded.any() else limit.path.states
    )
    return inward(states, space.log) if space.log.any() else states


def are_inside(space: StateSpace, v: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Which of these states lie within the walls that the user gave, or that are zeros."""
    firm = np.tile(~space.guessed, 2) | (space.box.ravel() == 0)
    return np.asarray((space.margins(v, p)[:, firm] > -1e-9).all(axis=1))


def is_inside(space: StateSpace, v: np.ndarray, p: np.ndarray) -> bool:
    """Whether any of the states is. Of a long run, a thousand tell."""
    return bool(are_inside(space, v[:: 1 + len(v) // 999], p).any())
