"""Fewer numbers that give the same picture."""

from collections.abc import Sequence

import numpy as np

# The library is about 5 MB. With these budgets, in numbers, a page stays under 8 MB.
PATH_NUMBERS = 300_000
TABLE_NUMBERS = 130_000
GRID_CELLS = 4_200_000
GRID_RUNS = 100_000  # of equal cells, in which a grid is stored
# Browsers draw more dots or corners than these too slowly for a zoom to follow the mouse.
MOST_DOTS = 16_000
MOST_CORNERS = 40_000
# As a share of a curve's height: under a pixel in a panel.
TOLERANCE = 1e-3


def evenly(count: int, most: int) -> np.ndarray:
    """The positions of at most `most` of `count` things, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, max(most, 2))).round().astype(int))


def outline(
    times: np.ndarray, values: np.ndarray, logarithmic: np.ndarray, tolerance: float = TOLERANCE
) -> np.ndarray:
    """The nodes of a path [time, quantity] that keep its shape, and each quantity's extremes.

    A chord's error grows with the square of its length. So where leaving out one node errs by e,
    a chord may span sqrt(tolerance / e) nodes.
    """
    if len(times) < 3:
        return np.arange(len(times))
    with np.errstate(all="ignore"):
        values = np.where(logarithmic, np.log(values), values)
        finite = np.isfinite(values)
        low, high = np.where(finite, values, np.inf), np.where(finite, values, -np.inf)
        share = ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None]
        error = np.abs(values[1:-1] - values[:-2] - share * (values[2:] - values[:-2]))
        error = np.nan_to_num(error / (high.max(axis=0) - low.min(axis=0)), posinf=0).max(axis=1)
    spent = np.floor(np.cumsum(np.minimum(np.sqrt(error / tolerance), 1)))
    inner = 1 + np.flatnonzero(np.diff(spent, prepend=0))
    return np.unique(np.r_[0, inner, len(times) - 1, low.argmin(axis=0), high.argmax(axis=0)])


def coarser(shape: Sequence[int], most: int) -> list[np.ndarray]:
    """The positions to keep along each axis of a grid. The longest axes lose most."""
    edge = max(shape, default=1)
    while edge > 2 and np.prod(np.minimum(shape, edge), dtype=float) > most:
        edge = min(edge - 1, int(0.98 * edge))
    return [evenly(size, edge) for size in shape]
