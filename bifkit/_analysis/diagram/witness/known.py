"""The attractors that are known at some parameter values, and the stretches that have none."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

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


class StableSteps(NamedTuple):
    """The steps of all branches that are stable: their shares of the range, and their periods,
    which are NaN for equilibria. `edges` are the shares at which a branch begins or ceases to be
    stable, with 0 and 1."""

    shares: Float[np.ndarray, "step 2"]
    periods: Float[np.ndarray, "step 2"]
    edges: Float[np.ndarray, " edge"]

    @classmethod
    def of(cls, builder: DiagramBuilder) -> "StableSteps":
        found, edges = [np.zeros((2, 0, 2))], [0.0, 1.0]
        for branch in builder.branches:
            rows, curve, unit = branch.rows, branch.curve, builder.space.shares(branch.rows.x)
            at = np.flatnonzero((rows.signs[1:] + rows.signs[:-1] < 0).all(axis=1) & rows.joined)
            periods = curve.period(rows) if curve.kind == "cycle" else np.nan * unit
            found.append(np.array([unit, periods])[:, at[:, None] + (0, 1)])
            low, high = map(Counter[float], np.sort(found[-1][0]).round(9).T.tolist())
            edges += [*(low - high), *(high - low)]
        return cls._make([*np.concatenate(found, axis=1), np.unique(np.clip(edges, 0, 1))])

    def across(self, shares: np.ndarray) -> Bool[np.ndarray, "share step"]:
        beyond = self.shares > shares[:, None, None]
        return beyond[..., 0] != beyond[..., 1]

    def gaps(self) -> Float[np.ndarray, "gap 2"]:
        """The stretches in which no branch is stable."""
        edges = self.edges
        covered = self.across((edges[1:] + edges[:-1]) / 2).any(axis=1)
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
