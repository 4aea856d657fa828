"""The census of one tile of a sweep, and how tiles are joined."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bifkit._analysis.domain.box import guessed
from bifkit._analysis.grids.checkpoint import Arrays
from bifkit._analysis.grids.tiles import Grid
from bifkit._analysis.grids.workers import Tile
from bifkit._analysis.sweep.catalogue import Neighbours
from bifkit._analysis.sweep.counts import unstable_counts
from bifkit._analysis.sweep.cycles import GridCycles
from bifkit._analysis.sweep.delay_cycles import DelayGridCycles
from bifkit._analysis.sweep.orbits import GridOrbits
from bifkit._analysis.sweep.search import REGULAR, SIMPLE, GridEquilibria
from bifkit._analysis.sweep.space import POOL, SweepSpace
from bifkit._budget import OutOfTime, check_budget
from bifkit._errors import BifkitError
from bifkit._model.text.expression import Name, walk
from bifkit._options import Options

NOT_HYPERBOLIC, NOT_ISOLATED, UNSETTLED, UNDEFINED, UNDECIDED, UNFINISHED = 1, 2, 4, 8, 16, 32
MEANINGS = {
    NOT_HYPERBOLIC: "an equilibrium is not hyperbolic or lies on a kink, so it is not counted",
    NOT_ISOLATED: "an equilibrium is a multiple root or is not isolated",
    UNSETTLED: "the search kept finding new equilibria, so some may be missing",
    UNDEFINED: "the equations are not finite anywhere that was tried",
    UNDECIDED: "a trajectory settled on no equilibrium or stable cycle, so cycles may be missing",
}
CycleFinder = GridCycles | DelayGridCycles | GridOrbits


@dataclass(frozen=True, eq=False)
class Surveyor:
    """Gives a tile's `roots`, `unstable` and `status`, and its `cycles` if they are wanted."""

    space: SweepSpace
    grid: Grid
    cycles: bool
    options: Options
    _searched: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, init=False)

    def _parameters(self, tile: Tile) -> np.ndarray:
        return self.grid.part(tile).points(self.space.field.parameters, self.space.values)

    def _numbers(self, tile: Tile) -> np.ndarray:
        return np.ravel_multi_index(tuple(np.mgrid[tile]), self.grid.shape).ravel()

    def _neighbours(self, tile: Tile) -> Neighbours:
        return Neighbours(self.grid.part(tile).axes)

    def _root_search(self, tile: Tile, known: np.ndarray | None = None) -> GridEquilibria:
        cells = self._parameters(tile), self._neighbours(tile), self._numbers(tile)
        return GridEquilibria(self.space, *cells, known)

    def check_delays(self, tile: Tile) -> None:
        if not self.space.field.delay_count:
            return
        p = self._parameters(tile)
        delays = self.space.field.delay_values(p)
        if (wrong := np.argwhere(~((delays >= 0) & (delays < np.inf)))).size:
            values = dict(zip(self.space.field.parameters, p[wrong[0, 0]], strict=True))
            place = ", ".join(f"{name} = {values[name]:g}" for name in self.grid.names)
            raise BifkitError(
                f"a delay is {delays[tuple(wrong[0])]:g} at {place}; "
                "delays must be finite and not negative throughout the grid"
            )

    def _moving_axes(self) -> list[bool]:
        """A parameter that occurs in delays alone moves no equilibrium."""
        expressions = self.space.model._field.expressions
        if expressions is None:
            return [True] * len(self.grid.names)
        used = {node.name for node in walk(expressions) if isinstance(node, Name)}
        return [name in used or name in self.space.model._totals for name in self.grid.names]

    def _search(self, tile: Tile, distinct: int) -> tuple[np.ndarray, np.ndarray]:
        """A small grid takes `options.starts` in each cell. In a large one, cells share them."""
        starts, search = self.options.starts, self._root_search(tile)
        each = max(min(starts, 512 * starts // distinct), starts // 64, 2)
        search.run(min(each, POOL), min(starts // 8, POOL))  # any more would repeat
        return search.rows, UNSETTLED * search.unsettled + UNDEFINED * ~search.defined

    def survey(self, tile: Tile) -> Arrays:
        """Cells that differ only in delays share one search, even in different tiles."""
        moving = self._moving_axes()
        thin = tuple(cut if moves else slice(0, 1) for cut, moves in zip(tile, moving, strict=True))
        distinct = math.prod(np.where(moving, self.grid.shape, 1).tolist())
        rows, status = found = self._searched.get(str(thin)) or self._search(thin, distinct)
        if not all(moving):
            self._searched[str(thin)] = found
        copies = np.arange(len(status)).reshape(self.grid.part(thin).shape)
        copies = np.broadcast_to(copies, self.grid.part(tile).shape).ravel()
        return self._classified(tile, rows[copies], status[copies])

    @property
    def meaning(self) -> Arrays:
        """The box that was searched, and which of the model's states the rows hold."""
        return {"box": self.space.box, "kept": self.space.kept}

    def restored(self, tile: Tile, stored: Arrays) -> Arrays | None:
        """A tile of a checkpoint, unless it may have searched another box."""
        part = {name: stored[name] for name in ("roots", "unstable", "status")}
        part |= {"cycles": stored["cycles"]} if self.cycles else {}
        if stored["format"] > 1:
            same = all(np.array_equal(stored[name], each) for name, each in self.meaning.items())
            return part if same else None
        if guessed(self.space.model).any():
            return None
        # The equilibria stand, but their stability is judged by today's rule.
        return part | self._counted(tile, part["roots"], part["status"] & ~NOT_HYPERBOLIC)

    def _counted(self, tile: Tile, roots: np.ndarray, status: np.ndarray) -> Arrays:
        size, p = self.space.field.size, self._parameters(tile)
        # The rounding keeps noise in one state from deciding the order.
        keys = np.moveaxis(
            np.arcsinh(self.space.in_box(roots[..., :size], p[:, None]) / 1e-12).round(7), -1, 0
        )
        order = np.lexsort(keys[::-1]) + roots.shape[1] * np.arange(len(roots))[:, None]
        roots = roots.reshape(-1, size + 2).take(order, 0)
        unstable = np.full(roots.shape[:2], -1, np.int32)
        cells, slots = np.nonzero(roots[..., REGULAR] == 1)
        unstable[cells, slots] = unstable_counts(
            self.space.field, roots[cells, slots, :size], p.take(cells, 0)
        )
        status = status | NOT_HYPERBOLIC * ((unstable < 0) & ~np.isnan(roots[..., 0])).any(axis=1)
        status = status | NOT_ISOLATED * (roots[..., SIMPLE] == 0).any(axis=1)
        return {"roots": roots, "unstable": unstable, "status": status.astype(np.int32)}

    def _classified(self, tile: Tile, roots: np.ndarray, status: np.ndarray) -> Arrays:
        part = self._counted(tile, roots, status)
        if not self.cycles:
            return part
        search = self._cycle_search(tile, part)
        search.run(self._numbers(tile), max(2, min(16, 4096 // math.prod(self.grid.shape))))
        return _with_cycles(part, search)

    def _cycle_search(self, tile: Tile, part: Arrays) -> CycleFinder:
        space, p, tolerance = self.space, self._parameters(tile), self.options.time_tolerance
        equilibria = part["roots"][..., : space.field.size], part["unstable"]
        if space.field.discrete:
            return GridOrbits(space, p, self._neighbours(tile), part.get("cycles"))
        if space.field.delay_count:
            return DelayGridCycles(space, p, *equilibria, 10 * tolerance, part.get("cycles"))
        # This one is relative to the length of a step, which is a far stricter measure.
        tolerance = min(max(1000 * tolerance, 1e-10), 1e-5)
        return GridCycles(
            space, p, self._neighbours(tile), *equilibria, tolerance, part.get("cycles")
        )

    def _blank(self, tile: Tile) -> Arrays:
        cells = math.prod(self.grid.part(tile).shape)
        part: Arrays = {
            "roots": np.zeros((cells, 0, self.space.field.size + 2)),
            "unstable": np.zeros((cells, 0), np.int32),
            "status": np.full(cells, UNFINISHED, np.int32),
        }
        return part | {"cycles": np.zeros((cells, 0, 1))} if self.cycles else part

    def joined(self, tiles: Sequence[Tile], done: Mapping[int, Arrays]) -> Arrays:
        """The arrays of the whole grid, once solutions have also been offered across the seams.

        A cell is unfinished if its tile is not `done`, or if there was no time for its offers.
        """
        parts = [done.get(number) or self._blank(tile) for number, tile in enumerate(tiles)]
        owners = np.empty(self.grid.shape, np.int32)
        for number, tile in enumerate(tiles):
            owners[tile] = number
        changed, waiting = set(done), np.zeros(owners.shape, bool)
        while True:
            whole = {k: self.grid.assemble(tiles, [part[k] for part in parts]) for k in parts[0]}
            sources, changed = changed, set()
            for name in ("roots", "cycles")[: 1 + self.cycles]:
                places, rows = self._across_seams(whole, name, owners, sources)
                for number in sorted(done.keys() & set(owners.flat[places].tolist())):
                    mine = owners.flat[places] == number
                    cells = np.searchsorted(self._numbers(tiles[number]), places[mine])
                    try:
                        check_budget()
                        mended = self._mended(tiles[number], parts[number], name, cells, rows[mine])
                    except OutOfTime:
                        waiting.flat[places[mine]] = True
                        continue
                    if mended is not None:
                        parts[number] = mended
                        changed.add(number)
            if not changed:
                whole["status"][waiting] |= UNFINISHED
                return whole

    def _across_seams(
        self, whole: Arrays, name: str, owners: np.ndarray, sources: set[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Cells that have fewer solutions than a neighbour in another tile, and that one's rows."""
        rows = whole[name].reshape(owners.size, *whole[name].shape[-2:])
        counts, owner = (~np.isnan(rows[:, :, 0])).sum(axis=1), owners.ravel()
        numbers, pairs = np.arange(owners.size).reshape(owners.shape), []
        for axis, values in enumerate(self.grid.axes):
            order = np.argsort(values)
            line = np.moveaxis(owners, axis, 0).reshape(len(values), -1)[order, 0]
            seams = np.flatnonzero(np.diff(line))
            sides = np.stack([numbers.take(order[seams + k], axis).ravel() for k in (0, 1)])
            pairs += [sides, sides[::-1]]
        givers, takers = np.concatenate(pairs, axis=1)
        wanted = (counts[givers] > counts[takers]) & np.isin(owner[givers], list(sources))
        which, slots = np.nonzero(~np.isnan(rows[givers[wanted], :, 0]))
        return takers[wanted][which], rows[givers[wanted][which], slots]

    def _mended(
        self, tile: Tile, part: Arrays, name: str, cells: np.ndarray, rows: np.ndarray
    ) -> Arrays | None:
        """The tile with what the offered rows lead to; None if they lead to nothing new."""
        before = np.isfinite(part[name][..., 0]).sum()
        if name == "cycles":
            cycles = self._cycle_search(tile, part)
            cycles.offer(cells, rows)
            return _with_cycles(part, cycles) if cycles.found.counts.sum() > before else None
        search = self._root_search(tile, part[name])
        search.offer(cells, rows[:, : self.space.field.size])
        if search.counts.sum() == before:
            return None
        status = part["status"] & (UNSETTLED | UNDEFINED * ~search.defined)
        return self._classified(tile, search.rows, status | UNSETTLED * search.unsettled)


def _with_cycles(part: Arrays, search: CycleFinder) -> Arrays:
    status = (part["status"] | UNDECIDED * search.undecided).astype(np.int32)
    return part | {"cycles": search.found.rows, "status": status}
