"""A field whose right-hand side is the user's own JAX function."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from bifkit._errors import BifkitError, unknown_name
from bifkit._kernel import Kernel
from bifkit._model.field import REMEMBERED_FIELDS, Field, resolve_period
from bifkit._model.functions.traced import MOVING, PARAMETER, Replay, Value, detached, fingerprint
from bifkit._model.text.resolve import Scope, entry

_BATCH = 64  # `evaluate` works in blocks of one size, so that it compiles once


class Parameters:
    """What a model function gets as `p`: both `p.K` and `p["K"]` give the parameter K."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise BifkitError(f"parameters are taken by name, as p.K or p['K'], not as p[{name}]")
        if name not in self.__dict__:
            raise unknown_name("parameter", name, self.__dict__)
        return self.__dict__[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[Any]:
        raise BifkitError("parameters are taken by name, as p.K or p['K']; p cannot be unpacked")


class Layout(NamedTuple):
    """All that a field is made of, apart from its function."""

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    delays: tuple[str, ...]
    period: str | None

    def inputs(self) -> list[jax.ShapeDtypeStruct]:
        """The forms of u, lagged, t and p."""
        size = len(self.states)
        shapes = [(size,), (len(self.delays), size), (), (len(self.parameters),)]
        return [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]


class FunctionField(Field):
    """It holds the function's trace and not the function, so nothing can change it later."""

    def __init__(self, traced: Any, takes_time: bool, layout: Layout) -> None:
        states, parameters, delays, period = layout
        scope = Scope(states, parameters, {})
        with entry("", "delays", "in the delays"):
            trees = [scope.constant(text, "a delay") for text in delays]
        forced = takes_time and "t" not in parameters
        super().__init__(states, parameters, trees, resolve_period(scope, period), forced)
        self.traced, self.takes_time, self.layout = traced, takes_time, layout
        self.fingerprint = fingerprint(traced)

    def retimed(self, layout: Layout) -> "FunctionField":
        """The same trace with another period, or with the time as one more parameter."""
        traced, run = self.traced, core.jaxpr_as_fun(self.traced)
        if layout.parameters != self.parameters:
            at_rest = jax.make_jaxpr(lambda u, lagged, _, p: run(u, lagged, p[-1], p[:-1])[0])
            traced = at_rest(*layout.inputs())
        return shared(FunctionField(traced, self.takes_time, layout))

    def rhs(self, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        return self._replayed(Replay(), u, lagged, t, p)

    def switches(self, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        replay = Replay(watching=True)
        self._replayed(replay, u, lagged, t, p)
        return jax.numpy.concatenate([jax.numpy.zeros(0), *replay.switches])

    def _replayed(self, replay: Replay, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        lagged = lagged if self.delay_count else np.zeros((0, self.size))
        t = t if self.forced else 0.0
        u, lagged, t, p = (jax.numpy.asarray(each, np.float64) for each in (u, lagged, t, p))
        states = Value(u, MOVING, population=True), Value(lagged, MOVING, population=True)
        (rate,) = replay.run(self.traced, [*states, Value(t, MOVING), Value(p, PARAMETER)])
        return jax.numpy.asarray(rate.array)

    def count_switches(self) -> None:
        self.switch_count = jax.eval_shape(self.switches, *self.layout.inputs()).size

    def evaluate(self, u: Any, lagged: Any, t: Any, p: Any) -> np.ndarray:
        lagged = lagged if self.delay_count else np.zeros((0, self.size))
        arrays = [np.asarray(each, float) for each in (u, lagged, t, p)]
        cores = [(self.size,), (self.delay_count, self.size), (), (len(self.parameters),)]
        pairs = list(zip(arrays, cores, strict=True))
        batch = np.broadcast_shapes(*(a.shape[: a.ndim - len(core)] for a, core in pairs))
        count = int(np.prod(batch))
        flat = [np.broadcast_to(a, batch + core).reshape(count, *core) for a, core in pairs]
        result = np.empty((count, self.size))
        for low in range(0, count, _BATCH):
            rows = np.minimum(np.arange(low, low + _BATCH), count - 1)
            result[rows] = np.asarray(self._batched(*(each[rows] for each in flat)))
        return result.reshape(*batch, self.size)

    @cached_property
    def _batched(self) -> Callable[..., Any]:
        return Kernel(lambda: jax.vmap(self.rhs))


def traced_field(function: Callable[..., Any], layout: Layout) -> FunctionField:
    positions, keywords = _calling_convention(function)
    takes = (*positions, *keywords)
    if bool(layout.delays) != ("lagged" in takes):
        raise BifkitError(
            "`delays` and the function's argument `lagged` go together: "
            "write f(u, p, lagged), and give one delay for each row of `lagged`"
        )

    def call(u: Any, lagged: Any, t: Any, p: Any) -> Any:
        named = dict(zip(layout.parameters, jax.numpy.asarray(p), strict=True))
        given = {"u": jax.numpy.asarray(u), "p": Parameters(named), "lagged": lagged}
        given["t"] = named.get("t", t)
        value = function(
            *(given[name] for name in positions), **{name: given[name] for name in keywords}
        )
        return _checked_rates(value, len(layout.states))

    try:
        traced = jax.make_jaxpr(call)(*layout.inputs())
    except BifkitError:
        raise
    except Exception as error:
        raise BifkitError(f"the model function {_diagnosis(error)}") from error
    return FunctionField(detached(traced), "t" in takes, layout)


def _checked_rates(value: Any, size: int) -> Any:
    if value is None or isinstance(value, Mapping):
        raise BifkitError("the model function must return an array or a list of derivatives")
    value = jax.numpy.asarray(value)
    if value.shape != (size,) and (value.shape, size) != ((), 1):
        raise BifkitError(
            f"the model function returns shape {value.shape}, "
            f"but {size} states need shape ({size},)"
        )
    if value.dtype.kind == "c" or (value.dtype.kind == "f" and value.dtype != np.float64):
        raise BifkitError(f"the model function returns {value.dtype}; it must be float64")
    return value.astype(np.float64).reshape(size)


def _diagnosis(error: Exception) -> str:
    if "immutable" in str(error):
        return "assigns into an array; return jax.numpy.stack([...]), or use u.at[i].set(...)"
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return "branches on a value with `if`, `min` or `max`; use jax.numpy.where"
    plain = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
    if isinstance(error, plain) or isinstance(error.__cause__, plain):
        return "uses plain NumPy or math, which cannot be differentiated; use jax.numpy"
    return f"failed with {type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"


def _calling_convention(function: Callable[..., Any]) -> tuple[list[str], list[str]]:
    """What to pass by position and by keyword. `t` and `lagged` may stand anywhere."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise BifkitError(f"the model must be a function f(u, p), not {function!r}") from None
    positions, keywords, remaining = list[str](), list[str](), ["u", "p"]
    for argument in arguments:
        positional = argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
        if argument.name in ("t", "lagged"):
            by_position = positional and (remaining or argument.kind == argument.POSITIONAL_ONLY)
            (positions if by_position else keywords).append(argument.name)
        elif argument.kind == argument.VAR_POSITIONAL:
            positions, remaining = positions + remaining, []
        elif positional and remaining:
            positions.append(remaining.pop(0))
        elif argument.default is argument.empty and argument.kind != argument.VAR_KEYWORD:
            remaining.append(argument.name)
            break
    if remaining:
        raise BifkitError("the model function must take (u, p), and may also name t and lagged")
    return positions, keywords


_known: dict[tuple, FunctionField] = {}


def known_field(fingerprint: str, takes_time: bool, layout: Layout) -> FunctionField | None:
    return _known.get((fingerprint, takes_time, layout))


def shared(field: FunctionField) -> FunctionField:
    """Functions that trace alike share one field, and so its compiled kernels.

    The function itself is no key: a variable that it reads may have changed since its last use.
    """
    key = (field.fingerprint, field.takes_time, field.layout)
    if (known := known_field(*key)) is not None:
        return known
    field.count_switches()
    for oldest in list(_known)[: 1 - REMEMBERED_FIELDS]:
        _known.pop(oldest, None)
    return _known.setdefault(key, field)
