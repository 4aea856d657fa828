"""A function that is compiled once for each shape and device, and kept between runs.

Machine code is stored under a digest of the traced program, which is sound for any model but spares
only the compiler. A kernel whose key says all that it is also gets an alias, which spares tracing.
"""

import hashlib
import os
import pickle
import platform
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from bifkit import _sources, _store
from bifkit._settings import own_settings

Compiled = Callable[..., Any]
_CONFIG: Any = jax.config


@cache
def _compiler_options() -> dict[str, Any]:
    """XLA hands large sums to a library, and then fails if they lie within a native routine."""
    options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except RuntimeError:  # this XLA has no such option
        return {}
    return options


@cache
def _processor() -> str:
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()


@cache
def _first_device(backend: str | None) -> Any:
    return jax.local_devices(backend=backend)[0]


def _device() -> Any:
    chosen = _CONFIG.jax_default_device
    return _first_device(chosen) if chosen is None or isinstance(chosen, str) else chosen


def _digest(*parts: object) -> str:
    """Of `parts`, and of all else that machine code depends on."""
    device = _device()
    versions = jax.__version__, jax.lib.__version__, np.__version__, sys.version
    machine = _processor(), device.id, device.device_kind, device.client.platform_version
    effort = [item for item in _CONFIG.values.items() if "optimization" in item[0]]
    everything = parts, versions, machine, sorted(effort), os.environ.get("XLA_FLAGS")
    return hashlib.sha256(repr(everything).encode()).hexdigest()


def _tried(name: str, arguments: tuple[Any, ...]) -> tuple[Compiled, Any] | None:
    """A stored kernel and its result. One that fails, in whatever way, is compiled again."""
    if (content := _store.read(name)) is None:
        return None
    try:
        device = _device()
        code, inputs, outputs = pickle.loads(content)
        compiled = serialize_executable.deserialize_and_load(
            code, inputs, outputs, device.client, execution_devices=[device]
        )
        return compiled, jax.block_until_ready(compiled(*arguments))
    except Exception:
        return None


def _keep(name: str, compiled: Any) -> None:
    with suppress(Exception):  # JAX cannot serialise every program
        _store.write(name, pickle.dumps(serialize_executable.serialize(compiled)))
    _store.trim()


def _form(argument: Any) -> Any:
    """In JAX 0.12.1, the type of a stored kernel's result equals no other, and breaks loops."""
    if not isinstance(argument, jax.Array):
        return argument
    return jax.ShapeDtypeStruct(argument.shape, argument.dtype, weak_type=argument.weak_type)


class Kernel:
    """`build()`, to be used like its `jax.jit`. A `key` must say all that the function is."""

    def __init__(self, build: Callable[[], Callable[..., Any]], key: object = None) -> None:
        self._build, self._key = build, key
        self._compiled: dict[Any, Compiled] = {}
        self._locks: dict[Any, threading.Lock] = {}

    @cached_property
    def _jitted(self) -> Any:
        # Without its unused arguments, a program would not say which ones it takes.
        return jax.jit(self._build(), keep_unused=True)

    def trace(self, *arguments: Any) -> Any:
        return self._jitted.trace(*arguments)

    def lower(self, *arguments: Any) -> Any:
        return self._jitted.lower(*jax.tree.map(_form, arguments))

    def __call__(self, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        shapes = []
        for each in leaves:
            if not isinstance(each, np.ndarray) and isinstance(each, jax.core.Tracer):
                return self._jitted(*arguments)
            shapes.append((each.shape, each.dtype) if hasattr(each, "shape") else type(each))
        signature = tree, tuple(shapes), _device()
        compiled = self._compiled.get(signature)
        if compiled is not None and _CONFIG.jax_enable_x64:
            return compiled(*arguments)
        with own_settings():
            with self._locks.setdefault(signature, threading.Lock()):
                if signature not in self._compiled:
                    self._compiled[signature], result = self._first(arguments, (tree, shapes))
                    return result
            return self._compiled[signature](*arguments)

    def _first(self, arguments: tuple[Any, ...], shapes: object) -> tuple[Compiled, Any]:
        """The compiled function, and the result of its first call."""
        if not _store.is_wanted():
            compiled = self.lower(*arguments).compile(_compiler_options())
            return compiled, compiled(*arguments)
        named = self._key is not None and _sources.are_unchanged()
        alias = _digest(self._key, shapes, _sources.BUILD) + ".alias"
        target = _store.read(alias) if named else None
        if target and (found := _tried(target.decode(), arguments)):
            return found
        lowered = self.lower(*arguments)
        text = lowered.as_text()
        name = _digest(text, lowered.in_tree, lowered.out_tree) + ".kernel"
        # A call back into Python is an address in this process.
        portable = "callback" not in text
        found = _tried(name, arguments) if portable else None
        if found is None:
            compiled = lowered.compile(_compiler_options())
            found = compiled, compiled(*arguments)
            if portable:
                _keep(name, compiled)
        # JAX links a library such as LAPACK only as it lowers a call to it.
        if named and "custom_call" not in text and _sources.are_unchanged():
            _store.write(alias, name.encode())
        return found
