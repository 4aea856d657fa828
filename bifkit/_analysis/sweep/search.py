"""All equilibria in each cell of a tile: Newton from many starts, and from what neighbours find."""

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bifkit import _runtime
from bifkit._analysis.sweep.catalogue import Neighbours
from bifkit._analysis.sweep.leads import MOST_SIDES, SHARERS, Setting, Starts
from bifkit._analysis.sweep.roots import MOST_SINGULAR, Found, Region, Roots
from bifkit._analysis.sweep.space import POOL, SweepSpace
from bifkit._analysis.sweep.spreading import Search, spreading
from bifkit._budget import check_budget
from bifkit._dynamics.dense import GOLDEN
from bifkit._engine.lanes import lanes_at_once, padded

_ROUNDS = 32
# Each size of the kernel's arrays is compiled apart. So they begin large, and grow by a lot.
_GROWTH, _ROOTS_A_CELL = 4, 8
SIMPLE, REGULAR = -2, -1


class GridEquilibria:
    """Of `rows`, each is a state, followed by the flags `SIMPLE` and `REGULAR` of `inspect`.

    `numbers` are the cells' places in the whole grid. They give each cell other starts, so that a
    patch of cells tries many more than one cell does.
    """

    def __init__(
        self,
        space: SweepSpace,
        p: Float[np.ndarray, "cell parameter"],
        neighbours: Neighbours,
        numbers: Int[np.ndarray, " cell"],
        known: Float[np.ndarray, "cell slot column"] | None = None,
    ) -> None:
        self.space, self.neighbours, self._cells = space, neighbours, len(p)
        field, cpu, has_log = space.field, _runtime.on_cpu(), bool(space.newton_box.log.any())
        self._round = size = lanes_at_once(field)
        self._kernel = _runtime.kernel(
            field, ("spreading", has_log, size), lambda: spreading(field, has_log, cpu, size)
        )
        self._room = min(2 * size, POOL)  # for cells
        while self._room < len(p):
            self._room *= _GROWTH
        self._setting = self._fixed(p, numbers)
        self._search = self._holding(
            np.zeros((len(p), 0, field.size + 2)) if known is None else known
        )
        self._next, self._thorough = numbers * 7919, True
        self._doubt = np.zeros(len(p), bool)

    def _fixed(self, p: np.ndarray, numbers: np.ndarray) -> Setting:
        space, box, table = self.space, self.space.newton_box, self.neighbours.table
        populations = np.flatnonzero(box.invariant & (box.low <= 0) & (box.high >= 0))
        typical = np.where(space.anchor, space.anchor, np.where(box.high, box.high, box.low) / 2)
        beside = np.full((self._room, MOST_SIDES), -1, np.int32)
        beside[: len(p), : table.shape[1]] = table
        return Setting(
            Region(box, space.box, space.periods),
            padded(p, self._room),
            beside,
            np.int64(table.shape[1]),
            padded((numbers * GOLDEN % 1 * SHARERS).astype(np.int32), self._room),
            padded(populations.astype(np.int32), space.field.size),
            np.int64(len(populations)),
            0.1 * typical,
        )

    def _holding(self, rows: np.ndarray) -> Search:
        """A search that has found these rows, and followed them up."""
        cells, slots = np.array(np.nonzero(~np.isnan(rows[:, :, 0])), np.int32)
        own, index = rows[cells, slots], np.arange(len(cells), dtype=np.int32)
        u, simple, regular = own[:, :SIMPLE], own[:, SIMPLE] == 1, own[:, REGULAR] == 1
        roots = Roots(u, 0 * u, simple, regular, cells, slots, np.where(slots, index - 1, -1))
        last, none = np.full(self._room + 1, -1, np.int32), np.zeros(self._room + 1, bool)
        np.maximum.at(last, cells, index)
        found = Found(roots, np.int32(len(cells)), last, none, index, np.int32(0))
        return self._with_room(Search(found, none, np.int64(0)))

    def _with_room(self, search: Search) -> Search:
        """For the roots of another round."""
        capacity, spare = _ROOTS_A_CELL * self._room, self._round + 1
        while capacity < int(search.found.total):
            capacity *= _GROWTH
        if len(search.found.queue) == capacity + spare:
            return search
        roots, queue = jax.tree.map(
            lambda array: padded(np.asarray(array), capacity + spare),
            (search.found.roots, search.found.queue),
        )
        return search._replace(found=search.found._replace(roots=roots, queue=queue))

    def _by_cell(self, array: jax.Array) -> np.ndarray:
        return np.asarray(array)[: self._cells]

    def _roots(self) -> Roots:
        total = int(self._search.found.total)
        return jax.tree.map(lambda array: np.asarray(array)[:total], self._search.found.roots)

    @property
    def counts(self) -> Int[np.ndarray, " cell"]:
        return np.bincount(self._roots().cell, minlength=self._cells)

    @property
    def defined(self) -> Bool[np.ndarray, " cell"]:
        return self._by_cell(self._search.defined)

    @property
    def unsettled(self) -> Bool[np.ndarray, " cell"]:
        return self._by_cell(self._search.found.overflowed) | self._doubt

    @property
    def rows(self) -> Float[np.ndarray, "cell slot column"]:
        roots, slots = self._roots(), self.counts.max()
        rows = np.full((self._cells * slots, roots.u.shape[1] + 2), np.nan)
        rows[roots.cell * slots + roots.slot] = np.column_stack(
            [roots.u, roots.simple, roots.regular]
        )
        return rows.reshape(self._cells, slots, rows.shape[1])

    def run(self, each: int, more: int) -> None:
        """Take `each` starts in every cell, and rounds of `more` where the search is in doubt.

        It is in doubt next to a cell with another count, and while new starts find new roots.
        """
        cells = np.arange(self._cells)
        self._thorough = each >= more
        self._fresh(cells, each // 2)
        doubt = self._fresh(cells, each - each // 2) | self.neighbours.differing(self.counts)
        if not self._thorough:
            self._thorough, roots = True, self._roots()
            self._follow_up(np.flatnonzero(doubt[roots.cell] & roots.simple))
        for _ in range(_ROUNDS):
            roots = self._roots()
            doubt &= np.bincount(roots.cell[~roots.simple], minlength=self._cells) < MOST_SINGULAR
            if not doubt.any():
                break
            doubt = self._fresh(cells[doubt], max(each, more))
        self._doubt = doubt

    def _fresh(self, cells: np.ndarray, count: int) -> np.ndarray:
        """Try unused starts in `cells`. Returns the mask of the cells that gained a root."""
        before = self.counts
        self._spread(self.space.pool, cells, self._next[cells] % POOL, count)
        self._next[cells] += count
        return self.counts > before

    def _follow_up(self, roots: np.ndarray) -> None:
        queue = padded(roots.astype(np.int32), len(self._search.found.queue))
        self._search = self._search._replace(found=self._search.found._replace(queue=queue))
        self._spread(self.space.pool, roots[:0], roots[:0], 0, len(roots))

    def offer(self, cells: Int[np.ndarray, " start"], u: Float[np.ndarray, "start state"]) -> None:
        size = min(self._room, POOL)
        for low in range(0, len(cells), size):
            some = slice(low, low + size)
            self._spread(padded(u[some], POOL), cells[some], np.arange(len(cells[some])), 1)

    def _spread(
        self, table: np.ndarray, cells: np.ndarray, numbers: np.ndarray, each: int, queued: int = 0
    ) -> None:
        """Try starts and follow up new roots, and those that they lead to, until none is left."""
        used = np.int64(len(cells))
        cells, numbers = (padded(array.astype(np.int32), self._room) for array in (cells, numbers))
        starts = Starts(table, cells, numbers, used, np.int64(each), np.bool_(self._thorough))
        found = self._search.found._replace(queued=np.int32(queued))
        search, unfinished = Search(found, self._search.defined, np.int64(0)), True
        while unfinished:
            check_budget()
            search, unfinished, _ = self._kernel(self._setting, starts, self._with_room(search))
        self._search = search
