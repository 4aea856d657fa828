"""All equilibria in each cell of a tile: Newton from many starts, and from what neighbours find."""

import numpy as np

from bifkit._analysis.sweep.catalogue import Catalogue, Neighbours
from bifkit._analysis.sweep.space import SweepSpace
from bifkit._analysis.sweep.verdict import Verdict, inspect
from bifkit._dynamics.newton import CONVERGED, newton
from bifkit._engine.lanes import run_lanes
from bifkit._model.angles import reduced

_NUMBERS_AT_ONCE = 2**18
_STALLED = 1e-3  # a relative step this short may be at a multiple root, and is inspected
_ROUNDS = 32
_MOST_ROOTS, _MOST_SINGULAR = 1024, 4
_SHARERS = 8
# Where to look for a twin across a nearby fold or pitchfork, as a share of the root's size.
_TWINS = np.array([0.02, -0.02, 0.3, -0.3])
SIMPLE, REGULAR = -2, -1


class GridEquilibria:
    """A row of `found` is a state, followed by the flags `SIMPLE` and `REGULAR` of `inspect`.

    `numbers` are the cells' places in the whole grid. They give each cell other starts, so that a
    patch of cells tries many more than one cell does.
    """

    def __init__(
        self,
        space: SweepSpace,
        p: np.ndarray,
        neighbours: Neighbours,
        numbers: np.ndarray,
        known: np.ndarray | None = None,
    ) -> None:
        self.space, self.p, self.neighbours = space, p, neighbours
        self.field, self.box = space.field, space.newton_box
        self.size = self.field.size
        empty = np.zeros((len(p), 0, self.size + 2))
        self.found = Catalogue(empty if known is None else known, self._tolerance)
        self.defined, self.unsettled = np.zeros((2, len(p)), bool)
        self._singular = (self.found.rows[:, :, SIMPLE] == 0).sum(axis=1)
        self._numbers, self._next = numbers, numbers * 7919
        self._thorough = True

    def _tolerance(self, rows: np.ndarray) -> np.ndarray:
        """A multiple root is only located roughly, so its tolerance is wider."""
        u, rough = rows[..., : self.size], rows[..., SIMPLE] == 0
        tolerance = 1e-7 * self.box.sizes(u, xp=np)
        tolerance[rough] = 1e-3 * np.abs(u[rough]) + np.where(
            self.box.log, 0, 1e-6 * self.box.scale
        )
        # An angle at zero has no size of its own.
        return np.maximum(tolerance, 1e-8 * self.space.periods)

    def run(self, each: int, more: int) -> None:
        """Take `each` starts in every cell, and rounds of `more` where the search is in doubt.

        It is in doubt next to a cell with another count, and while new starts find new roots.
        """
        cells = np.arange(len(self.p))
        self._thorough = each >= more
        self._fresh(cells, each // 2)
        doubt = self._fresh(cells, each - each // 2) | self.neighbours.differing(self.found.counts)
        if not self._thorough:
            self._thorough = True
            owners, slots = self.found.entries()
            owners, roots = owners[doubt[owners]], self.found.rows[owners, slots][doubt[owners]]
            owners, roots = owners[roots[:, SIMPLE] == 1], roots[roots[:, SIMPLE] == 1, : self.size]
            self._spread(owners, roots, self._inspect(owners, roots).weakest)
        for _ in range(_ROUNDS):
            doubt &= self._singular < _MOST_SINGULAR
            if not doubt.any():
                break
            doubt = self._fresh(cells[doubt], max(each, more))
        self.unsettled |= doubt

    def _fresh(self, cells: np.ndarray, count: int) -> np.ndarray:
        """Try unused starts in `cells`. Returns the mask of the cells that gained a root."""
        before = self.found.counts.copy()
        numbers = self._next[cells, None] + np.arange(count)
        self._next[cells] += count
        step = max(1, _NUMBERS_AT_ONCE // max(count * self.size, 1))
        gains = [
            self._try(
                np.repeat(cells[low : low + step], count),
                self.space.starts(numbers[low : low + step].ravel()),
            )
            for low in range(0, len(cells), step)
        ]
        self._spread(*map(np.concatenate, zip(*gains, strict=True)))
        return self.found.counts > before

    def offer(self, cells: np.ndarray, starts: np.ndarray) -> None:
        self._spread(*self._try(cells, starts))

    def _spread(self, cells: np.ndarray, roots: np.ndarray, weakest: np.ndarray) -> None:
        """Follow up new roots, and those that they lead to, until there are no more."""
        waiting = [(cells, roots, weakest)]
        step = max(1, _NUMBERS_AT_ONCE // (self.size * (self.size + 10)))
        while waiting:
            batch = waiting.pop()
            if len(batch[0]) > step:
                waiting += [
                    (batch[0][part], batch[1][part], batch[2][part])
                    for part in (slice(step), slice(step, None))
                ]
            elif len(batch[0]):
                waiting.append(self._try(*self._leads(*batch)))

    def _leads(
        self, cells: np.ndarray, roots: np.ndarray, weakest: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Starts that a root suggests: itself next door, its twins, and one species more or less.

        Unless the search is thorough, neighbouring cells share out the last two kinds.
        """
        beside, origins = self.neighbours.of(cells)
        places, starts = [beside], [roots[origins]]
        turn = (self._numbers[cells] * 0.6180339887498949 % 1 * _SHARERS).astype(int)
        moves = np.abs(weakest).max(axis=1) > 0
        for kind, share in enumerate(_TWINS):
            chosen = moves & (self._thorough | (turn == kind))
            places.append(cells[chosen])
            starts.append(roots[chosen] + share * weakest[chosen])
        low, high, _, _, invariant = self.box
        for kind, state in enumerate(np.flatnonzero(invariant & (low <= 0) & (high >= 0))):
            chosen = self._thorough | (turn == (len(_TWINS) + kind) % _SHARERS)
            toggled = roots[chosen]
            typical = self.space.anchor[state] or (high[state] or low[state]) / 2
            toggled[:, state] = np.where(toggled[:, state] == 0, 0.1 * typical, 0.0)
            places.append(cells[chosen])
            starts.append(toggled)
        return np.concatenate(places), np.clip(np.concatenate(starts), low, high)

    def _inspect(self, cells: np.ndarray, states: np.ndarray) -> Verdict:
        return run_lanes(inspect, self.field, None, self.box, states, self.p[cells])

    def _try(
        self, cells: np.ndarray, starts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Keep the new roots that `starts` lead to. Returns the simple ones, to be followed up."""
        has_log = bool(self.box.log.any())
        ends, lengths = run_lanes(
            newton, self.field, has_log, self.box, starts, self.p.take(cells, 0)
        )
        ends = reduced(ends, self.space.periods)
        self.defined[cells[lengths < np.inf]] = True
        close = np.flatnonzero(lengths < _STALLED)
        close = close[np.argsort(lengths[close] > CONVERGED, kind="stable")]
        if len(self.space.laws):
            close = close[self.space.contains(ends[close], self.p[cells[close]])]
        cells, rows = cells[close], np.hstack([ends[close], np.ones((len(close), 2))])
        new = self.found.novel(cells, rows)
        cells, rows = cells[new], rows[new]
        verdict = self._inspect(cells, rows[:, : self.size])
        rows[:, SIMPLE], rows[:, REGULAR] = verdict.simple, verdict.regular
        simple = verdict.root & verdict.simple
        self.unsettled[cells[simple & (self.found.counts[cells] >= _MOST_ROOTS)]] = True
        simple &= self.found.counts[cells] < _MOST_ROOTS
        self.found.add(cells[simple], rows[simple])
        self._keep_singular(cells, rows, verdict.root & ~verdict.simple)
        return cells[simple], rows[simple, : self.size], verdict.weakest[simple]

    def _keep_singular(self, cells: np.ndarray, rows: np.ndarray, chosen: np.ndarray) -> None:
        """Keep a few only, since there may be a whole curve of them."""
        cells, rows = cells[chosen], rows[chosen]
        if not len(cells):
            return
        new = self.found.novel(cells, rows)
        new = new[np.argsort(cells[new], kind="stable")]
        rank = np.arange(len(new)) - np.searchsorted(cells[new], cells[new])
        new = new[self._singular[cells[new]] + rank < _MOST_SINGULAR]
        self._singular += np.bincount(cells[new], minlength=len(self.p))
        self.found.add(cells[new], rows[new])
