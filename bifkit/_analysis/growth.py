"""What can start from what, and how."""

from collections.abc import Mapping

import numpy as np

from bifkit._analysis import restart
from bifkit._analysis.curve_search import CONNECTING, LEAVING, LOCAL, PERIODIC, CurveSearch, meets
from bifkit._analysis.cycle_search import CycleSearch
from bifkit._analysis.equilibrium_search import seeds_around
from bifkit._analysis.findings import Findings
from bifkit._analysis.runs import run
from bifkit._analysis.starts import STATE, TRAJECTORY, Start
from bifkit._errors import BifkitError
from bifkit._runtime import on_cpu
from bifkit._systems.cycle import along_mode
from bifkit._systems.equilibrium import Equilibria

_GROUP_NUMBERS = 1 << 19
Kinds = tuple[str, ...]


def kinds_from(start: Start, count: int) -> tuple[Kinds, Kinds]:
    """With this many free parameters: the kinds that are followed unasked, and all that can be."""
    code, field = start.type, start.model._field
    cycling = len(start.times) > 1 or field.forced
    if count == 1:
        if cycling:
            return ("cycle",), ("cycle",)
        if code == STATE or np.isfinite(start.number("frequency")) and code != "BT":
            return ("cycle" if code in ("HB", "GH") else "equilibrium",), ("equilibrium", "cycle")
        return ("equilibrium",), ("equilibrium",)
    if field.delay_count and cycling and code != "SNIC":
        raise BifkitError("two-parameter curves of cycles are not followed for delay equations")
    kinds: Kinds = (code,)
    if code in LEAVING:
        kinds = tuple(kind for kind in LEAVING[code] if kind in LOCAL or not field.delay_count)
    elif code == TRAJECTORY and not field.forced:
        kinds = CONNECTING
    elif code in (STATE, TRAJECTORY, "equilibrium", "cycle"):
        kinds = (*PERIODIC, *CONNECTING) if cycling else tuple(LOCAL)
    return kinds, (*kinds, "LP") if code == "SNIC" else kinds


def grow_batch(findings: Findings, start: Start, batch: Mapping[str, np.ndarray]) -> None:
    frame, curve = findings.frame, Equilibria(findings.frame, batch=True)
    p = np.tile(frame.values, (len(next(iter(batch.values()))), 1))
    for name, values in batch.items():
        p[:, frame.field.parameters.index(name)] = values
    rows = restart.equilibria_near(curve, np.tile(start.working(frame), (len(p), 1)), p)
    if not rows.solved.all():
        first = ", ".join(f"{name} = {each[~rows.solved][0]:.7g}" for name, each in batch.items())
        findings.warnings.append(
            f"no equilibrium was found near the start for {(~rows.solved).sum()} of the "
            f"{len(p)} values of across, as at {first}"
        )
    # On a CPU, groups whose points fit in the processor's cache are faster than one large one.
    solved, size = np.flatnonzero(rows.solved), 16 if on_cpu() else 2048
    while solved.size:
        branch, solved = curve.follow_all(rows[solved[:size]]), solved[size:]
        findings.add(branch)
        if on_cpu():
            size = max(2, size * _GROUP_NUMBERS // branch.rows.payload.size)


def _equilibria(findings: Findings, start: Start) -> None:
    frame, curve = findings.frame, Equilibria(findings.frame)
    v, p = start.working(frame), frame.values
    if start.type not in ("BP", "CP", "BT", "ZH"):
        rows = restart.equilibria_near(curve, v[None], p[None])
        if rows.solved[0]:
            findings.add(curve.follow(rows))
        else:
            findings.warnings.append(
                f"no equilibrium in the domain was found near it, at {frame.place(p)}; "
                "equilibria(model) lists those there are"
            )
        return
    target = curve.signature_of(np.append(frame.free_of(p), v)[None])
    pending, others = [seeds_around(curve, v, 3e-3, p)], Findings(frame)
    while pending:
        seeds = pending.pop()
        for k in range(len(seeds)):
            if others.known(curve, seeds[k])[0]:
                continue
            others.add(branch := curve.follow(seeds[k]))
            gaps = np.abs(curve.signature(branch.rows) - target).max(axis=1)
            if gaps.min() < 2e-4:
                findings.add(branch)
                new = curve.crossing_starts(branch.rows[int(gaps.argmin())])
                pending.append(new[curve.inside(new)])


def grow_branch(findings: Findings, start: Start, kind: str, wanted_period: float = 0.0) -> None:
    frame, search = findings.frame, CycleSearch(findings, 1, 1.01 * wanted_period, thorough=True)
    if kind == "equilibrium":
        _equilibria(findings, start)
    elif start.type == TRAJECTORY:
        search.follow(*restart.cycle_of_track(frame, start.track(frame)))
    elif start.type == STATE:
        track = run(frame, start.working(frame), frame.values, steps=8000)
        search.follow(*restart.cycle_of_track(frame, track))
    elif len(start.times) == 1:
        search.from_hopf(start.working(frame), frame.values, start.number("frequency"))
    elif np.isinf(start.number("period")):
        raise BifkitError("a connecting orbit needs two free parameters")
    else:
        _cycles(search, start)


def _cycles(search: CycleSearch, start: Start) -> None:
    frame = search.frame
    curve, shape = restart.stored_cycle(frame, start)
    place = frame.unit(shape.scalars[0, :1])[0]
    if start.type == "BPC":
        # The point itself is singular. It is located again, on a branch that passes through it.
        shape.scalars[0, 0] += np.copysign(1e-4, 0.5 - place) * np.diff(frame.span[:, 0])[0]
    order = (1, 0) if start.type in ("SNIC", *CONNECTING) else (0, 1)
    directions = [shape.heading(np.eye(2)[held]) for held in order]
    if start.type == "LPC":
        directions = [along_mode(curve, shape)]
    rows = next(filter(None, map(curve.settle, directions)), None)
    if rows is None:
        search.findings.warnings.append("its orbit is not a cycle of this model")
    elif start.type == "PD":
        search.from_doubling(curve, rows, 0)
    else:
        search.follow(curve, rows)
    for branch in search.findings.branches[: start.type == "BPC"]:
        for row, _ in branch.points("BPC"):
            if abs(frame.unit(branch.rows.x[row, :1])[0] - place) < 1e-5:
                search.from_branch_point(curve, branch.rows[row], 0)


def grow_curves(findings: Findings, start: Start, kinds: Kinds) -> None:
    frame, search = findings.frame, CurveSearch(findings, kinds)
    if start.type in LEAVING and start.point is not None:
        v = start.working(frame)
        search.around(start.type, v, frame.values, start.point["detail"].item())
        findings.branches = [each for each in findings.branches if meets(each, v, frame.values)]
    elif start.type == TRAJECTORY and not frame.field.forced:
        search.follow(restart.connection_of_track(frame, start.track(frame)))
    elif start.type in (STATE, TRAJECTORY, "equilibrium", "cycle"):
        _from_nearest_point(search, start)
    elif begun := restart.curve_through(frame, start, 1) or restart.curve_through(frame, start, 0):
        search.follow(begun)
    if not findings.branches:
        findings.warnings.append(f"no curve of {' or '.join(kinds)} points was found there")


def _from_nearest_point(search: CurveSearch, start: Start) -> None:
    """A start that is no special point leads to the nearest one, along either parameter."""
    frame = search.frame
    for along, index in enumerate(frame.free):
        line = Findings(frame.over({index: frame.ranges[:, along]}))
        grow_branch(line, start, kinds_from(start, 1)[0][0])
        for branch in line.branches:
            points = branch.points(*search.kinds)
            for row, special in sorted(points, key=lambda pair: abs(branch.rows.arc[pair[0]])):
                if search.from_point(branch, row, special, 1 - along):
                    return
