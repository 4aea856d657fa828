"""The columns of a flat table, which branches fill in turn. A batch has millions of rows, so
each number is copied only once."""

from typing import Any

import numpy as np

from bifkit._engine.rows import widened

_FILLINGS = {"f": np.nan, "c": np.nan, "O": ""}


def filled(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """With NaN, empty texts, or zeros."""
    array = np.empty(shape, dtype)
    array.fill(_FILLINGS.get(array.dtype.kind, 0))
    return array


class Columns:
    """A column is `filled` where a branch has none, or a narrower one."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._arrays: dict[str, np.ndarray] = {}
        self._ends: dict[str, int] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def lend(self, name: str, memory: np.ndarray) -> None:
        """The column will be put here."""
        self._arrays[name] = memory

    def put(self, name: str, first: int, values: np.ndarray) -> None:
        end = first + len(values)
        if name not in self and len(values) == self.count:
            self._arrays[name], self._ends[name] = values.copy(), end
            return
        if name not in self:
            self._arrays[name] = np.empty((self.count, *values.shape[1:]), values.dtype)
        column = self._until(name, first)
        if values.shape[1:] != column.shape[1:]:
            width = max(values.shape[1], column.shape[1])
            column, values = (widened(each, width, np.nan) for each in (column, values))
        if not np.can_cast(values.dtype, column.dtype):
            column = column.astype(values.dtype)
        column[first:end] = values
        self._arrays[name], self._ends[name] = column, end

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
