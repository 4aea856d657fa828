"""Expression trees as model text."""

from bifkit._errors import BifkitError
from bifkit._model.text.expression import Call, Lagged, Name, Node, Number, call, number, symbol
from bifkit._model.text.parser import APPLY, COMPARISONS, MAX_LENGTH, Parser

_ATOM = 9
_TIGHT = ("*", "/", "^")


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
