"""The right-hand side of a model, without its values: what compiled kernels are keyed on."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np

from bifkit._model.text.expression import (
    Call,
    Lagged,
    Name,
    Node,
    call,
    dependents,
    number,
    operands,
    walk,
)
from bifkit._model.text.kinks import switches
from bifkit._model.text.parser import COMPARISONS
from bifkit._model.text.program import Program
from bifkit._model.text.resolve import Scope, entry

REMEMBERED_FIELDS = 256
Pairs = tuple[tuple[str, str], ...]


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _without_factor(node: Node, state: str, depth: int = 8) -> Node | None:
    if node == Name(state):
        return number(1.0)
    parts = operands(node, "*") if depth else ()
    for k, part in enumerate(parts):
        if rest := _without_factor(part, state, depth - 1):
            return call("*", *parts[:k], rest, *parts[k + 1 :])
    return None


class Field(ABC):
    """du/dt = rhs(u, lagged, t, p), where row k of `lagged` is the state at t - delays(p)[k]."""

    key: str | None = None
    expressions: tuple[Node, ...] | None = None
    switch_count = 0
    discrete = False  # then `rhs` is the increment of one step

    def __init__(
        self,
        states: Sequence[str],
        parameters: Sequence[str],
        delays: Sequence[Node],
        period: Node | None,
        forced: bool,
    ) -> None:
        self.states, self.parameters = tuple(states), tuple(parameters)
        self.size = len(states)
        self.delay_expressions, self.period_expression = tuple(delays), period
        self.delay_count = len(delays)
        self.forced = forced
        self.periodic = forced and period is not None
        self.kernels: dict[Any, Any] = {}
        self.structure: dict[Any, Any] = {}
        self._delays = Program(delays, (), parameters)
        self._period = Program([period or number(math.nan)], (), parameters)

    def with_per_head(self, u: Any, lagged: Any, t: Any, p: Any) -> tuple[Any, Any, Any]:
        """rhs, rhs/u, and for which equations the latter holds: those written as products."""
        return self.rhs(u, lagged, t, p), None, np.zeros(self.size, bool)

    @abstractmethod
    def rhs(self, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        """(u[n], lagged[d, n], t, p[P]) -> [n], in JAX."""

    @abstractmethod
    def evaluate(self, u: Any, lagged: Any, t: Any, p: Any) -> np.ndarray:
        """`rhs` for NumPy arrays, whose leading axes broadcast. Without delays, `lagged` may
        be None."""

    def probe(self, u: Any, lagged: Any, t: Any, p: Any, random: np.random.Generator) -> np.ndarray:
        """`evaluate`, for testing identities at random points."""
        return self.evaluate(u, lagged, t, p)

    def switches(self, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        """Functions that change sign at the kinks and jumps of `rhs`, in JAX."""
        return jax.numpy.zeros(0)

    def step(self, u: Any, p: Any, xp: Any = np) -> Any:
        """A map's next state, with its angles not reduced. `xp` is NumPy or jax.numpy."""
        raise NotImplementedError

    def delays(self, p: Any) -> Any:
        return self._delays.jax(None, None, None, p)

    def delay_values(self, p: Any) -> np.ndarray:
        return self._delays.numpy(None, None, None, p)

    def period(self, p: Any) -> Any:
        return self._period.jax(None, None, None, p)[0]

    def period_value(self, p: Any) -> Any:
        return self._period.numpy(None, None, None, p)[..., 0][()]


class TextField(Field):
    expressions: tuple[Node, ...]

    def __init__(
        self,
        equations: Pairs,
        definitions: Pairs,
        parameters: tuple[str, ...],
        period: str | None,
        lifted: tuple[str, ...] = (),
    ) -> None:
        """`lifted` are a map's angles: a `mod` around their equation would only hide the turns."""
        states = [state for state, _ in equations]
        scope = Scope(states, parameters, dict(definitions))
        expressions = []
        for state, text in equations:
            with entry("equations", state, f"in the equation for {state}"):
                tree = scope.resolve(text)
                expressions.append((*operands(tree, "mod") * (state in lifted), tree)[0])
        nodes = list(walk(expressions))
        delays = list(dict.fromkeys(node.delay for node in nodes if isinstance(node, Lagged)))
        forced = "t" not in parameters and Name("t") in nodes
        super().__init__(states, parameters, delays, resolve_period(scope, period), forced)
        self.key = digest(equations, definitions, parameters, period, lifted)
        self.expressions = tuple(expressions)
        self._rhs = Program(expressions, states, parameters, delays)
        kinks = switches(expressions, lambda node: self._is_state(node) or self._is_time(node))
        self._switches = Program(kinks, states, parameters, delays)
        self.switch_count = len(self._switches.roots)

    def rhs(self, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        return self._rhs.jax(u, lagged, t, p)

    @cached_property
    def _per_head(self) -> tuple[list[int], Program]:
        pairs = zip(self.expressions, self.states, strict=True) if self.size <= 64 else ()
        rests = {k: rest for k, pair in enumerate(pairs) if (rest := _without_factor(*pair))}
        delays = self.delay_expressions
        return list(rests), Program(list(rests.values()), self.states, self.parameters, delays)

    def with_per_head(self, u: Any, lagged: Any, t: Any, p: Any) -> tuple[Any, Any, Any]:
        which, program = self._per_head
        if not which:
            return super().with_per_head(u, lagged, t, p)
        found = dict(zip(which, program.jax(u, lagged, t, p), strict=True))
        per_head = jax.numpy.stack([found.get(k, 0.0) for k in range(self.size)])
        return self.rhs(u, lagged, t, p), per_head, np.isin(np.arange(self.size), which)

    def evaluate(self, u: Any, lagged: Any, t: Any, p: Any) -> np.ndarray:
        return self._rhs.numpy(u, lagged, t, p)

    def switches(self, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        return self._switches.jax(u, lagged, t, p)

    def probe(self, u: Any, lagged: Any, t: Any, p: Any, random: np.random.Generator) -> np.ndarray:
        """Steps and pulses take random values, since random points would miss a narrow one."""
        shape = np.shape(u)[:-1]
        given = {id(node): random.choice([0, 1, 1], shape) * 1.0 for node in self._pulses}
        return self._rhs.numpy(u, lagged, t, p, given)

    def _is_state(self, node: Node) -> bool:
        return isinstance(node, Lagged) or (isinstance(node, Name) and node.name in self.states)

    def _is_time(self, node: Node) -> bool:
        return self.forced and node == Name("t")

    @cached_property
    def _pulses(self) -> list[Node]:
        on_state = dependents(self._rhs.roots, self._is_state)
        on_time = dependents(self._rhs.roots, self._is_time)
        return [
            node
            for node in self._rhs.nodes
            if isinstance(node, Call)
            and (
                (node.function in ("heav", *COMPARISONS) and id(node) in on_state)
                or (
                    node.function not in ("+", "-", "*", "/", "neg")
                    and id(node) in on_time
                    and id(node) not in on_state
                )
            )
        ]


def resolve_period(scope: Scope, period: str | None) -> Node | None:
    with entry("", "period", "in the period"):
        return None if period is None else scope.constant(period, "it")


text_field = lru_cache(REMEMBERED_FIELDS)(TextField)
