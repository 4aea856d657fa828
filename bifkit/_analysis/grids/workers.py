"""Where tiles run: in threads, on every local device and core, or on a Dask cluster."""

import math
import pickle
import pkgutil
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from contextvars import copy_context
from typing import Any

import jax
import numpy as np

from bifkit import _sources
from bifkit._analysis.grids.checkpoint import Arrays
from bifkit._budget import OutOfTime, budget, check_budget, seconds_left
from bifkit._errors import BifkitError
from bifkit._runtime import cores
from bifkit._settings import own_settings

Tile = tuple[slice, ...]
Work = Callable[[Tile], Arrays]
Finished = Generator[tuple[int, Arrays], None, None]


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
    if executor.asynchronous:
        raise BifkitError("the Dask client is asynchronous, and bifkit needs one that waits")
    # A function of the standard library, since a worker may have any bifkit, or none.
    builds = executor.run(pkgutil.resolve_name, "bifkit._sources:BUILD", on_error="return")
    for address, build in builds.items():
        _check_build(f"the Dask worker {address}", build, _sources.BUILD)


def _check_build(worker: str, build: object, wanted: str) -> None:
    if build != wanted:
        found = f"bifkit {build}" if isinstance(build, str) else "an older bifkit, or none"
        raise BifkitError(
            f"{worker} has {found}, and this process has {wanted}; "
            "install the same version on every worker, and restart them"
        )


def _chosen_device() -> Any:
    return jax.config.jax_default_device  # type: ignore[attr-defined]  # undeclared in JAX 0.10


def _on_device(work: Work, tile: Tile, number: int, chosen: Any) -> Arrays | None:
    """None if the budget ran out."""
    devices = [chosen] if chosen is not None else jax.local_devices()
    with suppress(OutOfTime), own_settings(), jax.default_device(devices[number % len(devices)]):
        check_budget()
        return {name: np.asarray(array) for name, array in work(tile).items()}
    return None


def _thread_count() -> int:
    devices = jax.local_devices()
    if devices[0].platform == "cpu":
        return max(len(devices), cores())
    # One thread prepares a tile while another waits for the device.
    return 2 * len(devices)


def locally(work: Work, tiles: Mapping[int, Tile]) -> Finished:
    chosen = _chosen_device()  # a `with jax.default_device` does not reach threads
    pool = ThreadPoolExecutor(_thread_count(), "bifkit")
    try:
        # The context holds the budget.
        numbers = {
            pool.submit(copy_context().run, _on_device, work, tile, number, chosen): number
            for number, tile in tiles.items()
        }
        for future in as_completed(numbers):
            if (arrays := future.result()) is not None:
                yield numbers[future], arrays
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_worker(number: int, tile: Tile, parcel: bytes, build: str, seconds: float) -> Arrays | None:
    _check_build("a Dask worker that joined later", _sources.BUILD, build)
    with budget(seconds):
        return _on_device(pickle.loads(parcel), tile, number, _chosen_device())


def on_cluster(work: Work, tiles: Mapping[int, Tile], client: Any) -> Finished:
    """Dask reruns the tiles of a worker that dies."""
    import distributed
    from distributed.protocol.pickle import dumps

    # The result of a task, unlike scattered data, is made again if its workers die.
    parcel, seconds = client.submit(bytes, dumps(work), pure=False), seconds_left()
    shared = {"parcel": parcel, "build": _sources.BUILD, "seconds": seconds}
    futures = client.map(_on_worker, list(tiles), list(tiles.values()), pure=False, **shared)
    numbers = dict(zip(futures, tiles, strict=True))
    timeout = None if math.isinf(seconds) else seconds
    try:
        for future in distributed.as_completed(futures, loop=client.loop, timeout=timeout):
            arrays, number = future.result(), numbers.pop(future)
            if arrays is not None:
                yield number, arrays
            future.release()
    except TimeoutError:
        if seconds_left():
            raise
    except (distributed.KilledWorker, distributed.CancelledError) as error:
        raise BifkitError(f"the cluster could not finish a tile: {error}") from error
    finally:
        if client.status == "running":
            client.cancel([*numbers, parcel])
