"""Follow a curve of orbits: some steps on one mesh, a look for its end, and a new mesh."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bifkit._curves.collocation.system import STRAIN
from bifkit._curves.orbits.orbit import Orbits
from bifkit._curves.problem import Problem
from bifkit._engine.cover import passes
from bifkit._engine.curve import Branch
from bifkit._engine.locate import locate
from bifkit._engine.rows import Rows, concatenate
from bifkit._engine.specials import Special
from bifkit._engine.stepping import Stop
from bifkit._remarks import End

_CHUNK = 15
# A branch has stalled if so many meshes in a row take it less far than a twentieth of a full step.
_STALL_MESHES, _STALL_ARC = 12, 5e-3
_FIRST_STEP = 0.1  # of the longest


@dataclass
class Ending:
    """Why a run ends, and what its last row is."""

    reason: str
    special: Special | None = None


# Looks at the pieces so far. It may cut the last one short. Its second argument says that the run
# ends here in any case.
Watch = Callable[[list[Rows], bool], Ending | None]


def cut_at_zero(
    curve: Problem, pieces: list[Rows], at: int, value: Callable[[Rows], np.ndarray], singular: bool
) -> None:
    """End the last piece where `value` vanishes, after its row `at`; or at that row."""
    rows = pieces[-1]
    ends = value(rows[at : at + 2])
    located = locate(
        curve, rows, np.array([at]), lambda found, _: value(found), (ends[:1], ends[1:]), singular
    )
    pieces[-1] = concatenate([rows[: at + 1], located.rows[located.genuine]])


def reaches(curve: Orbits, pieces: list[Rows], home: np.ndarray, beyond: float = 0.0) -> bool:
    """Whether the last piece passes the signature `home`, `beyond` an arclength. It ends there."""
    rows = pieces[-1]
    if rows.arc[-1] < 2 * beyond:
        return False
    skipped = int(np.searchsorted(rows.arc, beyond))
    if not curve.may_pass(rows[skipped:], home):
        return False
    at = int(passes(curve, rows[skipped:], home)[0])
    if at < 0:
        return False
    at = min(at + skipped, len(rows) - 2)
    chord = np.diff(curve.signature(rows[at : at + 2]), axis=0)[0]
    cut_at_zero(curve, pieces, at, lambda found: (curve.signature(found) - home) @ chord, False)
    return True


def march(
    curve: Orbits, start: Rows, watch: Watch, one_way: bool = False
) -> tuple[list[Rows], Ending]:
    """The pieces from `start` in its direction, and why they end.

    A run `one_way` from the end of a branch cannot come back to its start."""
    options, home = curve.space.options, None if one_way else curve.signature(start)
    start = start[[0]]
    start.arc[:], start.piece[:] = 0.0, 0
    if curve.leaving(start)[0][0]:
        return [start], Ending(End.RANGE)
    pieces: list[Rows] = []
    job, last, taken, setbacks = (start.x, start.tangent, start.constants), start, 0, 0
    step = _FIRST_STEP * curve.longest_step
    while True:
        allowance = min(_CHUNK, options.max_steps - taken)
        rows, stops, steps = curve.march(*job, step, allowance)
        stop, moved = Stop(stops[0]), len(rows) > 1 and rows.arc[-1] > 1e-5
        if len(rows) and stop != Stop.FAILED:
            last = rows[len(rows) - 1 :]
        if moved or (len(rows) > 1 and stop == Stop.RANGE):
            rows.arc += pieces[-1].arc[-1] if pieces else 0.0
            rows.piece[:] = len(pieces)
            if not pieces:
                rows.x[0, : curve.free] = start.x[0, : curve.free]
            pieces.append(rows)
            taken += len(rows) - 1
        troubled = stop in (Stop.FAILED, Stop.STALLED)
        setbacks = setbacks + 1 + 2 * troubled if troubled or not moved else 0
        step = 1e-3 if troubled else steps[0]
        shape = None if stop == Stop.RANGE else curve.adapted(last, finer=1.3 if troubled else 1.0)
        recent = pieces[-_STALL_MESHES:]
        gain = recent[-1].arc[-1] - recent[0].arc[0] if len(recent) == _STALL_MESHES else 1.0
        stalled = setbacks > 8 or (moved and gain < _STALL_ARC * min(1, 10 * curve.longest_step))
        trouble = End.MESH if shape is None else End.STALLED if stalled else ""
        reason = _reason(curve, last, stop, taken, trouble)
        if pieces and (moved or reason):
            if ending := watch(pieces, bool(reason)):
                return pieces, ending
            if moved and home is not None and reaches(curve, pieces, home, 0.15):
                pieces[-1].x[-1, : curve.free] = start.x[0, : curve.free]
                return pieces, Ending(End.CLOSED)
        if reason or shape is None:
            return pieces or [start], Ending(reason)
        if (
            stop == Stop.STEPS
            and last.payload[0, STRAIN] < 0.03
            and curve.periodic
            and len(shape.widths) >= curve.intervals(last.constants)[0]
        ):
            shape = curve.shape(last)
        job = curve.pack(shape)


def _reason(curve: Orbits, last: Rows, stop: Stop, taken: int, trouble: str) -> str:
    unit = curve.space.unit(last.x[0, : curve.free])
    at_edge = np.minimum(unit, 1 - unit).min()
    if stop == Stop.RANGE:
        at_period = last.x[0, curve.free] >= curve.bounds()[1, curve.free] - 1e-12
        return End.MAX_PERIOD if at_period else End.RANGE if at_edge < 1e-9 else End.RESONANCE
    if taken >= curve.space.options.max_steps:
        return End.STEPS
    return End.RANGE if trouble and at_edge < 1e-6 else trouble


def _both_ways(behind: list[Rows], ahead: list[Rows]) -> list[Rows]:
    """One run of pieces from two that begin at the same point."""
    backward = concatenate(behind).reversed()
    backward.arc = backward.arc - backward.arc[-1] + ahead[0].arc[0]
    backward.piece = backward.piece[-1] - backward.piece + ahead[0].piece[0]
    return [backward[:-1], *ahead]


def whole(
    curve: Orbits, start: Rows, watch: Watch, origin: tuple[Rows, Ending] | None = None
) -> Branch:
    """The branch through `start`, without events. With an `origin` behind it, go only forward."""
    pieces, last = march(curve, start, watch, origin is not None)
    first = last
    if origin is not None:
        pieces, first = _both_ways([pieces[0][:1], origin[0]], pieces), origin[1]
    elif last.reason != End.CLOSED:
        behind, first = march(curve, start.reversed(), watch)
        pieces = _both_ways(behind, pieces)
    branch = Branch(curve, concatenate(pieces), [first.reason, last.reason])
    for index, ending in ((0, first), (-1, last)):
        if ending.special is not None:
            branch.tag(index, ending.special)
    return branch
