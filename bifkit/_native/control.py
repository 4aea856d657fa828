"""Branches, loops and variables in a kernel. Python's own are run once, while it is written."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from bifkit._native.listing import current
from bifkit._native.scalars import (
    TRUTH,
    Truth,
    Value,
    Whole,
    is_constant,
    kind_of,
    lanes_of,
    operand,
    type_of,
)

_WRITTEN_OUT = 8  # trips: a longer loop costs more to compile than its counter does to run


class Cell:
    """One number that can change. It keeps the kind and the lanes of its first value."""

    def __init__(self, value: Any, kind: str | None = None) -> None:
        self._kind, self._lanes = kind or kind_of(value), lanes_of(value)
        self._type, self._place = type_of(self._kind, self._lanes), current().fresh()
        current().entry.append(f"{self._place} = alloca {self._type}")
        self.set(value)

    def get(self) -> Value:
        name = current().result(f"load {self._type}, ptr {self._place}")
        return Value(self._kind, name, self._lanes)

    def set(self, value: Any) -> None:
        stored = operand(value, self._kind, self._lanes)
        current().lines.append(f"store {self._type} {stored}, ptr {self._place}")


class Variables:
    """Cells by name: `now = Variables(total=0.0)`, and then `now.total += x`."""

    def __init__(self, **values: Any) -> None:
        vars(self)["_cells"] = {name: Cell(value) for name, value in values.items()}

    def __getattr__(self, name: str) -> Any:
        return self._cells[name].get()

    def __setattr__(self, name: str, value: Any) -> None:
        self._cells[name].set(value)


@contextmanager
def when(condition: Truth) -> Iterator[None]:
    listing = current()
    body, after = listing.fresh(), listing.fresh()
    listing.lines.append(f"br i1 {operand(condition, TRUTH)}, label {body}, label {after}")
    listing.begin(body)
    with listing.scope():
        yield
    listing.lines.append(f"br label {after}")
    listing.begin(after)


@contextmanager
def while_(condition: Callable[[], Truth]) -> Iterator[None]:
    listing = current()
    head, body, after = listing.fresh(), listing.fresh(), listing.fresh()
    listing.lines.append(f"br label {head}")
    listing.begin(head)
    with listing.scope():
        holds = operand(condition(), TRUTH)
        listing.lines.append(f"br i1 {holds}, label {body}, label {after}")
        listing.begin(body)
        yield
    listing.lines.append(f"br label {head}")
    listing.begin(after)


def loop(*ends: Whole) -> Iterator[Whole]:
    """`for k in loop(stop)`, or `loop(start, stop)`."""
    start, stop = (0, *ends)[-2:]
    counter = Cell(start)
    with while_(lambda: counter.get() < stop):
        index = counter.get()
        yield index
        counter.set(index + 1)


def each(*ends: Whole) -> Iterable[Whole]:
    """A `loop` that is written out if it is short."""
    short = all(map(is_constant, ends)) and len(range(*ends)) <= _WRITTEN_OUT
    return range(*ends) if short else loop(*ends)
