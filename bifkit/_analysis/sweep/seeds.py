"""Where a search for stable cycles starts, and where its trajectories may stop."""

import numpy as np

from bifkit._analysis.sweep.counts import linearise
from bifkit._analysis.sweep.space import SweepSpace
from bifkit._analysis.sweep.turns import SINKS, Chart
from bifkit._dynamics.newton import askew
from bifkit._engine.lanes import run_lanes
from bifkit._model.angles import windings

# A relaxation cycle may reach very far beyond the domain, and still come back.
_ESCAPE = 1e6
_CAPTURE = 1e-3


def chart_of(space: SweepSpace) -> Chart:
    """Logarithms for populations, which dip towards zero on long cycles."""
    low, high, scale, declared, invariant = space.bounds
    log = declared | (invariant & (low >= 0))
    scale = np.where(declared, np.where(space.anchor > 0, space.anchor, np.minimum(high, 1)), scale)
    least = np.where(declared, np.where(low > 0, 1e-6 * low, 1e-30 * scale), 1e-14 * scale)
    level = np.where(log, np.log(least / scale), -np.inf)
    with np.errstate(over="ignore"):
        far = _ESCAPE * (np.maximum(np.abs(low), np.abs(high)) / scale + 1)
    far = np.where(space.periods > 0, np.inf, far)
    top = np.where(log, np.minimum(np.log(far), 690.0), far)
    bottom = np.where(log, np.where(invariant, -np.inf, level), -far)
    return Chart(log, scale, level, bottom, top, space.periods / scale)


def local_sizes(space: SweepSpace, chart: Chart, states: np.ndarray) -> np.ndarray:
    """For equilibria [cell, k, n]: a length in each state, over which the flow is nearly linear."""
    sizes = np.broadcast_to(np.minimum(space.bounds.scale, chart.scale), states.shape)
    for slot in range(states.shape[1]):
        gaps = np.abs(states - states[:, slot, None])
        sizes = np.where(
            gaps > 1e-7 * space.bounds.sizes(states, xp=np), np.fmin(sizes, 10 * gaps), sizes
        )
    return np.where(
        chart.log & (states > 0), np.where(space.bounds.log, states, np.fmin(sizes, states)), sizes
    )


def sinks_of(chart: Chart, states: np.ndarray, sizes: np.ndarray, stable: np.ndarray) -> np.ndarray:
    """Small boxes [cell, SINKS, 2, n] around stable equilibria. Any more are noticed as rest."""
    corners = states[:, :, None] + _CAPTURE * sizes[:, :, None] * np.array([[-1], [1]])
    corners = chart.coordinates.inward(np.where(chart.log, np.maximum(corners, 0), corners))
    boxes = np.full((len(states), SINKS, 2, states.shape[2]), np.nan)
    ranks = np.cumsum(stable, axis=1) - 1
    cells, slots = np.nonzero(stable & (ranks < SINKS))
    boxes[cells, ranks[cells, slots]] = corners[cells, slots]
    return boxes


def departures(
    space: SweepSpace, p: np.ndarray, states: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Starts on the unstable manifolds of equilibria [m, n], and the index of each one's origin.

    They lie slightly askew, so that no symmetry or invariant face holds them.
    """
    matrices = run_lanes(linearise, space.field, None, None, states, p)[:, 0]
    with np.errstate(all="ignore"):
        matrices = np.nan_to_num(matrices * sizes[:, None] / sizes[:, :, None], posinf=0, neginf=0)
    values, vectors = np.linalg.eig(matrices)
    leading = values.real == values.real.max(axis=1, keepdims=True)
    origins, modes = np.nonzero(((values.real > 0) | leading) & (values.imag >= 0))
    directions = vectors[origins, :, modes].real
    both = values[origins, modes].imag == 0
    origins, directions = (
        np.append(origins, origins[both]),
        np.vstack([directions, -directions[both]]),
    )
    aside = askew(states.shape[1]) * (-1) ** np.arange(states.shape[1])
    return origins, states[origins] + sizes[origins] * (1e-2 * directions + 1e-5 * aside)


def as_identity(
    low: np.ndarray, high: np.ndarray, change: np.ndarray, turns: np.ndarray
) -> np.ndarray:
    """A cycle's extremes [2, ..., n], with those of its angles the same from any start on it."""
    if not turns.any():
        return np.array([low, high])
    winding, phase = windings(change, turns), np.pi * (low + high) / np.where(turns > 0, turns, 1.0)
    place = np.where(winding, winding * turns, turns / 8 * np.cos(phase - 1))
    extent = np.where(winding, np.abs(winding) * turns, high - low)
    return np.where(turns > 0, [place, place + extent], [low, high])
