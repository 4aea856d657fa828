"""Where witnesses run: at which parameter values, and from which states."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bifkit._analysis.diagram.builder import DiagramBuilder
from bifkit._analysis.diagram.equilibrium_search import shares
from bifkit._analysis.diagram.witness.known import is_inside
from bifkit._curves.steady.normal_forms import LocalExpansion
from bifkit._dynamics import dense
from bifkit._dynamics.roots import scattered
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.marks import crossings

MOST_EQUILIBRIA = 12
NARROWEST = 1e-4  # of the range: a narrower stretch gets no witness
_OFFSET = 1e-2  # of the states' sizes, from an unstable equilibrium
_NUDGE = 1e-4  # of the states' sizes: takes a start off any line of symmetry


class InitialState(NamedTuple):
    v: np.ndarray
    backward: bool = False


def places(builder: DiagramBuilder, count: int, taken: np.ndarray) -> np.ndarray:
    """As shares of the range: slices, its ends, and one in each stretch between special points
    and ends of branches. Those `taken` serve as well, and are left out."""
    space, cuts = builder.space, [0.0, 1.0]
    regular = np.setdiff1d([*shares(count), 0.0, 1.0], taken)
    for branch in builder.branches:
        rows = [0, -1, *(row for row, _ in branch.points())]
        cuts += space.unit(branch.rows.x[rows, :1])[:, 0].clip(0, 1).tolist()
    ends, inner = np.unique(cuts), np.setdiff1d(np.union1d(regular, taken), [0.0, 1.0])
    empty = (np.diff(np.searchsorted(inner, ends)) == 0) & (np.diff(ends) > NARROWEST)
    widest = np.argsort(-np.diff(ends)[empty])[: 2 * count]
    return np.concatenate([regular, (0.47 * ends[1:] + 0.53 * ends[:-1])[empty][widest]])


def absent(space: StateSpace, v: np.ndarray) -> np.ndarray:
    """The populations that a run from v never has."""
    return space.invariant & ~space.log & (v == 0)


def nudged(space: StateSpace, v: np.ndarray, size: float = _NUDGE) -> np.ndarray:
    """A state near v, with its signs. Absent populations stay absent."""
    step = size * dense.generic(space.size) * space.sizes(v)
    step = np.where(space.log | (v == 0), np.abs(step), step.clip(-abs(v) / 2, abs(v) / 2))
    return v + step * ~absent(space, v)


def _beside(local: LocalExpansion, roots: np.ndarray, backward: bool) -> Iterator[np.ndarray]:
    """States from which a run leaves one equilibrium."""
    space, v, sizes = local.space, local.v[0], local.sizes[0]
    root, nudge = roots[-1 if backward else 0], _OFFSET * np.abs(dense.generic(space.size))
    if not (-root.real if backward else root.real) > 0:
        return
    populations = space.invariant & ~space.log
    vector = dense.null_vectors(local.linear.matrix(root), local.sizes)[0][0] / sizes
    # With the nudge, the run can leave a subspace that symmetry would keep it in.
    offset = _OFFSET * ((vector / vector[np.abs(vector).argmax()]).real + nudge) * sizes
    for start in (v + offset, v - offset)[: 1 if root.imag else 2]:
        # A population that is present stays so, however rare.
        yield np.where(populations & (start < 0) & (space.walls[0] == 0), v / 2, start)
    # A cycle of the populations that are present attracts only while the others stay absent.
    if absent(space, v).any() and ((roots.real > 0) & (roots.imag > 0)).any():
        yield v + nudge * sizes * ~absent(space, v)


def starts(builder: DiagramBuilder, p: np.ndarray, seed: int) -> Iterator[InitialState]:
    """The model's start, states beside the unstable equilibria, and others across the box.

    In the plane, runs backward in time then find the cycles that repel."""
    space, equilibria = builder.space, list[tuple[LocalExpansion, np.ndarray]]()
    spread = space.physical(scattered(space, 9 if space.field.forced else 5, seed)[:-1], p)
    yield InitialState(nudged(space, spread[0]))
    for branch in builder.of_kind("equilibrium"):
        located = crossings(branch, 0, space.free_of(p)[0])[1]
        rows = located.rows[located.genuine]
        if len(rows) and len(equilibria) + len(rows) <= MOST_EQUILIBRIA:
            expansions, roots = branch.curve.expansion(rows), branch.curve.spectrum(rows)[0]
            equilibria += [(expansions.at([k]), roots[k]) for k in range(len(rows))]
    for backward in (False, True) if space.dynamics.planar and space.size > 1 else (False,):
        for local, roots in equilibria:
            inside = (v for v in _beside(local, roots, backward) if is_inside(space, v[None], p))
            yield from (InitialState(v, backward) for v in inside)
        yield from (InitialState(nudged(space, v), backward) for v in spread[1 - backward :])
