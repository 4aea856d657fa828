"""Runs in time within a frame."""

import numpy as np

from bifkit._analysis.glance import TOLERANCE, Glance
from bifkit._analysis.motion import Motion
from bifkit._integrate.flow import flow
from bifkit._systems.frame import Frame, outward
from bifkit._systems.loops import Track

# A run has escaped at so many times the box: a given one, and one that was only guessed.
_BEYOND_GIVEN, _BEYOND_GUESSED = 100.0, 1e12


def _sizes(frame: Frame, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The state in the user's units, its scales, and how many of them it may grow to."""
    u, reach = outward(v, frame.log), np.abs(outward(frame.walls, frame.log)).max(axis=0)
    scale = np.where(frame.log, u, frame.sizes(v))
    room = np.where(frame.guessed[frame.kept] | frame.log, _BEYOND_GUESSED, _BEYOND_GIVEN)
    return u, scale, room * (reach / np.maximum(scale, np.abs(u)))


def glance_from(frame: Frame, v: np.ndarray, p: np.ndarray, backward: bool = False) -> Glance:
    u, scale, escape = _sizes(frame, v)
    motion = Motion(frame.field, p, frame.invariant | frame.log, scale, TOLERANCE)
    return Glance(motion, u, escape, backward)


def run(frame: Frame, v: np.ndarray, p: np.ndarray, steps: int = 1000) -> Track | None:
    """A short, rough trajectory from the state v. None if it escapes."""
    field, (u, scale, escape) = frame.field, _sizes(frame, v)
    path = flow(
        field, p, u, 60 * field.period_value(p) if field.forced else np.inf,
        log=frame.invariant | frame.log, scale=scale, tolerance=1e-6,
        max_steps=steps * (1 + 4 * field.forced), escape=escape,
    )  # fmt: skip
    if path.stop not in ("done", "steps") or len(path.pieces) < 4:
        return None
    return Track(path.times, path.at)
