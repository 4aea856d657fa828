"""The settings of JAX and NumPy under which bifkit computes, whatever the caller has chosen."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_OF_JAX: list[tuple[Any, Any]] = [
    (jax.enable_x64, True),
    (jax.default_matmul_precision, None),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.numpy_rank_promotion, "allow"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
]
_KEPT_BYTES = 1 << 24  # more than a usual diagram's rows, and within glibc's limit of 32 MB


@functools.cache
def _keep_freed_memory() -> None:
    """glibc keeps twice the largest block yet freed, and gives the rest back to the system. Until
    a large one has been, each diagram waits for some thousands of new pages."""
    np.empty(_KEPT_BYTES, np.uint8)


@contextmanager
def own_settings() -> Iterator[None]:
    """They hold in this thread alone, so each new thread must enter them."""
    _keep_freed_memory()
    # Searches try places where the equations overflow, and idle lanes hold NaN.
    lenient: Any = {
        kind: "ignore" if kind == "under" or action == "ignore" else "warn"
        for kind, action in np.geterr().items()
    }
    with ExitStack() as stack:
        stack.enter_context(np.errstate(**lenient))
        for setting, value in _OF_JAX:
            if setting.value != value:
                stack.enter_context(setting(value))
        stack.enter_context(jax.disable_jit(False))
        stack.enter_context(jax.transfer_guard("allow"))
        yield


def with_own_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with own_settings():
            return function(*arguments, **keywords)

    return call
