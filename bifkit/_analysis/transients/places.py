"""Stays near saddles, and near the ghosts of folds. Both are found from the slow points."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from bifkit._analysis.transients.track import NEAR, DenseRun, Episode
from bifkit._dynamics import stability
from bifkit._dynamics.motion import Motion
from bifkit._dynamics.roots import converge

_ITERATIONS, _MOST_SEEDS, _WORK = 40, 2048, 2e7


def _own_sizes(motion: Motion, track: DenseRun, u: np.ndarray) -> np.ndarray:
    """What steps of the searches are relative to. A population can matter at any size."""
    floor = np.where(motion.invariant, 1e-100, np.where(track.box.prod(0) < 0, 1.0, 1e-3))
    return np.maximum(np.abs(u), floor * track.reach)


def _slow_points(motion: Motion, track: DenseRun) -> np.ndarray:
    """Distinct points at which the relative or the plain speed has a minimum, slowest first."""
    states = track.states[track.times <= track.end]
    rates, index, speeds = np.abs(motion.rates(states)), [], []
    for sizes in (track.reach, np.abs(states) + 1e-3 * track.reach):
        speed = np.pad(np.linalg.norm(rates / sizes, axis=1), 1, constant_values=np.inf)
        index.append(np.flatnonzero((speed[1:-1] < speed[:-2]) & (speed[1:-1] <= speed[2:])))
        speeds.append(speed[1 + index[-1]])
    seeds = states[np.concatenate(index)[np.argsort(np.concatenate(speeds))]]
    cells = np.round(1e3 * np.arcsinh(1e3 * seeds / track.reach))
    seeds = seeds[np.sort(np.unique(cells, axis=0, return_index=True)[1])]
    return seeds[: int(np.clip(_WORK / motion.field.size**3, 8, _MOST_SEEDS))]


def _scaled(motion: Motion, u: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rates and Jacobians in units of `sizes`. An absent population stays absent."""
    jacobians = motion.jacobians(u).sum(axis=1) * sizes[:, None] / sizes[:, :, None]
    jacobians[(motion.invariant & (u == 0))[:, None] & ~np.eye(u.shape[1], dtype=bool)] = 0.0
    return np.nan_to_num(motion.rates(u) / sizes, nan=1e300), np.nan_to_num(jacobians)


def _moved(motion: Motion, u: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Populations keep their sign, and those that keep falling end at zero."""
    ratio = np.where(u != 0, np.maximum(1 + step / u, 1e-3), 0.0)
    return np.where(motion.invariant, u * ratio, u + step)


def _distinct(places: np.ndarray, sizes: np.ndarray) -> list[int]:
    kept: list[int] = []
    for k, place in enumerate(places):
        if not (np.abs(places[kept] - place) <= 1e-5 * sizes[k]).all(axis=1).any():
            kept.append(k)
    return kept


def _equilibria(motion: Motion, track: DenseRun, u: np.ndarray) -> np.ndarray:
    """Those that Newton's method reaches from the points u."""
    box, space = motion.space.box.copy(), motion.space
    box[:, space.kept] = (
        np.where(space.invariant & (track.box[0] >= 0), 0, -track.reach),
        track.reach,
    )
    places = converge(replace(space, box=box), u, motion.p, boxed=False).v
    places = places[(np.abs(places) < 10 * track.reach).all(axis=1)]
    return places[_distinct(places, _own_sizes(motion, track, places))]


def _slow_directions(jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvalue nearest zero (NaN if it is not real), and its vectors v, w with w·v = 1."""
    values, vectors = np.linalg.eig(jacobians)
    rows, slow = np.arange(len(values)), np.abs(values).argmin(axis=1)
    value, right = values[rows, slow], vectors[rows, :, slow].real
    shifted = jacobians - value.real[:, None, None] * np.eye(values.shape[1])
    left = np.linalg.svd(shifted)[0][:, :, -1]
    left = left / (left * right).sum(axis=1, keepdims=True)
    return np.where(value.imag == 0, value.real, np.nan), right, left


def _bottlenecks(motion: Motion, track: DenseRun, u: np.ndarray) -> np.ndarray:
    """Points near u with J v = 0 and f = μ v: there the flow has no acceleration.

    Each iteration is a Newton step for f = 0 across v, and one for the eigenvalue along v.
    """
    found = [u[:0]]
    for _ in range(_ITERATIONS):
        sizes = np.broadcast_to(track.reach, u.shape)
        rates, jacobians = _scaled(motion, u, sizes)
        value, v, w = _slow_directions(jacobians)
        ahead = _scaled(motion, _moved(motion, u, 1e-6 * v * sizes), sizes)[1]
        bend = np.einsum("ki,kij,kj->k", w, ahead - jacobians, v) / 1e-6
        shift = np.abs(jacobians).max(axis=(1, 2))[:, None, None] * v[:, :, None] * w[:, None]
        across = rates - (w * rates).sum(axis=1, keepdims=True) * v
        inverse = np.linalg.pinv(np.nan_to_num(jacobians + shift, posinf=0, neginf=0))
        steps = -np.einsum("kij,kj->ki", inverse, across) - (value / bend)[:, None] * v
        lengths = np.abs(steps).max(axis=1)
        u = _moved(motion, u, steps * sizes)
        found.append(u[lengths < 1e-8])
        u = u[(lengths >= 1e-8) & (lengths < 1)]
        if not len(u):
            break
    places = np.concatenate(found)
    places[np.abs(places) < 1e-9 * track.reach] = 0.0
    return places[_distinct(places, _own_sizes(motion, track, places))]


def _sizes(track: DenseRun, place: np.ndarray, zero: np.ndarray | float) -> np.ndarray:
    """A state's value, unless that is below the share `zero` of its reach or it changes sign."""
    crosses = (np.abs(track.box) > 1e-6 * track.reach).all(axis=0) & (track.box.prod(axis=0) < 0)
    return np.where(crosses | (np.abs(place) <= zero * track.reach), track.reach, np.abs(place))


def _stays(track: DenseRun, place: np.ndarray, radii: np.ndarray) -> Iterator[tuple[float, float]]:
    """The times of entering and leaving the box of these `radii`, up to one after the end."""

    def outside(time: float) -> float:
        return float((np.abs(track.at(time) - place) / radii).max() - 1)

    def crossing(k: int) -> float:
        if k in (0, track.times.size):
            return float(track.times[max(k - 1, 0)])
        low, high = track.times[k - 1 : k + 1]
        if outside(low) * outside(high) > 0:
            return float(high)
        return float(brentq(outside, low, high, xtol=1e-9 * (high - low)))

    inside = (np.abs(track.states - place) < radii).all(axis=1)
    for first, last in np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2):
        start = crossing(first)
        yield start, crossing(last)
        if start >= track.end:
            return


def _saddle_episodes(motion: Motion, track: DenseRun, place: np.ndarray) -> Iterator[Episode]:
    values = motion.spectrum(np.where(motion.invariant & (place == 0), 1e-130 * track.reach, place))
    signs = stability.signs(values)
    if not ((signs > 0).any() and (motion.delayed or (signs < 0).any())):
        return
    sizes = _sizes(track, place, 1e-9 * ~motion.invariant)
    radius = NEAR
    # An attractor that lies close to the saddle is no part of the pass.
    late = track.times >= 0.75 * track.times[-1] + 0.25 * track.times[0]
    distances = (np.abs(track.states[late] - place) / sizes).max(axis=1)
    if distances.max() < 3 * NEAR and distances.max() > 1e-6 and not track.escapes:
        radius = min(radius, distances.min() / 2)
    # What spirals around a saddle for less than a turn has only brushed by.
    shortest = 2 * np.pi / abs(values[0].imag) if abs(values[0].imag) > values[0].real else 0.0
    passes = [
        Episode("saddle", start, end, place, radius / NEAR * sizes)
        for start, end in _stays(track, place, radius * sizes)
        if end - start > shortest
    ]
    yield from passes
    if len(passes) > 1 and not shortest:
        yield from _broken_loop(track, passes)


def _broken_loop(track: DenseRun, passes: list[Episode]) -> Iterator[Episode]:
    """The ghost of a cycle that has run into the saddle, in a homoclinic bifurcation.

    The trajectory loops back to the saddle, and then leaves on its other side for good.
    """
    last = passes[-1]
    ends = (track.at([(each.start, each.end) for each in passes]) - last.place) / last.size
    gaps = np.diff([each.start for each in passes])
    sides = (ends[:-1] * ends[-2]).sum(axis=2) > 0
    comes, goes = (ends[-1] * ends[-2]).sum(axis=1) > 0
    gone = track.escapes or track.times[-1] - last.end > 10 * gaps[-1]
    if comes and not goes and gone and last.start < track.end:
        alike = sides.all(axis=1) & (gaps < 2 * gaps[-1])
        first = len(alike) - int(np.append(alike[::-1], False).argmin())
        start = max(passes[first].start - gaps[first], track.times[0])
        yield last._replace(kind="cycle ghost", start=start, period=gaps[-1])


def _ghost_episodes(motion: Motion, track: DenseRun, place: np.ndarray) -> Iterator[Episode]:
    """Along the slow direction, the flow is s' = μ + a s²."""
    sizes = _sizes(track, place, 1e-3 * ~motion.invariant)
    rate, jacobian = _scaled(motion, place[None], sizes[None])
    _, (v,), (w,) = _slow_directions(jacobian)
    v, w = v / np.abs(v).max(), w * np.abs(v).max()
    mu, s = w @ rate[0], 3 * NEAR * 2.0 ** np.linspace(-12, 0, 49)
    rise = sum(motion.rates(place + np.outer(side * s, v * sizes)) / sizes @ w for side in (1, -1))
    a = (rise / 2 - mu) / s**2
    # The neighbourhood shrinks where the law fails sooner, as it does for an angle.
    s = s[np.logical_and.accumulate(a / a[0] > 0.25)]
    radius = s.max(initial=0) / 3
    if not (mu * a[0] > 0 and abs(a[0]) * radius**2 >= abs(mu)):
        return
    for start, end in _stays(track, place, radius * sizes):
        inside = track.states[slice(*np.searchsorted(track.times, [start, end]))]
        speeds = np.abs(motion.rates(inside) / sizes).max(axis=1)
        if speeds.min(initial=np.inf) < abs(mu + a[0] * radius**2):
            yield Episode("fold ghost", start, end, place, radius / NEAR * sizes)


def slow_passes(motion: Motion, track: DenseRun) -> list[Episode]:
    """The episodes at the saddles and folds of a model without forcing."""
    with np.errstate(all="ignore"):
        seeds = _slow_points(motion, track)
        if not len(seeds):
            return []
        found = []
        for place in _equilibria(motion, track, seeds):
            found += list(_saddle_episodes(motion, track, place))
        for place in _bottlenecks(motion, track, seeds):
            found += list(_ghost_episodes(motion, track, place))
    return [episode for episode in found if episode.start < track.end]
