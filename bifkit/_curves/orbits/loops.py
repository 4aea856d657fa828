"""First guesses of orbits, from trajectories."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bifkit._curves.collocation import mesh
from bifkit._curves.orbits.cycle import Cycles, positive_states
from bifkit._curves.orbits.orbit import Orbits
from bifkit._dynamics.limits.laps import laps
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.rows import Rows
from bifkit._integrate.coordinates import Coordinates, inward, outward
from bifkit._integrate.path import Path
from bifkit._model.angles import recentring

_MOST_TURNS = 64
_FIT, _MOST = 1e-5, 90  # for a guess: the error over the extents, and the intervals
_FITS, _STEPS_IN_INTERVAL = 8, 12
_AT_REST = 1e-4  # of a state's size: a smaller variation may be the error of the samples


class Track(NamedTuple):
    """A trajectory of a space's states in the user's units, forward in time."""

    times: np.ndarray
    at: Callable[[np.ndarray], np.ndarray]


class Loop(NamedTuple):
    begin: float
    end: float


def sampled(times: np.ndarray, states: np.ndarray) -> Track:
    """A cubic spline through samples, in the logarithm of the positive states."""
    from scipy.interpolate import CubicSpline

    log = np.all(states > 0, axis=0)
    spline = CubicSpline(times, inward(states, log))
    return Track(times, lambda t: outward(spline(t), log))


def last_loops(space: StateSpace, track: Track, p: np.ndarray) -> list[Loop]:
    """The likeliest closed loops at the end of a track, and then the whole of it."""
    from scipy.interpolate import CubicSpline

    times, u = track.times, track.at(track.times)
    coordinates = Coordinates(positive_states(space, u), np.ones(space.size))
    v, widths = inward(u, coordinates.log), np.diff(times)[:, None, None]
    pieces = CubicSpline(times, v).c[::-1].swapaxes(0, 1) * widths ** np.arange(4)[:, None]
    floor = _AT_REST * np.where(coordinates.log, 1.0, space.sizes(inward(u[-1], space.log)))
    period = space.field.period_value(p) if space.field.forced else np.nan
    path = Path(times, v, pieces, coordinates, "done")
    found = laps(path, floor < 0, floor, period, 0.0, space.periods)
    counts = dict.fromkeys([found.periodic(), found.nearly_periodic(), 1])
    ends = [found.times[[-1 - k, -1]] for k in counts if 0 < k < len(found.times)]
    # Too few laps have no section. The end is then nearest to where it was one turn before.
    gaps = np.abs(space.apart(v, v[-1]) / found.units).max(axis=1)
    away = np.flatnonzero(gaps > gaps.max() / 2)
    if not ends and away.size:
        ends = [times[[gaps[: away[-1] + 1].argmin(), -1]]]
    return [Loop(*each) for each in (*ends, times[[0, -1]])]


def fitted(
    curve: Orbits, track: Track, begin: float, end: float, most: int = _MOST, error: float = _FIT
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The nodes and widths of a part of a track, on a mesh of at `most` so many intervals, and
    whether that comes near this `error`, relative to the extents."""
    local = mesh.basis(curve.degree)
    between = (local.nodes[1:] + local.nodes[:-1]) / 2
    inner = (track.times[(track.times > begin) & (track.times < end)] - begin) / (end - begin)
    count = int(np.clip(len(inner) // _STEPS_IN_INTERVAL, 20, 2 * most))
    shares = np.linspace(0, 1, count + 1), np.linspace(0, 1, len(inner) + 2)
    widths = np.diff(np.interp(*shares, [0, *inner, 1]))
    for turn in range(_FITS):
        places = mesh.edges(widths)[:-1, None] + widths[:, None] * np.append(local.nodes, between)
        values = inward(track.at(begin + (end - begin) * places), curve.space.log)
        nodes, exact = np.split(values, [len(local.nodes)], axis=1)
        unit = np.ptp(nodes, axis=(0, 1)) + 1e-4 * curve.space.sizes(nodes[0, 0])
        errors = (np.abs(local.at(between) @ nodes - exact) / unit).max(axis=(1, 2))
        parts = mesh.needs(errors / error, curve.degree + 1, curve.periodic)
        count = int(np.clip(np.ceil(parts.sum()), 12, most))
        if turn == _FITS - 1 or errors.max() < 3 * error and len(widths) < min(1.3 * count, most):
            break
        widths = mesh.equidistributed(widths, parts, count)
    return nodes, widths, parts.sum() < most


def shape_along(
    curve: Orbits, track: Track, loop: Loop, p: np.ndarray, most: int, error: float
) -> tuple[mesh.Shape, bool]:
    """A loop, closed, and whether its mesh was large enough."""
    nodes, widths, resolved = fitted(curve, track, loop.begin, loop.end, most, error)
    gap = curve.space.apart(nodes[-1, -1], nodes[0, 0])
    nodes = nodes - gap * mesh.node_places(widths, curve.degree)[..., None]
    nodes -= recentring(nodes.min(axis=(0, 1)), nodes.max(axis=(0, 1)), curve.space.periods)
    period, field = loop.end - loop.begin, curve.space.field
    multiple = round(period / field.period_value(p)) if field.forced else 1
    scalars = [*curve.space.free_of(p), np.log(period)]
    return mesh.shape_of(scalars, nodes, widths, p, multiple), resolved


def cycle_near(
    base: StateSpace, track: Track, loop: Loop, p: np.ndarray, most: int = mesh.MOST_INTERVALS
) -> tuple[Cycles, Rows] | None:
    """The cycle at the parameters p that Newton's method reaches from a loop, at its least period.

    None if there is none, or if it needs more than `most` intervals."""
    curve = Cycles(base, positive_states(base, track.at(np.linspace(loop.begin, loop.end, 50))))
    # The mesh of a solution has about half as many intervals again as that of this fit.
    shape, resolved = shape_along(curve, track, loop, p, 2 * most // 3, _FIT)
    if not resolved and most < mesh.MOST_INTERVALS:
        return None
    forced = base.field.forced
    # Along a canard or at a fold the parameter hardly moves, so the period is held instead.
    for held in (0,) if forced else (0, 1):
        rows = curve.settle(shape.heading(np.eye(2)[held]))
        if rows is None or not (forced or curve.amplitude(rows)[0] > 1e-4):
            continue
        if abs(rows.x[0, 0] - shape.scalars[0, 0]) < 1e-6 * np.ptp(base.span):
            turns = _turns(curve, rows)
            shorter = Loop(0.0, curve.period(rows)[0] / turns)
            if turns > 1:
                return cycle_near(base, track_of(curve, curve.shape(rows)), shorter, p)
            return curve, rows
    return None


def _turns(curve: Cycles, rows: Rows) -> int:
    """How often a solution goes round one and the same cycle, in whole periods of any forcing."""
    shape, counts = curve.shape(rows), np.arange(1, _MOST_TURNS + 1)
    if curve.space.field.forced:
        counts = counts[shape.multiple % counts == 0]
    places = (shape.places[:, 0] + 1 / counts[:, None]) % 1
    shifted = mesh.evaluate(shape.nodes[0], shape.widths, places)
    extent = np.ptp(shape.nodes[0], axis=(0, 1)) / curve.scales(shape)[0]
    gaps = np.abs(curve.space.apart(shifted, shifted[0]) / curve.scales(shape)[0]).max(axis=(1, 2))
    return int(counts[gaps <= 1e-4 * max(extent.max(), 1e-3)].max())


def track_of(curve: Orbits, shape: mesh.Shape) -> Track:
    period, n = np.exp(shape.scalars[0, curve.free]), curve.space.size

    def at(times: np.ndarray) -> np.ndarray:
        return outward(
            mesh.evaluate(shape.nodes[0, ..., :n], shape.widths, times / period), curve.space.log
        )

    return Track(period * mesh.edges(shape.widths), at)
