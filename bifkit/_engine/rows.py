"""Points on curves, as the host keeps them, and interpolation between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Int8

from bifkit._native import xp
from bifkit._native.arguments import data_of
from bifkit._native.arrays import Array, copy_bytes
from bifkit._native.control import Variables, loop
from bifkit._native.kernel import native, rowwise
from bifkit._native.scalars import Real, Whole

UNTAGGED = -1
_ROOM = 100  # rows for each spare one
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
            return Rows(*[each if each is None else each[index] for each in self.columns()])
        index = np.asarray(index)
        index = index.nonzero()[0] if index.dtype == bool else index.astype(int, copy=False)
        return Rows(*[each if each is None else each.take(index, 0) for each in self.columns()])

    def where(self, chosen: np.ndarray) -> "Rows":
        """`self[chosen]`, which is no copy if all are chosen."""
        return self if chosen.all() else self[chosen]

    def __setitem__(self, index: Any, other: "Rows") -> None:
        for name in _NAMES:
            mine, theirs = getattr(self, name), getattr(other, name)
            if mine is not None and theirs is not None:
                if mine.shape[1:] != theirs.shape[1:]:
                    mine, theirs = _equally_wide(name, [mine, theirs])
                    setattr(self, name, mine)
                mine[index] = theirs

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

    def between(self, at: np.ndarray, fraction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cubic Hermite interpolant from each row `at` to the next, and its tangent."""
        found = np.empty((2, len(at), self.x.shape[1]))
        if not _between(found, at, fraction, self.x, self.tangent, self.arc):
            raise IndexError("a step is beyond the rows")
        return found[0], found[1]

    def with_inserted(self, at: np.ndarray, new: "Rows") -> "Rows":
        """Each new row goes after its row `at`, in the order of arclength."""
        if not len(new):
            return self
        order = np.lexsort((new.arc, at))
        return self.with_replaced(np.array([at[order] + 1] * 2), new, np.array([order, order + 1]))

    def with_replaced(
        self,
        old: Int[np.ndarray, "2 stretch"],
        other: "Rows",
        new: Int[np.ndarray, "2 stretch"],
        spent: bool = False,
    ) -> "Rows":
        """Each stretch (first row, end) of `old`, in order, gives way to one of the other rows.

        If these rows are `spent`, a column that is `roomy` enough is moved within its memory."""
        count, columns = len(self) + int((new[1] - new[0] - old[1] + old[0]).sum()), list[Any]()
        arrays, growth = (
            list[np.ndarray](),
            spent and (new[1] - new[0] - old[1] + old[0]).clip(0).sum(),
        )
        for name, mine, theirs in zip(_NAMES, self.columns(), other.columns(), strict=True):
            if mine is None or theirs is None:
                columns.append(_UNSET)
                continue
            mine, theirs = _equally_wide(name, (mine, theirs))
            dtype = np.promote_types(mine.dtype, theirs.dtype)
            if growth and dtype == mine.dtype and _room_before(mine) >= growth:
                columns.append(mine.base[:count])  # type: ignore[index]
            else:
                columns.append(np.empty((count, *mine.shape[1:]), dtype))
            arrays += np.asarray(mine, dtype, "C"), np.asarray(theirs, dtype, "C"), columns[-1]
        widths = [each.nbytes // max(count, 1) for each in arrays[2::3]]
        places = np.array([*map(id, arrays)]).reshape(-1, 3)
        if not _splice(old, new, len(self), len(other), places, widths):
            raise IndexError("the stretches are out of order, or beyond the rows")
        return Rows(*columns)


def roomy(count: int, *shape: int, dtype: Any = float) -> np.ndarray:
    """An empty column of a batch, with room before it for the points that will be located."""
    return np.empty((count + count // _ROOM, *shape), dtype)[count // _ROOM :]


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
    arrays: Int[Array, "column 3"],
    widths: Int[Array, " column"],
) -> Whole:
    """`arrays` are the ids of both sources and of the result, and `widths` the bytes of a row."""
    now = Variables(fit=True, row=0, place=0)
    for k in loop(old.shape[1]):
        now.fit &= (now.row <= old[0, k]) & (old[0, k] <= old[1, k]) & (old[1, k] <= own)
        now.fit &= (new[0, k] >= 0) & (new[0, k] <= new[1, k]) & (new[1, k] <= others)
        now.row = old[1, k]

    def put(source: Whole, first: Whole, end: Whole, width: Whole) -> None:
        copy_bytes(now.place, source + first * width, (end - first) * width)
        now.place += (end - first) * width

    for column in loop(widths.size * now.fit):
        mine, theirs, now.place = map(data_of, arrays[column])
        now.row = 0
        for k in loop(old.shape[1]):
            put(mine, now.row, old[0, k], widths[column])
            put(theirs, new[0, k], new[1, k], widths[column])
            now.row = old[1, k]
        put(mine, now.row, own, widths[column])
    return now.fit


@rowwise(short=["root"])
def _positive(signs: Int8[Array, " root"]) -> Int[Any, ""]:
    return (signs > 0).count()


@native(scans=True)
def _between(
    found: Float[Array, "2 step n"],
    at: Int[Array, " step"],
    fractions: Float[Array, " step"],
    x: Float[Array, "row n"],
    tangent: Float[Array, "row n"],
    arc: Float[Array, " row"],
) -> Whole:
    fit = ((at >= 0) & (at < arc.size - 1)).all()
    for k in loop(at.size * fit):
        row, fraction = at[k], fractions[k]
        ends = (each[row + side] for each in (x, tangent) for side in (0, 1))
        found[0, k], found[1, k] = hermite(fraction, arc[row + 1] - arc[row], *ends)
    return fit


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


def _equally_wide(name: str, arrays: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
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
    columns = zip(_NAMES, zip(*map(_COLUMNS, parts), strict=True), strict=True)
    return Rows(
        *[
            _UNSET
            if any(x is None for x in arrays)
            else np.concatenate(_equally_wide(name, arrays))
            for name, arrays in columns
        ]
    )
