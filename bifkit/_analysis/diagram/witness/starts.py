"""Where witnesses run: at which parameter values, and from which states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from bifkit._analysis.diagram.builder import DiagramBuilder
from bifkit._analysis.diagram.equilibrium_search import shares
from bifkit._analysis.diagram.witness.known import are_inside
from bifkit._curves.steady.normal_forms import LocalExpansion
from bifkit._dynamics import dense
from bifkit._dynamics.roots import scattered_sets
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.marks import crossings

MOST_EQUILIBRIA = 12
NARROWEST = 1e-4  # of the range: a narrower stretch gets no witness
_OFFSET = 1e-2  # of the states' sizes, from an unstable equilibrium
_NUDGE = 1e-4  # of the states' sizes: takes a start off any line of symmetry


class InitialState(NamedTuple):
    v: np.ndarray
    backward: bool = False

    def only_seeds(self, space: StateSpace) -> bool:
        """A run backward in time, or within a face, is no witness. It can only find a cycle."""
        return self.backward or bool(np.count_nonzero(absent(space, self.v)))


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
    return space.populations & (v == 0)


def nudged(space: StateSpace, v: np.ndarray, size: float = _NUDGE) -> np.ndarray:
    """A state near v, with its signs. Absent populations stay absent."""
    step = size * dense.generic(space.size) * space.sizes(v)
    step = np.where(space.log | (v == 0), np.abs(step), step.clip(-abs(v) / 2, abs(v) / 2))
    return v + step * ~absent(space, v)


def _beside(
    local: LocalExpansion, roots: Complex[np.ndarray, "row root"], backward: bool
) -> tuple[Float[np.ndarray, "row 3 n"], Bool[np.ndarray, "row 3"]]:
    """States from which a run leaves each equilibrium, and which of them are of use."""
    space, v, sizes, root = local.space, local.v, local.sizes, roots[:, -1 if backward else 0]
    leaves = (-root.real if backward else root.real) > 0
    if not leaves.any():
        return np.zeros((len(v), 3, space.size)), np.zeros((len(v), 3), bool)
    nudge, gone = _OFFSET * np.abs(dense.generic(space.size)), absent(space, v)
    vector = dense.null_vectors(local.linear.matrix(np.where(leaves, root, 1.0)), sizes)[0] / sizes
    largest = vector[range(len(v)), np.abs(vector).argmax(axis=1), None]
    # With the nudge, the run can leave a subspace that symmetry would keep it in.
    offset = _OFFSET * ((vector / largest).real + nudge) * sizes
    # A population that is present stays so, however rare.
    populations = space.populations & (space.walls[0] == 0)
    sides = [np.where(populations & (each < 0), v / 2, each) for each in (v + offset, v - offset)]
    # A cycle of the populations that are present attracts only while the others stay absent.
    in_face = gone.any(axis=1) & ((roots.real > 0) & (roots.imag > 0)).any(axis=1)
    useful = np.column_stack([leaves, leaves & (root.imag == 0), leaves & in_face])
    return np.stack([*sides, v + nudge * sizes * ~gone], axis=1), useful


def spread(
    space: StateSpace, p: Float[np.ndarray, "place parameter"], first: int
) -> Float[np.ndarray, "place start n"]:
    """The model's start, and other states across the box. Each place has a seed of its own."""
    count = 9 if space.field.forced else 5
    v = scattered_sets(space, count, range(first, first + len(p)))[:, :-1]
    flat = space.physical(v.reshape(-1, space.size), p.repeat(count - 1, axis=0))
    return nudged(space, flat).reshape(v.shape)


def _near_equilibria(
    builder: DiagramBuilder, p: Float[np.ndarray, "place parameter"], ways: Sequence[bool]
) -> list[list[InitialState]]:
    space, counts = builder.space, np.zeros(len(p), int)
    found: list[list[InitialState]] = [[] for _ in p]
    values = space.free_of(p)[:, 0]
    for branch in builder.of_kind("equilibrium"):
        located = crossings(branch, 0, values)[1]
        rows = located.rows[located.genuine]
        owners = np.abs(rows.x[:, :1] - values).argmin(axis=1)
        more = np.bincount(owners, minlength=len(p))
        room = counts + more <= MOST_EQUILIBRIA
        rows, owners, counts = rows[room[owners]], owners[room[owners]], counts + more * room
        if not len(rows):
            continue
        local, roots = branch.curve.expansion(rows), branch.curve.spectrum(rows)[0]
        for backward in ways:
            states, useful = _beside(local, roots, backward)
            states, own = states[useful], owners[useful.nonzero()[0]]
            inside = are_inside(space, states, p[own])
            for v, k in zip(states[inside], own[inside].tolist(), strict=True):
                found[k].append(InitialState(v, backward))
    return found


def further(
    builder: DiagramBuilder, p: Float[np.ndarray, "place parameter"], spreads: np.ndarray
) -> list[list[InitialState]]:
    """For each place: states beside the unstable equilibria, and the rest of its `spread`.

    In the plane, runs backward in time then find the cycles that repel."""
    space = builder.space
    ways = (False, True) if space.dynamics.planar and space.size > 1 else (False,)

    def is_useful(v: np.ndarray) -> bool:
        gone = int(np.count_nonzero(absent(space, v)))
        return not gone or space.dynamics.dimension - gone > 1 or bool(space.periods.any())

    found = _near_equilibria(builder, p, ways)
    for near, own in zip(found, spreads, strict=True):
        near += [InitialState(v, way) for way in ways for v in own[1 - way :]]
        near[:] = sorted((x for x in near if is_useful(x.v)), key=lambda each: each.backward)
    return found
