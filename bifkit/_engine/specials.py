"""What located points are: one by one, and as a table for the tens of thousands of a batch."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bifkit._engine.rows import widened


@dataclass(slots=True)
class Special:
    """What a located point is. Without a type, it stays unlabelled."""

    type: str = ""
    detail: str = ""
    coefficients: dict[str, float] = field(default_factory=dict)
    error: Any = np.nan
    saddles: np.ndarray | None = None


class Variety(NamedTuple):
    """What many points have in common."""

    type: str = ""
    detail: str = ""
    coefficients: tuple[str, ...] = ()


@dataclass
class SpecialTable:
    """A point's `values` begin with those of its variety's coefficients."""

    varieties: Sequence[Variety]
    variety: Int[np.ndarray, " point"]
    values: Float[np.ndarray, "point coefficient"]
    errors: Float[np.ndarray, "point free"]
    saddles: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, points: Sequence[Special], free: int) -> "SpecialTable":
        known: dict[tuple[str, str, tuple[str, ...]], int] = {}
        keys = ((each.type, each.detail, tuple(each.coefficients)) for each in points)
        variety = np.array([known.setdefault(key, len(known)) for key in keys], int)
        width = max((len(key[2]) for key in known), default=0)
        values, errors = np.zeros((len(points), width)), np.empty((len(points), free))
        for k, each in enumerate(points):
            errors[k] = each.error
            if each.coefficients:
                values[k, : len(each.coefficients)] = [*each.coefficients.values()]
        saddles = {k: each.saddles for k, each in enumerate(points) if each.saddles is not None}
        return cls([*map(Variety._make, known)], variety, values, errors, saddles)

    @classmethod
    def stacked(cls, tables: Sequence["SpecialTable"]) -> "SpecialTable":
        varieties, saddles, count = list[Variety](), dict[int, np.ndarray](), 0
        numbers, width = [], max(table.values.shape[1] for table in tables)
        for table in tables:
            numbers.append(table.variety + len(varieties))
            saddles |= {count + k: each for k, each in table.saddles.items()}
            varieties += table.varieties
            count += len(table)
        values = np.concatenate([widened(table.values, width) for table in tables])
        errors = np.concatenate([table.errors for table in tables])
        return cls(varieties, np.concatenate(numbers), values, errors, saddles)

    def __len__(self) -> int:
        return len(self.variety)

    def __getitem__(self, k: int) -> Special:
        code, detail, names = self.varieties[self.variety[k]]
        coefficients = dict(zip(names, self.values[k].tolist(), strict=False))
        return Special(code, detail, coefficients, self.errors[k], self.saddles.get(k))

    def __iter__(self) -> Iterator[Special]:
        return map(self.__getitem__, range(len(self)))

    def take(self, at: Int[np.ndarray, " chosen"]) -> "SpecialTable":
        variety, values, errors = (x.take(at, 0) for x in (self.variety, self.values, self.errors))
        saddles = {new: x for old, x in self.saddles.items() for new in (at == old).nonzero()[0]}
        return SpecialTable(self.varieties, variety, values, errors, saddles)

    def texts(self, name: str) -> np.ndarray:
        """Each point's "type" or "detail"."""
        return np.array([getattr(each, name) for each in self.varieties], object)[self.variety]

    def coefficients(self) -> tuple[list[str], Float[np.ndarray, "point name"]]:
        """Their names in the order of appearance, and their values, or NaN."""
        present = dict.fromkeys(self.variety.tolist())
        names = list(dict.fromkeys(x for k in present for x in self.varieties[k].coefficients))
        places = [
            [own.index(name) if name in own else -1 for name in names]
            for _, _, own in self.varieties
        ]
        columns = np.array(places, int).reshape(len(places), len(names))[self.variety]
        found = self.values[np.arange(len(self))[:, None], columns]
        return names, np.where(columns < 0, np.nan, found)


class Specials:
    """A branch's points, by their tags. One in a table becomes an object when it is asked for."""

    def __init__(self) -> None:
        self._count = 0
        self._points: dict[int, Special] = {}
        self._tables: dict[int, SpecialTable] = {}  # by their first tags

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, tag: int) -> Special:
        if tag not in self._points:
            first = max(each for each in self._tables if each <= tag)
            self._points[tag] = self._tables[first][tag - first]
        return self._points[tag]

    def __setitem__(self, tag: int, special: Special) -> None:
        self._points[tag] = special

    def extend(self, points: Iterable[Special]) -> None:
        if isinstance(points, SpecialTable):
            self._tables[self._count] = points
            self._count += len(points)
            return
        for each in points:
            self._points[self._count], self._count = each, self._count + 1

    def copy(self) -> "Specials":
        """With the same objects."""
        other = Specials()
        other.extend(map(self.__getitem__, range(len(self))))
        return other

    def table(self, tags: Int[np.ndarray, " point"], free: int) -> SpecialTable:
        objects = SpecialTable.of([*self._points.values()], free)
        places, count = np.empty(len(self), int), 0
        for first, table in self._tables.items():
            places[first : first + len(table)] = np.arange(count, count := count + len(table))
        places[[*self._points]] = count + np.arange(len(objects))
        return SpecialTable.stacked([*self._tables.values(), objects]).take(places[tags])
