"""Large expression trees as a few array operations, since XLA compiles scalar code slowly.

Calls of one function at one height in the trees become one array operation, whose arguments are
gathered from earlier ones. A long sum is one reduction.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from bifkit._model.text.expression import Call, Node, Number, operands
from bifkit._model.text.operations import OPERATIONS

Place = tuple[int, int]  # which array, and the position in it
_LONG_SUM = 8


class Vectorised:
    """`inputs` places each name in one of the `count` arrays that `run` is given."""

    def __init__(
        self, roots: Sequence[Node], nodes: Sequence[Node], inputs: Mapping[int, Place], count: int
    ) -> None:
        numbers = [node for node in nodes if isinstance(node, Number)]
        self.numbers = np.array([node.value for node in numbers])
        places = dict(inputs) | {id(node): (count, i) for i, node in enumerate(numbers)}
        heights: dict[int, int] = {}
        groups: dict[tuple, list[tuple[Node, Sequence[Node]]]] = defaultdict(list)
        for node, function, arguments in _operations(roots, nodes):
            heights[id(node)] = 1 + max(heights.get(id(each), 0) for each in arguments)
            last = arguments[-1]
            exponent = last.value if function.endswith("^") and isinstance(last, Number) else None
            groups[heights[id(node)], function, len(arguments), exponent].append((node, arguments))
        self.steps: list[tuple[str, float | None, np.ndarray]] = []
        for (_, function, _, exponent), group in sorted(groups.items(), key=lambda g: g[0][0]):
            sources = np.array([[places[id(each)] for each in arguments] for _, arguments in group])
            array = count + 1 + len(self.steps)
            places |= {id(node): (array, i) for i, (node, _) in enumerate(group)}
            self.steps.append((function, exponent, sources))
        self.outputs = np.array([places[id(root)] for root in roots])

    def run(self, inputs: Sequence[Any]) -> Any:
        arrays = [*inputs, self.numbers]
        for function, exponent, sources in self.steps:
            if function == "sum":
                arrays.append(_gathered(arrays, sources).sum(axis=1))
                continue
            columns = sources.transpose(1, 0, 2)
            if exponent is None:
                arguments = [_gathered(arrays, column) for column in columns]
            else:
                arguments = [_gathered(arrays, columns[0]), exponent]
            arrays.append(OPERATIONS[function].jax(*arguments))
        return _gathered(arrays, self.outputs)


def _operations(
    roots: Sequence[Node], nodes: Sequence[Node]
) -> list[tuple[Node, str, Sequence[Node]]]:
    """The calls, in order, with each long chain of additions joined into a "sum"."""
    calls = [node for node in nodes if isinstance(node, Call)]
    uses = Counter(map(id, [*roots, *(each for node in calls for each in node.arguments)]))
    joined: set[int] = set()
    found: list[tuple[Node, str, Sequence[Node]]] = []
    for node in reversed(calls):
        if id(node) in joined:
            continue
        chain: list[Node] = [node]
        while (parts := operands(chain[-1], "+")) and (len(chain) == 1 or uses[id(chain[-1])] == 1):
            chain.append(parts[0])
        if len(chain) < _LONG_SUM:
            found.append((node, node.function, node.arguments))
        else:
            joined.update(map(id, chain[:-1]))
            terms = [operands(each, "+")[1] for each in reversed(chain[:-1])]
            found.append((node, "sum", [chain[-1], *terms]))
    return found[::-1]


def _gathered(arrays: Sequence[Any], places: np.ndarray) -> Any:
    which, positions = places[..., 0], places[..., 1]
    used = np.unique(which)
    if all(isinstance(arrays[k], np.ndarray) for k in used) and len(used) == 1:
        return jax.numpy.asarray(arrays[used[0]][positions])
    starts = np.cumsum([0, *(arrays[k].size for k in used)])
    index = starts[np.searchsorted(used, which)] + positions
    pool = lax.concatenate([jax.numpy.asarray(arrays[k]) for k in used], 0)
    if index.ndim == 1 and (np.diff(index) == 1).all():
        return lax.slice(pool, [int(index[0])], [int(index[-1]) + 1])
    layout = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(
        pool, index[..., None].astype(np.int32), layout, (1,), mode="promise_in_bounds"
    )
