"""The box for a diagram, from a first look at its equilibria that no guessed wall stops."""

from dataclasses import replace

import numpy as np

from bifkit._analysis.arguments import Ranges
from bifkit._analysis.diagram.builder import DiagramBuilder
from bifkit._analysis.diagram.equilibrium_search import (
    MOST_BRANCHES,
    find_equilibria,
    follow_seeds,
    shares,
)
from bifkit._analysis.domain.box import (
    ROOM,
    Pilots,
    below_poles,
    box_around,
    enlarged,
    pilots,
    reach_of,
    rescaled,
    wide_box,
)
from bifkit._analysis.domain.walls import lowered
from bifkit._curves.maps.orbits import equilibria_of
from bifkit._dynamics.roots import find_roots
from bifkit._dynamics.state_space import StateSpace, guessed, make_space
from bifkit._engine.curve import Branch
from bifkit._model.model import Model
from bifkit._options import Options
from bifkit._remarks import End

_FAR = 1e4  # boxes: how far out branches are followed, and detached ones looked for
_ROUNDS = 3
_UNSTABLE_REACH = 10.0  # boxes: an unstable stretch further out would dwarf what attracts
_ASYMPTOTE = 1e-2  # of the range: a branch that runs off is shown up to so near its limit
_MOST_FAR_POINTS = 8  # a periodic function gives a fold for every turn, and ever more roots
_MARGIN = 0.6  # of what was seen


def _worth_showing(branch: Branch) -> np.ndarray:
    """The states of a branch that the box should hold."""
    curve, rows = branch.curve, branch.rows
    space, v, p = curve.space, curve.state(rows), curve.parameters(rows)
    outside = -replace(space, outer=None).margins(v, p).min(axis=1)
    special = np.isin(np.arange(len(rows)), [row for row, _ in branch.points()])
    if (special & (outside > 0)).sum() > _MOST_FAR_POINTS:
        return space.states(v, p)[outside <= 0]
    keep = (rows.signs < 0).all(axis=1) | (outside < _UNSTABLE_REACH)
    unit = space.shares(rows.x)
    for end, step in zip(branch.ends, (1, -1), strict=True):
        # A branch may run off just as the range ends.
        if end not in (End.RANGE, End.CLOSED) or outside[::step][0] > 0:
            near = np.maximum.accumulate(np.abs(unit - unit[::step][0])[::step]) < _ASYMPTOTE
            keep[::step] &= ~(near & (outside[::step] > 0))
    return space.states(v, p)[keep | special]


def _along(space: StateSpace, seen: Pilots) -> np.ndarray:
    """The equilibria worth showing along a space's one parameter."""
    model = space.model
    far = replace(space, box=below_poles(model, enlarged(model, space.box, _FAR), seen))
    builder = DiagramBuilder(replace(space, outer=far))
    none = np.zeros((0, len(space.model.states)))
    find_equilibria(builder, 0.5)
    if len(builder.branches) >= MOST_BRANCHES / 4:
        return none
    curve, roots = equilibria_of(builder.space), find_roots(far, space.at_shares(shares(3)), 1 / 8)
    new = ~roots.degenerate & (space.margins(roots.v, roots.p) < 0).any(axis=1)
    if 0 < new.sum() <= _MOST_FAR_POINTS:
        seeds = curve.starts(roots.v[new], roots.p[new])
        seeds = seeds[seeds.solved]
        follow_seeds(builder, seeds[~builder.known(curve, seeds)])
    return np.vstack([none, *map(_worth_showing, builder.branches)])


def _lines(model: Model, options: Options, ranges: Ranges, box: np.ndarray) -> list[StateSpace]:
    """The range itself; or, of a plane, lines across its middle and near its edges."""
    spaces = []
    for name, ends in ranges.items():
        for share in (0.53, 0.03, 0.97)[: 1 if len(ranges) == 1 else 3]:
            spaces.append(make_space(model, options, box, {name: ends}, varied=tuple(ranges)))
            for other, (low, high) in ranges.items():
                spaces[-1].values[list(model.parameters).index(other)] = low + share * (high - low)
    return spaces


def scout(
    model: Model, options: Options, ranges: Ranges, seen: Pilots, may_rescale: bool = True
) -> Pilots:
    """What the pilot runs have `seen`, and the equilibria."""
    for _ in range(0 if model._field.forced else _ROUNDS):
        box = wide_box(model, seen)
        found = [_along(space, seen) for space in _lines(model, options, ranges, box)]
        smaller = rescaled(model, seen.states[0], np.vstack(found))
        if may_rescale and smaller is not None:
            return scout(model, options, ranges, pilots(model, ranges, smaller), False)
        seen = seen._replace(states=np.vstack([seen.states, *found]))
        # An equilibrium on a wall may show it to be none, and one far out may have neighbours.
        after = wide_box(model, seen)
        if ((after[0] == 0) == (box[0] == 0)).all() and (after[1] < _FAR / ROOM * box[1]).all():
            break
    return seen


def fitted_box(model: Model, seen: Pilots, plane: bool) -> np.ndarray:
    """What was seen, with a margin, within the walls. Little of a plane has been seen."""
    box = wide_box(model, seen, ROOM if plane or model._field.forced else 1 + 2 * _MARGIN)
    log = np.array([name in model.log for name in model.states])
    box[:, log] = box_around(model, seen.states)[:, log]
    if plane or model._field.forced:
        return box
    low, high = seen.states.min(axis=0), seen.states.max(axis=0)
    margin = _MARGIN * np.maximum(high - low, reach_of(model, seen.states))
    free = guessed(model) & ~log
    box[0] = np.where(free & (box[0] != 0), low - margin, box[0])
    box[1] = np.where(free, high + margin, box[1])
    box = below_poles(model, box, seen)
    box[1] = np.where(free & (box[0] == 0), lowered(model, box, seen.states, seen.p), box[1])
    return box
