"""The sums of species that no reaction changes, found exactly from the stoichiometry."""

import math
from collections import Counter
from collections.abc import Mapping
from fractions import Fraction

Row = dict[str | int, int]  # a sum of species (by name), and what each reaction (by number) adds

# Moieties can be exponentially many. Past this many steps, sums with both signs serve as well.
_MOST_WORK = 3_000_000


def conserved_sums(changes: Mapping[str, Mapping[int, Fraction]]) -> list[dict[str, int]]:
    """A basis of the conserved sums, with as many as possible free of negative coefficients.

    `changes` gives each species' net stoichiometry in each reaction."""
    rows: list[Row] = []
    for name, change in changes.items():
        scale = math.lcm(*(value.denominator for value in change.values()))
        rows.append({name: scale} | {k: int(c * scale) for k, c in change.items() if c})
    signed = _null_space(rows)
    involved = {name for row in signed for name in row}
    moieties = _moieties([row for row in rows if not involved.isdisjoint(row)])
    basis: list[dict[str, int]] = []
    pivots: list[tuple[str | int, Row]] = []
    for row in [*sorted(moieties, key=len), *sorted(signed, key=len)]:
        if len(basis) < len(signed) and (rest := _reduced(row, pivots)):
            pivots.append((next(iter(rest)), rest))
            sign = 1 if sum(row.values()) >= 0 else -1
            basis.append({name: sign * row[name] for name in changes if name in row})
    return basis


def _without(key: str | int, row: Row, other: Row) -> Row:
    """A positive multiple of `row`, plus the multiple of `other` that cancels `key`."""
    a, b = abs(other[key]), -row[key] if other[key] > 0 else row[key]
    total = {k: c for k in row | other if (c := a * row.get(k, 0) + b * other.get(k, 0))}
    divisor = math.gcd(*total.values())
    return {k: c // divisor for k, c in total.items()}


def _reduced(row: Row, pivots: list[tuple[str | int, Row]]) -> Row:
    for key, pivot in pivots:
        if key in row:
            row = _without(key, row, pivot)
    return row


def _reactions(row: Row) -> list[int]:
    return [key for key in row if isinstance(key, int)]


def _null_space(rows: list[Row]) -> list[Row]:
    # Pivots on the reactions with the fewest species keep the rows sparse.
    crowding = Counter(key for row in rows for key in _reactions(row))
    pivots: list[tuple[str | int, Row]] = []
    found = []
    for row in sorted(rows, key=len):
        row = _reduced(row, pivots)
        if left := _reactions(row):
            pivots.append((min(left, key=crowding.__getitem__), row))
        else:
            found.append(row)
    return found


def _moieties(rows: list[Row]) -> list[Row]:
    """The minimal non-negative sums, by Farkas' algorithm: cancel one reaction at a time."""
    sums = [(1 << k, row) for k, row in enumerate(rows)]  # each with its species, as bits
    work = 0
    while work < _MOST_WORK:
        signs = Counter((key, row[key] > 0) for _, row in sums for key in _reactions(row))
        if not signs:
            break
        key = min(signs, key=lambda each: signs[each] * signs[each[0], not each[1]])[0]
        making = [each for each in sums if each[1].get(key, 0) > 0]
        using = [each for each in sums if each[1].get(key, 0) < 0]
        count = len(making) * len(using)
        work += sum(signs.values()) + count * (len(sums) + count)
        if work < _MOST_WORK:
            sums = [each for each in sums if key not in each[1]]
            pairs = [(i | j, a, b) for i, a in making for j, b in using]
            for species, a, b in sorted(pairs, key=lambda pair: pair[0].bit_count()):
                if all(other & ~species for other, _ in sums):
                    sums.append((species, _without(key, a, b)))
    return [row for _, row in sums if not _reactions(row)]
