"""A model function, traced once and then replayed operation by operation.

The replay does for a function what is done to the trees of a text model: it keeps fractional
powers finite at zero, and it collects the arguments of kinks.
"""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from bifkit._errors import BifkitError
from bifkit._model.text.operations import OPERATIONS

CONSTANT, PARAMETER, MOVING = range(3)
_VIEWS = {"slice", "dynamic_slice", "gather", "squeeze", "unstack", "split", "reshape", "rev"}
_VIEWS |= {"broadcast_in_dim", "transpose", "convert_element_type", "copy", "concatenate"}
# Smooth functions that JAX computes with abs or max, to avoid overflow.
_SMOOTH = {"hypot", "logaddexp", "logaddexp2", "softplus", "log_sigmoid", "softmax", "log_softmax"}
_SMOOTH |= {"logsumexp", "sinc", "i0", "i1", "solve", "inv", "det"}


class Value(NamedTuple):
    array: Any
    varies: int = CONSTANT
    population: bool = False  # states, times or over parameters and numbers
    whole: int | None = None  # a whole number that is known while tracing


class Replay:
    """One run of a traced function. Afterwards `switches` holds what changes sign at its kinks."""

    def __init__(self, watching: bool = False) -> None:
        self.watching = watching
        self.switches: list[Any] = []

    def run(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.constvars, map(Value, closed.consts), strict=True))
        values.update(zip(jaxpr.invars, inputs, strict=True))

        def read(variable: Any) -> Value:
            if not isinstance(variable, core.Literal):
                return values[variable]
            known = np.asarray(variable.val)
            whole = int(known) if known.shape == () and known.dtype.kind == "i" else None
            return Value(variable.val, whole=whole)

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(each) for each in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(each) for each in jaxpr.outvars]

    def _apply(self, equation: Any, inputs: list[Value]) -> list[Value]:
        name, parameters = equation.primitive.name, equation.params
        if name == "jit" and parameters["name"] not in _SMOOTH:
            return self.run(parameters["jaxpr"], inputs)
        varies = max((each.varies for each in inputs), default=CONSTANT)
        arrays = [each.array for each in inputs]
        real = bool(inputs) and equation.invars[0].aval.dtype == np.float64
        if self.watching and varies and real:
            self._watch(equation, inputs, varies)
        if name == "dynamic_slice":
            _check_bounds(equation, inputs)
        if name in ("pow", "sqrt") and varies and real:
            power = OPERATIONS["population^" if inputs[0].population else "^"].jax
            return [Value(power(*_power_arguments(arrays)), varies)]
        if name == "div" and inputs[1].varies == MOVING and real:
            quotient = OPERATIONS["wide/"].jax(*jax.numpy.broadcast_arrays(*arrays))
            return [Value(quotient, varies, _is_population(name, inputs))]
        bound = equation.primitive.get_bind_params(parameters)
        with equation.ctx.manager:
            result = equation.primitive.bind(*arrays, **bound)
        population = _is_population(name, inputs)
        results = result if equation.primitive.multiple_results else [result]
        return [Value(each, varies, population, _index(name, inputs)) for each in results]

    def _watch(self, equation: Any, inputs: list[Value], varies: int) -> None:
        name, arrays, xp = equation.primitive.name, [each.array for each in inputs], jax.numpy
        found = []
        if name == "custom_jvp_call" and _is_rectifier(equation.params["call_jaxpr"]):
            self.run(equation.params["call_jaxpr"], inputs)
        elif name in ("abs", "sign"):
            found = arrays
        elif name in ("min", "max", "lt", "le", "gt", "ge"):
            found = [xp.subtract(*arrays)]
        elif name == "clamp":
            found = [arrays[1] - arrays[0], arrays[1] - arrays[2]]
        elif name in ("floor", "ceil", "rem"):
            found = [xp.sin(np.pi * (xp.divide(*arrays) if name == "rem" else arrays[0]))]
        elif name == "round":
            found = [xp.cos(np.pi * arrays[0])]
        elif name in ("pow", "sqrt") and inputs[0].varies == MOVING:
            base, exponent = _power_arguments(arrays)
            if not isinstance(exponent, float) or 0 < exponent < 1:
                found = [xp.where((exponent > 0) & (exponent < 1), base, 1.0)]
        for switch in found:
            switch = switch if varies == MOVING else xp.where(switch >= 0, 1.0, -1.0)
            self.switches.append(xp.ravel(xp.clip(switch, -1e300, 1e300)))


def _power_arguments(arrays: list[Any]) -> tuple[Any, Any]:
    exponent = arrays[1] if len(arrays) > 1 else 0.5
    if not isinstance(exponent, jax.Array) and np.ndim(exponent) == 0:
        return arrays[0], float(exponent)
    base, exponent = jax.numpy.broadcast_arrays(arrays[0], exponent)
    return base.astype(np.float64), exponent.astype(np.float64)


def _is_rectifier(closed: Any) -> bool:
    return any("relu" in str(each.params.get("name")) for each in closed.jaxpr.eqns)


def _is_population(name: str, inputs: list[Value]) -> bool:
    if name in _VIEWS:
        return all(each.population for each in (inputs if name == "concatenate" else inputs[:1]))
    if name not in ("mul", "div"):
        return False

    def is_scale(each: Value) -> bool:
        positive = not isinstance(each.array, jax.Array) and np.all(np.asarray(each.array) > 0)
        return each.varies == PARAMETER or bool(positive)

    factors = [each.population or is_scale(each) for each in inputs]
    return all(factors) and any(each.population for each in inputs)


def _index(name: str, inputs: list[Value]) -> int | None:
    """Follows the three operations by which JAX wraps a negative index."""
    known = [each.whole for each in inputs if each.whole is not None]
    if len(known) < len(inputs) or name not in ("lt", "add", "select_n"):
        return None
    if name == "select_n":
        return known[1 + known[0]] if 0 <= known[0] < len(known) - 1 else None
    return known[0] + known[1] if name == "add" else int(known[0] < known[1])


def _check_bounds(equation: Any, inputs: list[Value]) -> None:
    """JAX would quietly take the last element in place of one that does not exist."""
    shape, sizes = equation.invars[0].aval.shape, equation.params["slice_sizes"]
    for length, size, start in zip(shape, sizes, inputs[1:], strict=True):
        if size == 1 and start.whole is not None and not 0 <= start.whole < length:
            raise BifkitError(
                f"the model function takes element {start.whole} of an array of {length}; "
                "indices start at 0"
            )


def detached(closed: Any) -> Any:
    """A trace shares the memory of the NumPy arrays that its function read. This one has copies."""

    def copied(equation: Any) -> Any:
        if equation.primitive.name != "jit":  # loops and branches hand their arrays outward
            return equation
        inner = detached(equation.params["jaxpr"])
        return equation.replace(params=equation.params | {"jaxpr": inner})

    if not closed.consts and all(each.primitive.name != "jit" for each in closed.jaxpr.eqns):
        return closed
    consts = [np.array(each) if isinstance(each, np.ndarray) else each for each in closed.consts]
    return core.ClosedJaxpr(closed.jaxpr.replace(eqns=[*map(copied, closed.jaxpr.eqns)]), consts)


def equations_in(traced: Any) -> Iterator[Any]:
    """Every operation, also those inside loops and calls."""
    for equation in getattr(traced, "jaxpr", traced).eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def fingerprint(closed: Any) -> str:
    """Changes with the operations, and with every number that the function closes over."""
    parts = [*_contents(closed)]
    if any(each.primitive.name == "custom_jvp_call" for each in equations_in(closed)):
        # JAX reads a custom derivative only when it is first needed.
        def slope(*inputs: Any) -> Any:
            return jax.jvp(core.jaxpr_as_fun(closed), inputs, inputs)

        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in closed.in_avals]
        with suppress(Exception):  # the analysis that needs the derivative reports this
            parts += _contents(jax.make_jaxpr(slope)(*shapes))
    return hashlib.sha256(b"".join(parts)).hexdigest()


def operation_fingerprint(equation: Any) -> str:
    return hashlib.sha256(b"".join(_operation(equation))).hexdigest()


def _operation(equation: Any) -> Iterator[bytes]:
    yield f"{equation.primitive.name}{[each.aval.shape for each in equation.invars]}".encode()
    for value in equation.params.values():
        for each in value if isinstance(value, tuple) else (value,):
            if isinstance(each, core.ClosedJaxpr | core.Jaxpr):
                yield from _contents(each)
            else:
                yield repr(each).encode()


def _contents(traced: Any) -> Iterator[bytes]:
    for constant in getattr(traced, "consts", ()):
        numeric = np.issubdtype(getattr(constant, "dtype", np.dtype(float)), np.number)
        yield np.asarray(constant).tobytes() if numeric else repr(constant).encode()
    jaxpr = getattr(traced, "jaxpr", traced)
    order = {each: i for i, each in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def names(variables: Sequence[Any]) -> Iterator[bytes]:
        for each in variables:
            literal = isinstance(each, core.Literal)
            yield np.asarray(each.val).tobytes() if literal else b"#%d" % order[each]

    for equation in jaxpr.eqns:
        yield from _operation(equation)
        yield from names(equation.invars)
        order.update((each, len(order)) for each in equation.outvars)
    yield from names(jaxpr.outvars)
