"""What can start from what, and how."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bifkit import _runtime
from bifkit._analysis.arguments import Marks
from bifkit._analysis.continuation import restart
from bifkit._analysis.continuation.starts import STATE, TRAJECTORY, Start
from bifkit._analysis.diagram.builder import DiagramBuilder
from bifkit._analysis.diagram.cycle_search import CycleSearch
from bifkit._analysis.diagram.equilibrium_search import seeds_around
from bifkit._analysis.diagram.orbit_search import OrbitSearch
from bifkit._analysis.diagram.plane.curve_search import LEAVING, CurveSearch, meets
from bifkit._analysis.diagram.plane.offshoots import THROUGH
from bifkit._analysis.diagram.plane.starts import CONNECTING, LOCAL, PERIODIC
from bifkit._analysis.diagram.runs import run
from bifkit._curves.maps.orbits import MapOrbits, equilibria_of
from bifkit._curves.orbits.cycle import along_mode
from bifkit._curves.steady.batch import ManyEquilibria
from bifkit._dynamics.dynamics import dynamics_of
from bifkit._dynamics.limits.iterates import fates
from bifkit._errors import BifkitError
from bifkit._integrate.coordinates import inward
from bifkit._parallel import in_parallel
from bifkit._remarks import Doubt
from bifkit._runtime import cores

_GROUP_NUMBERS = 1 << 21
_FIRST_GROUP, _DEVICE_GROUP = 4, 4096  # branches
_LEAST_GROUP = 3  # splitting into groups of up to so many leaves none with a single branch
_MANY_STEPS = 50_000  # whose eigenvalues take LAPACK as long as `clear_roots` takes to compile
Kinds = tuple[str, ...]


def kinds_from(start: Start, count: int) -> tuple[Kinds, Kinds]:
    """With this many free parameters: the kinds that are followed unasked, and all that can be."""
    code, dynamics = start.type, dynamics_of(start.model._field)
    cycling = len(start.times) > 1 or not dynamics.has_equilibria
    if count == 1:
        if cycling or code == "PD":
            return ("cycle",), ("cycle",)
        if code == STATE or np.isfinite(start.number("frequency")) and code != "BT":
            return ("cycle" if code in ("HB", "GH") else "equilibrium",), ("equilibrium", "cycle")
        return ("equilibrium",), ("equilibrium",)
    kinds: Kinds = (code,)
    if code in LEAVING:
        kinds = LEAVING[code]
    elif code == TRAJECTORY and dynamics.has_equilibria and not start.model.discrete:
        kinds = CONNECTING
    elif code in (STATE, TRAJECTORY, "equilibrium", "cycle"):
        kinds = (
            (*PERIODIC, *CONNECTING) if cycling else (*LOCAL, *["PD", "NS"] * start.model.discrete)
        )
    kinds = tuple(kind for kind in kinds if dynamics.has_connections or kind not in CONNECTING)
    if not kinds:
        raise BifkitError(f"curves of connecting orbits are not followed for {dynamics.noun}")
    return kinds, (*kinds, "LP") if code == "SNIC" else kinds


def grow_batch(
    builder: DiagramBuilder, start: Start, batch: Mapping[str, np.ndarray], marks: Marks
) -> None:
    space, curve = builder.space, equilibria_of(builder.space, batch=True)
    p = np.tile(space.values, (len(next(iter(batch.values()))), 1))
    for name, values in batch.items():
        p[:, space.field.parameters.index(name)] = values
    rows = restart.equilibria_near(curve, np.tile(start.working(space), (len(p), 1)), p)
    if not rows.solved.all():
        first = ", ".join(f"{name} = {each[~rows.solved][0]:.7g}" for name, each in batch.items())
        builder.say(Doubt.NO_START_ACROSS(count=(~rows.solved).sum(), total=len(p), place=first))
    solved, size, steps = np.flatnonzero(rows.solved), _DEVICE_GROUP, np.inf
    if solved.size and _runtime.on_cpu():
        trial, solved = solved[:_FIRST_GROUP], solved[_FIRST_GROUP:]
        builder.add(branch := curve.follow_all(rows[trial]))
        each = len(branch.rows) / len(trial)
        # Groups share the cores, and bound the memory that copies of their points take.
        size = max(_LEAST_GROUP, int(_GROUP_NUMBERS / (each * curve.system.payload_size)))
        steps = each * len(solved)
    if steps > _MANY_STEPS and len(solved) > 1 and ManyEquilibria.suits(space):
        curve = ManyEquilibria(space, marks.get(space.names[0], ()))
    curve.tracer().expect(steps)
    groups = np.array_split(solved, -(-len(solved) // size)) if solved.size else []
    for wave in (groups[low : low + cores()] for low in range(0, len(groups), cores())):
        for branch in in_parallel(lambda group: curve.follow_all(rows[group]), wave):
            builder.add(branch)


def _equilibria(builder: DiagramBuilder, start: Start) -> None:
    space, curve = builder.space, equilibria_of(builder.space)
    v, p = start.working(space), space.values
    if start.type not in ("BP", "CP", "BT", "ZH"):
        rows = restart.equilibria_near(curve, v[None], p[None])
        if rows.solved[0]:
            builder.add(curve.follow(rows))
        else:
            builder.say(Doubt.NO_START(place=space.place(p)))
        return
    target = curve.signature_of(np.append(space.free_of(p), v)[None])
    pending, others = [seeds_around(curve, v, 3e-3, p)], DiagramBuilder(space)
    while pending:
        seeds = pending.pop()
        for k in range(len(seeds)):
            if others.known(curve, seeds[k])[0]:
                continue
            others.add(branch := curve.follow(seeds[k]))
            gaps = np.abs(curve.signature(branch.rows) - target).max(axis=1)
            if gaps.min() < 2e-4:
                builder.add(branch)
                new = curve.crossing_starts(branch.rows[int(gaps.argmin())])
                pending.append(new[curve.inside(new)])


def grow_branch(
    builder: DiagramBuilder, start: Start, kind: str, wanted_period: float = 0.0
) -> None:
    space, search = builder.space, CycleSearch(builder, 1, 1.01 * wanted_period, thorough=True)
    if kind == "equilibrium":
        _equilibria(builder, start)
    elif space.field.discrete:
        _orbits(OrbitSearch(builder, 0), start)
    elif start.type == TRAJECTORY:
        search.follow(*restart.cycle_of_track(space, start.track(space)))
    elif start.type == STATE:
        track = run(space, start.working(space), space.values, steps=8000)
        search.follow(*restart.cycle_of_track(space, track))
    elif len(start.times) == 1:
        search.from_hopf(start.working(space), space.values, start.number("frequency"))
    elif np.isinf(start.number("period")):
        raise BifkitError("a connecting orbit needs two free parameters")
    else:
        _cycles(search, start)


def _orbits(search: OrbitSearch, start: Start) -> None:
    """A map's periodic orbits: that of a point, those that it leads to, or a trajectory's limit."""
    space = search.space
    v, p = start.working(space), start.values(space)
    steps = round(p[len(space.model.parameters)])
    if start.point is None:
        fate = fates(space, start.state[None, space.kept], p[None], np.inf)
        if fate.period[0] < 2:
            raise BifkitError(f"the trajectory settles on no cycle, but ends in {fate.kind[0]}")
        v, steps = inward(fate.state[0], space.log), int(fate.period[0])
    curve = MapOrbits(space, steps)
    if start.type == "PD":
        search.from_doubling(curve, curve.starts(v[None], p[None]), 0)
    elif start.type == "BPC":  # the point itself is singular
        seeds = seeds_around(curve, v, 3e-3, p)
        for k in range(len(seeds)):
            search.follow(curve, seeds[k])
    else:
        search.from_state(v, p, steps)


def _cycles(search: CycleSearch, start: Start) -> None:
    space = search.space
    curve, shape = restart.stored_cycle(space, start)
    place = space.unit(shape.scalars[0, :1])[0]
    if start.type == "BPC":
        # The point itself is singular. It is located again, on a branch that passes through it.
        shape.scalars[0, 0] += np.copysign(1e-4, 0.5 - place) * space.widths[0]
    order = (1, 0) if start.type in ("SNIC", *CONNECTING) else (0, 1)
    directions = [shape.heading(np.eye(2)[held]) for held in order]
    if start.type == "LPC":
        directions = [along_mode(curve, shape)]
    rows = next(filter(None, map(curve.settle, directions)), None)
    if rows is None:
        search.builder.say(Doubt.NO_CYCLE())
    elif start.type == "PD":
        search.from_doubling(curve, rows, 0)
    else:
        search.follow(curve, rows)
    for branch in search.builder.branches[: start.type == "BPC"]:
        for row, _ in branch.points("BPC"):
            if abs(space.unit(branch.rows.x[row, :1])[0] - place) < 1e-5:
                search.from_branch_point(curve, branch.rows[row], 0)


def grow_curves(builder: DiagramBuilder, start: Start, kinds: Kinds) -> None:
    space, search = builder.space, CurveSearch(builder, kinds)
    if start.type in LEAVING and start.point is not None:
        v = start.working(space)
        search.around(start.type, v, space.values, start.point["detail"].item())
        builder.branches = [each for each in builder.branches if meets(each, v, space.values)]
    elif start.type == TRAJECTORY and not (space.field.forced or space.field.discrete):
        search.follow(restart.connection_of_track(space, start.track(space)))
    elif start.type in (STATE, TRAJECTORY, "equilibrium", "cycle"):
        _from_nearest_point(search, start)
    elif begun := restart.curve_through(space, start, 1) or restart.curve_through(space, start, 0):
        search.follow(begun)
    if start.point is not None and (code := start.point["type"].item()) in THROUGH:
        _through(builder, start, code)
    if not builder.branches:
        builder.say(Doubt.NO_CURVE(kinds=" or ".join(kinds)))


def _through(builder: DiagramBuilder, start: Start, code: str) -> None:
    """The other curves of a point of codimension two, once it is found again on its own."""
    space, search = builder.space, CurveSearch(builder, tuple(PERIODIC))
    if not builder.branches and start.type == "NS":  # it is singular at a resonance
        start = replace(start, type="LPC" if code == "R1" else "PD")
        if begun := restart.curve_through(space, start, 1) or restart.curve_through(
            space, start, 0
        ):
            search.follow(begun)
    for branch in builder.branches[:1]:
        for row, special in branch.points(code):
            gap = space.unit(branch.rows.x[row, :2]) - space.unit(space.free_of(space.values))
            if np.abs(gap).max() < 1e-4:
                search.grow(branch, row, special)


def _from_nearest_point(search: CurveSearch, start: Start) -> None:
    """A start that is no special point leads to the nearest one, along either parameter."""
    space = search.space
    for along, index in enumerate(space.free):
        line = DiagramBuilder(space.over({index: space.ranges[:, along]}))
        grow_branch(line, start, kinds_from(start, 1)[0][0])
        for branch in line.branches:
            points = branch.points(*search.kinds)
            for row, special in sorted(points, key=lambda pair: abs(branch.rows.arc[pair[0]])):
                if search.from_point(branch, row, special, 1 - along):
                    return
