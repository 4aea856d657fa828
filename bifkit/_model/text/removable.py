"""Take removable singularities, such as x/(1 - exp(-x)) at zero, out of expression trees.

A factor that vanishes with its argument z is written as z times a smooth function without zeros
there: exp(z) - 1 = z/B(z), with B(z) = z/(exp(z) - 1) evaluated by its series near zero. The
factor z then cancels against any factor across the fraction bar that is a multiple of it, which
is decided by expanding both as polynomials.
"""

import math
from collections.abc import Sequence
from functools import reduce

from bifkit._model.text.expression import Call, Lagged, Node, Number, call, number, operands, walk

_MOST = 48  # factors in a product, terms in a polynomial, and depth of an expansion
_HIGHEST_POWER = 8
_TOLERANCE = 1e-13
_VANISHING = ("exp", "expm1", "sinh", "tanh", "sin", "log", "log1p")

Factors = list[tuple[Node, int]]  # a product of whole powers
Monomial = frozenset[tuple[Node, int]]
Polynomial = dict[Monomial, float]


def without_removable_singularities(roots: Sequence[Node]) -> tuple[Node, ...]:
    new: dict[int, Node] = {}
    candidates: set[int] = set()  # nodes that arithmetic alone leads to a vanishing function from
    for node in walk(roots):
        new[id(node)] = node
        if not isinstance(node, Call):
            continue
        new[id(node)] = call(node.function, *(new[id(each)] for each in node.arguments))
        arithmetic = operands(node, "+", "-", "*", "/", "neg", "^")
        if node.function in _VANISHING or _exponent(node):
            candidates.add(id(node))
        elif any(id(each) in candidates for each in arithmetic):
            candidates.add(id(node))
            # Each product is taken whole, since its last factor may be the one that cancels.
            if node.function in "*/" and (factors := _cancelled(_factors(node), candidates, new)):
                new[id(node)] = _product(factors)
    return tuple(new[id(root)] for root in roots)


def _cancelled(factors: Factors, candidates: set[int], new: dict[int, Node]) -> Factors | None:
    """The same product with its zeros cancelled, or None if there is nothing to cancel."""
    if len({power > 0 for node, power in factors if not isinstance(node, Number)}) < 2:
        return None
    zeros: Factors = []
    others: Factors = []
    smooth: Factors = []
    for node, power in factors:
        split = _split(node) if id(node) in candidates else None
        if split is None:
            others.append((node, power))
            continue
        for part, k in _factors(split[0]):
            (zeros if k > 0 and not isinstance(part, Number) else smooth).append((part, k * power))
        smooth += [(part, k * power) for part, k in split[1]]
    pool, changed = zeros + others, False
    for i in range(len(zeros)):
        for j in range(i + 1, len(pool)):
            (zero, a), (other, b) = pool[i], pool[j]
            if a * b < 0 and (ratio := _quotient(other, zero)):
                count = min(abs(a), abs(b)) * (1 if b > 0 else -1)
                pool[i], pool[j], changed = (zero, a + count), (other, b - count), True
                smooth.append((ratio, count))
    return [(_renewed(node, new), power) for node, power in pool + smooth] if changed else None


def _renewed(node: Node, new: dict[int, Node]) -> Node:
    """A node that was built from parts of the old tree, with their new forms put in."""
    if id(node) in new or not isinstance(node, Call):
        return new.get(id(node), node)
    return call(node.function, *(_renewed(each, new) for each in node.arguments))


def _split(node: Node) -> tuple[Node, Factors] | None:
    """z and the factors g such that node = z g, where g is smooth and nonzero at z = 0."""

    def bernoulli(z: Node) -> Node:
        return call("x/expm1", z)

    function, z = (node.function, node.arguments[0]) if isinstance(node, Call) else ("", node)
    if function == "expm1":
        return z, [(bernoulli(z), -1)]
    if function == "sin":
        return z, [(call("sin/x", z), 1)]
    if function == "log1p":
        return z, [(bernoulli(node), 1)]
    if function == "log":
        return _node(_sum(_expanded(z), {frozenset(): 1.0}, -1)), [(bernoulli(node), 1)]
    if function == "tanh":
        return z, [(call("+", bernoulli(call("*", number(2), z)), z), -1)]
    if function == "sinh":
        mean = call("+", bernoulli(z), call("*", number(0.5), z))
        return z, [(mean, 1), (bernoulli(z), -1), (bernoulli(call("neg", z)), -1)]
    terms = list(_expanded(node).items()) if function in ("+", "-") else []
    if len(terms) != 2 or not math.isclose(terms[0][1], -terms[1][1], rel_tol=_TOLERANCE):
        return None
    # c (first - second) = -c first (exp(z) - 1), where second/first = exp(z).
    (first, c), (second, _) = sorted(terms, key=lambda term: len(term[0]))
    parts = [(_exponent(atom), k) for atom, k in _ordered(_times(second, first, -1))]
    exponents = [part if k == 1 else call("*", number(k), part) for part, k in parts if part]
    if len(exponents) < len(parts):
        return None
    z = reduce(lambda a, b: call("+", a, b), exponents)
    return z, [(number(-c), 1), *_ordered(first), (bernoulli(z), -1)]


def _exponent(node: Node) -> Node | None:
    """z, if the node is exp(z) or a power of a positive number."""
    if parts := operands(node, "exp"):
        return parts[0]
    if (parts := operands(node, "^")) and isinstance(parts[0], Number) and parts[0].value > 0:
        return call("*", number(math.log(parts[0].value)), parts[1])
    return None


def _whole_power(node: Node) -> int:
    parts = operands(node, "^")
    value = parts[1].value if parts and isinstance(parts[1], Number) else 0.0
    return int(value) if abs(value) <= _HIGHEST_POWER and value.is_integer() else 0


def _factors(root: Node) -> Factors:
    found: Factors = []
    pending = [(root, 1)]
    for _ in range(2 * _MOST):
        if not pending:
            break
        node, power = pending.pop()
        if parts := operands(node, "*", "/"):
            pending += [(parts[1], -power if operands(node, "/") else power), (parts[0], power)]
        elif parts := operands(node, "neg"):
            pending += [(parts[0], power), (number(-1), power)]
        elif 0 < abs(power * _whole_power(node)) <= _HIGHEST_POWER:
            pending.append((operands(node, "^")[0], power * _whole_power(node)))
        else:
            found.append((node, power))
    return found + pending


def _product(factors: Factors) -> Node:
    def side(sign: int) -> Node:
        powers = [(node, sign * power) for node, power in factors if sign * power > 0]
        parts = [node if k == 1 else call("^", node, number(k)) for node, k in powers]
        parts = [part for part in parts if part != Number(1.0)]
        return reduce(lambda a, b: call("*", a, b), parts) if parts else number(1)

    return side(1) if side(-1) == Number(1.0) else call("/", side(1), side(-1))


def _expanded(root: Node) -> Polynomial:
    """A sum of monomials in whatever is not arithmetic. What grows too large stays whole."""
    budget = [4 * _MOST]

    def expand(node: Node) -> Polynomial:
        budget[0] -= 1
        result: Polynomial | None = None
        if isinstance(node, Number):
            result = {frozenset(): node.value} if node.value else {}
        elif budget[0] > 0 and (parts := operands(node, "+", "-")):
            result = _sum(expand(parts[0]), expand(parts[1]), -1 if operands(node, "-") else 1)
        elif budget[0] > 0 and (operands(node, "*", "/", "neg") or _whole_power(node)):
            result = {frozenset(): 1.0}
            for part, power in _factors(node):
                result = _multiplied(result, expand(part), part, power)
        return _atom(node) if result is None or len(result) > _MOST else result

    return expand(root)


def _atom(node: Node) -> Polynomial:
    return {frozenset([(node, 1)]): 1.0}


def _multiplied(left: Polynomial, right: Polynomial, node: Node, power: int) -> Polynomial:
    """left * right^power, where `right` is the expansion of `node`."""
    if (len(right) != 1 and power != 1) or len(left) * len(right) > _MOST:
        right = _atom(node)
    result: Polynomial = {}
    for monomial, c in right.items():
        scale = math.prod([c if power > 0 else 1 / c] * abs(power))
        result = _sum(result, {_times(m, monomial, power): d * scale for m, d in left.items()}, 1)
    return result


def _sum(left: Polynomial, right: Polynomial, sign: int) -> Polynomial:
    total = left | {m: left.get(m, 0.0) + sign * c for m, c in right.items()}
    return {monomial: c for monomial, c in total.items() if c}


def _times(left: Monomial, right: Monomial, power: int) -> Monomial:
    powers = dict(left)
    for atom, k in right:
        powers[atom] = powers.get(atom, 0) + power * k
    return frozenset((atom, k) for atom, k in powers.items() if k)


def _ordered(monomial: Monomial) -> Factors:
    """In the same order in every process, so that compiled kernels can be found again."""
    if len(monomial) < 2:
        return list(monomial)
    return sorted(monomial, key=lambda pair: _spelling(pair[0]))


def _spelling(root: Node) -> list[str]:
    def word(node: Node) -> str:
        if isinstance(node, Lagged):
            return f"{node.state}{_spelling(node.delay)}"
        return node.function if isinstance(node, Call) else repr(node)

    return [word(node) for node in walk([root])]


def _node(polynomial: Polynomial) -> Node:
    terms = [_product([(number(c), 1), *_ordered(m)]) for m, c in polynomial.items()]
    return reduce(lambda a, b: call("+", a, b), terms) if terms else number(0)


def _quotient(dividend: Node, divisor: Node) -> Node | None:
    """dividend/divisor, if the divisor goes into it exactly."""
    if dividend is divisor:
        return number(1)
    top, bottom = _expanded(dividend), _expanded(divisor)
    if not top or not bottom:
        return None
    lead, scale = next(iter(bottom.items()))
    if len(bottom) == 1:
        divides = all(dict(monomial).get(atom, 0) >= k for monomial in top for atom, k in lead)
        return _node({_times(m, lead, -1): c / scale for m, c in top.items()}) if divides else None
    for monomial, c in top.items() if len(top) == len(bottom) else ():
        ratio = _times(monomial, lead, -1)
        if all(
            math.isclose(top.get(_times(m, ratio, 1), 0.0), d * c / scale, rel_tol=_TOLERANCE)
            for m, d in bottom.items()
        ):
            return _node({ratio: c / scale})
    return None
