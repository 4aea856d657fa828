"""Solutions on the right kind of curve, from a start that the user gave."""

import numpy as np

from bifkit._analysis.continuation.starts import Start
from bifkit._analysis.diagram.plane.starts import (
    CONNECTING,
    LOCAL,
    Begun,
    connection_starts,
    local_start,
    periodic_start,
)
from bifkit._analysis.diagram.runs import run
from bifkit._curves.collocation import mesh
from bifkit._curves.collocation.mesh import Shape
from bifkit._curves.orbits import connection
from bifkit._curves.orbits.cycle import Cycles, positive_states
from bifkit._curves.orbits.loops import Track, cycle_near, fitted, last_loops
from bifkit._curves.steady.equilibrium import Equilibria
from bifkit._dynamics.derivatives import roots_at
from bifkit._dynamics.roots import converge, distinct
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.rows import Rows
from bifkit._errors import BifkitError
from bifkit._integrate.coordinates import inward


def equilibria_near(curve: Equilibria, v: np.ndarray, p: np.ndarray) -> Rows:
    """For each row, what Newton's method reaches from v, or from a solved row nearby, or from the
    end of a run in time. See `Rows.solved`."""
    space, rows = curve.space, curve.starts(v, p)

    def retry(which: np.ndarray, guess: np.ndarray) -> None:
        rows[which] = curve.starts(guess, p[which])

    def failed() -> np.ndarray:
        rows.residual[~curve.inside(rows)] = np.inf
        return np.flatnonzero(~rows.solved)

    if not (missing := failed()).size:
        return rows
    for k in missing[:: max(1, len(v) // 16)]:
        found = converge(space, np.repeat(v[[k]], 2, axis=0), p[k]).v
        if not len(found) and (track := run(space, v[k], p[k])):
            found = converge(space, inward(track.at(track.times[-1:]), space.log), p[k]).v
        if len(found):
            retry(np.array([k]), found[:1])
    while 0 < (missing := failed()).size < len(v):
        solved = np.flatnonzero(rows.solved)
        nearest = solved[np.rint(np.interp(missing, solved, np.arange(len(solved)))).astype(int)]
        retry(missing, curve.state(rows)[nearest])
        if len(failed()) == len(missing):
            break
    return rows


def stored_cycle(space: StateSpace, start: Start) -> tuple[Cycles, Shape]:
    nodes, durations = start.polynomials(space)
    curve, period = Cycles(space, positive_states(space, nodes)), durations.sum()
    if not (durations > 0).all():
        raise BifkitError("the times of the point's orbit do not increase")
    forced = space.field.forced
    multiple = round(period / space.field.period_value(space.values)) if forced else 1
    scalars, v = [*space.free_of(space.values), np.log(period)], inward(nodes, curve.space.log)
    return curve, mesh.shape_of(scalars, v, durations / period, space.values, multiple)


def cycle_of_track(space: StateSpace, track: Track | None) -> tuple[Cycles, Rows]:
    """The cycle at the end of a trajectory, or the one that all of it goes round."""
    if track is not None:
        for loop in last_loops(space, track, space.values):
            if found := cycle_near(space, track, loop, space.values):
                return found
    raise BifkitError(
        f"no cycle was found near the trajectory, at {space.place(space.values)}; it must end with "
        "at least one whole turn near a cycle, finely sampled"
    )


def connection_of_track(space: StateSpace, track: Track) -> Begun:
    """The connecting orbit along the first excursion of a trajectory from saddle to saddle."""
    p, times = space.values, track.times
    v = inward(track.at(times), space.log)
    extent = np.ptp(v, axis=0) + 1e-3 * np.ptp(v, axis=0).max()
    speed = np.linalg.norm(np.gradient(v, times, axis=0) / extent, axis=1)
    padded = np.pad(speed, 1, constant_values=np.inf)
    slow = np.flatnonzero((speed <= padded[:-2]) & (speed <= padded[2:]))
    saddles = distinct(space, converge(space, v[slow[:64]], p, boxed=False)).v
    if len(saddles):
        rates = roots_at(space, saddles, p).real
        saddles = saddles[(rates > 0).any(axis=1) & (rates < 0).any(axis=1)]
    distance = np.abs(space.apart(v, saddles[:, None]) / extent).max(axis=2)
    gap = distance.min(axis=0, initial=np.inf)
    stays = np.split(np.arange(len(v)), np.flatnonzero(np.diff(gap < 0.15)) + 1)
    visits = [stay[gap[stay] < max(1e-4, 1.001 * gap[stay].min())] for stay in stays]
    visits = [each for each in visits if each.size and gap[each[0]] < 0.15]
    for leaving, arriving in zip(visits, visits[1:], strict=False):
        ends = np.array([leaving[-1], arriving[0]])
        curve = Cycles(space, space.log)
        curve.periodic = False
        nodes, widths, _ = fitted(curve, track, *times[ends])
        leg = saddles[distance[:, ends].argmin(axis=0)], nodes, widths * np.ptp(times[ends])
        for held in (0, 1):
            begun = connection.from_leg(space, *leg, p, held)
            if begun and connection.is_isolated(*begun, held):
                return begun
    raise BifkitError(
        "no connecting orbit was found near the trajectory; it must run from near a saddle "
        "to near a saddle, at parameter values close to those of the connection"
    )


def curve_through(space: StateSpace, start: Start, held: int) -> Begun | None:
    """The two-parameter curve through a point of codimension one."""
    kind, p, point = start.type, space.values, start.point
    if space.field.discrete:
        angle = start.angle() if kind == "NS" else 0.0
        return local_start(space, kind, start.working(space), start.values(space), held, angle)
    if kind == "SNIC" and point is not None and "orbit" in point:
        v = inward(point["saddle_states"].values[0, space.kept], space.log)
        return local_start(space, "LP", v, p, held)
    if kind in LOCAL or kind == "SNIC":
        omega = start.number("frequency") if kind == "HB" else 0.0
        return local_start(space, kind.replace("SNIC", "LP"), start.working(space), p, held, omega)
    if kind in CONNECTING and not space.dynamics.has_connections:
        raise BifkitError(f"curves of {kind} points are not followed for delay equations")
    if kind in CONNECTING and not np.isfinite(start.number("period")):
        return connection_of_track(space, start.track(space))
    cycles, shape = stored_cycle(space, start)
    if kind in CONNECTING:
        return next(iter(connection_starts(space, cycles, shape, held)), None)
    return periodic_start(space, kind, cycles, shape, held, start.angle() if kind == "NS" else 0.0)
