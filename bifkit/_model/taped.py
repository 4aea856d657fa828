"""A text model as data, for kernels that serve every model of its size."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bifkit._model.field import REMEMBERED_FIELDS, Field, Trees, digest
from bifkit._model.text.expression import Call, Lagged, Name, Node, Number, number, walk
from bifkit._model.text.interpreter import interpret
from bifkit._model.text.tape import ARITHMETIC, COMMON_FUNCTIONS, assembled, instructions

_MOST_STATES = 16  # larger models spend their time on linear algebra, and seldom share a size
_DOUBLINGS = 3  # of the room, beyond which a model is too long to interpret
_SWITCH_BLOCK = 8
_RATES, _WITH_PER_HEAD, _DELAYS, _PERIOD, _SWITCHES = range(5)


class Outline(NamedTuple):
    """All that a kernel knows of a taped model. `room` holds its parameters and numbers."""

    size: int
    delay_count: int
    forced: bool
    periodic: bool
    switch_count: int
    room: int
    functions: tuple[str, ...]

    @property
    def inputs(self) -> int:
        return (1 + self.delay_count) * self.size + 1

    @property
    def scratch(self) -> int:
        return self.room // 2 + self.switch_count

    @property
    def longest_tape(self) -> int:
        return 4 * self.room


class TapedField(Field):
    """Any field of this outline. It can be evaluated only in a kernel, which gives it `tapes`."""

    def __init__(self, outline: Outline, tapes: Any = None) -> None:
        states, parameters = (
            [f"{kind}{k}" for k in range(count)]
            for kind, count in (("u", outline.size), ("p", outline.room))
        )
        period = number(1) if outline.periodic else None
        super().__init__(
            states, parameters, [number(1)] * outline.delay_count, period, outline.forced
        )
        self.outline, self.tapes = outline, tapes
        self.key, self.switch_count = digest(outline), outline.switch_count

    def _run(self, which: int, count: int, p: Any, *inputs: Any) -> Any:
        if not count:
            return jnp.zeros(0)
        parts = [jnp.ravel(each) for each in inputs] or [jnp.zeros(self.outline.inputs)]
        given, outline = jnp.concatenate([*parts, p], dtype=np.float64), self.outline
        return interpret(self.tapes[which], given, outline.functions, outline.scratch, count)

    def rhs(self, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        return self._run(_RATES, self.size, p, u, lagged, t)

    def with_per_head(self, u: Any, lagged: Any, t: Any, p: Any) -> tuple[Any, Any, Any]:
        rate, per_head = jnp.split(self._run(_WITH_PER_HEAD, 2 * self.size, p, u, lagged, t), 2)
        return rate, per_head, self.tapes[_WITH_PER_HEAD, 0, 1] & 1 << np.arange(self.size) > 0

    def switches(self, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        return self._run(_SWITCHES, self.switch_count, p, u, lagged, t)

    def delays(self, p: Any) -> Any:
        return self._run(_DELAYS, self.delay_count, p)

    def period(self, p: Any) -> Any:
        return self._run(_PERIOD, 1, p)[0]

    def evaluate(self, u: Any, lagged: Any, t: Any, p: Any) -> np.ndarray:
        raise TypeError("the host evaluates the model's own field")


class Taped(NamedTuple):
    """`numbers` follow the model's parameters, and fill the room of the shared `field`."""

    field: TapedField
    tapes: Int[jax.Array, "kind row 5"]
    numbers: Float[np.ndarray, " number"]
    length: int  # instructions, for the rates


_shared_field = lru_cache(REMEMBERED_FIELDS)(TapedField)


def _outputs(trees: Trees, size: int) -> list[dict[int, Node]] | None:
    rates = dict(enumerate(trees.rates))
    groups = [rates, rates | {size + k: tree for k, tree in trees.per_head.items()}]
    groups += [dict(enumerate(each)) for each in (trees.delays, trees.period, trees.switches)]
    outputs = []
    for group in groups:
        if (roots := instructions(list(group.values()))) is None:
            return None
        outputs.append(dict(zip(group, roots, strict=True)))
    return outputs


def _leaves(field: Field, numbers: Sequence[Node]) -> dict[Node, int]:
    past = [Lagged(state, delay) for delay in field.delay_expressions for state in field.states]
    names = [*map(Name, field.states), *past, Name("t"), *map(Name, field.parameters), *numbers]
    return {leaf: register for register, leaf in enumerate(names)}


def _taped(field: Field) -> Taped | None:
    trees = field.trees() if field.size <= _MOST_STATES else None
    if trees is None or (outputs := _outputs(trees, field.size)) is None:
        return None
    nodes = list(walk([number(0), number(1), *(x for each in outputs for x in each.values())]))
    numbers = [node for node in nodes if isinstance(node, Number)]
    used = {node.function for node in nodes if isinstance(node, Call)}
    functions = (*COMMON_FUNCTIONS, *sorted(used.difference(ARITHMETIC, COMMON_FUNCTIONS)))
    switches = -(-field.switch_count // _SWITCH_BLOCK) * _SWITCH_BLOCK
    kind = field.size, field.delay_count, field.forced, field.periodic, switches
    leaves = _leaves(field, numbers)
    for doubling in range(_DOUBLINGS + 1):
        outline = Outline(*kind, 16 * (field.size + 1) << doubling, functions)
        spare, first = outline.room - len(field.parameters), outline.inputs + outline.room
        parts = [assembled(each, leaves, first, ARITHMETIC + functions) for each in outputs]
        if len(numbers) <= spare and all(
            len(part) < outline.longest_tape and (part[:, -1] < first + outline.scratch).all()
            for part in parts
        ):
            break
    else:
        return None
    tapes = np.zeros((len(parts), outline.longest_tape, 5), np.int32)
    for tape, part in zip(tapes, parts, strict=True):
        tape[0, 0], tape[1 : 1 + len(part)] = len(part), part
    tapes[_WITH_PER_HEAD, 0, 1] = sum(1 << k for k in trees.per_head)
    values = np.pad([each.value for each in numbers], (0, spare - len(numbers)))
    return Taped(_shared_field(outline), jax.device_put(tapes), values, len(parts[_RATES]))


def taped(field: Field) -> Taped | None:
    """None for functions, maps, very large models, and those with `mod`, `atan2` or Bessel's."""
    if "taped" not in field.kernels:
        field.kernels["taped"] = _taped(field)
    return field.kernels["taped"]
