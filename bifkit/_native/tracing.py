"""A JAX function within a kernel: traced, and then replayed on the kernel's numbers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax.extend import core

from bifkit._errors import BifkitError
from bifkit._native import scalars
from bifkit._native.arrays import Array
from bifkit._native.control import Cell, when, while_
from bifkit._native.elementwise import ELEMENTWISE, Complex
from bifkit._native.factors import FACTORISATIONS
from bifkit._native.listing import current
from bifkit._native.primitives import (
    MOST_NUMBERS,
    RULES,
    held,
    kind_for,
    mapped,
)
from bifkit._settings import own_settings

Shape = tuple[int, ...]
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
_FLOATS = np.float32, np.float64, np.complex128
_FOR_REALS = ("argmax", "argmin", "reduce_max", "reduce_min")
_MOST_INSTRUCTIONS = 40_000  # which take LLVM two seconds, and twice as many take it five
_FOR_KERNEL = ContextVar("for_kernel", default=False)


def is_for_kernel() -> bool:
    """Whether the function that is being traced will be replayed in a kernel."""
    return _FOR_KERNEL.get()


@contextmanager
def _for_kernel() -> Iterator[None]:
    token = _FOR_KERNEL.set(True)
    try:
        yield
    finally:
        _FOR_KERNEL.reset(token)


def traced(function: Callable[..., Any], shapes: Sequence[Shape]) -> Any:
    try:
        with own_settings(), _for_kernel():
            return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(x, np.float64) for x in shapes))
    except NotImplementedError as error:
        cause = str(error).partition("\n")[0].partition(" (")[0][:200]
        raise BifkitError(
            f"this needs derivatives of the model up to the third, and JAX lacks one: {cause}"
        ) from error


def _constants(value: Any, dtype: np.dtype) -> np.ndarray:
    if dtype == np.complex128:
        array = np.asarray(value, dtype).astype(object)
        return mapped(lambda z: Complex(z.real, z.imag), array)
    kind_for(dtype)
    return np.asarray(value, dtype).astype(object)


def _numbers(jaxpr: Any) -> int:
    count = 0
    for equation in jaxpr.eqns:
        inner = sum(map(_numbers, core.jaxprs_in_params(equation.params)))
        own = sum(getattr(each.aval, "size", 0) for each in equation.outvars)
        count += own + inner * equation.params.get("length", 1)
    return count


def replayed(closed: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Raises `NotImplementedError` if the function is too large, or needs a library."""
    if _numbers(closed.jaxpr) > MOST_NUMBERS:
        raise NotImplementedError
    try:
        with own_settings():
            return _replay(closed, inputs)
    except (
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:  # no rule for this, or for its options
        raise NotImplementedError(error) from error


def _replay(closed: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    jaxpr, values = getattr(closed, "jaxpr", closed), dict[Any, np.ndarray]()
    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        values[variable] = _constants(value, variable.aval.dtype)
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(x: Any) -> np.ndarray:
        return _constants(x.val, x.aval.dtype) if hasattr(x, "val") else values[x]

    for equation in jaxpr.eqns:
        results = _applied(equation, [read(each) for each in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
        if len(current().lines) > _MOST_INSTRUCTIONS:
            raise NotImplementedError
    return [read(each) for each in jaxpr.outvars]


def _applied(equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    results = _exactly(equation, inputs)
    results = results if equation.primitive.multiple_results else [results]
    types = [each.aval.dtype for each in equation.outvars]
    if any(each.kind in "fcV" and each not in _FLOATS for each in types):
        raise NotImplementedError
    pairs = zip(results, types, strict=True)
    return [mapped(scalars.single, x) if dtype == np.float32 else x for x, dtype in pairs]


def _exactly(equation: Any, inputs: list[np.ndarray]) -> Any:
    name, parameters = equation.primitive.name, equation.params
    if name in _FOR_REALS:
        kind_for(equation.invars[0].aval.dtype)
    if rule := RULES.get(name) or FACTORISATIONS.get(name):
        return rule(*inputs, **parameters)
    if name == "custom_linear_solve":
        unused, own = sum(parameters["const_lengths"][:2]), parameters["const_lengths"].solve
        given = [*inputs[unused : unused + own], *inputs[sum(parameters["const_lengths"]) :]]
        return _replay(parameters["jaxprs"].solve, given)
    if hasattr(parameters.get("_prim"), "expand"):  # one that JAX defines by simpler ones
        forms = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
        return _replay(jax.make_jaxpr(parameters["_prim"].expand)(*forms), inputs)
    if name in _CALLS:
        return _replay(parameters.get("jaxpr") or parameters["call_jaxpr"], inputs)
    if name in _FLOWS:
        return _FLOWS[name](inputs, [each.aval for each in equation.outvars], **parameters)
    kind = equation.invars[0].aval.dtype.kind if inputs else ""
    return mapped(ELEMENTWISE[kind][name], *inputs)


def _cells(values: Sequence[Any], forms: Sequence[Any]) -> list[np.ndarray]:
    return [
        mapped(lambda x, form=form: Cell(x, kind_for(form.dtype)), np.broadcast_to(x, form.shape))
        for x, form in zip(values, forms, strict=True)
    ]


def _read(cells: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [mapped(Cell.get, each) for each in cells]


def _write(cells: Sequence[np.ndarray], values: Sequence[np.ndarray]) -> None:
    for pair in zip(cells, values, strict=True):
        mapped(Cell.set, *pair)


def _while(inputs: list[np.ndarray], forms: list[Any], **parts: Any) -> list[np.ndarray]:
    first, second = np.cumsum([parts["cond_nconsts"], parts["body_nconsts"]])
    cells = _cells(inputs[second:], forms)

    def going() -> np.ndarray:
        return _replay(parts["cond_jaxpr"], [*inputs[:first], *_read(cells)])[0]

    with while_(lambda: RULES["reduce_or"](going().ravel(), axes=(0,)).item()):
        before, live = _read(cells), going()
        after = _replay(parts["body_jaxpr"], [*inputs[first:second], *before])
        if live.ndim:  # under `vmap`, lanes end one by one
            lanes = [live.reshape(live.shape + (1,) * (x.ndim - live.ndim)) for x in after]
            after = [mapped(scalars.where, *x) for x in zip(lanes, after, before, strict=True)]
        _write(cells, after)
    return _read(cells)


def _cond(inputs: list[np.ndarray], forms: list[Any], **parts: Any) -> list[np.ndarray]:
    cells = _cells([np.array(0, object)] * len(forms), forms)
    for k, branch in enumerate(parts["branches"]):
        with when(scalars.equal(inputs[0].item(), k)):
            _write(cells, _replay(branch, inputs[1:]))
    return _read(cells)


def _scan(inputs: list[np.ndarray], forms: list[Any], **parts: Any) -> list[np.ndarray]:
    """Written out. What is scanned has one more axis than the body's argument."""
    body, length = parts["jaxpr"], parts["length"]
    taken, given = (getattr(getattr(body, "jaxpr", body), name) for name in ("invars", "outvars"))
    last = sum(x.ndim == own.aval.ndim for x, own in zip(inputs, taken, strict=True))
    carried = sum(form.ndim == own.aval.ndim for form, own in zip(forms, given, strict=True))
    shared, carry, rest = inputs[: last - carried], inputs[last - carried : last], inputs[last:]
    stacks = [np.empty(form.shape, object) for form in forms[carried:]]
    for k in range(length)[:: -1 if parts["reverse"] else 1]:
        results = _replay(body, [*shared, *carry, *(each[k, ...] for each in rest)])
        carry = results[:carried]
        for stack, result in zip(stacks, results[carried:], strict=True):
            stack[k : k + 1] = result[None]
    return [*carry, *stacks]


_FLOWS: dict[str, Any] = {"while": _while, "cond": _cond, "scan": _scan}


def loaded(array: Array) -> np.ndarray:
    return held((array[index] for index in np.ndindex(array.shape)), array.shape)


def store(array: Array, values: np.ndarray) -> None:
    for index, value in zip(np.ndindex(array.shape), values.flat, strict=True):
        array[index] = value


def inline(function: Callable[..., Any], *arguments: Any) -> list[np.ndarray]:
    """The results of a small JAX function of a kernel's arrays and numbers."""
    inputs = [loaded(x) if isinstance(x, Array) else held([x], ()) for x in arguments]
    return replayed(traced(function, [each.shape for each in inputs]), inputs)
