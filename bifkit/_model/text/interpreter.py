"""Runs a `tape` inside a kernel, with derivatives of any order, so that equations are data.

It is a JAX primitive on jets. A jet of order k is 2^k arrays [register, *lanes]: the jet of order
k - 1, then its tangent. Each `vmap` adds a last axis, which has length 1 where nothing varies. So
one pass along the tape serves all points and directions, and computes each value once.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Float, Int

from bifkit._model.text.operations import OPERATIONS
from bifkit._model.text.tape import ARITHMETIC

Jet = list[Array]


def _halves(jet: Jet) -> tuple[Jet, Jet]:
    return jet[: len(jet) // 2], jet[len(jet) // 2 :]


def _each(operation: Callable[..., Array], *jets: Jet) -> Jet:
    return [operation(*parts) for parts in zip(*jets, strict=True)]


def _product(a: Jet, b: Jet) -> Jet:
    if len(a) == 1:
        return [lax.mul(a[0], b[0])]
    (a, da), (b, db) = _halves(a), _halves(b)
    return _product(a, b) + _each(lax.add, _product(a, db), _product(da, b))


def _quotient(a: Jet, b: Jet) -> Jet:
    """No divisor is squared, so huge and tiny numbers keep their derivatives."""
    if len(a) == 1:
        return [lax.div(a[0], b[0])]
    (a, da), (b, db) = _halves(a), _halves(b)
    value = _quotient(a, b)
    return value + _quotient(_each(lax.sub, da, _product(value, db)), b)


def _composed(derivatives: Sequence[Array], a: Jet) -> Jet:
    """f(a) by the chain rule, from f, f', f'' and so on at the value of a."""
    if len(a) == 1:
        return [derivatives[0]]
    a, da = _halves(a)
    return _composed(derivatives, a) + _product(_composed(derivatives[1:], a), da)


def _derivatives(name: str, order: int, a: Array, b: Array) -> list[Array]:
    operation = OPERATIONS[name]

    def up_to(highest: int, x: Array) -> list[Array]:
        if not highest:
            return [operation.jax(*(x, b)[: operation.arity])]
        values, slopes = jax.jvp(partial(up_to, highest - 1), (x,), (lax.full_like(x, 1),))
        return [*values, slopes[-1]]

    return up_to(order, a)


def _lanes(jet: Sequence[Any]) -> list[tuple[int, ...]]:
    """Each part varies along the axes of the parts from which it is computed."""
    return [
        np.broadcast_shapes(*(each.shape[1:] for k, each in enumerate(jet) if k & part == k))
        for part in range(len(jet))
    ]


def _run(tape: Array, *inputs: Array, functions: tuple[str, ...], scratch: int, count: int) -> Jet:
    first, order = len(inputs[0]), len(inputs).bit_length() - 1
    derivatives = [partial(_derivatives, name, order) for name in functions]

    def function(opcode: Array, a: Jet, b: Jet, c: Jet) -> Jet:
        return _composed(lax.switch(opcode - len(ARITHMETIC), derivatives, a[0], b[0]), a)

    branches = [
        lambda _, a, b, c: _each(lax.add, _product(a, b), c),
        lambda _, a, b, c: _each(lax.sub, c, _product(a, b)),
        lambda _, a, b, c: _quotient(a, b),
        lambda _, a, b, c: _each(lambda x, y: jnp.where(a[0] != 0, x, y), b, c),
        function,
    ]
    take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    put = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)

    def advance(place: Array, registers: Jet) -> Jet:
        opcode, *read, result = take(tape, place)
        arguments = [[take(part, register) for part in registers] for register in read]
        values = lax.switch(opcode, branches, opcode, *arguments)
        return [put(part, value, result) for part, value in zip(registers, values, strict=True)]

    start = [
        jnp.concatenate([jnp.broadcast_to(part, (first, *lanes)), jnp.zeros((scratch, *lanes))])
        for part, lanes in zip(inputs, _lanes(inputs), strict=True)
    ]
    end = lax.fori_loop(jnp.int32(1), 1 + tape[0, 0], advance, start)
    return [part[first : first + count] for part in end]


def _lowered(*arguments: Array, **settings: Any) -> Jet:
    # This is traced within `natively`, whose request would keep every helper from being inlined.
    with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
        return _run(*arguments, **settings)


def _shapes(tape: Any, *inputs: Any, count: int, **_: Any) -> list[Any]:
    return [jax.core.ShapedArray((count, *lanes), np.float64) for lanes in _lanes(inputs)]


def _differentiated(primals: Any, tangents: Any, **settings: Any) -> tuple[Jet, Jet]:
    return _halves(_INTERPRET.bind(*primals, *map(ad.instantiate_zeros, tangents[1:]), **settings))


def _batched(arguments: Any, axes: Any, **settings: Any) -> tuple[Jet, list[int | None]]:
    (tape, *inputs), axes = arguments, axes[1:]
    wider = [
        part[..., None] if axis is None else jnp.moveaxis(part, axis, -1)
        for part, axis in zip(inputs, axes, strict=True)
    ]
    results, last = (
        _INTERPRET.bind(tape, *wider, **settings),
        inputs[0].ndim - (axes[0] is not None),
    )
    varies = [
        any(axis is not None for k, axis in enumerate(axes) if k & part == k)
        for part in range(len(axes))
    ]
    kept = [part if own else part[..., 0] for part, own in zip(results, varies, strict=True)]
    return kept, [last if own else None for own in varies]


_INTERPRET = Primitive("interpret")
_INTERPRET.multiple_results = True
_INTERPRET.def_abstract_eval(_shapes)
mlir.register_lowering(_INTERPRET, mlir.lower_fun(_lowered, multiple_results=True))
ad.primitive_jvps[_INTERPRET] = _differentiated
batching.primitive_batchers[_INTERPRET] = _batched


def interpret(
    tape: Int[Array, "row 5"],
    inputs: Float[Array, " register"],
    functions: tuple[str, ...],
    scratch: int,
    count: int,
) -> Float[Array, " count"]:
    """The first `count` of the `scratch` registers. The tape's first number is its length."""
    return _INTERPRET.bind(tape, inputs, functions=functions, scratch=scratch, count=count)[0]
