"""The tree that model text is parsed into. Nodes are immutable and compare by value."""

import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    """A state, a parameter, or the time `t`."""

    name: str


@dataclass(frozen=True)
class Lagged:
    """A state at the time `t - delay`."""

    state: str
    delay: "Node"


@dataclass(frozen=True)
class Call:
    """An operator ("+", "-", "*", "/", "^", "neg", "<", ...) or a built-in function ("exp")."""

    function: str
    arguments: tuple["Node", ...]

    def __post_init__(self) -> None:
        # Subtrees are shared, so hashing them anew each time would take exponential time.
        object.__setattr__(self, "_hash", hash((self.function, self.arguments)))

    def __hash__(self) -> int:
        return self.__dict__["_hash"]


Node = Number | Name | Lagged | Call

_interned: "weakref.WeakValueDictionary[tuple, Node]" = weakref.WeakValueDictionary()


def number(value: float) -> Node:
    """Like `symbol`, `lag` and `call`, this gives the same object for the same arguments."""
    return _interned.setdefault((Number, float(value)), Number(float(value) + 0.0))


def symbol(name: str) -> Node:
    return _interned.setdefault((Name, name), Name(name))


def lag(state: str, delay: Node) -> Node:
    return _interned.setdefault((Lagged, state, id(delay)), Lagged(state, delay))


def call(function: str, *arguments: Node) -> Node:
    return _interned.setdefault((function, *map(id, arguments)), Call(function, arguments))


def operands(node: Node, *functions: str) -> tuple[Node, ...]:
    """The arguments of a call of one of `functions`; empty for any other node."""
    return node.arguments if isinstance(node, Call) and node.function in functions else ()


def walk(roots: Iterable[Node]) -> Iterator[Node]:
    """Each distinct node once, arguments first. Delays are not entered."""
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            if isinstance(node, Call):
                stack.extend((argument, False) for argument in reversed(node.arguments))


def rewrite(roots: Iterable[Node], rule: Callable[[Node], Node]) -> tuple[Node, ...]:
    """Apply `rule` to each distinct node, after its arguments have been rewritten."""
    roots = tuple(roots)
    new: dict[int, Node] = {}
    for node in walk(roots):
        if isinstance(node, Call):
            new[id(node)] = rule(call(node.function, *(new[id(a)] for a in node.arguments)))
        else:
            new[id(node)] = rule(node)
    return tuple(new[id(root)] for root in roots)


def dependents(roots: Iterable[Node], source: Callable[[Node], bool]) -> set[int]:
    """The `id` of every node that is, or contains, a node for which `source` holds."""
    found: set[int] = set()
    for node in walk(roots):
        arguments = node.arguments if isinstance(node, Call) else ()
        if source(node) or any(id(argument) in found for argument in arguments):
            found.add(id(node))
    return found
