"""The initial history of a delay equation, and the discontinuities that it sends forward."""

from collections.abc import Callable

import numpy as np

from bifkit._integrate.path import along
from bifkit._integrate.steppers import DEGREE

History = Callable[[float], np.ndarray]
_NODES = (1 - np.cos(np.pi * (np.arange(DEGREE + 1) + 0.5) / (DEGREE + 1))) / 2
_CHECKS = np.array([1e-9, 0.35, 0.65, 1 - 1e-9])
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_FIRST_PIECES, _MOST_PIECES, _DEEPEST = 32, 20_000, 38
_MOST_BREAKS = 2000


def fitted(
    history: History, low: float, high: float, scale: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """history/scale as polynomial pieces, by bisection: (times, pieces, times of jumps)."""
    edges = np.linspace(low, high, _FIRST_PIECES + 1)
    pending = [(edges[k], edges[k + 1], 0) for k in reversed(range(_FIRST_PIECES))]
    times, jumps = [low], []
    pieces: list[np.ndarray] = []
    while pending:
        start, end, depth = pending.pop()
        places = start + (end - start) * np.concatenate([_NODES, _CHECKS])
        values = np.array([history(float(time)) for time in places]) / scale
        piece = _FIT @ (values[: DEGREE + 1] - values[0])
        piece[0] += values[0]
        error = np.abs(along(piece, _CHECKS) - values[DEGREE + 1 :])
        good = (error <= tolerance * (1e-3 + np.abs(values).max(axis=0))).all()
        narrow = depth == _DEEPEST or end - start < 64 * np.spacing(abs(end))
        if good or narrow or len(pieces) > _MOST_PIECES:
            times.append(end)
            pieces.append(piece)
            jumps += [end] * bool(narrow and not good)
        else:
            middle = (start + end) / 2
            pending += [(middle, end, depth + 1), (start, middle, depth + 1)]
    return np.array(times), np.array(pieces), np.array(jumps)


def propagated(sources: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """The times source + Σ delays, as long as the jump there is in a derivative that matters."""
    delays = np.unique(delays[delays > 0])
    level, found = sources, [np.zeros(0)]
    for _ in range(DEGREE + 1):
        level = np.unique(level[:, None] + delays)
        found.append(level)
        if level.size * delays.size > _MOST_BREAKS * sources.size:
            break
    return np.unique(np.concatenate(found))
