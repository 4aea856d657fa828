"""Expression trees as a tape: rows of integers for `interpreter`, which runs any of them.

An instruction is (opcode, a, b, c, result), of which all but the first are registers. These are
the inputs in their order, then the parameters and numbers, then scratch with the outputs first.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Int

from bifkit._model.text.expression import Call, Node, Number, call, number, operands, rewrite, walk

# a·b + c, c - a·b, a/b, and b if a else c. Further opcodes are functions of a, with b held fixed.
ARITHMETIC = ("*+", "*-", "/", "if")
# Every interpreter has these. Another function makes another interpreter, as each costs compiling.
COMMON_FUNCTIONS = (
    "exp", "log", "sin", "cos", "tanh", "^", "population^", ">", ">=",
    "capped", "excess", "x/expm1", "held", "log size",
)  # fmt: skip
_VARY_WITH_BOTH_ARGUMENTS = ("atan2", "mod", "besselj", "bessely", "besseli")
_LONGEST_PRODUCT = 1024  # as in `operations`
_ZERO, _ONE = number(0), number(1)


def _whole_power(base: Node, exponent: int) -> Node:
    if exponent < 0:
        return call("/", _ONE, _whole_power(base, -exponent))
    if exponent < 2:
        return base if exponent else _ONE
    half = _whole_power(base, exponent // 2)
    square = call("*", half, half)
    return call("*", square, base) if exponent % 2 else square


def _power(node: Call) -> Node:
    base, exponent = node.arguments
    if isinstance(exponent, Number):
        whole = exponent.value.is_integer() and abs(exponent.value) <= _LONGEST_PRODUCT
        return _whole_power(base, int(exponent.value)) if whole else node
    # This factor is 1, and carries the derivatives by the exponent.
    change = call("-", exponent, call("held", exponent))
    return call("*", node, call("exp", call("*", change, call("log size", base))))


def _in_common_terms(node: Node) -> Node:
    if not isinstance(node, Call):
        return node
    a, b = node.arguments[0], node.arguments[-1]
    match node.function:
        case "^" | "population^":
            return _power(node)
        case "wide/":
            return call("/", a, b)
        case "neg":
            return call("-", _ZERO, a)
        case "<" | "<=":
            return call(node.function.replace("<", ">"), b, a)
        case "heav":
            return call(">=", a, _ZERO)
        case "abs":
            return call("if", call(">", _ZERO, a), call("-", _ZERO, a), a)
        case "max":
            return call("if", call(">", b, a), b, a)
        case "min":
            return call("if", call(">", a, b), b, a)
        case "cosh":
            both = call("+", call("exp", a), call("exp", call("-", _ZERO, a)))
            return call("*", number(0.5), both)
    return node


def instructions(roots: Sequence[Node]) -> tuple[Node, ...] | None:
    """The same values, as trees of instructions. None if they need one that does not exist."""
    roots = rewrite(roots, _in_common_terms)
    calls = [node for node in walk(roots) if isinstance(node, Call)]
    if any(node.function in _VARY_WITH_BOTH_ARGUMENTS for node in calls):
        return None
    uses = Counter(map(id, [*roots, *(each for node in calls for each in node.arguments)]))
    new: dict[int, Node] = {}

    def factors(node: Node) -> tuple[Node, ...]:
        """A product that nothing else needs is taken into the sum."""
        return operands(node, "*") if uses[id(node)] == 1 else ()

    for node in calls:
        function, parts = node.function, node.arguments
        if function == "+" and factors(parts[0]):
            parts = parts[::-1]
        if function in ("+", "-"):
            function, parts = "*" + function, (*(factors(parts[1]) or (parts[1], _ONE)), parts[0])
        elif function == "*":
            function, parts = "*+", (*parts, _ZERO)
        new[id(node)] = call(function, *(new.get(id(each), each) for each in parts))
    return tuple(new.get(id(root)) or call("*+", root, _ONE, _ZERO) for root in roots)


def assembled(
    outputs: Mapping[int, Node], leaves: Mapping[Node, int], scratch: int, opcodes: Sequence[str]
) -> Int[np.ndarray, "instruction 5"]:
    """The tape that puts trees of `instructions` into these places of the scratch registers.

    `leaves` gives the register of every name and number, and `scratch` the first after them."""
    calls = [node for node in walk(outputs.values()) if isinstance(node, Call)]
    last_use = {id(each): node for node in calls for each in node.arguments}
    kept = {id(root): scratch + place for place, root in outputs.items()}
    registers, free, top = dict(kept), list[int](), scratch + max(outputs, default=-1)
    rows = []
    for node in calls:
        read = [registers[id(x)] if isinstance(x, Call) else leaves[x] for x in node.arguments]
        for key in dict.fromkeys(id(each) for each in node.arguments if isinstance(each, Call)):
            if last_use[key] is node and key not in kept:
                free.append(registers[key])
        if id(node) not in kept:
            top += not free
            registers[id(node)] = free.pop() if free else top
        rows.append([opcodes.index(node.function), *(read * 3)[:3], registers[id(node)]])
    for place, root in outputs.items():
        if kept[id(root)] != scratch + place:  # two outputs are the same
            rows.append([0, kept[id(root)], leaves[_ONE], leaves[_ZERO], scratch + place])
    return np.array(rows, np.int32).reshape(-1, 5)
