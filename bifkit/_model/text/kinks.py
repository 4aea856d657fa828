"""Where a text model has no Jacobian: at kinks, jumps, and the zeros of roots."""

import math
from collections.abc import Callable, Sequence

from bifkit._model.text.expression import (
    Call,
    Node,
    Number,
    call,
    dependents,
    number,
    operands,
    rewrite,
    walk,
)
from bifkit._model.text.program import fold


def switches(expressions: Sequence[Node], moves: Callable[[Node], bool]) -> list[Node]:
    """Expressions that are zero, or change sign, where the equations are not smooth.

    `moves` tells states and time from parameters. A kink in the parameters alone leaves the
    Jacobian defined, so its switch is ±1.
    """
    roots = rewrite(expressions, fold)
    moving = dependents(roots, moves)
    found: dict[Node, None] = {}
    for node in walk(roots):
        switch = _switch(node) if isinstance(node, Call) else None
        if switch is not None and id(node) in moving:
            found[switch] = None
        elif switch is not None:
            found[call("if", call("heav", switch), number(1), number(-1))] = None
    for power in _exposed_roots(roots, moving):
        base, exponent = (*operands(power, "^", "sqrt"), number(0.5))[:2]
        steep = call("&", call(">", exponent, number(0)), call("<", exponent, number(1)))
        if (signed := _signed_part(base)) is not number(1):
            found[call("if", steep, signed, number(1))] = None
    return [each for each in rewrite(found, fold) if not isinstance(each, Number)]


def _signed_part(root: Node) -> Node:
    """The expression without the parts that are positive, but may underflow to zero."""
    one = number(1)
    signed: dict[int, Node] = {}
    for node in walk([root]):
        parts = [signed[id(each)] for each in operands(node, "+", "*", "/")]
        base = [signed[id(each)] for each in operands(node, "^", "sqrt")[:1]]
        positive = operands(node, "exp", "cosh") or (isinstance(node, Number) and node.value > 0)
        if positive or parts == [one, one] or base == [one]:
            signed[id(node)] = one
        elif isinstance(node, Call) and node.function in ("*", "/"):
            signed[id(node)] = call(node.function, *parts)
        else:
            signed[id(node)] = node
    return signed[id(root)]


def _switch(node: Call) -> Node | None:
    if node.function in ("abs", "sign", "heav"):
        return node.arguments[0]
    if node.function in ("min", "max", "<", "<=", ">", ">="):
        return call("-", *node.arguments)
    if node.function in ("floor", "ceil", "mod"):
        turns = call("/", *node.arguments) if node.function == "mod" else node.arguments[0]
        return call("sin", call("*", number(math.pi), turns))
    return None


def _exposed_roots(roots: Sequence[Node], moving: set[int]) -> list[Node]:
    """The powers x^a whose slope, if infinite at x = 0, reaches the Jacobian.

    It does not where x^a is always multiplied by x, as in x*(r - x^a).
    """
    nodes = list(walk(roots))
    factors: dict[int, frozenset[int]] = {}
    for node in nodes:
        parts = operands(node, "*", "neg") or operands(node, "/")[:1]
        own = frozenset([id(node)] if id(node) in moving and not parts else [])
        found = own.union(*(factors[id(part)] for part in parts))
        factors[id(node)] = found if len(found) < 32 else frozenset()
    # The factors that multiply a node on every path from it to an equation.
    shields: dict[int, frozenset[int]] = {id(root): frozenset() for root in roots}
    exposed = []
    for node in reversed(nodes):
        arguments = node.arguments if isinstance(node, Call) else ()
        for i, argument in enumerate(arguments):
            shield = shields[id(node)]
            if len(shield) < 32 and (operands(node, "*") or (i and operands(node, "/"))):
                shield |= factors[id(arguments[1 - i])]
            shields[id(argument)] = shields.get(id(argument), shield) & shield
        if (parts := operands(node, "^", "sqrt")) and id(parts[0]) in moving:
            vanishing = factors[id(parts[0])]
            if not vanishing or not vanishing <= shields[id(node)]:
                exposed.append(node)
    return exposed
