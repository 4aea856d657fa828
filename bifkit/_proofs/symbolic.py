"""A model's expression trees as SymPy expressions. No text is ever handed to SymPy."""

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any

import sympy

from bifkit._model.text.expression import Call, Name, Node, Number, walk
from bifkit._proofs.limits import OutOfReach

Expr = Any
_MOST_OPERATIONS, _MOST_DEPTH, _LARGEST_EXPONENT, _MOST_BITS = 2000, 60, 1000, 20_000


def _power(base: Expr, exponent: Expr) -> Expr:
    if any(abs(part) > _LARGEST_EXPONENT for part in exponent.atoms(sympy.Rational)):
        raise OutOfReach("an exponent is too large for exact arithmetic")
    return base**exponent


_SMOOTH: dict[str, Callable[..., Expr]] = {
    "+": lambda a, b: a + b,
    "-": lambda a, b: a - b,
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b,
    "neg": lambda a: -a,
    "^": _power,
    "sqrt": sympy.sqrt,
    "exp": lambda a: sympy.exp(a, evaluate=not a.has(sympy.log)),
    "expm1": lambda a: _SMOOTH["exp"](a) - 1,
    "log": sympy.log,
    "log1p": lambda a: sympy.log(1 + a),
    "log2": lambda a: sympy.log(a) / sympy.log(2),
    "log10": lambda a: sympy.log(a) / sympy.log(10),
    "sin": sympy.sin,
    "cos": sympy.cos,
    "tan": lambda a: sympy.sin(a) / sympy.cos(a),
    "atan": sympy.atan,
    "sinh": lambda a: (sympy.exp(a) - sympy.exp(-a)) / 2,
    "cosh": lambda a: (sympy.exp(a) + sympy.exp(-a)) / 2,
    "tanh": lambda a: 1 - 2 / (1 + sympy.exp(2 * a)),
}


def exact(value: float) -> Fraction:
    """The shortest decimal that rounds to `value`: the number that the user wrote."""
    if not math.isfinite(value):
        raise OutOfReach("a number in the equations is not finite")
    return Fraction(repr(float(value)))


class Translation:
    """`abs`, `min` and `max` are written with |g| = s g. `kinks` maps each such sign s to its g.

    `parts` keeps each reciprocal and power, since SymPy would cancel the jump out of |g|/g.
    """

    def __init__(self) -> None:
        self.kinks: dict[Expr, Expr] = {}
        self.parts: list[Expr] = []

    def of(self, trees: Sequence[Node]) -> list[Expr]:
        _check_size(trees)
        done: dict[int, Expr] = {}
        for node in walk(trees):
            if isinstance(node, Number):
                done[id(node)] = sympy.Rational(*exact(node.value).as_integer_ratio())
            elif isinstance(node, Name):
                done[id(node)] = sympy.Symbol(node.name)
            elif isinstance(node, Call):
                done[id(node)] = self._call(node.function, *(done[id(a)] for a in node.arguments))
        return [done[id(tree)] for tree in trees]

    def _call(self, function: str, *arguments: Expr) -> Expr:
        if function == "abs":
            return self._modulus(arguments[0])
        if function in ("min", "max"):
            a, b = arguments
            return (a + b + (1 if function == "max" else -1) * self._modulus(a - b)) / 2
        if function not in _SMOOTH:
            raise OutOfReach(f"proofs do not cover {function!r}, which the equations or h use")
        value = _SMOOTH[function](*arguments)
        if value.has(sympy.zoo, sympy.nan, sympy.I, sympy.oo, -sympy.oo):
            raise OutOfReach("an expression is not a real number")
        if any(max(abs(n.p), n.q).bit_length() > _MOST_BITS for n in value.atoms(sympy.Rational)):
            raise OutOfReach("a number is too large for exact arithmetic")
        if function in ("/", "^", "sqrt"):
            self.parts.append(1 / arguments[1] if function == "/" else value)
        return value

    def _modulus(self, inner: Expr) -> Expr:
        sign = next((s for s, g in self.kinks.items() if g == inner), None) or sympy.Dummy("s")
        self.kinks[sign] = inner
        return sign * inner

    def shown(self, expression: Expr) -> Expr:
        for sign, inner in reversed(self.kinks.items()):
            expression = expression.xreplace({sign: sympy.sign(inner, evaluate=False)})
        return expression


def _check_size(trees: Sequence[Node]) -> None:
    """SymPy takes time for each copy of a shared subtree, and cannot be interrupted."""
    measures: dict[int, tuple[int, int]] = {}
    for node in walk(trees):
        parts = [measures[id(a)] for a in node.arguments] if isinstance(node, Call) else []
        nests = isinstance(node, Call) and node.function not in ("+", "-")
        size, depth = 1 + sum(s for s, _ in parts), nests + max((d for _, d in parts), default=0)
        if size > _MOST_OPERATIONS or depth > _MOST_DEPTH:
            raise OutOfReach("the expressions are too large")
        measures[id(node)] = size, depth


def conditions(
    expressions: Iterable[Expr], whole: Callable[[Expr], int | None]
) -> dict[Expr, bool]:
    """What must not vanish for `expressions` to be analytic, and whether it must be positive too.

    `whole` gives an exponent's value if that is an integer.
    """
    found: dict[Expr, bool] = {}
    for expression in expressions:
        for part in sympy.postorder_traversal(expression):
            if isinstance(part, sympy.log) or (part.is_Pow and whole(part.exp) is None):
                found[part.args[0]] = True
            elif part.is_Pow and (whole(part.exp) or 0) < 0:
                found.setdefault(part.base, False)
    return found


def derivative_terms(h: Expr, rates: Sequence[Expr], states: Sequence[Expr]) -> list[Expr]:
    """∂(h f)/∂x and ∂(h g)/∂y. Term by term, h cancels against factors before the derivative."""
    return [
        sympy.Add(*(sympy.diff(h * term, state) for term in sympy.Add.make_args(rate)))
        for rate, state in zip(rates, states, strict=True)
    ]
