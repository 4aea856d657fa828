"""Formulas on an axis, read by the parser of models."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bifkit._errors import BifkitError, unknown_name
from bifkit._model.text.expression import Name, walk
from bifkit._model.text.parser import NAME, excerpt
from bifkit._model.text.program import Program
from bifkit._model.text.resolve import Scope
from bifkit._results.metadata import safe_name


class Formula(NamedTuple):
    program: Program
    uses: tuple[str, ...]

    def at(self, lookup: Callable[[str], np.ndarray]) -> np.ndarray:
        """`lookup` gives the values of a name. What is not finite is NaN, and so is not drawn."""
        columns = np.stack(np.broadcast_arrays(*map(lookup, self.uses)), axis=-1)
        values = self.program.numpy(None, None, np.nan, columns)[..., 0]
        return np.where(np.isfinite(values), values, np.nan)


@lru_cache(64)
def _read(text: str, known: tuple[str, ...]) -> Formula:
    try:
        tree = Scope((), known, {}).resolve(text)
        uses = tuple(node.name for node in walk([tree]) if isinstance(node, Name))
        if "t" in uses and "t" not in known:
            raise BifkitError("only a trajectory or an orbit has a time")
        if not uses:
            raise BifkitError("it is a constant")
    except BifkitError as error:
        raise BifkitError(f"cannot plot {excerpt(text)}: {error}") from None
    return Formula(Program([tree], (), uses), uses)


def formula(text: str, known: Sequence[str]) -> Formula:
    return _read(text, tuple(known))


def checked_name(name: object, known: Sequence[str]) -> str:
    """One of `known`, also when it is given as results spell it, with a trailing underscore."""
    spellings = {safe_name(each): each for each in known} | {each: each for each in known}
    if not isinstance(name, str):
        raise BifkitError(f"an axis takes one name, not {name!r:.60}")
    if name not in spellings:
        raise unknown_name("quantity to plot", name, known)
    return spellings[name]


def is_formula(text: object, known: Sequence[str]) -> bool:
    return isinstance(text, str) and text not in known and not re.fullmatch(f"({NAME})?", text)


def checked_quantity(text: object, known: Sequence[str]) -> str:
    """One of `known`, or a formula in them."""
    if not is_formula(text, known):
        return checked_name(text, known)
    formula(str(text), known)
    return str(text)


def can_plot(text: str, known: Sequence[str]) -> bool:
    try:
        return bool(checked_quantity(text, known))
    except BifkitError:
        return False


def ingredients(text: str, known: Sequence[str]) -> tuple[str, ...]:
    return (text,) if text in known else formula(text, known).uses


def evaluated(text: str, known: Sequence[str], lookup: Callable[[str], np.ndarray]) -> np.ndarray:
    return lookup(text) if text in known else formula(text, known).at(lookup)
