"""Work on a grid, in tiles: on every local device and core, or on a Dask cluster."""

import itertools
import math
import os
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from bifkit._analysis.checkpoint import Arrays, Checkpoint, Location, fingerprint
from bifkit._errors import BifkitError
from bifkit._model.model import Model
from bifkit._options import Options
from bifkit._progress import progress
from bifkit._results.metadata import safe_name

MOST_CELLS = 50_000_000
Tile = tuple[slice, ...]
Work = Callable[[Tile], Arrays]
Finished = Generator[tuple[int, Arrays], None, None]


@dataclass(frozen=True, eq=False)
class Grid:
    """The product of named axes. A tile is a box in it, with its cells in C order."""

    names: tuple[str, ...]
    axes: tuple[np.ndarray, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @property
    def dimensions(self) -> tuple[str, ...]:
        return tuple(safe_name(name) for name in self.names)

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        return dict(zip(self.dimensions, self.axes, strict=True))

    def part(self, tile: Tile) -> "Grid":
        return Grid(self.names, tuple(axis[cut] for axis, cut in zip(self.axes, tile, strict=True)))

    def points(self, names: Sequence[str], defaults: np.ndarray) -> np.ndarray:
        """One row for each cell: `defaults`, with the grid's values in place of their `names`."""
        rows = np.tile(np.asarray(defaults, float), (math.prod(self.shape), 1))
        for name, values in zip(self.names, np.meshgrid(*self.axes, indexing="ij"), strict=True):
            rows[:, list(names).index(name)] = values.ravel()
        return rows

    def tiles(self, options: Options, bytes_per_cell: float, most_cells: int) -> list[Tile]:
        """Compact boxes within the memory budget. They do not depend on the machine."""
        cells = max(1, min(most_cells, int(options.memory * 1e6 / bytes_per_cell)))
        edges = list(self.shape)
        while math.prod(edges) > cells:
            longest = edges.index(max(edges))
            edges[longest] = (edges[longest] + 1) // 2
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


def run_tiles(
    work: Work,
    tiles: Sequence[Tile],
    *,
    title: str,
    model: Model,
    grid: Grid,
    options: Options,
    executor: Any = None,
    checkpoint: Location | None = None,
) -> list[Arrays]:
    """`work(tile)` for each tile, in order.

    `work` gives named arrays of numbers that depend on the tile alone. It runs in a thread whose
    default JAX device is set, or is pickled for a worker of the Dask client `executor`. A
    checkpoint belongs to one `title`, model, grid and set of options.
    """
    check_executor(executor)
    store = None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, fingerprint(title, model, grid.coordinates, options, tiles))
    done = store.read(len(tiles)) if store else {}
    left = {number: tile for number, tile in enumerate(tiles) if number not in done}
    finished = _locally(work, left) if executor is None else _on_cluster(work, left, executor)
    with progress(title, options, len(tiles)) as advance, closing(finished):
        advance(len(done))
        for number, arrays in finished:
            if store:
                store.write(number, arrays)
            done[number] = arrays
            advance()
    return [done[number] for number in range(len(tiles))]


def check_executor(executor: Any) -> None:
    if executor is None:
        return
    try:
        from distributed import Client
    except ImportError:
        raise BifkitError("executor needs Dask: pip install 'bifkit[cluster]'") from None
    if not isinstance(executor, Client):
        raise BifkitError(
            f"executor must be a Dask distributed.Client, not {type(executor).__name__}"
        )
    if executor.status != "running":
        raise BifkitError(f"the Dask client is {executor.status}, not running")


def _chosen_device() -> Any:
    return jax.config.jax_default_device  # type: ignore[attr-defined]  # undeclared in JAX 0.10


def _on_device(work: Work, tile: Tile, number: int) -> Arrays:
    chosen = _chosen_device()
    devices = [chosen] if chosen is not None else jax.local_devices()
    with jax.default_device(devices[number % len(devices)]):
        return {name: np.asarray(array) for name, array in work(tile).items()}


def _thread_count() -> int:
    devices = jax.local_devices()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if devices[0].platform == "cpu":
        return max(len(devices), cores or 1)
    # One thread prepares a tile while another waits for the device.
    return 2 * len(devices)


def _locally(work: Work, tiles: Mapping[int, Tile]) -> Finished:
    chosen = _chosen_device()  # a `with jax.default_device` does not reach threads

    def run(number: int) -> tuple[int, Arrays]:
        with jax.default_device(chosen):
            return number, _on_device(work, tiles[number], number)

    pool = ThreadPoolExecutor(_thread_count(), "bifkit")
    try:
        for future in as_completed([pool.submit(run, number) for number in tiles]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_cluster(work: Work, tiles: Mapping[int, Tile], client: Any) -> Finished:
    """Dask reruns the tiles of a worker that dies."""
    import distributed

    numbers = {
        client.submit(_on_device, work, tile, number, pure=False): number
        for number, tile in tiles.items()
    }
    try:
        for future in distributed.as_completed(list(numbers), loop=client.loop):
            arrays = future.result()
            yield numbers.pop(future), arrays
            future.release()
    except (distributed.KilledWorker, distributed.CancelledError) as error:
        raise BifkitError(f"the cluster could not finish a tile: {error}") from error
    finally:
        if numbers and client.status == "running":
            client.cancel(list(numbers))
