"""How JAX is set up, and how kernels are compiled and kept."""

import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from bifkit._kernel import Kernel

# For the user's own arrays, such as those that a model function reads. See also `_settings`.
jax.config.update("jax_enable_x64", True)

# Operations that XLA hands to a library, and so cannot put inside one native function.
_LIBRARY_CALLS = (
    "callback", "cholesky", "conv_general", "dot_general", "eig", "ffi", "fft", "geqrf",
    "linear_solve", "lu", "qr", "random", "scatter", "schur", "sort", "svd", "top_k", "triangular",
    "tridiagonal",
)  # fmt: skip


class HasKernels(Protocol):
    @property
    def key(self) -> str | None: ...

    @property
    def kernels(self) -> dict[Any, Any]: ...


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cpu() -> bool:
    config: Any = jax.config
    chosen = config.jax_default_device
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


def host_device() -> AbstractContextManager[Any]:
    """One branch is a chain of small steps, which a CPU takes faster than any accelerator."""
    if on_cpu():
        return nullcontext()
    try:
        return jax.default_device(jax.devices("cpu")[0])
    except RuntimeError:
        return nullcontext()


def _primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in core.jaxprs_in_params(equation.params):
            yield from _primitives(inner)


def needs_no_library(jaxpr: Any) -> bool:
    names = set(_primitives(jaxpr))
    return not any(
        name.startswith(call) or name.endswith(call) for name in names for call in _LIBRARY_CALLS
    )


def natively(function: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA to emit `function` as one native routine, which makes small loops ten times faster.

    The request is an undocumented attribute. Where XLA ignores it the result is the same. It is
    not made for a function that calls a library (a matrix product, LAPACK, a sort, a scatter).
    """

    def routine(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        # JAX 0.10 aborts on a native routine that ignores an argument. So each is read, and traced
        # values are passed, since closing over one would make arguments of all constants.
        traced = [k for k, each in enumerate(closed.consts) if isinstance(each, jax.core.Tracer)]
        flat = [*(closed.consts[k] for k in traced), *jax.tree.leaves(arguments)]

        def call(*arrays: Any) -> Any:
            passed = dict(zip(traced, arrays, strict=False))
            constants = [passed.get(k, each) for k, each in enumerate(closed.consts)]
            return jax.core.eval_jaxpr(closed.jaxpr, constants, *arrays[len(traced) :])

        def reading(*arrays: Any) -> Any:
            return call(*arrays), sum(jnp.ravel(each)[0] != 0 for each in arrays if jnp.size(each))

        if on_cpu() and needs_no_library(closed.jaxpr):
            with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
                results = jax.jit(reading)(*flat)
            results = jax.lax.optimization_barrier(results)[0]
        else:
            results = call(*flat)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return routine


def kernel(
    owner: HasKernels, name: Hashable, build: Callable[[], Callable[..., Any]], store: bool = False
) -> Callable[..., Any]:
    """The compiled form of `build()`, made once for each owner and name, and kept on disk.

    `name` must hold everything that `build` closes over, apart from the owner. With `store`, its
    `repr` must do so too, and a later run of a text model then need not trace the kernel.
    """
    variant = name, on_cpu()
    found = owner.kernels.get(variant)
    if found is None:
        key = (owner.key, *variant) if store and owner.key else None
        found = owner.kernels.setdefault(variant, Kernel(build, key))
    return found
