"""Expression trees as a straight list of operations, to be run in NumPy or traced by JAX."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import permutations
from typing import Any

import jax
import numpy as np
from jax import lax

from bifkit._model.text.expression import (
    Call,
    Lagged,
    Name,
    Node,
    Number,
    call,
    number,
    operands,
    rewrite,
    walk,
)
from bifkit._model.text.operations import OPERATIONS
from bifkit._model.text.overflow import without_overflow
from bifkit._model.text.removable import without_removable_singularities
from bifkit._model.text.vectorised import Vectorised

_LARGE = 250
_GAIN = 5


def fold(node: Node) -> Node:
    """A call on numbers alone, replaced by its value; `if` on a number, by its branch."""
    if not isinstance(node, Call):
        return node
    values = [each.value for each in node.arguments if isinstance(each, Number)]
    if len(values) == len(node.arguments):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[node.function].numpy(*values))
    if node.function == "if" and isinstance(node.arguments[0], Number):
        return node.arguments[1 if node.arguments[0].value else 2]
    return node


def _guard_powers(roots: Sequence[Node], states: Sequence[str]) -> tuple[Node, ...]:
    """Mark the powers whose base is a population: states, times or over names and numbers."""
    names = set(states)
    has_state: dict[Node, bool] = {}  # holds the products and quotients only

    def rule(node: Node) -> Node:
        if isinstance(node, Name):
            has_state[node] = node.name in names
        elif isinstance(node, Lagged) or (isinstance(node, Number) and node.value > 0):
            has_state[node] = isinstance(node, Lagged)
        elif (parts := operands(node, "*", "/")) and all(each in has_state for each in parts):
            has_state[node] = any(has_state[each] for each in parts)
        elif parts := operands(node, "^", "sqrt"):
            base, exponent = (*parts, number(0.5))[:2]
            return call("population^" if has_state.get(base) else "^", base, exponent)
        return node

    return rewrite(roots, rule)


def _widen_quotients(roots: Sequence[Node], states: Sequence[str]) -> tuple[Node, ...]:
    """Mark the quotients whose divisor holds a state. The rest stay plain, which traces faster."""
    names = set(states)

    def is_state(node: Node) -> bool:
        return isinstance(node, Lagged) or (isinstance(node, Name) and node.name in names)

    def rule(node: Node) -> Node:
        parts = operands(node, "^")
        if parts and isinstance(parts[1], Number) and parts[1].value == -1:
            node = call("/", number(1), parts[0])
        # The derivative of 1/b underflows where that of a/b does not.
        for factor, other in permutations(operands(node, "*"), 2):
            if operands(other, "wide/")[:1] == (number(1),):
                return call("wide/", factor, operands(other, "wide/")[1])
        if (parts := operands(node, "/")) and any(map(is_state, walk(parts[1:]))):
            return call("wide/", *parts)
        return node

    return rewrite(roots, rule)


class Program:
    """Evaluates `roots` at (u, lagged, t, p), computing each distinct subexpression once."""

    def __init__(
        self,
        roots: Sequence[Node],
        states: Sequence[str],
        parameters: Sequence[str],
        delays: Sequence[Node] = (),
    ) -> None:
        self.roots = rewrite(without_removable_singularities(rewrite(roots, fold)), fold)
        self.roots = _widen_quotients(_guard_powers(without_overflow(self.roots), states), states)
        self.nodes = list(walk(self.roots))
        self._states = {name: i for i, name in enumerate(states)}
        self._parameters = {name: i for i, name in enumerate(parameters)}
        self._delays = {delay: k for k, delay in enumerate(delays)}

    @cached_property
    def _vectorised(self) -> Vectorised | None:
        """The array form, where it is much shorter. Small models run faster as scalar code."""
        if len(self.nodes) <= _LARGE:
            return None
        inputs = {}
        for node in self.nodes:
            if isinstance(node, Lagged):
                row = self._delays[node.delay] * len(self._states)
                inputs[id(node)] = (1, row + self._states[node.state])
            elif isinstance(node, Name) and node.name in self._states:
                inputs[id(node)] = (0, self._states[node.name])
            elif isinstance(node, Name):
                is_time = node.name not in self._parameters
                inputs[id(node)] = (2, 0) if is_time else (3, self._parameters[node.name])
        arrays = Vectorised(self.roots, self.nodes, inputs, 4)
        return arrays if _GAIN * len(arrays.steps) < len(self.nodes) else None

    def jax(self, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        if self._vectorised:
            given = [0.0 if each is None else each for each in (u, lagged, t, p)]
            return self._vectorised.run([jax.numpy.asarray(x, np.float64).ravel() for x in given])

        def pick(array: Any, *index: int) -> Any:
            array = jax.numpy.asarray(array, np.float64)
            if not index:
                return array
            return lax.squeeze(lax.slice(array, index, [i + 1 for i in index]), range(len(index)))

        values = self._run("jax", pick, (u, lagged, t, p), {})
        return jax.numpy.stack(values) if values else jax.numpy.zeros(0)

    def numpy(
        self, u: Any, lagged: Any, t: Any, p: Any, given: Mapping[int, Any] | None = None
    ) -> np.ndarray:
        """Leading axes broadcast. `given` overrides the values of nodes, by their `id`."""

        def pick(array: Any, *index: int) -> Any:
            place: Any = (..., *index)
            return np.asarray(array, float)[place]

        batch = np.broadcast_shapes(
            np.shape(u)[:-1], np.shape(lagged)[:-2], np.shape(t), np.shape(p)[:-1]
        )
        result = np.empty((*batch, len(self.roots)))
        with np.errstate(all="ignore"):
            for i, value in enumerate(self._run("numpy", pick, (u, lagged, t, p), given or {})):
                result[..., i] = value
        return result

    def _run(
        self, library: str, pick: Callable[..., Any], inputs: tuple, given: Mapping[int, Any]
    ) -> list[Any]:
        u, lagged, t, p = inputs
        values: dict[int, Any] = {}
        for node in self.nodes:
            if id(node) in given:
                value = given[id(node)]
            elif isinstance(node, Call):
                operation = getattr(OPERATIONS[node.function], library)
                value = operation(*(values[id(each)] for each in node.arguments))
            elif isinstance(node, Number):
                value = node.value
            elif isinstance(node, Lagged):
                value = pick(lagged, self._delays[node.delay], self._states[node.state])
            elif node.name in self._states:
                value = pick(u, self._states[node.name])
            elif node.name in self._parameters:
                value = pick(p, self._parameters[node.name])
            else:
                value = pick(t)
            values[id(node)] = value
        return [values[id(root)] for root in self.roots]
