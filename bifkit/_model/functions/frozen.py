"""A traced function as plain data, which can be pickled, and back.

JAX can export a function, but not so that it can be differentiated forward. Each operation is
therefore written down by its name. One that holds Python code, such as a custom derivative, is
written down by its fingerprint, and must be found again in a new trace of the function.
"""

import pickle
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from bifkit._model.functions.traced import equations_in, operation_fingerprint

Frozen = dict[str, Any]


def frozen(traced: Any) -> Frozen:
    """A value is the number of an input or of an earlier result, or else an array."""
    jaxpr = getattr(traced, "jaxpr", traced)
    constants = map(np.array, getattr(traced, "consts", ()))
    values: dict[Any, Any] = dict(zip(jaxpr.constvars, constants, strict=True))
    values.update((each, number) for number, each in enumerate(jaxpr.invars))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [_array(v) if isinstance(v, core.Literal) else values[v] for v in variables]

    steps, count = [], len(jaxpr.invars)
    for equation in jaxpr.eqns:
        steps.append((*_operation(equation), read(equation.invars)))
        values.update((each, count + k) for k, each in enumerate(equation.outvars))
        count += len(equation.outvars)
    inputs = [(v.aval.shape, str(v.aval.dtype), v.aval.weak_type) for v in jaxpr.invars]
    closed = isinstance(traced, core.ClosedJaxpr)
    return {"inputs": inputs, "steps": steps, "outputs": read(jaxpr.outvars), "closed": closed}


def _array(literal: Any) -> np.ndarray:
    return np.array(literal.val, literal.aval.dtype)


def _primitive(name: str) -> Any:
    attribute = name.replace("-", "_") + "_p"
    found = (getattr(module, attribute, None) for module in (core.primitives, jax.lax))
    return next((each for each in found if getattr(each, "name", None) == name), None)


def _operation(equation: Any) -> tuple[str, Any]:
    name, parameters = equation.primitive.name, equation.params
    if name == "jit":
        return name, (parameters["name"], frozen(parameters["jaxpr"]))
    if _primitive(name) is equation.primitive and not name.startswith("custom_"):
        try:
            return name, {key: _frozen_parameter(each) for key, each in parameters.items()}
        except (pickle.PicklingError, TypeError, AttributeError):
            pass
    return "borrowed", operation_fingerprint(equation)


def _frozen_parameter(value: Any) -> Any:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        return frozen(value)
    return tuple(map(_frozen_parameter, value)) if type(value) is tuple else pickle.dumps(value)


def thawed(data: Frozen, fresh: Any) -> Any:
    """The trace that was frozen. `fresh` is a new trace of the same function, or None."""
    lent = {operation_fingerprint(each): each for each in (equations_in(fresh) if fresh else ())}
    return _traced(data, lent)


def _traced(data: Frozen, lent: Mapping[str, Any]) -> Any:
    inputs = [jax.ShapeDtypeStruct(*form, weak_type=weak) for *form, weak in data["inputs"]]
    traced = jax.make_jaxpr(_function(data, lent))(*inputs)
    return traced if data["closed"] else traced.jaxpr


def _function(data: Frozen, lent: Mapping[str, Any]) -> Any:
    def run(*inputs: Any) -> list[Any]:
        values = list(inputs)

        def read(references: Sequence[Any]) -> list[Any]:
            return [values[each] if isinstance(each, int) else each for each in references]

        for name, details, references in data["steps"]:
            values += _applied(name, details, read(references), lent)
        return read(data["outputs"])

    return run


def _applied(name: str, details: Any, arrays: list[Any], lent: Mapping[str, Any]) -> list[Any]:
    def parameter(value: Any) -> Any:
        if isinstance(value, dict):
            return _traced(value, lent)
        return tuple(map(parameter, value)) if isinstance(value, tuple) else pickle.loads(value)

    if name == "jit":
        inner = _function(details[1], lent)
        inner.__name__ = details[0]  # by which smooth functions and rectifiers are known
        return jax.jit(inner)(*arrays)
    if name == "borrowed":
        primitive, parameters = lent[details].primitive, lent[details].params
    else:
        primitive = _primitive(name)
        parameters = {key: parameter(each) for key, each in details.items()}
    result = primitive.bind(*arrays, **primitive.get_bind_params(parameters))
    return list(result) if primitive.multiple_results else [result]
