"""Runs in time within a space."""

import numpy as np

from bifkit._curves.orbits.loops import Track
from bifkit._dynamics.dense import generic
from bifkit._dynamics.limits.iterates import STAGES, Fates, fates
from bifkit._dynamics.limits.settling import TOLERANCE, Settling
from bifkit._dynamics.motion import Motion
from bifkit._dynamics.roots import scattered
from bifkit._dynamics.state_space import StateSpace
from bifkit._integrate.coordinates import outward

# A run has escaped at so many times the box: a given one, and one that was only guessed.
_BEYOND_GIVEN, _BEYOND_GUESSED = 100.0, 1e12
_NUDGE = 1e-4
_ROUGH, _FORCED_TURNS = 1e-6, 60  # for a first guess: the tolerance, and the periods of any forcing


def sizes_of_runs(space: StateSpace, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For runs from v: those states, their scales, and how many times those they may become."""
    u, reach = outward(v, space.log), np.abs(outward(space.walls, space.log)).max(axis=0)
    scale = np.where(space.log, u, space.sizes(v))
    room = np.where(space.guessed[space.kept] | space.log, _BEYOND_GUESSED, _BEYOND_GIVEN)
    return u, scale, room * (reach / np.maximum(scale, np.abs(u)))


def settling_from(
    space: StateSpace,
    v: np.ndarray,
    p: np.ndarray,
    backward: bool = False,
    tolerance: float = TOLERANCE,
) -> Settling:
    u, scale, escape = sizes_of_runs(space, v)
    return Settling(Motion(space, p, scale, tolerance), u, escape, backward)


def map_fates(space: StateSpace, p: np.ndarray, count: int, stages: int = STAGES) -> Fates:
    """At each row of p, `count` runs of a map: from its start, and from across the box."""
    v = scattered(space, count * len(p) + 1)[:-1]
    v[::count] = v[0]
    v = v + _NUDGE * np.abs(generic(space.size)) * space.sizes(v)  # off faces and lines of symmetry
    p, reach = np.repeat(p, count, axis=0), np.abs(outward(space.walls, space.log)).max(axis=0)
    room = np.where(space.guessed[space.kept] | space.log, _BEYOND_GUESSED, _BEYOND_GIVEN)
    return fates(space, outward(space.physical(v, p), space.log), p, room * reach, stages)


def run(space: StateSpace, v: np.ndarray, p: np.ndarray, steps: int = 1000) -> Track | None:
    """A short, rough trajectory from the state v. None if it escapes."""
    if space.field.discrete:
        fate = fates(space, outward(v, space.log)[None], p[None], np.inf, stages=2)
        gone = fate.kind[0] == "escape"
        return (
            None if gone else Track(np.zeros(1), lambda times: np.tile(fate.state, (len(times), 1)))
        )
    field, trajectory = space.field, settling_from(space, v, p, tolerance=_ROUGH).run
    duration = _FORCED_TURNS * field.period_value(p) if field.forced else np.inf
    trajectory.stiff_after = 0
    path = trajectory.advance(duration, steps * (1 + 4 * field.forced))
    if path.stop not in ("done", "steps") or len(path.pieces) < 4:
        return None
    return Track(path.times, path.at)
