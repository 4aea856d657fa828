"""libSBML's formulas as expression trees, with the file's own functions put in."""

import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import libsbml

from bifkit._errors import BifkitError
from bifkit._model.formats.decoding import refusal
from bifkit._model.text.expression import Name, Node, call, number, operands, rewrite, symbol
from bifkit._model.text.resolve import MAX_OPERATIONS

TIME = symbol("#time")  # no SBML id can be spelt so
ZERO, ONE = number(0), number(1)
UNDEFINED = number(math.nan)  # where no piece of a piecewise formula holds
_AVOGADRO = 6.02214179e23  # the value that SBML level 3 fixes
_MAX_CALLS = 100  # functions within functions


def rate_name(name: str) -> str:
    """The name under which a quantity's time derivative is known."""
    return name + "'"


def _inverse(x: Node) -> Node:
    return call("/", ONE, x)


def _over(function: str, x: Node) -> Node:
    return _inverse(call(function, x))


def _of_inverse(function: str, x: Node) -> Node:
    return call(function, _inverse(x))


def _quotient(a: Node, b: Node) -> Node:
    ratio = call("/", a, b)
    return call("*", call("sign", ratio), call("floor", call("abs", ratio)))


def _factorial(x: Node) -> Node:
    """Rounded at whole numbers, where the result may be compared or floored."""
    gamma = call("exp", call("lgamma", call("+", x, ONE)))
    rounded = call("floor", call("+", gamma, number(0.5)))
    return call("if", call("==", x, call("floor", x)), rounded, gamma)


def _logarithm(base: Node, x: Node) -> Node:
    if base is number(10):
        return call("log10", x)
    return call("/", call("log", x), call("log", base))


def _root(degree: Node, x: Node) -> Node:
    return call("sqrt", x) if degree is number(2) else call("^", x, _inverse(degree))


def _piecewise(*parts: Node) -> Node:
    result = parts[-1] if len(parts) % 2 else UNDEFINED
    for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        result = call("if", condition, value, result)
    return result


def _joined(operator: str, empty: float, *parts: Node) -> Node:
    return reduce(partial(call, operator), parts) if parts else number(empty)


def _chained(operator: str, *parts: Node) -> Node:
    return _joined("&", 1, *(call(operator, a, b) for a, b in pairwise(parts)))


def _xor(*parts: Node) -> Node:
    return _joined("!=", 0, *(call("!=", part, ZERO) for part in parts))


def _operators() -> dict[int, tuple[int | None, Callable[..., Node]]]:
    """By libSBML's type of node: the number of operands, if it is fixed, and the translation."""
    unary: dict[str, Callable[..., Node]] = {"FACTORIAL": _factorial}
    plain = {"ABS": "abs", "EXP": "exp", "LN": "log", "FLOOR": "floor", "CEILING": "ceil"}
    unary |= {name: partial(call, ours) for name, ours in (plain | {"RATE_OF": "rateOf"}).items()}
    for ours, reciprocal in {"sin": "CSC", "cos": "SEC", "tan": "COT"}.items():
        for h in ("", "h"):
            unary[(ours + h).upper()] = partial(call, ours + h)
            unary[f"arc{ours}{h}".upper()] = partial(call, f"a{ours}{h}")
            unary[reciprocal + h.upper()] = partial(_over, ours + h)
            unary[f"ARC{reciprocal}{h.upper()}"] = partial(_of_inverse, f"a{ours}{h}")
    table: dict[str, tuple[int | None, Callable[..., Node]]] = {
        "PLUS": (None, partial(_joined, "+", 0)),
        "TIMES": (None, partial(_joined, "*", 1)),
        "MINUS": (2, partial(call, "-")),
        "DIVIDE": (2, partial(call, "/")),
        "POWER": (2, partial(call, "^")),
        "FUNCTION_POWER": (2, partial(call, "^")),
        "FUNCTION_ROOT": (2, _root),
        "FUNCTION_LOG": (2, _logarithm),
        "FUNCTION_DELAY": (2, partial(call, "delay")),
        "FUNCTION_QUOTIENT": (2, _quotient),
        "FUNCTION_REM": (2, lambda a, b: call("-", a, call("*", b, _quotient(a, b)))),
        "FUNCTION_MIN": (None, partial(_joined, "min", math.inf)),
        "FUNCTION_MAX": (None, partial(_joined, "max", -math.inf)),
        "FUNCTION_PIECEWISE": (None, _piecewise),
        "LOGICAL_AND": (None, partial(_joined, "&", 1)),
        "LOGICAL_OR": (None, partial(_joined, "|", 0)),
        "LOGICAL_XOR": (None, _xor),
        "LOGICAL_NOT": (1, partial(call, "not")),
        "LOGICAL_IMPLIES": (2, lambda a, b: call("|", call("not", a), b)),
        "NAME_TIME": (0, lambda: TIME),
        "NAME_AVOGADRO": (0, partial(number, _AVOGADRO)),
        "CONSTANT_E": (0, partial(number, math.e)),
        "CONSTANT_PI": (0, partial(number, math.pi)),
        "CONSTANT_TRUE": (0, lambda: ONE),
        "CONSTANT_FALSE": (0, lambda: ZERO),
    }
    table |= {f"FUNCTION_{name}": (1, translation) for name, translation in unary.items()}
    relations = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
    table |= {f"RELATIONAL_{k}": (None, partial(_chained, sign)) for k, sign in relations.items()}
    return {getattr(libsbml, f"AST_{name}"): entry for name, entry in table.items()}


_OPERATORS = _operators()


class Formulas:
    """Translates the formulas of one model. `delay(x, tau)` is left for later."""

    def __init__(self, model: Any) -> None:
        self.functions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self.bodies: dict[str, Node] = {}
        self.calling: list[str] = []
        self.work = 0

    def tree(self, formula: Any, local: Mapping[str, str] | None = None) -> Node:
        """`local` gives the names under which a reaction's own parameters are known."""

        def named_rate(node: Node) -> Node:
            if not (parts := operands(node, "rateOf")):
                return node
            if not isinstance(parts[0], Name):
                raise BifkitError("the argument of rateOf must be an id")
            return symbol(rate_name(parts[0].name))

        return rewrite([self._translated(formula, local or {})], named_rate)[0]

    def _translated(self, formula: Any, local: Mapping[str, str]) -> Node:
        # A stack stands in for recursion, since libSBML nests the terms of a long sum.
        done: list[Node] = []
        pending = [(formula, -1)]
        while pending:
            item, count = pending.pop()
            if count < 0 and (count := item.getNumChildren()):
                pending.append((item, count))
                pending += [(item.getChild(k), -1) for k in reversed(range(count))]
                continue
            first = len(done) - count
            done[first:] = [self._node(item, done[first:], local)]
        return done[0]

    def _node(self, item: Any, parts: list[Node], local: Mapping[str, str]) -> Node:
        self._count()
        kind = item.getType()
        if kind == libsbml.AST_NAME:
            return symbol(local.get(item.getName(), item.getName()))
        if kind == libsbml.AST_REAL_E and math.isfinite(item.getMantissa()):
            # libSBML multiplies by a power of ten, which spoils the last digit.
            return number(float(f"{Decimal(repr(item.getMantissa())):f}e{item.getExponent()}"))
        if item.isNumber():
            return number(item.getValue())
        if kind == libsbml.AST_FUNCTION:
            return self._applied(item.getName(), parts)
        if kind == libsbml.AST_MINUS and len(parts) == 1:
            return call("neg", *parts)
        name = item.getName() or item.getOperatorName() or "lambda"
        if kind not in _OPERATORS:
            raise refusal(f"the operator {name}")
        arity, translation = _OPERATORS[kind]
        if arity not in (None, len(parts)):
            raise BifkitError(f"{name} takes {arity} operands, not {len(parts)}")
        return translation(*parts)

    def _applied(self, name: str, values: list[Node]) -> Node:
        function = self.functions.get(name)
        if function is None or function.getBody() is None:
            raise BifkitError(f"the function {name!r} is not defined")
        if (arity := function.getNumArguments()) != len(values):
            raise BifkitError(f"{name} takes {arity} arguments, not {len(values)}")
        if name not in self.bodies:
            if name in self.calling or len(self.calling) > _MAX_CALLS:
                raise BifkitError(f"the function {name} calls itself, or is nested too deeply")
            self.calling.append(name)
            slots = {function.getArgument(k).getName(): f"#{k}" for k in range(arity)}
            self.bodies[name] = self._translated(function.getBody(), slots)
            self.calling.pop()
        given = {symbol(f"#{k}"): value for k, value in enumerate(values)}

        def substitute(node: Node) -> Node:
            self._count()
            return given.get(node, node) if isinstance(node, Name) else node

        return rewrite([self.bodies[name]], substitute)[0]

    def _count(self) -> None:
        self.work += 1
        if self.work > MAX_OPERATIONS:
            raise BifkitError(f"the model has more than {MAX_OPERATIONS:,} operations")
