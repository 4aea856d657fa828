"""Points on curves, as the host keeps them, and interpolation between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

UNTAGGED = -1
_UNSET: Any = None


@dataclass
class Rows:
    """Solutions in order. Neighbours are joined by a smooth arc if they have the same `piece`.

    `arc` is the arclength along a piece. `spectrum` holds growth exponents, rightmost first;
    `signs` those of their real parts, 0 within rounding; `tests` further test functions. `tag`
    numbers the located points.
    """

    x: np.ndarray
    tangent: np.ndarray
    payload: np.ndarray
    constants: np.ndarray
    residual: np.ndarray
    arc: np.ndarray
    piece: np.ndarray
    tag: np.ndarray
    spectrum: np.ndarray = field(default=_UNSET)
    signs: np.ndarray = field(default=_UNSET)
    tests: np.ndarray = field(default=_UNSET)

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Any) -> "Rows":
        if isinstance(index, int | np.integer):
            index = [index]
        if isinstance(index, slice):
            return Rows(*(each if each is None else each[index] for each in self.columns()))
        index = np.asarray(index)
        index = np.flatnonzero(index) if index.dtype == bool else index.astype(int, copy=False)
        return Rows(*(each if each is None else each.take(index, 0) for each in self.columns()))

    def __setitem__(self, index: Any, other: "Rows") -> None:
        for name in _NAMES:
            mine, theirs = getattr(self, name), getattr(other, name)
            if mine is not None and theirs is not None:
                mine, theirs = _equally_wide(name, [mine, theirs])
                mine[index] = theirs
                setattr(self, name, mine)

    def columns(self) -> list[np.ndarray]:
        return [getattr(self, name) for name in _NAMES]

    @property
    def joined(self) -> np.ndarray:
        return self.piece[1:] == self.piece[:-1]

    @property
    def solved(self) -> np.ndarray:
        return np.isfinite(self.residual)

    def reversed(self) -> "Rows":
        rows = self[::-1]
        rows.tangent, rows.arc = -rows.tangent, -rows.arc
        return rows

    def between(self, at: np.ndarray, fraction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cubic Hermite interpolant from each row `at` to the next, and its tangent."""
        s, length = fraction[:, None], (self.arc[at + 1] - self.arc[at])[:, None]
        x, first, second = self.x[at], self.tangent[at], self.tangent[at + 1]
        slope = (self.x[at + 1] - x) / np.where(length > 0, length, 1.0)
        square, cube = 3 * slope - 2 * first - second, first + second - 2 * slope
        point = x + length * s * (first + s * (square + s * cube))
        return point, first + s * (2 * square + 3 * s * cube)

    def with_inserted(self, at: np.ndarray, new: "Rows") -> "Rows":
        """Each new row goes after its row `at`, in the order of arclength."""
        if not len(new):
            return self
        order = np.lexsort((new.arc, at))
        index = np.insert(np.arange(len(self)), at[order] + 1, len(self) + order)
        return concatenate([self, new])[index]


_NAMES = [each.name for each in fields(Rows)]
_FILLING = {"spectrum": np.nan, "signs": -1}


def _equally_wide(name: str, arrays: list[np.ndarray]) -> list[np.ndarray]:
    if arrays[0].ndim == 1 or len({each.shape[1] for each in arrays}) == 1:
        return arrays
    width = max(each.shape[1] for each in arrays)
    return [widened(each, width, _FILLING.get(name, 0)) for each in arrays]


def widened(array: np.ndarray, width: int, filling: Any = 0) -> np.ndarray:
    if array.shape[1] == width:
        return array
    wide = np.full((len(array), width), filling, array.dtype)
    wide[:, : array.shape[1]] = array
    return wide


def concatenate(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    columns = {name: [getattr(part, name) for part in parts] for name in _NAMES}
    known = {name: each for name, each in columns.items() if all(a is not None for a in each)}
    return Rows(**{name: np.concatenate(_equally_wide(name, each)) for name, each in known.items()})
