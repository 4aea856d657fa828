"""SymPy's expressions as model text. They are walked, and nothing is printed or evaluated."""

from collections.abc import Iterable, Mapping
from functools import partial, reduce
from typing import Any

import sympy
from sympy.core.function import AppliedUndef

from bifkit._errors import BifkitError
from bifkit._model import checks
from bifkit._model.text.expression import Node, call, number, operands, symbol
from bifkit._model.text.operations import BUILT_IN
from bifkit._model.text.parser import APPLY
from bifkit._model.text.printer import Names, text_of, texts_of
from bifkit._model.text.resolve import checked_name, entry

_ONE = number(1)
# By the name of SymPy's class.
_FUNCTIONS = {name: name for name in BUILT_IN} | {"Abs": "abs", "ceiling": "ceil", "Mod": "mod"}
_FUNCTIONS |= {"loggamma": "lgamma", "Not": "not", "ITE": "if", "Equality": "=="}
_FUNCTIONS |= {"Unequality": "!=", "StrictLessThan": "<", "LessThan": "<="}
_FUNCTIONS |= {"StrictGreaterThan": ">", "GreaterThan": ">="}
_JOINED = {"Min": "min", "Max": "max", "And": "&", "Or": "|"}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan"}
_RECIPROCALS |= {name + "h": other + "h" for name, other in _RECIPROCALS.items()}


def sympy_recipe(equations: Any, parameters: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    equations = _by_name(checks.table(equations, "equations", "{x: r*x}"))
    definitions = _by_name(checks.table(settings["definitions"], "definitions", "{b: 1 - a}"))
    recipe = {"parameters": _by_name(parameters)} | dict(settings)
    reader = _Reader()
    for key in ("domain", "start", "log", "angles", "outputs"):
        recipe[key] = _by_name(recipe[key])
    for key in ("angles", "outputs"):
        if isinstance(recipe[key], Mapping):
            recipe[key] = {name: reader.text(value) for name, value in recipe[key].items()}
    recipe["period"] = reader.text(recipe["period"])
    trees = {}
    for key, table in ("equations", equations), ("definitions", definitions):
        for name, value in table.items():
            with entry(key, str(name), f"in the formula for {name}"):
                if isinstance(value, sympy.Basic):
                    trees[name] = reader.tree(value)
    taken = [*equations, *definitions, *reader.names]
    for key in ("parameters", "outputs"):
        taken += recipe[key] if isinstance(recipe[key], Mapping) else ()
    texts, parts = texts_of(trees, Names(taken))
    recipe["equations"] = {name: texts.get(name, value) for name, value in equations.items()}
    recipe["definitions"] = {k: texts.get(k, value) for k, value in definitions.items()} | parts
    return recipe


def _name(key: Any) -> Any:
    """The name in x, x(t) or x(t).diff(t)."""
    if isinstance(key, sympy.Derivative) and key.derivative_count == 1:
        key = key.expr
    if isinstance(key, sympy.Symbol | AppliedUndef):
        return key.name
    if isinstance(key, sympy.Basic):
        raise BifkitError(f"expected a symbol or a name, not {str(key)[:60]}")
    return key


def _by_name(given: Any) -> Any:
    if isinstance(given, Mapping):
        named = {_name(key): value for key, value in given.items()}
        if len(named) < len(given):
            raise BifkitError(f"a name is given twice among {', '.join(map(str, named))[:200]}")
        return named
    if isinstance(given, sympy.Symbol):
        return given.name
    if isinstance(given, Iterable) and not isinstance(given, str):
        return [_name(x) if isinstance(x, sympy.Symbol | AppliedUndef) else x for x in given]
    return given


class _Reader:
    def __init__(self) -> None:
        self.done: dict[Any, Node] = {}
        self.names: set[str] = set()

    def text(self, value: Any) -> Any:
        return text_of(self.tree(value)) if isinstance(value, sympy.Basic) else value

    def tree(self, expression: Any) -> Node:
        if expression not in self.done:
            self.done[expression] = self._translated(expression)
        return self.done[expression]

    def _symbol(self, name: str) -> Node:
        self.names.add(name)
        return symbol(checked_name(name, "state or a parameter"))

    def _translated(self, x: Any) -> Node:
        kind = type(x).__name__
        if isinstance(x, sympy.Symbol):
            return self._symbol(x.name)
        if isinstance(x, sympy.logic.boolalg.BooleanAtom):
            return number(bool(x))
        if x.is_Rational and not x.is_Integer and max(abs(x.p), x.q) < 2**53:
            return call("/", number(x.p), number(x.q))
        if x.is_Atom:
            return number(checks.finite(x, f"the number {str(x)[:30]}"))
        if x.is_Add:
            return reduce(_added, map(self.tree, x.args))
        if x.is_Mul or (x.is_Pow and x.exp.is_Number and x.exp < 0):
            return self._quotient(x)
        if x.is_Pow and x.exp == sympy.S.Half:
            return call("sqrt", self.tree(x.base))
        if isinstance(x, sympy.Piecewise):
            return self._pieces(x)
        if isinstance(x, AppliedUndef):
            head, parts = self._symbol(x.name), list(map(self.tree, x.args))
            return head if parts == [symbol("t")] else call(APPLY, head, *parts)
        if not (x.is_Pow or kind in (*_FUNCTIONS, *_JOINED, *_RECIPROCALS, "Heaviside")):
            advice = (
                "; call doit() on it first" if kind in ("Sum", "Derivative", "Integral") else ""
            )
            raise BifkitError(f"SymPy's {kind} is not among the functions of a model{advice}")
        parts = list(map(self.tree, x.args))
        if kind in _JOINED:
            return reduce(partial(call, _JOINED[kind]), parts)
        if kind in _RECIPROCALS:
            return call("/", _ONE, call(_RECIPROCALS[kind], *parts))
        if kind == "Heaviside":
            step, at_zero = call("heav", parts[0]), parts[1]
            is_zero = call("==", parts[0], number(0))
            return step if at_zero is _ONE else call("if", is_zero, at_zero, step)
        if kind == "log" and len(parts) == 2:
            return call("/", call("log", parts[0]), call("log", parts[1]))
        return call("^" if x.is_Pow else _FUNCTIONS[kind], *parts)

    def _quotient(self, product: Any) -> Node:
        """SymPy keeps a/b as a*b**-1, and a - b as a + (-1)*b."""
        factors = list(sympy.Mul.make_args(product))
        is_negative = factors[0].is_Number and factors[0].is_negative
        if is_negative:
            factors[:1] = [] if factors[0] == -1 else [-factors[0]]
        above, below = [], []
        for each in factors:
            if each.is_Pow and each.exp.is_Number and each.exp < 0:
                below.append(self.tree(each.base**-each.exp))
            else:
                above.append(self.tree(each))
        result = reduce(partial(call, "*"), above or [_ONE])
        if below:
            result = call("/", result, reduce(partial(call, "*"), below))
        return call("neg", result) if is_negative else result

    def _pieces(self, piecewise: Any) -> Node:
        *pieces, (last, otherwise) = piecewise.args
        if otherwise is not sympy.true:
            raise BifkitError("a Piecewise needs a last piece (value, True)")
        result = self.tree(last)
        for value, condition in reversed(pieces):
            result = call("if", self.tree(condition), self.tree(value), result)
        return result


def _added(a: Node, b: Node) -> Node:
    return call("-", a, *operands(b, "neg")) if operands(b, "neg") else call("+", a, b)
