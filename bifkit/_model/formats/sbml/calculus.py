"""Time derivatives and delays of whole formulas, which SBML has and model text has not."""

import graphlib
from collections.abc import Callable, Collection, Mapping

from bifkit._errors import BifkitError
from bifkit._model.formats.decoding import refusal
from bifkit._model.formats.sbml.mathml import ONE, TIME, ZERO, rate_name
from bifkit._model.text.expression import (
    Call,
    Name,
    Node,
    call,
    number,
    operands,
    rewrite,
    symbol,
    walk,
)
from bifkit._model.text.parser import APPLY

_SLOPES: dict[str, Callable[[Node], Node]] = {
    "neg": lambda x: number(-1),
    "exp": lambda x: call("exp", x),
    "log": lambda x: call("/", ONE, x),
    "log10": lambda x: call("/", ONE, call("*", x, call("log", number(10)))),
    "sqrt": lambda x: call("/", number(0.5), call("sqrt", x)),
    "abs": lambda x: call("sign", x),
    "sin": lambda x: call("cos", x),
    "cos": lambda x: call("neg", call("sin", x)),
    "tan": lambda x: call("^", call("cos", x), number(-2)),
    "sinh": lambda x: call("cosh", x),
    "cosh": lambda x: call("sinh", x),
    "tanh": lambda x: call("^", call("cosh", x), number(-2)),
    "atan": lambda x: call("/", ONE, call("+", ONE, call("*", x, x))),
}


def names_in(tree: Node) -> list[str]:
    return [node.name for node in walk([tree]) if isinstance(node, Name)]


def in_order(formulas: Mapping[str, Node]) -> list[str]:
    """The names, each after those that its formula uses."""
    uses = {name: [x for x in names_in(f) if x in formulas] for name, f in formulas.items()}
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise BifkitError(f"circular definition: {' -> '.join(error.args[1][:-21:-1])}") from None


def times(a: Node, b: Node) -> Node:
    return ZERO if a is ZERO or b is ZERO else b if a is ONE else a if b is ONE else call("*", a, b)


def plus(a: Node, b: Node) -> Node:
    return b if a is ZERO else a if b is ZERO else call("+", a, b)


def minus(a: Node, b: Node) -> Node:
    return a if b is ZERO else call("neg", b) if a is ZERO else call("-", a, b)


def derivative(name: str, tree: Node, varying: Collection[str]) -> Node:
    """The rate of the quantity `name`, in terms of the rates of those in its formula."""
    rates: dict[int, Node] = {}
    for node in walk([tree]):
        rate = ZERO
        if isinstance(node, Name) and node.name in varying:
            rate = ONE if node is TIME else symbol(rate_name(node.name))
        elif isinstance(node, Call):
            inner = [rates[id(each)] for each in node.arguments]
            if any(each is not ZERO for each in inner):
                rate = _chain_rule(name, node, inner)
        rates[id(node)] = rate
    return rates[id(tree)]


def _chain_rule(name: str, node: Call, rates: list[Node]) -> Node:
    function, a, b, da, db = (
        node.function,
        node.arguments[0],
        node.arguments[-1],
        rates[0],
        rates[-1],
    )
    if function in _SLOPES:
        return times(_SLOPES[function](a), da)
    if function in ("+", "-"):
        return plus(da, db) if function == "+" else minus(da, db)
    if function == "*":
        return plus(times(da, b), times(a, db))
    if function == "/":
        return call("/", minus(da, times(node, db)), b)
    if function == "^":
        by_base = times(times(b, call("^", a, call("-", b, ONE))), da)
        return plus(by_base, times(times(node, call("log", a)), db))
    if function in ("min", "max"):
        return call("if", call("<" if function == "min" else ">", a, b), da, db)
    if function == "if" and da is ZERO:
        return call("if", a, *rates[1:])
    # A jump in a compartment's size would be a jump in its concentrations: an event.
    raise refusal(f"a size or rate that may jump, or has no known derivative ({name}),")


def with_delays(
    formulas: Mapping[str, Node], states: Collection[str], varying: Collection[str]
) -> dict[str, Node]:
    """The formulas with each `delay(formula, tau)` written in terms of `x(t - tau)`."""
    if not any(operands(node, "delay") for node in walk(formulas.values())):
        return dict(formulas)
    result: dict[str, Node] = {}
    whole: dict[str, Node] = {}  # of the varying quantities, in states and constants alone

    def written_out(tree: Node) -> Node:
        return rewrite([tree], lambda x: whole.get(x.name, x) if isinstance(x, Name) else x)[0]

    def delayed(node: Node) -> Node:
        if not (parts := operands(node, "delay")):
            return node
        if any(name in varying for name in names_in(parts[1])):
            raise refusal("a delay that varies (with the time or a state)")
        return _earlier(written_out(parts[0]), call("-", TIME, parts[1]), states)

    for name in in_order(formulas):
        (result[name],) = rewrite([formulas[name]], delayed)
        if name in varying:
            whole[name] = written_out(result[name])
    return {name: result[name] for name in formulas}


def _earlier(tree: Node, time: Node, states: Collection[str]) -> Node:
    def rule(node: Node) -> Node:
        if isinstance(node, Name):
            return (
                time if node is TIME else call(APPLY, node, time) if node.name in states else node
            )
        # A state that was delayed already has its earlier time by now, and needs no other.
        if (parts := operands(node, APPLY)) and (inner := operands(parts[0], APPLY)):
            return call(APPLY, inner[0], parts[1])
        return node

    return rewrite([tree], rule)[0]
