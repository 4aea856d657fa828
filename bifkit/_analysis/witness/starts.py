"""Where witnesses run: at which parameter values, and from which states."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bifkit._analysis.equilibrium_search import shares
from bifkit._analysis.findings import Findings
from bifkit._engine.marks import crossings
from bifkit._systems import spectra
from bifkit._systems.frame import Frame
from bifkit._systems.normal_forms import Germ
from bifkit._systems.roots import scattered

MOST_EQUILIBRIA = 12
NARROWEST = 1e-4  # of the range: a narrower stretch gets no witness
_OFFSET = 1e-2  # of the states' sizes, from an unstable equilibrium
_NUDGE = 1e-4  # of the states' sizes: takes a start off any line of symmetry


class Start(NamedTuple):
    v: np.ndarray
    backward: bool = False


def places(findings: Findings, count: int, taken: np.ndarray) -> np.ndarray:
    """As shares of the range: slices, its ends, and one in each stretch between special points
    and ends of branches. Those `taken` serve as well, and are left out."""
    frame, cuts = findings.frame, [0.0, 1.0]
    regular = np.setdiff1d([*shares(count), 0.0, 1.0], taken)
    for branch in findings.branches:
        rows = [0, -1, *(row for row, _ in branch.points())]
        cuts += frame.unit(branch.rows.x[rows, :1])[:, 0].clip(0, 1).tolist()
    ends, inner = np.unique(cuts), np.setdiff1d(np.union1d(regular, taken), [0.0, 1.0])
    empty = (np.diff(np.searchsorted(inner, ends)) == 0) & (np.diff(ends) > NARROWEST)
    widest = np.argsort(-np.diff(ends)[empty])[: 2 * count]
    return np.concatenate([regular, (0.47 * ends[1:] + 0.53 * ends[:-1])[empty][widest]])


def absent(frame: Frame, v: np.ndarray) -> np.ndarray:
    """The populations that a run from v never has."""
    return frame.invariant & ~frame.log & (v == 0)


def nudged(frame: Frame, v: np.ndarray, size: float = _NUDGE) -> np.ndarray:
    """A state near v, with its signs. Absent populations stay absent."""
    step = size * spectra.generic(frame.size) * frame.sizes(v)
    step = np.where(frame.log | (v == 0), np.abs(step), step.clip(-abs(v) / 2, abs(v) / 2))
    return v + step * ~absent(frame, v)


def _beside(germ: Germ, roots: np.ndarray, backward: bool) -> Iterator[np.ndarray]:
    """States from which a run leaves one equilibrium."""
    frame, v, sizes = germ.frame, germ.v[0], germ.sizes[0]
    root, nudge = roots[-1 if backward else 0], _OFFSET * np.abs(spectra.generic(frame.size))
    if not (-root.real if backward else root.real) > 0:
        return
    populations = frame.invariant & ~frame.log
    vector = spectra.null_vectors(germ.linear.matrix(root), germ.sizes)[0][0] / sizes
    # With the nudge, the run can leave a subspace that symmetry would keep it in.
    offset = _OFFSET * ((vector / vector[np.abs(vector).argmax()]).real + nudge) * sizes
    for start in (v + offset, v - offset)[: 1 if root.imag else 2]:
        # A population that is present stays so, however rare.
        yield np.where(populations & (start < 0) & (frame.walls[0] == 0), v / 2, start)
    # A cycle of the populations that are present attracts only while the others stay absent.
    if absent(frame, v).any() and ((roots.real > 0) & (roots.imag > 0)).any():
        yield v + nudge * sizes * ~absent(frame, v)


def starts(findings: Findings, p: np.ndarray, seed: int) -> Iterator[Start]:
    """The model's start, states beside the unstable equilibria, and others across the box.

    In the plane, runs backward in time then find the cycles that repel."""
    frame, equilibria = findings.frame, list[tuple[Germ, np.ndarray]]()
    planar = frame.size == 2 and not (frame.field.delay_count or frame.field.forced)
    spread = scattered(frame, 9 if frame.field.forced else 5, seed)[:-1]
    yield Start(nudged(frame, spread[0]))
    for branch in findings.of_kind("equilibrium"):
        located = crossings(branch, 0, frame.free_of(p)[0])[1]
        rows = located.rows[located.genuine]
        if len(rows) and len(equilibria) + len(rows) <= MOST_EQUILIBRIA:
            germs, roots = branch.curve.germ(rows), branch.curve.spectrum(rows)[0]
            equilibria += [(germs.at([k]), roots[k]) for k in range(len(rows))]
    for backward in (False, True) if planar else (False,):
        for germ, roots in equilibria:
            yield from (Start(v, backward) for v in _beside(germ, roots, backward))
        yield from (Start(nudged(frame, v), backward) for v in spread[1 - backward :])
