"""The columns of a flat table, which branches fill in turn. A batch has millions of rows, so
each number is copied only once."""

from typing import Any

import numpy as np

from bifkit._engine.rows import widened

_FILLINGS = {"f": np.nan, "c": np.nan}
_BLOCK = 1024  # texts, which NumPy copies in one call


def filled(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """With NaN, or zeros."""
    array = np.empty(shape, dtype)
    array.fill(_FILLINGS.get(array.dtype.kind, 0))
    return array


def texts(count: int, text: str = "") -> np.ndarray:
    """A column of one text. `np.full` would write None into it first, and take twice as long."""
    block = np.full((1, min(count, _BLOCK)), text, object)
    return block.repeat(-(-count // _BLOCK), 0).reshape(-1)[:count]


def scatter(column: np.ndarray, at: np.ndarray, values: np.ndarray) -> None:
    """`column[at] = values`, with each row as one item: NumPy is slow along short rows."""
    row = np.dtype((np.void, column.strides[0]))
    values = np.ascontiguousarray(values, column.dtype)
    column.reshape(-1).view(row)[at] = values.reshape(-1).view(row)


class Columns:
    """A column is `filled` where a branch has none, or a narrower one."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._arrays: dict[str, np.ndarray] = {}
        self._ends: dict[str, int] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def room(self, name: str, first: int, end: int, like: np.ndarray) -> np.ndarray:
        """These rows of a column, to be filled with rows `like` those."""
        if name not in self:
            self._arrays[name] = np.empty((self.count, *like.shape[1:]), like.dtype)
        column = self._until(name, first)
        if like.shape[1:] > column.shape[1:]:
            column = widened(column, like.shape[1], np.nan)
        if not np.can_cast(like.dtype, column.dtype):
            column = column.astype(like.dtype)
        self._arrays[name], self._ends[name] = column, end
        return column[first:end]

    def put(self, name: str, first: int, values: np.ndarray) -> None:
        end = first + len(values)
        if name not in self and len(values) == self.count:
            self._arrays[name], self._ends[name] = values.copy(), end
            return
        room = self.room(name, first, end, values)
        room[:] = values if room.shape == values.shape else widened(values, room.shape[1], np.nan)

    def _until(self, name: str, row: int) -> np.ndarray:
        column, end = self._arrays[name], self._ends.get(name, 0)
        if end < row:
            column[end:row].fill(_FILLINGS.get(column.dtype.kind, 0))
        return column

    def take(self, name: str, *shape: int, dtype: Any = float) -> np.ndarray:
        """The whole column. `shape` is that of a row, if no branch has it."""
        if name not in self:
            return filled((self.count, *shape), dtype)
        return self._until(name, self.count).astype(dtype, copy=False)
