"""The text of the LLVM function that is being written, and its blocks."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_WRITING = threading.local()


class Listing:
    """`entry` and `exit` hold what is allocated for the whole call, and what frees it.

    While it `fuses`, a product and a sum may round as one. `as_alone` asks that every lane get the
    very numbers that it would without the others."""

    def __init__(self) -> None:
        self.entry: list[str] = []
        self.lines: list[str] = []
        self.exit: list[str] = []
        self.globals: dict[str, str] = {}
        self._computed: dict[str, str] = {}
        self.fuses = self.as_alone = False
        self._count = 0

    def fresh(self) -> str:
        self._count += 1
        return f"%v{self._count}"

    def result(self, instruction: str) -> str:
        name = self.fresh()
        self.lines.append(f"{name} = {instruction}")
        return name

    def pure(self, instruction: str) -> str:
        """The `result` of an instruction without effects, which is written only once."""
        name = self._computed.get(instruction)
        if name is None:
            name = self._computed[instruction] = self.result(instruction)
        return name

    def begin(self, label: str) -> None:
        self.lines.append(f"{label[1:]}:")

    @contextmanager
    def scope(self) -> Iterator[None]:
        """For code that may not run, whose results nothing later can use."""
        known = len(self._computed)
        yield
        while len(self._computed) > known:
            self._computed.popitem()

    def text(self, parameters: list[str], returned: str) -> str:
        body = [*self.entry, *self.lines, *self.exit, f"ret i64 {returned}"]
        head = f"define i64 @run({', '.join(parameters)}) nounwind {{"
        return "\n".join([*self.globals.values(), head, *body, "}"])


def current() -> Listing:
    return _WRITING.listing


@contextmanager
def writing() -> Iterator[Listing]:
    before, _WRITING.listing = getattr(_WRITING, "listing", None), Listing()
    try:
        yield _WRITING.listing
    finally:
        _WRITING.listing = before


@contextmanager
def fusing() -> Iterator[None]:
    """For linear algebra. In a model's equations it would spoil exact cancellations."""
    listing = current()
    before, listing.fuses = listing.fuses, True
    yield
    listing.fuses = before
