"""Expression trees as model text."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping

from bifkit._errors import BifkitError
from bifkit._model.text.expression import (
    Call,
    Lagged,
    Name,
    Node,
    Number,
    call,
    number,
    operands,
    symbol,
    walk,
)
from bifkit._model.text.parser import APPLY, COMPARISONS, MAX_LENGTH, MAX_NAME, MAX_NESTING, Parser

_ATOM = 9
_TIGHT = ("*", "/", "^")
_DEEPEST = MAX_NESTING // 3  # the parser goes two levels down for an operand in brackets
_LARGEST = MAX_LENGTH // (4 * MAX_NAME)  # nodes; three such operands always fit one formula
_LARGEST_REPEATED = 30  # nodes; a smaller part reads better where it is used


class Names:
    """Hands out names that are not yet in use."""

    def __init__(self, taken: Iterable[str]) -> None:
        self.taken = set(taken)

    def is_free(self, name: str) -> bool:
        return name not in self.taken and len(name) <= MAX_NAME

    def fresh(self, wanted: str) -> str:
        name, count = wanted, 0
        while not self.is_free(name):
            count += 1
            name = f"{wanted[: MAX_NAME - 10]}_{count if count > 1 else ''}"
        self.taken.add(name)
        return name


def texts_of(trees: Mapping[str, Node], names: Names) -> tuple[dict[str, str], dict[str, str]]:
    """The text of each tree, and definitions for parts too deep, long or repeated to write out."""
    nodes = [node for node in walk(trees.values()) if isinstance(node, Call)]
    uses = Counter(id(each) for node in nodes for each in node.arguments)
    parts: dict[str, str] = {}
    written: dict[int, tuple[Node, int, int]] = {}  # with its size and depth

    def short(node: Node) -> tuple[Node, int, int]:
        return written.get(id(node), (node, 1, 0))

    for node in nodes:
        arguments, sizes, depths = zip(*map(short, node.arguments), strict=True)
        new, size = call(node.function, *arguments), 1 + sum(sizes)
        # The first operand of a sum needs no brackets, so a long sum is not deep.
        flat = node.function in ("+", "-") and operands(arguments[0], "+", "-")
        depth = max(depths[0], 1 + depths[1]) if flat else 1 + max(depths)
        if depth > _DEEPEST or size > (_LARGEST_REPEATED if uses[id(node)] > 1 else _LARGEST):
            name = names.fresh(f"part{len(parts) + 1}")
            parts[name], new, size, depth = text_of(new), symbol(name), 1, 0
        written[id(node)] = new, size, depth
    return {name: text_of(short(tree)[0]) for name, tree in trees.items()}, parts


def text_of(root: Node) -> str:
    """Text that parses to `root`. A stack stands in for recursion, since sums can be long."""
    pieces: list[str] = []
    pending: list[Node | str] = [root]
    while pending:
        item = pending.pop()
        if isinstance(item, str):
            pieces.append(item)
        else:
            pending += reversed(_parts(item))
        if len(pieces) > MAX_LENGTH:
            raise BifkitError(f"an expression may have at most {MAX_LENGTH:,} characters")
    return "".join(pieces)


def _parts(node: Node) -> list[Node | str]:
    if isinstance(node, Number):
        if node.value < 0:
            return [call("neg", number(-node.value))]
        if not math.isfinite(node.value):
            return ["(0/0)" if math.isnan(node.value) else "(1/0)"]
        return [repr(node.value).removesuffix(".0")]
    if isinstance(node, Name):
        return [node.name]
    if isinstance(node, Lagged):
        return [node.state, "(", call("-", symbol("t"), node.delay), ")"]
    function, arguments = node.function, node.arguments
    if function == "neg":
        return ["-", *_above(arguments[0], Parser.sign_binding)]
    if function in Parser.binding:
        level = Parser.binding[function]
        left = _above(arguments[0], level - (function not in ("^", *COMPARISONS)))
        sign = function if function in _TIGHT else f" {function} "
        return [*left, sign, *_above(arguments[1], level)]
    head, *rest = arguments if function == APPLY else (symbol(function), *arguments)
    listed: list[Node | str] = [part for each in rest for part in (", ", each)]
    return [head, "(", *listed[1:], ")"]


def _above(node: Node, level: int) -> list[Node | str]:
    """The node, in brackets unless it binds more tightly than `level`."""
    binding = Parser.binding.get(node.function, _ATOM) if isinstance(node, Call) else _ATOM
    negative = isinstance(node, Number) and node.value < 0
    if negative or (isinstance(node, Call) and node.function == "neg"):
        binding = Parser.sign_binding
    return [node] if binding > level else ["(", node, ")"]
