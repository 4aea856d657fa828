"""Solutions on the right kind of curve, from a start that the user gave."""

import numpy as np

from bifkit._analysis.curve_search import (
    CONNECTING,
    LOCAL,
    Begun,
    connection_starts,
    local_start,
    periodic_start,
)
from bifkit._analysis.runs import run
from bifkit._analysis.starts import Start
from bifkit._engine.rows import Rows
from bifkit._errors import BifkitError
from bifkit._systems import connection, mesh
from bifkit._systems.cycle import Cycles, positive_states
from bifkit._systems.divergence import roots_at
from bifkit._systems.equilibrium import Equilibria
from bifkit._systems.frame import Frame, inward
from bifkit._systems.loops import Loop, Track, cycle_near, fitted, loops
from bifkit._systems.mesh import Shape
from bifkit._systems.roots import converge, distinct


def equilibria_near(curve: Equilibria, v: np.ndarray, p: np.ndarray) -> Rows:
    """For each row, what Newton's method reaches from v, or from a solved row nearby, or from the
    end of a run in time. See `Rows.solved`."""
    frame, rows = curve.frame, curve.starts(v, p)

    def retry(which: np.ndarray, guess: np.ndarray) -> None:
        rows[which] = curve.starts(guess, p[which])

    def failed() -> np.ndarray:
        rows.residual[~curve.inside(rows)] = np.inf
        return np.flatnonzero(~rows.solved)

    for k in failed()[:: max(1, len(v) // 16)]:
        found = converge(frame, np.repeat(v[[k]], 2, axis=0), p[k]).v
        if not len(found) and (track := run(frame, v[k], p[k])):
            found = converge(frame, inward(track.at(track.times[-1:]), frame.log), p[k]).v
        if len(found):
            retry(np.array([k]), found[:1])
    while 0 < (missing := failed()).size < len(v):
        solved = np.flatnonzero(rows.solved)
        nearest = solved[np.rint(np.interp(missing, solved, np.arange(len(solved)))).astype(int)]
        retry(missing, curve.state(rows)[nearest])
        if len(failed()) == len(missing):
            break
    return rows


def stored_cycle(frame: Frame, start: Start) -> tuple[Cycles, Shape]:
    nodes, durations = start.polynomials(frame)
    curve, period = Cycles(frame, positive_states(frame, nodes)), durations.sum()
    if not (durations > 0).all():
        raise BifkitError("the times of the point's orbit do not increase")
    forced = frame.field.forced
    multiple = round(period / frame.field.period_value(frame.values)) if forced else 1
    scalars, v = [*frame.free_of(frame.values), np.log(period)], inward(nodes, curve.frame.log)
    return curve, mesh.shape_of(scalars, v, durations / period, frame.values, multiple)


def cycle_of_track(frame: Frame, track: Track | None) -> tuple[Cycles, Rows]:
    """The cycle at the end of a trajectory, or the one that all of it goes round."""
    if track is not None:
        whole = Loop(track.times[0], track.times[-1], 0.0)
        for loop in (*loops(frame, track, frame.values), whole):
            if found := cycle_near(frame, track, loop, frame.values):
                return found
    raise BifkitError(
        f"no cycle was found near the trajectory, at {frame.place(frame.values)}; it must end with "
        "at least one whole turn near a cycle, finely sampled"
    )


def connection_of_track(frame: Frame, track: Track) -> Begun:
    """The connecting orbit along the first excursion of a trajectory from saddle to saddle."""
    p, times = frame.values, track.times
    v = inward(track.at(times), frame.log)
    extent = np.ptp(v, axis=0) + 1e-3 * np.ptp(v, axis=0).max()
    speed = np.linalg.norm(np.gradient(v, times, axis=0) / extent, axis=1)
    padded = np.pad(speed, 1, constant_values=np.inf)
    slow = np.flatnonzero((speed <= padded[:-2]) & (speed <= padded[2:]))
    saddles = distinct(frame, converge(frame, v[slow[:64]], p, boxed=False)).v
    if len(saddles):
        rates = roots_at(frame, saddles, p).real
        saddles = saddles[(rates > 0).any(axis=1) & (rates < 0).any(axis=1)]
    distance = np.abs((v - saddles[:, None]) / extent).max(axis=2)
    gap = distance.min(axis=0, initial=np.inf)
    stays = np.split(np.arange(len(v)), np.flatnonzero(np.diff(gap < 0.15)) + 1)
    visits = [stay[gap[stay] < max(1e-4, 1.001 * gap[stay].min())] for stay in stays]
    visits = [each for each in visits if each.size and gap[each[0]] < 0.15]
    for leaving, arriving in zip(visits, visits[1:], strict=False):
        ends = np.array([leaving[-1], arriving[0]])
        curve = Cycles(frame, frame.log)
        curve.periodic = False
        nodes, widths, _ = fitted(curve, track, *times[ends])
        leg = saddles[distance[:, ends].argmin(axis=0)], nodes, widths * np.ptp(times[ends])
        for held in (0, 1):
            begun = connection.from_leg(frame, *leg, p, held)
            if begun and connection.is_isolated(*begun, held):
                return begun
    raise BifkitError(
        "no connecting orbit was found near the trajectory; it must run from near a saddle "
        "to near a saddle, at parameter values close to those of the connection"
    )


def curve_through(frame: Frame, start: Start, held: int) -> Begun | None:
    """The two-parameter curve through a point of codimension one."""
    kind, p, point = start.type, frame.values, start.point
    if kind == "SNIC" and point is not None and "orbit" in point:
        v = inward(point["saddle_states"].values[0, frame.kept], frame.log)
        return local_start(frame, "LP", v, p, held)
    if kind in LOCAL or kind == "SNIC":
        omega = start.number("frequency") if kind == "HB" else 0.0
        return local_start(frame, kind.replace("SNIC", "LP"), start.working(frame), p, held, omega)
    if frame.field.delay_count:
        raise BifkitError(f"curves of {kind} points are not followed for delay equations")
    if kind in CONNECTING and not np.isfinite(start.number("period")):
        return connection_of_track(frame, start.track(frame))
    cycles, shape = stored_cycle(frame, start)
    if kind in CONNECTING:
        return next(iter(connection_starts(frame, cycles, shape, held)), None)
    angle = 0.0
    if kind == "NS" and point is not None:
        values = point["multipliers_real"].values + 1j * point["multipliers_imag"].values
        angle = np.angle(values[np.where(values.imag > 0, abs(abs(values) - 1), np.inf).argmin()])
    return periodic_start(frame, kind, cycles, shape, held, angle)
