"""Keep bounded terms, such as 1/(1 + exp(z)) and its powers, finite where exp(z) is not.

A plain sigmoid has its exponent capped, where the sigmoid is zero to 200 digits anyway. Anything
else that tames an exponential (a quotient, a root, a logarithm) is computed on numbers m·exp(s),
in which s is constant for differentiation, and is zero unless the exponent is large.
"""

from collections.abc import Sequence
from typing import NamedTuple

from bifkit._model.text.expression import Call, Node, Number, call, number, operands, walk

_CAP = 480.0  # leaves room in float64 for a third derivative of exp(kz) with k = 1e30
_ARITHMETIC = ("+", "-", "*", "/", "neg")
_EXPONENTIALS = ("exp", "cosh", "sinh")
_ZERO = number(0)


class _Scaled(NamedTuple):
    """mantissa · exp(scale)"""

    mantissa: Node
    scale: Node = _ZERO

    @property
    def value(self) -> Node:
        return _shifted(self.mantissa, self.scale)


def _shifted(node: Node, scale: Node) -> Node:
    return node if scale is _ZERO else call("*", node, call("exp", scale))


def _minus(left: Node, right: Node) -> Node:
    return _ZERO if left is right else left if right is _ZERO else call("-", left, right)


def _exponential(z: Node) -> _Scaled:
    scale = call("excess", z)
    return _Scaled(call("exp", call("-", z, scale)), scale)


def _combined(function: str, left: _Scaled, right: _Scaled) -> _Scaled:
    if function == "/":
        return _Scaled(call("/", left.mantissa, right.mantissa), _minus(left.scale, right.scale))
    if function == "*":
        scale = right.scale if left.scale is _ZERO else call("+", left.scale, right.scale)
        return _Scaled(call("*", left.mantissa, right.mantissa), scale)
    scale = left.scale if left.scale is right.scale else call("max", left.scale, right.scale)
    terms = (_shifted(each.mantissa, _minus(each.scale, scale)) for each in (left, right))
    return _Scaled(call(function, *terms), scale)


def _scaled(node: Call, parts: list[_Scaled], exponent: Node) -> _Scaled:
    """The node from its arguments. `exponent` is the last of them as a plain number."""
    if node.function in _EXPONENTIALS:
        if node.function == "exp":
            return _exponential(exponent)
        rising, falling = _exponential(exponent), _exponential(call("neg", exponent))
        twice = _combined("+" if node.function == "cosh" else "-", rising, falling)
        return _combined("*", twice, _Scaled(number(0.5)))
    mantissa, scale = parts[0]
    if node.function == "neg":
        return _Scaled(call("neg", mantissa), scale)
    if node.function == "sqrt":
        return _Scaled(call("sqrt", mantissa), call("*", number(0.5), scale))
    if node.function == "^":
        power = _Scaled(call("^", mantissa, exponent))
        return _combined("*", power, _exponential(call("*", exponent, scale)))
    return _combined(node.function, *parts)


def _capped(node: Node, growing: set[int], new: dict[int, Node]) -> Node | None:
    """A sum with one term c·exp(z), with z capped. None if the node has another form."""
    if operands(node, "exp"):
        return call("exp", call("capped", operands(new[id(node)], "exp")[0], number(_CAP)))
    parts = operands(node, "+", "-", "*", "/", "neg")
    if not isinstance(node, Call) or sum(id(each) in growing for each in parts) != 1:
        return None
    inner = [_capped(x, growing, new) if id(x) in growing else new[id(x)] for x in parts]
    return None if None in inner else call(node.function, *filter(None, inner))


def without_overflow(roots: Sequence[Node]) -> tuple[Node, ...]:
    new: dict[int, Node] = {}
    scaled: dict[int, _Scaled] = {}  # the nodes that arithmetic leads to an exponential from
    growing: set[int] = set()  # those of them that nothing bounds

    def split(node: Node) -> _Scaled:
        return scaled.get(id(node)) or _Scaled(new[id(node)])

    for node in walk(roots):
        key, new[id(node)] = id(node), node
        if not isinstance(node, Call):
            continue
        function, first, last = node.function, node.arguments[0], node.arguments[-1]
        new[key] = call(function, *(new[id(each)] for each in node.arguments))
        passed = node.arguments if function in _ARITHMETIC else operands(node, "^", "sqrt")[:1]
        if function in _EXPONENTIALS or any(id(each) in scaled for each in passed):
            scaled[key] = _scaled(node, list(map(split, node.arguments)), new[id(last)])
        whole = isinstance(last, Number) and last.value > 0 and last.value.is_integer()
        if function == "/" and id(last) in growing:
            below = None if id(first) in growing else _capped(last, growing, new)
            new[key] = scaled[key].value if below is None else call("/", new[id(first)], below)
        elif function in ("^", "sqrt") and id(first) in scaled and not whole:
            new[key] = scaled[key].value
        elif function in ("log", "log1p") and id(first) in growing:
            inner = split(first)
            inner = inner if function == "log" else _combined("+", inner, _Scaled(number(1)))
            far = call("+", call("log", inner.mantissa), inner.scale)
            new[key] = far if function == "log" else _log1p(split(first), far)
        elif function in _EXPONENTIALS or any(id(each) in growing for each in passed):
            growing.add(key)
    return tuple(new[id(root)] for root in roots)


def _log1p(argument: _Scaled, far: Node) -> Node:
    """log1p keeps its accuracy for small arguments."""
    near = _shifted(argument.mantissa, call("min", argument.scale, _ZERO))
    return call("if", call(">", argument.scale, _ZERO), far, call("log1p", near))
