"""XPPAUT's formulas, translated into model text."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

from bifkit._errors import BifkitError, unknown_name
from bifkit._model.formats.decoding import refusal
from bifkit._model.formats.xppaut.networks import Network
from bifkit._model.formats.xppaut.tables import Table
from bifkit._model.text.expression import (
    Call,
    Name,
    Node,
    Number,
    call,
    lag,
    number,
    operands,
    rewrite,
    symbol,
    walk,
)
from bifkit._model.text.operations import ALIASES, BUILT_IN, OPERATIONS
from bifkit._model.text.parser import APPLY, COMPARISONS, Parser
from bifkit._model.text.printer import Names
from bifkit._model.text.program import fold
from bifkit._model.text.resolve import MAX_OPERATIONS, check_count

_INDEX = symbol("i'")
_MAX_DEPTH = 50
_COUNTS = {"delay": 2, "shift": 2, "del_shft": 3}


class XppautParser(Parser):
    """Comparisons bind as `^`, `&` and signs as `*`, and `|` as `+`. All group from the left."""

    binding = dict.fromkeys("+-|", 4) | dict.fromkeys("*/&", 6)
    binding |= dict.fromkeys(("^", *COMPARISONS), 7)
    right_associative = unchained = ()

    def named(self, name: str) -> Node:
        word = name.lower()
        if word == "not":
            return call("not", self.expression(self.sign_binding))
        if word == "i" and self.accept("'"):
            return _INDEX
        if word == "if":
            return call("if", self.bracketed(), self.clause("then"), self.clause("else"))
        node = super().named(name)
        if word == "sum" and (bounds := operands(node, APPLY)[1:]):
            check_count(name, 2, len(bounds))
            return call("sum", *bounds, self.clause("of"))
        return node

    def clause(self, word: str) -> Node:
        if self.next.text.lower() != word:
            raise self.error(f"expected {word}(...), as in if(a)then(b)else(c) or sum(0,9)of(c)")
        self.index += 1
        return self.bracketed()


class Translator:
    """Gives names their declared spelling, and writes out sums, shifts and delays.

    `rows` are the lists along which `shift` counts. `constants` holds, by lower-case name, what
    an index may be made of; `structural` collects those that indices did use. `functions`,
    `tables` and `networks` go by lower-case name too.
    """

    def __init__(
        self, names: Mapping[str, str], rows: Sequence[list[str]], constants: Mapping[str, Node]
    ) -> None:
        self.names, self.constants = dict(names), constants
        self.places = {name: (row, i) for row in rows for i, name in enumerate(row)}
        self.structural: set[str] = set()
        self.functions: dict[str, tuple[tuple[str, ...], Node]] = {}
        self.tables: dict[str, Table] = {}
        self.networks: dict[str, Network] = {}
        self.weights: dict[tuple[str, int], str] = {}  # names for the entries that sums use
        self.fresh = Names(names).fresh
        self.local: Mapping[str, str] = {}
        self.work = 0

    def translate(self, tree: Node, local: Mapping[str, str]) -> Node:
        """`local` maps the lower-case arguments of a function to their spelling."""
        self.local = local
        tree = self._rewrite(tree, self._summed)
        if any(node is _INDEX for node in walk([tree])):
            raise BifkitError("i' has a meaning only inside sum(...)of(...)")
        return self._rewrite(self._rewrite(tree, self._applied), self._spelt)

    def value(self, tree: Node, depth: int = 0) -> float | None:
        """The value of a formula in constants alone."""

        def rule(node: Node) -> Node:
            key = node.name.lower() if isinstance(node, Name) else ""
            if key in self.constants and (depth or key not in self.local) and depth < _MAX_DEPTH:
                self.structural.add(key)
                found = self.value(self.constants[key], depth + 1)
                return node if found is None else number(found)
            if parts := operands(node, APPLY):
                if (found := self._called(parts[0], parts[1:], depth)) is not None:
                    return number(found)
                node = self._built_in(parts[0], parts[1:])
            return node if operands(node, APPLY, "sum") else rewrite([node], _folded)[0]

        result = self._rewrite(tree, rule)
        return result.value if isinstance(result, Number) and math.isfinite(result.value) else None

    def _called(self, head: Node, arguments: Sequence[Node], depth: int) -> float | None:
        """The value of one of the file's functions at numbers."""
        if not all(isinstance(each, Number) for each in arguments) or depth >= _MAX_DEPTH:
            return None
        names, body = self.functions.get(_word(head), ((), head))
        if table := self.tables.get(_word(head)):
            names, body = ("t",), table.function(arguments[0])
        if len(names) != len(arguments):
            return None
        given = dict(zip(map(str.lower, names), arguments, strict=True))
        return self.value(self._rewrite(body, lambda x: given.get(_word(x), x)), depth + 1)

    def _table(self, name: str) -> Table:
        if name not in self.tables:
            raise unknown_name("table", name, self.tables)
        return self.tables[name]

    def _entry(self, name: str, place: int) -> Node:
        """One of a table's values. From a formula it gets a name, so it is worked out once."""
        entry = self._table(name).entry(place)
        if isinstance(entry, Number):
            return entry
        if (name, place) not in self.weights:
            self.weights[name, place] = label = self.fresh(f"{name}_{place}")
            self.names[label] = label
        return symbol(self.weights[name, place])

    def _network_sum(self, network: Network, i: int) -> Node:
        def index_at(place: int) -> int:
            return self._whole(self._table(network.indices).entry(place), "an index")

        total = None
        for place, k in network.terms(i, index_at) if 0 <= i < network.size else ():
            term = self._shifted(Name(network.root), number(k))
            if network.delays:
                term = call("delay", term, self._entry(network.delays, place))
            if network.function:
                own = self._shifted(Name(network.own), number(i))
                term = call(APPLY, symbol(network.function), term, own)
            if (weight := self._entry(network.weights, place)) is not number(0):
                term = call("*", weight, term)
                total = term if total is None else call("+", total, term)
        return total or number(0)

    def _rewrite(self, tree: Node, rule: Callable[[Node], Node]) -> Node:
        def counted(node: Node) -> Node:
            self.work += 1
            if self.work > 5 * MAX_OPERATIONS:
                raise BifkitError(f"the model has more than {MAX_OPERATIONS:,} operations")
            return rule(node)

        return rewrite([tree], counted)[0]

    def _whole(self, tree: Node, what: str) -> int:
        value = self.value(tree)
        if value is None:
            raise refusal(f"{what} that is not a constant")
        return int(value)

    def _summed(self, node: Node) -> Node:
        if not operands(node, "sum"):
            return node
        *bounds, body = operands(node, "sum")
        low, high = (self._whole(bound, "a sum with a bound") for bound in bounds)
        if high - low > MAX_OPERATIONS:
            raise BifkitError(f"a sum may have at most {MAX_OPERATIONS:,} terms")

        def term(i: int) -> Node:
            return self._rewrite(body, lambda each: number(i) if each is _INDEX else each)

        terms = [term(i) for i in range(low, high + 1)]
        return reduce(lambda a, b: call("+", a, b), terms) if terms else number(0)

    def _applied(self, node: Node) -> Node:
        if not operands(node, APPLY):
            return node
        head, *rest = operands(node, APPLY)
        word = _word(head)
        if word in self.networks and word not in self.local:
            check_count(word, 1, len(rest))
            index = self._whole(rest[0], f"an index of {word}")
            return self._network_sum(self.networks[word], index)
        if word in self.names or word in self.local:
            return node
        if word in _COUNTS:
            check_count(word, _COUNTS[word], len(rest))
            if not isinstance(rest[0], Name):
                raise BifkitError(f"the first argument of {word} must be a variable's name")
            target = rest[0] if word == "delay" else self._shifted(rest[0], rest[1])
            return target if word == "shift" else call("delay", target, rest[-1])
        found = self._built_in(head, rest)
        if operands(found, APPLY):
            raise unknown_name("function", word, [*self.names.values(), *BUILT_IN, "flr"])
        return found

    def _built_in(self, head: Node, arguments: Sequence[Node]) -> Node:
        word = _word(head)
        function = "floor" if word == "flr" else ALIASES.get(word, word)
        if function not in BUILT_IN or word in self.names:
            return call(APPLY, head, *arguments)
        check_count(word, BUILT_IN[function].arity, len(arguments))
        return _remainder(*arguments) if function == "mod" else call(function, *arguments)

    def _shifted(self, base: Name, offset: Node) -> Node:
        name = self.names.get(base.name.lower(), "")
        if name not in self.places or base.name.lower() in self.local:
            raise BifkitError(f"shift needs a variable or a parameter, and {base.name!r} is not")
        row, place = self.places[name]
        steps = self._whole(offset, "a shift by an amount")
        if not 0 <= place + steps < len(row):
            raise BifkitError(f"shift({name}, {steps}) points outside the variables")
        return symbol(row[place + steps])

    def _spelt(self, node: Node) -> Node:
        if parts := operands(node, "delay"):
            assert isinstance(parts[0], Name)
            return lag(parts[0].name, parts[1])
        if not isinstance(node, Name):
            return node
        found = self.local.get(_word(node)) or self.names.get(_word(node))
        if found is None:
            raise unknown_name("name", node.name, [*self.local.values(), *self.names.values()])
        return symbol(found)


def _word(node: Node) -> str:
    return node.name.lower() if isinstance(node, Name) else ""


def _folded(node: Node) -> Node:
    if _word(node) == "pi":
        return number(math.pi)
    return fold(node) if isinstance(node, Call) and node.function in OPERATIONS else node


def _remainder(a: Node, b: Node) -> Node:
    """XPPAUT's mod: C's fmod, plus b if that is negative. For b > 0 it is the usual one."""
    usual, zero = call("mod", a, b), number(0)
    (divisor,) = rewrite([b], _folded)
    if isinstance(divisor, Number) and divisor.value > 0:
        return usual
    negative = call("+", usual, call("*", b, call("!=", usual, zero)))
    other = call("if", call(">=", a, zero), call("mod", a, call("neg", b)), negative)
    return call("if", call(">", b, zero), usual, other)
