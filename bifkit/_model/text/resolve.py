"""Look up the names in parsed text: inline definitions, and recognise delayed states."""

import graphlib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce

from bifkit._errors import BifkitError, unknown_name
from bifkit._model.text.expression import (
    Call,
    Lagged,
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
from bifkit._model.text.operations import ALIASES, BUILT_IN
from bifkit._model.text.parser import APPLY, DISTRIBUTED, INTEGRALS, NAME, excerpt, parse, plain

MAX_OPERATIONS = 200_000
_AT = "@"  # Call(_AT, (state, time)), until all definitions are inlined and the time is known
_DERIVATIVES = {"diff", "deriv", "derivative", "D", "dt"}


class EntryError(BifkitError):
    """A fault in one entry of one of a model's tables, so that a file reader can add its line."""

    table = ""
    key = ""


@contextmanager
def entry(table: str, key: str, label: str = "") -> Iterator[None]:
    """Attribute any error in the block to the entry `key` of `table`."""
    try:
        yield
    except EntryError:
        raise
    except BifkitError as cause:
        error = EntryError(f"{label}: {cause}" if label else str(cause))
        error.table, error.key = table, key
        raise error from None


def checked_name(name: object, what: str) -> str:
    if not isinstance(name, str) or not re.fullmatch(NAME, plain(name).strip()):
        raise BifkitError(
            f"{excerpt(str(name))} cannot name a {what}: "
            "use letters, digits and _, with no digit first"
        )
    return plain(name).strip()


def signature(head: str) -> tuple[str, tuple[str, ...]]:
    """The name and the arguments in a definition's left-hand side, such as `uptake(s)`."""
    name, bracket, rest = plain(head).strip().partition("(")
    if not bracket or not rest.endswith(")"):
        return checked_name(head, "definition"), ()
    arguments = tuple(checked_name(each, "function's argument") for each in rest[:-1].split(","))
    if len(set(arguments)) < len(arguments):
        raise BifkitError(f"the definition {head!r} names an argument twice")
    return checked_name(name, "definition"), arguments


class Scope:
    """The names of one model. `resolve` gives trees of states, parameters and `t` alone."""

    def __init__(
        self, states: Sequence[str], parameters: Sequence[str], definitions: Mapping[str, str]
    ) -> None:
        self.states = dict.fromkeys(plain(name) for name in states)
        self.spelling = {plain(name): name for name in ("t", *states, *parameters)}
        self.arguments: dict[str, tuple[str, ...]] = {}
        self.templates: dict[str, Node] = {}
        self.work = 0
        heads, parsed = {}, {}
        for head, text in definitions.items():
            with entry("definitions", head, f"in the definition of {head}"):
                name, arguments = signature(head)
                if name in self.spelling or name in heads:
                    raise BifkitError(f"the name {name!r} is already in use")
                heads[name], self.arguments[name], parsed[name] = head, arguments, parse(text)
        for name in self._inlining_order(parsed, heads):
            with entry("definitions", heads[name], f"in the definition of {heads[name]}"):
                self.templates[name] = self._inline(parsed[name], self.arguments[name])

    def resolve(self, text: str) -> Node:
        (node,) = rewrite([self._inline(parse(text), ())], self._delayed)
        return node

    def constant(self, text: str, what: str) -> Node:
        """An expression that may use parameters only."""
        node = self.resolve(text)
        if self._uses_state(node) or self._uses_time(node):
            raise BifkitError(
                f"{what} must be a number or an expression in the parameters, "
                "and cannot be state-dependent or time-dependent"
            )
        return node

    def _inlining_order(self, parsed: Mapping[str, Node], heads: Mapping[str, str]) -> list[str]:
        uses = {
            name: [
                node.name
                for node in walk([tree])
                if isinstance(node, Name)
                and node.name in parsed
                and node.name not in self.arguments[name]
            ]
            for name, tree in parsed.items()
        }
        try:
            return list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            with entry("definitions", heads[cycle[0]]):
                raise BifkitError(f"circular definition: {' -> '.join(cycle[:20])}") from None

    def _inline(self, tree: Node, arguments: tuple[str, ...]) -> Node:
        """The tree with definitions put in, and `#k` in place of its own k-th argument."""
        local = {name: symbol(f"#{k}") for k, name in enumerate(arguments)}
        done: dict[int, Node] = {}

        def value(node: Node) -> Node:
            if isinstance(node, Name):
                return local.get(node.name) or self._value(node.name)
            return done.get(id(node), node)

        for node in walk([tree]):
            head = (*operands(node, APPLY), None)[0]
            if isinstance(head, Name) and head.name in INTEGRALS and not self._has(head.name):
                raise BifkitError(DISTRIBUTED)
        for node in walk([tree]):
            self._count()
            if isinstance(node, Call) and node.function == APPLY:
                head, *rest = node.arguments
                assert isinstance(head, Name)
                values = [value(each) for each in rest]
                if head.name in local and len(values) == 1:
                    done[id(node)] = call(_AT, local[head.name], *values)
                else:
                    done[id(node)] = self._apply(head.name, values)
            elif isinstance(node, Call):
                done[id(node)] = call(node.function, *map(value, node.arguments))
        return value(tree)

    def _has(self, name: str) -> bool:
        return name in self.arguments or name in self.spelling

    def _count(self) -> None:
        self.work += 1
        if self.work > MAX_OPERATIONS:
            raise BifkitError(
                f"the model has more than {MAX_OPERATIONS:,} operations once its definitions "
                "are put in; write it with arrays, for Model.from_function"
            )

    def _value(self, name: str) -> Node:
        if name in self.spelling:
            return symbol(self.spelling[name])
        if self.arguments.get(name):
            raise BifkitError(
                f"{name!r} is a function; write {name}({', '.join(self.arguments[name])})"
            )
        if name in self.templates:
            return self.templates[name]
        if name in ("pi", "π"):
            return number(math.pi)
        if name == "e":
            raise BifkitError("unknown name 'e'; make it a parameter, or write exp(x) for e^x")
        raise unknown_name("name", name, [*self.spelling, *self.arguments])

    def _apply(self, name: str, values: list[Node]) -> Node:
        if self.arguments.get(name):
            check_count(name, len(self.arguments[name]), len(values))
            slots = {f"#{k}": value for k, value in enumerate(values)}

            def substitute(node: Node) -> Node:
                self._count()
                return slots.get(node.name, node) if isinstance(node, Name) else node

            return rewrite([self.templates[name]], substitute)[0]
        if name in self.states:
            check_count(f"the delayed state {name}(...)", 1, len(values))
            return call(_AT, self._value(name), *values)
        if self._has(name):
            raise BifkitError(
                f"{name!r} is not a function, and only a state can be delayed; "
                f"to multiply, write {name}*(...)"
            )
        function = ALIASES.get(name, name)
        if function in ("min", "max") and len(values) > 2:
            return reduce(lambda a, b: call(function, a, b), values)
        if function in BUILT_IN:
            check_count(name, BUILT_IN[function].arity, len(values))
            return call(function, *values)
        if name in _DERIVATIVES or re.sub("^d|_?(dot|prime)$", "", name) in self.states:
            raise BifkitError("derivatives on the right (neutral delays) are not supported")
        if name == "delay":
            raise BifkitError("write a delayed state as x(t - tau)")
        known = [each for each in (*self.arguments, *BUILT_IN, *self.states) if each != "^"]
        raise unknown_name("function", name, known)

    def _delayed(self, node: Node) -> Node:
        if not operands(node, _AT):
            return node
        state, time = operands(node, _AT)
        if not isinstance(state, Name) or plain(state.name) not in self.states:
            raise BifkitError("only a state can be delayed; to multiply, write a*(...)")
        x = state.name
        if not any(each == Name("t") for each in walk([time])):
            raise BifkitError(
                f"{x}(...) is ambiguous; write {x}*(...) to multiply, or {x}(t - tau) for a delay"
            )
        if self._uses_state(time):
            raise BifkitError(
                f"the delay of {x} depends on a state; state-dependent delays are not supported"
            )
        delay = _delay_in(time)
        if delay is None or any(each == Name("t") for each in walk([delay])):
            raise BifkitError(
                f"the delay of {x} depends on time; only constant delays, "
                f"written {x}(t - tau), are supported"
            )
        return state if delay == Number(0.0) else lag(x, delay)

    def _uses_state(self, tree: Node) -> bool:
        return any(
            isinstance(node, Lagged) or (isinstance(node, Name) and plain(node.name) in self.states)
            for node in walk([tree])
        )

    def _uses_time(self, tree: Node) -> bool:
        return any(node == Name("t") for node in walk([tree]))


def check_count(name: str, expected: int, given: int) -> None:
    if given != expected:
        advice = "; a decimal number needs a point, as in 0.5" if given > expected else ""
        plural = "s" if expected > 1 else ""
        raise BifkitError(f"{name} takes {expected} argument{plural}, not {given}{advice}")


def _delay_in(time: Node) -> Node | None:
    """The delay d of a sum that reads t - d, or None if the sum has no such form."""
    terms: list[tuple[int, Node]] = []
    pending = [(1, time)]
    while pending and len(terms) < 1000:
        sign, node = pending.pop()
        if parts := operands(node, "neg"):
            pending.append((-sign, parts[0]))
        elif (parts := operands(node, "+", "-")) and Name("t") in walk([node]):
            pending += [(-sign if operands(node, "-") else sign, parts[1]), (sign, parts[0])]
        else:
            terms.append((sign, node))
    if pending or (1, Name("t")) not in terms:
        return None
    terms.remove((1, Name("t")))
    delays = [call("neg", node) if sign > 0 else node for sign, node in terms]
    return reduce(lambda a, b: call("+", a, b), delays) if delays else number(0)
