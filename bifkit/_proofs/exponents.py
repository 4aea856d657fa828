"""Which members of the family h = x^a y^b are worth an attempt at a proof."""

import itertools
from fractions import Fraction

import numpy as np
from scipy.optimize import linprog

from bifkit._proofs.criterion import Criterion

Exponents = tuple[Fraction, Fraction]
USUAL: list[Exponents] = [(Fraction(k), Fraction(k)) for k in (-1, 0, -2)]
_MOST, _LARGEST = 10, 50


def promising(plain: Criterion, points: np.ndarray) -> list[Exponents]:
    """Exponents for which the divergence keeps one sign at `points`, simplest first.

    div(h·(f, g))/h = div(f, g) + a f/x + b g/y is linear in a and b, so after a table of small
    exponents, a linear program looks for the pair with the widest margin. `plain` has h = 1.
    """
    with np.errstate(all="ignore"):
        value = plain.samples(points)
        columns = [value(rate) / points[:, k] for k, rate in enumerate(plain.rates)]
        rows = np.column_stack(np.broadcast_arrays(*columns, *map(value, plain.terms)))
        rows = rows / np.abs(rows).sum(axis=1, keepdims=True)
    rows = rows[np.isfinite(rows).all(axis=1)]
    if not len(rows):
        return []
    rows = np.column_stack([rows[:, :2], rows[:, 2:].sum(axis=1)])
    table = [Fraction(k) for k in (-1, 0, -2, 1, -3, 2, "-1/2", "-3/2", "1/2")]
    pairs: list[Exponents] = sorted(
        itertools.product(table, table), key=lambda pair: sum(map(table.index, pair))
    )
    for sign in (1, -1):
        constraints = np.column_stack([sign * rows[:, :2], np.ones(len(rows))])
        bounds = [(-_LARGEST, _LARGEST)] * 2 + [(None, 1)]
        best = linprog([0, 0, -1], constraints, -sign * rows[:, 2], bounds=bounds)
        for most in (1, 4, 20, 1000) if best.success else ():
            a, b = (Fraction(x).limit_denominator(most) for x in best.x[:2])
            pairs.append((a, b))

    def keeps_sign(pair: Exponents) -> bool:
        values = rows @ [float(pair[0]), float(pair[1]), 1.0]
        return bool((values > 1e-8).any() != (values < -1e-8).any())

    return [pair for pair in dict.fromkeys(pairs) if keeps_sign(pair)][:_MOST]
