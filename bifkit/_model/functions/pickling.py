"""What the pickle of a function model holds beside the function: the trace that the model is.

The function alone would not do, since a variable that it reads may change before it is unpickled.
"""

import pickle
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from bifkit._errors import BifkitError
from bifkit._model.functions.frozen import frozen, thawed
from bifkit._model.functions.function_field import (
    FunctionField,
    Layout,
    known_field,
    shared,
    traced_field,
)

_PROBES = 64
_ROUNDING = 1e-9  # how far two compilers may differ, where terms cancel


def _rates(field: FunctionField) -> np.ndarray:
    """At fixed points on many scales. NumPy promises to keep the stream of `RandomState`."""
    random = np.random.RandomState(0)
    states = 10 ** random.uniform(-3, 3, (_PROBES, 1 + field.delay_count, field.size))
    states[::4] *= random.choice([-1, 1], states[::4].shape)
    p = 10 ** random.uniform(-1, 1, (_PROBES, len(field.parameters)))
    return field.evaluate(states[:, 0], states[:, 1:], random.uniform(0, 10, _PROBES), p)


def imprint(field: FunctionField) -> dict[str, Any]:
    if "imprint" not in field.structure:
        steps = None
        with suppress(Exception):  # such as a key for random numbers, which is no plain array
            # Pickled apart, so that another JAX that cannot read this still reads the rest.
            steps = pickle.dumps(frozen(field.traced))
        field.structure["imprint"] = {
            "fingerprint": field.fingerprint,
            "takes_time": field.takes_time,
            "jax": jax.__version__,
            "steps": steps,
            "rates": _rates(field),
        }
    return field.structure["imprint"]


def restored_field(
    function: Callable[..., Any], layout: Layout, saved: Mapping[str, Any]
) -> FunctionField:
    """The field that `imprint` was taken from, or else an error: never another one."""
    if (known := known_field(saved["fingerprint"], saved["takes_time"], layout)) is not None:
        return known
    fresh = None
    with suppress(BifkitError):
        fresh = traced_field(function, layout)
        if fresh.fingerprint == saved["fingerprint"]:
            return shared(fresh)

    def agrees(field: FunctionField) -> bool:
        return np.allclose(_rates(field), saved["rates"], _ROUNDING, 0, equal_nan=True)

    with suppress(Exception):  # JAX's operations differ between its versions
        traced = thawed(pickle.loads(saved["steps"]), fresh and fresh.traced)
        field = FunctionField(traced, saved["takes_time"], layout)
        if agrees(field):
            field.fingerprint = saved["fingerprint"]
            return shared(field)
    # Another JAX traces the same function into other operations.
    if fresh is not None and saved["jax"] != jax.__version__ and agrees(fresh):
        return shared(fresh)
    raise BifkitError(
        "the model cannot be unpickled as it was made: its function, or a variable that the "
        "function reads, has changed since; restore it, or make the model again"
    )
