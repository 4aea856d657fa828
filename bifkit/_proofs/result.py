"""What `dulac` returns."""

import html
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, repr=False)
class DulacResult:
    """`verdict` is "proved", "proved in domain", "refuted" or "undecided"; `reason` explains it.

    `h` and `divergence`, which is div(h f), are SymPy expressions. `counterexample` is a state at
    which the divergence is positive, and one at which it is negative.
    """

    verdict: str
    reason: str
    h: Any = None
    divergence: Any = None
    counterexample: tuple[Mapping[str, float], Mapping[str, float]] | None = None
    for_all_positive_parameters: bool = False

    def _rows(self) -> Iterator[tuple[str, str]]:
        yield self.verdict, self.reason
        if self.h is not None:
            yield "h", str(self.h)
            yield "divergence", str(self.divergence)
        for word, state in zip(("positive", "negative"), self.counterexample or (), strict=False):
            yield f"{word} at", ", ".join(f"{name} = {value:g}" for name, value in state.items())

    def __repr__(self) -> str:
        return "\n  ".join(f"{name}: {text}" for name, text in self._rows())

    def _repr_html_(self) -> str:
        rows = (
            f'<tr><th>{name}</th><td style="text-align: left">{html.escape(text)}</td></tr>'
            for name, text in self._rows()
        )
        return f"<table>{''.join(rows)}</table>"
