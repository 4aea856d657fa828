"""Compiled kernels on disk.

JAX's own cache spares the compiler, but a kernel must be traced before it can be looked up there.
Those of text models are therefore also kept under the model's text, which spares the tracing.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable


def _cache_folder() -> Path:
    if sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local"
    elif sys.platform == "darwin":
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / "Library" / "Caches"
    else:
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(base) / "bifkit"


def _use_persistent_cache() -> Path | None:
    """Keep compiled kernels in the user's cache folder, unless they have chosen otherwise."""
    config: Any = jax.config
    if config.jax_compilation_cache_dir is not None or not config.jax_enable_compilation_cache:
        return None
    try:
        folder = _cache_folder()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return None
    if not os.access(folder, os.W_OK):
        return None
    config.update("jax_compilation_cache_dir", str(folder))
    config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return folder


_FOLDER = _use_persistent_cache()


@cache
def _surroundings() -> str:
    """All else that a kernel depends on: this package's code, JAX, and the processor."""
    package = Path(__file__).parent
    files = [*package.glob("*.py")]
    for layer in ("_model", "_engine", "_systems", "_integrate"):
        files += (package / layer).glob("*.py")
    code = hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = jax.__version__, jax.lib.__version__, sys.version
    return repr((code, versions, processor, os.environ.get("XLA_FLAGS")))


def _file(key: object) -> Path | None:
    config: Any = jax.config
    if config.jax_compilation_cache_dir != str(_FOLDER) or not config.jax_enable_compilation_cache:
        return None
    name = hashlib.sha256(repr((key, _surroundings())).encode()).hexdigest()
    return _FOLDER and _FOLDER / f"{name}.kernel"


def _loaded(content: bytes) -> Callable[..., Any]:
    code, arguments, results = pickle.loads(content)
    return serialize_executable.deserialize_and_load(
        code, arguments, results, execution_devices=jax.devices()[:1]
    )


def _compiled(
    jitted: Callable[[], Any], key: object, arguments: tuple[Any, ...]
) -> Callable[..., Any]:
    file = _file(key)
    if file is None:
        return jitted()
    # A missing or damaged file only costs time.
    with contextlib.suppress(Exception):
        checksum, content = (data := file.read_bytes())[:32], data[32:]
        if hashlib.sha256(content).digest() == checksum:
            return _loaded(content)
    compiled = jitted().lower(*arguments).compile()
    with contextlib.suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(compiled))
        # What came from JAX's cache is serialised without its code, and fails only when it is run.
        jax.block_until_ready(_loaded(content)(*arguments))
        with tempfile.NamedTemporaryFile(dir=file.parent, delete=False) as draft:
            draft.write(hashlib.sha256(content).digest() + content)
        os.replace(draft.name, file)
    return compiled


def stored(jitted: Callable[[], Any], key: object) -> Callable[..., Any]:
    """The function `jitted()`, for NumPy arrays. `key` must say all that it is."""
    by_shapes: dict[Any, Callable[..., Any]] = {}

    def call(*arguments: Any) -> Any:
        shapes = tuple(
            (each.shape, each.dtype) if hasattr(each, "shape") else type(each)
            for each in jax.tree.leaves(arguments)
        )
        if shapes not in by_shapes:
            by_shapes[shapes] = _compiled(jitted, (key, shapes), arguments)
        return by_shapes[shapes](*arguments)

    return call
