"""The tree that model text is parsed into. Nodes are immutable and compare by value."""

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


Node = Number | Name | Lagged | Call
