"""Oscillations that linger and then leave: the ghost of a cycle, or an unstable cycle."""

from collections.abc import Iterator

import numpy as np

from bifkit._analysis.transients.track import NEAR, DenseRun, Episode

_FEWEST_TURNS, _MOST_PEAKS_A_TURN, _CLOCKS = 5, 8, 3
_FAR, _FASTER = 0.5, 3.0  # by this distance, a turn must change this many times more


def _peaks(track: DenseRun, state: int) -> np.ndarray:
    """The times of a state's maxima, by bisection on its slope."""
    values = track.states[:, state]
    index = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    low, high = track.times[index], track.times[index + 2]
    for _ in range(36):
        middle = (low + high) / 2
        rising = track.at(middle, 1)[:, state] > 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    return np.unique(high)


def _clocks(track: DenseRun) -> np.ndarray:
    """The states that swing most often across a good part of their range."""
    states = track.states[track.times <= track.end]
    swings = np.abs(np.diff(states, axis=0)).sum(axis=0) / (np.ptp(states, axis=0) + 1e-300)
    swings[np.ptp(states, axis=0) < 1e-6 * track.reach] = 0.0
    order = np.argsort(-swings, kind="stable")[:_CLOCKS]
    return order[swings[order] > 1]


def _has_stopped(track: DenseRun, cuts: np.ndarray) -> bool:
    """Whether the last turn never ends. Turns that approach a heteroclinic cycle only lengthen."""
    before, last = np.abs(np.diff(track.at(cuts[-3:]), axis=0) / track.reach).max(axis=1)
    late = track.times[-1] - cuts[-1] > 2 * (cuts[-1] - cuts[-2])
    return bool((late or track.escapes) and last > max(before, 1e-6))


class _Turns:
    """Turn k runs from cuts[k] to cuts[k + 1], and `points` are the states at the cuts."""

    def __init__(self, track: DenseRun, cuts: np.ndarray, forced: bool) -> None:
        if _has_stopped(track, cuts):
            cuts = np.append(cuts, track.times[-1])
        self.cuts, self.points = cuts, track.at(cuts)
        index = np.minimum(np.searchsorted(track.times, cuts), track.times.size - 1)
        low = np.minimum(np.minimum.reduceat(track.states, index), self.points)[:-1]
        high = np.maximum(np.maximum.reduceat(track.states, index), self.points)[:-1]
        extents = np.maximum(high - low, forced * np.maximum(high, -low))
        ranges = np.maximum(np.ptp(track.box, axis=0), 1e-6 * track.reach)
        amplitudes = (extents / ranges).max(axis=1, keepdims=True)
        # A state that does not take part in the oscillation is measured by its range.
        self.sizes = np.maximum(extents, 0.3 * amplitudes * ranges) + 1e-300
        self.changes = (np.abs(np.diff(self.points, axis=0)) / self.sizes).max(axis=1)
        self.resolved = (extents > 1e-5 * track.reach).any(axis=1)

    def distances(self, turn: int, index: np.ndarray) -> np.ndarray:
        return (np.abs(self.points[index] - self.points[turn]) / self.sizes[turn]).max(axis=1)

    def last_within(self, turn: int, distance: float, direction: int) -> int:
        """The last cut, going from `turn` in `direction`, before one is beyond `distance`."""
        count, room = 16, turn if direction < 0 else len(self.cuts) - 1 - turn
        while True:
            index = turn + direction * np.arange(min(count, room) + 1)
            beyond = self.distances(turn, index) > distance
            if beyond.any() or count >= room:
                return int(index[beyond.argmax() - 1])
            count *= 8

    def is_ghost(self, slowest: int, last: int) -> bool:
        """Whether the change per turn, as a parabola in the distance gone, has no zero behind.

        A zero is a cycle. The first turns are left out, since the arrival may still show in them.
        """
        steps = np.diff(self.points[slowest : last + 2], axis=0) / self.sizes[slowest]
        lengths = np.linalg.norm(steps, axis=1)
        gone = np.cumsum(lengths) - lengths / 2
        fast = np.maximum.accumulate(lengths)[:-1] / (lengths[0] + 1e-300)
        chosen = np.flatnonzero(fast >= 2)
        chosen = chosen if chosen.size >= 4 else np.arange(fast.size)
        chosen = chosen[: max(4, np.count_nonzero(fast[chosen] <= 30))]
        if chosen.size < 3:
            # It leaves at once: a ghost if it came in a straight line, as to a vanished loop.
            steps = np.diff(self.points[max(slowest - 3, 0) : last + 1], axis=0)
            return _straight(steps / self.sizes[slowest])
        if not _straight(steps[chosen]):
            return False
        s = gone[chosen]
        fit = np.polynomial.Polynomial.fit(s, lengths[chosen], 2, w=1 / lengths[chosen])
        roots = np.asarray(fit.roots(), complex)
        return not ((roots.imag == 0) & (roots.real > -_FAR) & (roots.real < s[0])).any()

    def episodes(self, until: float) -> Iterator[Episode]:
        seen = np.zeros(len(self.cuts), bool)
        for turn in np.argsort(self.changes).tolist():
            if not self.changes[turn] < NEAR / _FEWEST_TURNS:
                return
            if seen[turn] or not self.resolved[turn]:
                continue
            first, last = (self.last_within(turn, NEAR, direction) for direction in (-1, 1))
            slower_nearby = seen[first : last + 1].any()
            seen[first : last + 1] = True
            if slower_nearby or last - first < _FEWEST_TURNS or self.cuts[first] >= until:
                continue
            leaving = self.changes[last : self.last_within(turn, _FAR, 1) + 1]
            usual = np.median(self.changes[first:last])
            if usual < NEAR / _FEWEST_TURNS and leaving.max(initial=0) > _FASTER * usual:
                yield Episode(
                    "cycle ghost" if self.is_ghost(turn, last) else "unstable cycle",
                    self.cuts[first],
                    self.cuts[last],
                    self.points[turn],
                    self.sizes[turn],
                    self.cuts[turn + 1] - self.cuts[turn],
                )


def _straight(steps: np.ndarray) -> bool:
    """Whether successive steps keep their direction."""
    units = steps / (np.linalg.norm(steps, axis=1, keepdims=True) + 1e-300)
    return bool(len(units) < 2 or np.median((units[1:] * units[:-1]).sum(axis=1)) > 0.95)


def lingering(track: DenseRun, forcing_period: float) -> list[Episode]:
    """A turn lasts one or more forcing periods, or from a state's maximum to a later one."""
    forced = bool(forcing_period > 0)
    if forced:
        count = min((track.times[-1] - track.times[0]) / forcing_period, track.times.size)
        clocks = [track.times[0] + forcing_period * np.arange(count)]
    else:
        clocks = [_peaks(track, state) for state in _clocks(track)]
    found: list[Episode] = []
    for count in range(1, _MOST_PEAKS_A_TURN + 1):
        for cuts in clocks:
            if cuts.size > count * _FEWEST_TURNS:
                with np.errstate(all="ignore"):
                    new = list(_Turns(track, cuts[::count], forced).episodes(track.end))
                found += [episode for episode in new if not episode.duplicates(found)]
    return found
