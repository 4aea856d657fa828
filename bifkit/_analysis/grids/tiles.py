"""Work on a grid, in tiles, which a checkpoint may keep."""

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from bifkit import _runtime
from bifkit._analysis.grids.checkpoint import Arrays, Checkpoint, Edges, Location, fingerprint
from bifkit._analysis.grids.workers import Tile, Work, locally, on_cluster
from bifkit._budget import OutOfTime, is_spent
from bifkit._errors import BifkitError
from bifkit._model.model import Model
from bifkit._options import Options
from bifkit._progress import progress
from bifkit._results.metadata import safe_name

MOST_CELLS = 50_000_000
_MOST_TILES = 1_000_000  # each takes some kilobytes of bookkeeping
_FEWEST_LARGE_TILES = 16  # to share among cores or workers, and to keep in a checkpoint


@dataclass(frozen=True, eq=False)
class Grid:
    """The product of named axes. A tile is a box in it, with its cells in C order."""

    names: tuple[str, ...]
    axes: tuple[np.ndarray, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    def coordinates(self, others: Collection[str], taken: Collection[str]) -> Arrays:
        """The axes by the names of their dimensions, in a result that uses the names `taken`."""
        dimensions = [safe_name(name, others, taken) for name in self.names]
        return dict(zip(dimensions, self.axes, strict=True))

    def part(self, tile: Tile) -> "Grid":
        return Grid(self.names, tuple(axis[cut] for axis, cut in zip(self.axes, tile, strict=True)))

    def points(self, names: Sequence[str], defaults: np.ndarray) -> np.ndarray:
        """One row for each cell: `defaults`, with the grid's values in place of their `names`."""
        rows = np.tile(np.asarray(defaults, float), (math.prod(self.shape), 1))
        for name, values in zip(self.names, np.meshgrid(*self.axes, indexing="ij"), strict=True):
            rows[:, list(names).index(name)] = values.ravel()
        return rows

    def tilings(self) -> Iterator[Edges]:
        """The edges of ever smaller compact boxes. Stored checkpoints rely on this sequence."""
        edges = list(self.shape)
        while math.prod(map(math.ceil, np.divide(self.shape, edges))) <= _MOST_TILES:
            yield tuple(edges)
            if max(edges) == 1:
                return
            longest = edges.index(max(edges))
            edges[longest] = (edges[longest] + 1) // 2

    def tile_cells(self, usual: int, most: int) -> int:
        """Larger tiles cost the host less, and only the largest keep the lanes of a GPU busy."""
        fewest = _FEWEST_LARGE_TILES if _runtime.on_cpu() else jax.local_device_count()
        return min(max(usual, math.prod(self.shape) // fewest), most)

    def edges(self, options: Options, bytes_per_cell: float, most_cells: int) -> Edges:
        """Those of a tile within the memory budget."""
        cells = max(1, min(most_cells, int(options.memory * 1e6 / bytes_per_cell)))
        for edges in self.tilings():
            if math.prod(edges) <= cells:
                return edges
        raise BifkitError(
            f"the grid would need more than {_MOST_TILES:,} tiles; "
            "raise the option memory, or use fewer values"
        )

    def tiles(self, edges: Edges) -> list[Tile]:
        cuts = [
            [slice(low, min(low + edge, size)) for low in range(0, size, edge)]
            for size, edge in zip(self.shape, edges, strict=True)
        ]
        return list(itertools.product(*cuts))

    def assemble(self, tiles: Sequence[Tile], parts: Sequence[np.ndarray]) -> np.ndarray:
        """Join arrays [cell, ...] of the tiles. Short trailing axes are padded with NaN or -1."""
        rest = tuple(np.max([part.shape[1:] for part in parts], axis=0).astype(int))
        kind = parts[0].dtype
        whole = np.full(self.shape + rest, np.nan if kind.kind == "f" else -1, kind)
        for tile, part in zip(tiles, parts, strict=True):
            place = tile + tuple(slice(size) for size in part.shape[1:])
            whole[place] = part.reshape(self.part(tile).shape + part.shape[1:])
        return whole


def checked_grid(grid: object, resolve: Callable[[str], str], most_axes: int = 3) -> Grid:
    """A user's grid. `resolve` gives the model's spelling of a name, or raises."""
    if not isinstance(grid, Mapping):
        raise BifkitError(
            "the grid must map names to arrays, as in {'c': np.linspace(0, 1, 100)}, "
            f"not be a {type(grid).__name__}"
        )
    if not 1 <= len(grid) <= most_axes:
        raise BifkitError(f"the grid must have 1 to {most_axes} axes, not {len(grid)}")
    names = tuple(resolve(name) for name in grid)
    if len(set(names)) < len(names):
        raise BifkitError("the grid gives one name twice")
    cells = math.prod(_length(name, values) for name, values in grid.items())
    if cells > MOST_CELLS:
        raise BifkitError(
            f"the grid has {cells:,} cells, and the limit is {MOST_CELLS:,}; "
            "use fewer values, or run it in parts"
        )
    return Grid(names, tuple(_axis(name, values) for name, values in grid.items()))


def _length(name: str, values: Any) -> int:
    if isinstance(values, tuple) and len(values) == 2:
        raise BifkitError(
            f"the grid needs an array of values for {name}, but {values!r} reads as a range; "
            "use np.linspace(low, high, count), or a list for just these two values"
        )
    try:
        return len(values)
    except TypeError:
        raise BifkitError(f"the grid needs an array of values for {name}, not {values!r}") from None


def _axis(name: str, values: Any) -> np.ndarray:
    try:
        axis = np.asarray(values)
    except ValueError:
        axis = np.zeros((0, 0))
    if axis.ndim != 1 or axis.dtype.kind not in "iuf":
        raise BifkitError(f"the grid's values of {name} must be a flat array of real numbers")
    if not axis.size:
        raise BifkitError(f"the grid has no values of {name}")
    if not np.isfinite(axis).all():
        raise BifkitError(f"the grid's values of {name} must be finite")
    if len(np.unique(axis)) < axis.size:
        raise BifkitError(f"the grid repeats a value of {name}")
    return axis.astype(float)


class Job:
    """The tiles of one call. `done` holds the arrays of those that are finished, by number.

    A checkpoint belongs to one `title`, model, grid and set of options. Its tiles, which keep the
    size that they have, wait in `stored` until `restore` has judged them.
    """

    def __init__(
        self,
        title: str,
        model: Model,
        grid: Grid,
        options: Options,
        edges: Edges,
        checkpoint: Location | None,
    ) -> None:
        self.title, self.options, self._edges, self._store = title, options, edges, None
        if checkpoint is not None:
            identity = fingerprint(title, model, grid.coordinates((), ()), options)
            self._store = Checkpoint(checkpoint, identity)
            self._edges = self._store.edges(grid.tilings(), grid.tiles) or edges
        self.tiles = grid.tiles(self._edges)
        self.stored = self._store.read(len(self.tiles)) if self._store else {}
        self.done: dict[int, Arrays] = {}
        self.warnings: list[str] = []

    def restore(self, translate: Callable[[Tile, Arrays], Arrays | None], reason: str) -> None:
        """Take each stored tile in this run's terms. If that gives None, it is computed again."""
        refused = 0
        for number in list(self.stored):
            try:
                arrays = translate(self.tiles[number], self.stored.pop(number))
            except (OutOfTime, KeyError):  # a tile that lacks an array is damaged
                continue
            if arrays is None:
                refused += 1
            else:
                self.done[number] = arrays
        if refused:
            self.warnings.append(
                f"{refused} of the checkpoint's tiles are computed again: {reason}"
            )

    def run(self, work: Work, meaning: Arrays, executor: Any) -> None:
        """`work(tile)` for each unfinished tile, for as long as the budget lasts.

        `work` gives named arrays of numbers that depend on the tile alone. It runs in a thread
        whose default JAX device is set, or is pickled for the workers of the Dask client
        `executor`. The checkpoint keeps `meaning` with each tile, for `restore`.
        """
        left = {number: tile for number, tile in enumerate(self.tiles) if number not in self.done}
        if not left or is_spent():
            return
        if self._store:
            self._store.begin(self._edges)
        finished = locally(work, left) if executor is None else on_cluster(work, left, executor)
        with progress(self.title, self.options, len(self.tiles)) as advance, closing(finished):
            advance(len(self.done))
            for number, arrays in finished:
                if self._store:
                    self._store.write(number, arrays | meaning)
                self.done[number] = arrays
                advance()

    def out_of_time(self, what: str) -> str:
        """The warning for a budget that ran out, and left `what`."""
        advice = "; the same call resumes from the checkpoint" * bool(self._store)
        return (
            f"the budget max_seconds ran out with {len(self.done):,} of {len(self.tiles):,} tiles "
            f"finished: {what}{advice}"
        )
