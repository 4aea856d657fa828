"""Polylines: cutting branches into runs of one style, and finding runs that coincide."""

from collections.abc import Callable, Sequence

import numpy as np

_PROBES = 48


def joined(paths: Sequence[np.ndarray]) -> np.ndarray:
    """One polyline, with a gap between the paths."""
    gap = np.full((1, paths[0].shape[1]), np.nan)
    return np.concatenate([part for path in paths for part in (path, gap)][:-1])


def at_seams(path: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The path with a gap wherever an angle jumps from one end of its period to the other."""
    with np.errstate(invalid="ignore"):
        steps = np.abs(np.diff(path[:, : len(periods)], axis=0))
        jumps = ((steps > periods / 2) & (periods > 0)).any(axis=1)
    return np.insert(path, np.flatnonzero(jumps) + 1, np.nan, axis=0) if jumps.any() else path


def runs(classes: np.ndarray, branch: np.ndarray) -> dict[str, list[slice]]:
    """The points of each stretch of one class. `classes[k]` is that of the step from k to k + 1."""
    classes = np.where(branch[:-1] == branch[1:], classes, "")
    firsts = np.flatnonzero(np.r_[True, classes[1:] != classes[:-1]])[: len(classes)]
    found: dict[str, list[slice]] = {}
    for first, last in zip(firsts, np.r_[firsts[1:], len(classes)], strict=False):
        if classes[first]:
            found.setdefault(str(classes[first]), []).append(slice(first, last + 1))
    return found


def _turns(path: np.ndarray) -> np.ndarray:
    """The angle by which a path turns at each inner point."""
    steps = np.diff(path, axis=0) @ np.array([1, 1j])
    return np.abs(np.angle(steps[1:] * steps[:-1].conj()))


def _lies_on(probes: np.ndarray, segments: np.ndarray) -> bool:
    """Whether every probe is within the slack of a segment: rows of (start, step, slack)."""
    start, step, slack = segments[:, :2], segments[:, 2:4], segments[:, 4]
    offset = probes[:, None] - start
    share = np.clip((offset * step).sum(axis=2) / (step**2).sum(axis=1), 0, 1)
    distance = np.linalg.norm(offset - share[..., None] * step, axis=2)
    return bool((distance <= slack).any(axis=1).all())


def _segments(path: np.ndarray) -> np.ndarray:
    """A chord of length L on a curve that turns by a per step is within L a / 8 of it."""
    step, turns = np.diff(path, axis=0), np.r_[0, np.minimum(_turns(path), 0.5), 0]
    slack = 1e-6 + np.hypot(*step.T) * np.maximum(turns[:-1], turns[1:]) / 4
    return np.column_stack([path[:-1], step, slack])


def distinct(
    paths: Sequence[np.ndarray], scaled: Callable[[np.ndarray], np.ndarray]
) -> list[np.ndarray]:
    """The paths, without the pieces that repeat another, as mirror images do in projection.

    Two dashed lines on top of each other would look solid. A path is cut where it doubles back,
    and a piece is dropped only if all of it lies on the others, so zooming reveals no gap.
    """
    paths = [path[np.isfinite(scaled(path)).all(axis=1)] for path in paths]
    paths = [path for path in paths if len(path) > 1]
    if not paths:
        return []
    everything = scaled(np.concatenate(paths))
    low, extent = everything.min(axis=0), np.ptp(everything, axis=0)
    extent = np.maximum(extent, 1e-6 * extent.max() + 1e-300)
    pieces = []
    for path in paths:
        unit = (scaled(path) - low) / extent
        moves = np.r_[True, np.hypot(*np.diff(unit, axis=0).T) > 1e-12]
        path, unit = path[moves], unit[moves]
        cuts = np.r_[0, np.flatnonzero(_turns(unit) > 3.0) + 1, len(path) - 1]
        ends = zip(cuts[:-1], cuts[1:] + 1, strict=True)
        pieces += [(path[a:b], unit[a:b]) for a, b in ends if b - a > 1]
    pieces.sort(key=lambda piece: -np.hypot(*np.diff(piece[1], axis=0).T).sum())
    kept, drawn = [], np.empty((0, 5))
    for path, unit in pieces:
        probes = unit[np.linspace(0, len(unit) - 1, min(len(unit), _PROBES)).astype(int)]
        if not (_lies_on(unit[[len(unit) // 2]], drawn) and _lies_on(probes, drawn)):
            kept.append(path)
            drawn = np.concatenate([drawn, _segments(unit)])
    return kept
