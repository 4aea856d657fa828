"""Which code runs a model in a kernel: its own, or the interpreter that all models share.

Compiling takes seconds, and most diagrams would save only a fraction of one by it. So within
`interpreting`, each kernel interprets until the work done would have paid for compiling. Work is
counted, not timed, and anew in each analysis: no result depends on the machine or on its cache.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from bifkit import _runtime
from bifkit._model.field import Field
from bifkit._model.taped import Taped, TapedField, taped

_INSTRUCTIONS_A_SECOND = 1e8  # on single numbers; this many take a second longer than own code
_WORK: ContextVar[Counter[Hashable] | None] = ContextVar("work", default=None)
Build = Callable[[Field], Callable[..., Any]]


class OwnCode:
    """The equations are compiled into the kernel."""

    shared = False

    def __init__(self, field: Field) -> None:
        self.field, self.numbers = field, np.zeros(0)

    def kernel(self, name: Hashable, build: Build, store: bool = True) -> Callable[..., Any]:
        """`_runtime.kernel` of `build(field)`, which takes parameters that are `padded`."""
        return _runtime.kernel(self.field, name, partial(build, self.field), store)

    def padded(self, p: Float[np.ndarray, "*row parameter"]) -> Float[np.ndarray, "*row room"]:
        return p

    def count(self, evaluations: float) -> None:
        """Report work, in evaluations of the rates on single numbers."""


class SharedCode(OwnCode):
    """The equations are an argument of the kernel."""

    field: TapedField
    shared = True

    def __init__(self, model: Taped, work: Counter[Hashable], task: Hashable) -> None:
        self.field, self.numbers = model.field, model.numbers
        self._model, self._work, self._task = model, work, task

    def kernel(self, name: Hashable, build: Build, store: bool = True) -> Callable[..., Any]:
        outline = self.field.outline

        def run(tapes: Any, *arguments: Any) -> Any:
            return build(TapedField(outline, tapes))(*arguments)

        return partial(_runtime.kernel(self.field, name, lambda: run, store), self._model.tapes)

    def padded(self, p: Float[np.ndarray, "*row parameter"]) -> Float[np.ndarray, "*row room"]:
        whole = np.empty((*p.shape[:-1], len(self.field.parameters)))
        whole[..., : p.shape[-1]], whole[..., p.shape[-1] :] = p, self.numbers
        return whole

    def count(self, evaluations: float) -> None:
        self._work[self._task] += int(evaluations * self._model.length)


@contextmanager
def interpreting() -> Iterator[None]:
    token = _WORK.set(Counter())
    try:
        yield
    finally:
        _WORK.reset(token)


def stop_interpreting() -> None:
    """For the rest of an analysis that is already known to be long."""
    _WORK.set(None)


def is_interpreted(field: Field) -> bool:
    return code_for(field, None, np.inf).shared


def code_for(field: Field, task: Hashable, seconds_to_compile: float) -> OwnCode:
    """For the next call of the kernel that does `task`."""
    work, task = _WORK.get(), (field, task)
    if work is None or work[task] > seconds_to_compile * _INSTRUCTIONS_A_SECOND:
        return OwnCode(field)
    model = taped(field) if _runtime.on_cpu() else None
    return OwnCode(field) if model is None else SharedCode(model, work, task)
