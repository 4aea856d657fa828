"""A computed trajectory, with its dense output."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.polynomial.polynomial import polyval

from bifkit._integrate.coordinates import Coordinates
from bifkit._native import xp
from bifkit._native.arrays import Array
from bifkit._native.control import Variables, loop
from bifkit._native.kernel import rowwise


@dataclass(frozen=True)
class Path:
    """Step j runs from times[j] to times[j + 1], along the polynomial Σ pieces[j, k] θ^k.

    `stop` is "done", "steps" (the budget ran out), "escaped" or "failed".
    """

    times: np.ndarray
    points: np.ndarray  # [k, n], in `coordinates`
    pieces: np.ndarray
    coordinates: Coordinates
    stop: str

    @cached_property
    def states(self) -> np.ndarray:
        return self.coordinates.outward(self.points)

    def at(self, times: np.ndarray | float) -> np.ndarray:
        """The states [..., n] at `times`, which are moved into the path's span."""
        return self.coordinates.outward(self.points_at(times))

    def points_at(self, times: np.ndarray | float) -> np.ndarray:
        times = np.asarray(times, float)
        if not len(self.pieces):
            return np.broadcast_to(self.points[0], (*times.shape, self.points.shape[1]))
        return points_at(times, self.times, self.pieces)

    def since(self, time: float) -> "Path":
        """The part of a forward path from the step that holds `time`."""
        first = min(max(int(self.times.searchsorted(time, "right")) - 1, 0), len(self.pieces))
        rest = self.times[first:], self.points[first:], self.pieces[first:]
        return Path(*rest, self.coordinates, self.stop)

    def until(self, step: int) -> "Path":
        """The path of the first `step` steps."""
        times, points = self.times[: step + 1], self.points[: step + 1]
        return Path(times, points, self.pieces[:step], self.coordinates, "steps")

    def leading(self, count: int) -> "Path":
        """The path of the first `count` states."""
        log, scale = self.coordinates
        points, pieces = self.points[:, :count].copy(), self.pieces[..., :count].copy()
        return Path(self.times, points, pieces, Coordinates(log[:count], scale[:count]), self.stop)

    def quadrature(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Times, weights that sum to 1, and states, for means: three Gauss points a step."""
        nodes, weights = np.polynomial.legendre.leggauss(3)
        shares, widths = (nodes + 1) / 2, np.diff(self.times)[:, None]
        points = along(self.pieces[:, None], shares).reshape(-1, self.points.shape[1])
        times, weights = self.times[:-1, None] + widths * shares, widths * weights
        return times.ravel(), weights.ravel() / weights.sum(), self.coordinates.outward(points)

    def extremes(self) -> np.ndarray:
        """The least and the greatest value of each state, [2, n]."""
        found, shares = np.empty((2, self.points.shape[1])), np.linspace(0, 1, 257)
        for state, values in enumerate(self.points.T):
            for row, sign in enumerate((-1, 1)):
                best = np.argpartition(-sign * values, min(8, len(values) - 1))[:8]
                steps = np.clip(np.append(best - 1, best), 0, len(self.pieces) - 1)
                near = along(self.pieces[steps, None, :, state, None], shares)
                found[row, state] = sign * np.max(sign * near)
        return self.coordinates.outward(found)

    def finer(self, parts: int) -> np.ndarray:
        """The times of the steps, with each step cut into `parts`."""
        inner = self.times[:-1, None] + np.diff(self.times)[:, None] * np.arange(parts) / parts
        return np.append(inner, self.times[-1])


def horner(powers: Any, share: Any) -> tuple[Any, Any]:
    """The value and the slope of Σ powers[k] θ^k, in NumPy or JAX."""
    value, slope = powers[-1], 0.0
    for power in powers[-2::-1]:
        value, slope = value * share + power, slope * share + value
    return value, slope


def along(pieces: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Polynomials [..., k, n] at the places `share` [...]."""
    return polyval(np.asarray(share)[..., None], np.moveaxis(pieces, -2, 0), tensor=False)


@rowwise("power")
def points_at(
    time: Float[Array, ""], times: Float[Array, " time"], pieces: Float[Array, "step power n"]
) -> Float[Any, " n"]:
    sign = xp.where(times[times.size - 1] >= times[0], 1.0, -1.0)
    step = xp.searchsorted(sign * times[1 : pieces.shape[0]], sign * time)
    share = (time - times[step]) / (times[step + 1] - times[step])
    return horner(list(pieces[step]), xp.clip(share, 0.0, 1.0))[0]


@rowwise()
def extremes(points: Float[Array, "point n"], *, out: Float[Array, "2 n"]) -> None:
    """The least and the greatest of each column. NumPy is ten times slower with few columns."""
    for k in loop(points.shape[1]):
        ends = Variables(low=np.inf, high=-np.inf)
        for row in loop(points.shape[0]):
            value = points[row, k]
            ends.low, ends.high = xp.minimum(ends.low, value), xp.maximum(ends.high, value)
        out[:, k] = [ends.low, ends.high]


def joined(paths: list[Path]) -> Path:
    """Successive paths as one."""
    first, last = paths[0], paths[-1]
    if first is last:
        return first
    return Path(
        np.concatenate([first.times[:1], *(path.times[1:] for path in paths)]),
        np.concatenate([first.points[:1], *(path.points[1:] for path in paths)]),
        np.concatenate([path.pieces for path in paths]),
        last.coordinates,
        last.stop,
    )
