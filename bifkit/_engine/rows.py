"""Points on curves, as the host keeps them, and interpolation between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Int8

from bifkit._native import xp
from bifkit._native.arguments import ArrayObject
from bifkit._native.arrays import Array, copy_bytes
from bifkit._native.control import Variables, loop, when
from bifkit._native.kernel import native, rowwise
from bifkit._native.scalars import Real, Truth, Whole

UNTAGGED = -1
IN_CACHE = 1 << 15  # rows, whose intermediate results stay in the processor's cache
_ROOM, _LEAST_ROOM = 100, 24  # rows for each spare one; and the points located on a usual branch
_LARGE = 20_000  # bytes: a smaller column is copied sooner than its room is looked up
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
    _alone = False  # whether no other array shares the memory of its columns

    def __len__(self) -> int:
        return len(self.tag)

    def __getitem__(self, index: Any) -> "Rows":
        if isinstance(index, int | np.integer):
            index = [index]
        if isinstance(index, slice):
            return Rows(*[each if each is None else each[index] for each in self.columns()])
        index = np.asarray(index)
        index = index.nonzero()[0] if index.dtype == bool else index.astype(int, copy=False)
        return Rows(*[each if each is None else each.take(index, 0) for each in self.columns()])

    def where(self, chosen: np.ndarray) -> "Rows":
        """`self[chosen]`, which is no copy if all are chosen."""
        return self if np.count_nonzero(chosen) == len(chosen) else self[chosen]

    def __setitem__(self, index: Any, other: "Rows") -> None:
        for name in _NAMES:
            mine, theirs = getattr(self, name), getattr(other, name)
            if mine is not None and theirs is not None:
                if mine.shape[1:] != theirs.shape[1:]:
                    mine, theirs = np.split(_stacked(name, (mine, theirs)), [len(mine)])
                    setattr(self, name, mine)
                mine[index] = theirs

    def drop(self, *names: str) -> None:
        """Give up the memory of these columns."""
        vars(self).update(dict.fromkeys(names))

    def columns(self) -> tuple[np.ndarray, ...]:
        return _COLUMNS(self)

    @property
    def joined(self) -> np.ndarray:
        return self.piece[1:] == self.piece[:-1]

    @property
    def solved(self) -> np.ndarray:
        return np.isfinite(self.residual)

    @property
    def unstable(self) -> np.ndarray:
        """The number of each row's exponents that grow."""
        return _positive(self.signs)

    def reversed(self) -> "Rows":
        rows = self[::-1]
        rows.tangent, rows.arc = -rows.tangent, -rows.arc
        return rows

    def between(self, at: np.ndarray, fraction: np.ndarray) -> list[np.ndarray]:
        """The cubic Hermite interpolant from each row `at` to the next: its x, tangent, constants,
        arc and piece."""
        return _between(at, fraction, self.x, self.tangent, self.constants, self.arc, self.piece)

    def with_inserted(self, at: np.ndarray, new: "Rows", spent: bool = False) -> "Rows":
        """Each new row goes after its row `at`, in the order of arclength."""
        if not len(new):
            return self
        order = np.lexsort((new.arc, at))
        old, stretches = np.array([at[order] + 1] * 2), np.array([order, order + 1])
        return self.with_replaced(old, new, stretches, spent)

    def without(self, at: Int[np.ndarray, " row"], spent: bool = False) -> "Rows":
        old = np.array([at, at + 1])
        return self.with_replaced(old, self[:0], 0 * old, spent)

    def with_replaced(
        self,
        old: Int[np.ndarray, "2 stretch"],
        other: "Rows",
        new: Int[np.ndarray, "2 stretch"],
        spent: bool = False,
    ) -> "Rows":
        """Each stretch (first row, end) of `old`, in order, gives way to one of the other rows.

        If these rows are `spent`, and are `alone`, a column that is `roomy` enough is moved within
        its memory. The result is then fit for the same."""
        gains = new[1] - new[0] - old[1] + old[0]
        count, growth = len(self) + int(gains.sum()), int(gains.clip(0).sum())
        columns, arrays = list[Any](), list[np.ndarray]()
        for name, mine, theirs in zip(_NAMES, self.columns(), other.columns(), strict=True):
            if mine is None or theirs is None:
                columns.append(_UNSET)
                continue
            if mine.shape[1:] != theirs.shape[1:] or mine.dtype != theirs.dtype:
                mine, theirs = np.split(_stacked(name, (mine, theirs)), [len(mine)])
            large = spent and mine.nbytes > _LARGE
            if large and self._alone and (first := _room_before(mine) - growth) >= 0 < growth:
                columns.append(mine.base[first : first + count])  # type: ignore[index]
            elif large:
                columns.append(roomy(count, *mine.shape[1:], dtype=mine.dtype))
            else:
                columns.append(np.empty((count, *mine.shape[1:]), mine.dtype))
            arrays += np.ascontiguousarray(mine), np.ascontiguousarray(theirs), columns[-1]
        if not _splice(old, new, len(self), len(other), [*map(id, arrays)]):
            raise IndexError("the stretches are out of order, or beyond the rows")
        return Rows(*columns).alone(spent)

    def alone(self, is_alone: bool = True) -> "Rows":
        """Say whether nothing else holds the memory of the columns, or that before them."""
        self._alone = is_alone
        return self


def roomy(count: int, *shape: int, dtype: Any = float) -> np.ndarray:
    """An empty column, with room before it for the points that will be located."""
    room = _LEAST_ROOM + count // _ROOM
    return np.empty((room + count, *shape), dtype)[room:]


def _room_before(column: np.ndarray) -> int:
    whole = column.base
    if not isinstance(whole, np.ndarray) or whole.strides != column.strides or not column.size:
        return 0
    return (column.ctypes.data - whole.ctypes.data) // column.strides[0]


@native(scans=True)
def _splice(
    old: Int[Array, "2 stretch"],
    new: Int[Array, "2 stretch"],
    own: Whole,
    others: Whole,
    arrays: Int[Array, " array"],
) -> Whole:
    """`arrays` are the ids of each column's two sources and of its result."""
    now = Variables(fit=True, row=0, place=0)
    for k in loop(old.shape[1]):
        now.fit &= (now.row <= old[0, k]) & (old[0, k] <= old[1, k]) & (old[1, k] <= own)
        now.fit &= (new[0, k] >= 0) & (new[0, k] <= new[1, k]) & (new[1, k] <= others)
        now.row = old[1, k]

    def put(source: Whole, first: Whole, end: Whole, width: Whole) -> None:
        copy_bytes(now.place, source + first * width, (end - first) * width)
        now.place += (end - first) * width

    for column in loop(arrays.size // 3 * now.fit):
        mine, theirs, result = map(ArrayObject, arrays.part(3 * column, 3))
        now.row, now.place, width = 0, result.data, result.strides[0] * (result.size > 0)
        for k in loop(old.shape[1]):
            put(mine.data, now.row, old[0, k], width)
            put(theirs.data, new[0, k], new[1, k], width)
            now.row = old[1, k]
        put(mine.data, now.row, own, width)
    return now.fit


@rowwise(bulk=True)
def _positive(signs: Int8[Array, " root"]) -> Int[Any, ""]:
    return (signs > 0).count()


@rowwise()
def _between(
    at: Int[Array, ""],
    fraction: Float[Array, ""],
    x: Float[Array, "row n"],
    tangent: Float[Array, "row n"],
    constants: Float[Array, "row constant"],
    arc: Float[Array, " row"],
    piece: Int[Array, " row"],
    *,
    out: tuple[
        Float[Array, " n"],
        Float[Array, " n"],
        Float[Array, " constant"],
        Float[Array, ""],
        Int[Array, ""],
    ],
) -> Truth:
    with when(fits := (at >= 0) & (at < arc.size - 1)):
        length, ends = arc[at + 1] - arc[at], (y[at + k] for y in (x, tangent) for k in (0, 1))
        own = *hermite(fraction, length, *ends), constants[at], arc[at] + fraction * length
        for result, values in zip(out, (*own, piece[at]), strict=True):
            result[()] = values
    return fits


def hermite(s: Real, length: Real, x: Any, end: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """In a kernel: the cubic with these ends and slopes, and its slope, at a share s of it."""
    slope = (end - x) * (1 / xp.where(length > 0, length, 1.0))
    square, cube = 3 * slope - 2 * first - second, first + second - 2 * slope
    return x + length * s * (first + s * (square + s * cube)), first + s * (
        2 * square + 3 * s * cube
    )


_NAMES = [each.name for each in fields(Rows)]
_COLUMNS = attrgetter(*_NAMES)
_FILLING = {"spectrum": np.nan, "signs": -1}


def _stacked(name: str, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """One after another, and as wide as the widest."""
    if len(forms := {each.shape[1:] for each in arrays}) == 1:
        return np.concatenate(arrays)
    whole, end = np.empty((sum(map(len, arrays)), *max(forms)), np.result_type(*arrays)), 0
    for each in arrays:
        own = whole[end : (end := end + len(each))]
        own[:, : each.shape[1]], own[:, each.shape[1] :] = each, _FILLING.get(name, 0)
    return whole


def widened(array: np.ndarray, width: int, filling: Any = 0) -> np.ndarray:
    if array.shape[1] == width:
        return array
    wide = np.full((len(array), width), filling, array.dtype)
    wide[:, : array.shape[1]] = array
    return wide


def concatenate(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    columns = zip(_NAMES, zip(*map(_COLUMNS, parts), strict=True), strict=True)
    return Rows(*[_UNSET if id(None) in map(id, own) else _stacked(k, own) for k, own in columns])
