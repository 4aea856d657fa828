"""The eigenvalues of very many small matrices, side by side, wherever they are beyond doubt.

They are the roots of the characteristic polynomial, by Aberth's iteration (Math. Comp. 27, 1973).
That is many times as fast as LAPACK, but loses digits where roots lie close. So each root's error
is estimated, and a matrix gets NaN if one is inexact or near an axis.

The formulas serve a kernel's lanes, and JAX's arrays of rows.
"""

import cmath
import operator
from functools import reduce
from itertools import combinations, permutations
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Complex, Float

from bifkit._dynamics.spectra import plane_formula
from bifkit._dynamics.stability import ON_AXIS, SPLIT
from bifkit._engine.pool import Tally
from bifkit._native import xp as native_xp
from bifkit._native.arrays import Array, empty
from bifkit._native.control import Variables, loop, when, while_
from bifkit._native.kernel import native
from bifkit._native.lanes import LANES
from bifkit._native.scalars import in_any_lane, spread

MOST_STATES = 6  # the polynomial's terms double with each
_ACCURACY = 1e-12  # of each root, relatively: finer than Newton's method leaves the Jacobian
_SETTLED = 1e-6  # a relative step, whose cube is the error that remains
_ITERATIONS = 24  # fewer than one random matrix in a hundred needs more
_STRAGGLERS = 0.01  # of the rows, for which a device does not keep all the others waiting
_MARGIN = 10  # over the levels at which `stability` takes a root to be on an axis
_EPSILON, _UNDERFLOW = np.finfo(float).eps, 1e-290

Pair = tuple[Any, Any]  # a complex number
Matrix = list[list[Any]]


def _sum(terms: Any) -> Any:
    return reduce(operator.add, terms)


def _times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _inverse(z: Pair) -> Pair:
    share = 1 / (z[0] * z[0] + z[1] * z[1])
    return z[0] * share, -z[1] * share


def _less(a: Pair, b: Pair) -> Pair:
    return a[0] - b[0], a[1] - b[1]


def _size(z: Pair) -> Any:
    return abs(z[0]) + abs(z[1])


def _chosen(condition: Any, a: Pair, b: Pair, xp: Any) -> Pair:
    return xp.where(condition, a[0], b[0]), xp.where(condition, a[1], b[1])


def _expanded(matrix: Matrix, sign: int) -> list[Any]:
    """det(λI + A) by minors, or with a sign of 1 the permanent. Entry k multiplies λ^k."""
    minors: dict[tuple[int, ...], list[Any]] = {(): [1.0]}
    for i, row in enumerate(matrix):
        for columns in combinations(range(len(matrix)), i + 1):
            terms: dict[int, list[Any]] = {}
            for k, j in enumerate(columns):
                for power, value in enumerate(minors[columns[:k] + columns[k + 1 :]]):
                    value = -value if sign ** (i + k) < 0 else value
                    terms.setdefault(power, []).append(row[j] * value)
                    if i == j:
                        terms.setdefault(power + 1, []).append(value)
            minors[columns] = [_sum(terms[power]) for power in range(len(terms))]
    return minors[tuple(range(len(matrix)))]


def _polynomial(matrix: Matrix) -> tuple[list[Any], list[Any], list[Pair]]:
    """Its coefficients; the sums of their terms' moduli; and first guesses of about the roots'
    sizes, of which no two are conjugate."""
    bounds = _expanded([[abs(x) for x in row] for row in matrix], 1)
    guesses = []
    for k in range(len(matrix)):
        radius, turn = bounds[k] / bounds[k + 1], -cmath.exp(1j * (0.7 + 0.1 * k) * (-1) ** k)
        guesses.append((radius * turn.real, radius * turn.imag))
    return _expanded([[-x for x in row] for row in matrix], -1), bounds, guesses


def _value_and_slope(coefficients: list[Any], z: Pair) -> tuple[Pair, Pair]:
    value, slope = (z[0] + coefficients[-2], z[1]), (1.0, 0.0)
    for coefficient in coefficients[-3::-1]:
        turned, product = _times(slope, z), _times(value, z)
        slope = turned[0] + value[0], turned[1] + value[1]
        value = product[0] + coefficient, product[1]
    return value, slope


def _improved(coefficients: list[Any], roots: list[Pair], live: Any, xp: Any) -> tuple[Any, Any]:
    """One iteration of the rows that are `live`, and which still are."""
    pulls: list[list[Pair]] = [[] for _ in roots]
    for i, j in combinations(range(len(roots)), 2):
        pulls[i].append(pull := _inverse(_less(roots[i], roots[j])))
        pulls[j].append((-pull[0], -pull[1]))
    after, moving = [], []
    for z, own in zip(roots, pulls, strict=True):
        value, slope = _value_and_slope(coefficients, z)
        pull = _sum(x for x, _ in own), _sum(y for _, y in own)
        step = _times(value, _inverse(_less(slope, _times(value, pull))))
        after.append(_chosen(live, _less(z, step), z, xp))
        moving.append(_size(step) > _SETTLED * _size(z))
    return after, live & reduce(operator.or_, moving)


def _are_exact(coefficients: list[Any], bounds: list[Any], roots: list[Pair], xp: Any) -> Any:
    """By Weierstrass's correction, which is large too if one root has been found twice."""
    exact = []
    for z in roots:
        modulus = xp.sqrt(z[0] * z[0] + z[1] * z[1])
        rounding = _EPSILON * reduce(lambda total, x: total * modulus + x, bounds[::-1])
        gaps = reduce(_times, [_less(z, other) for other in roots if other is not z])
        error = _size(_value_and_slope(coefficients, z)[0]) + rounding + _UNDERFLOW
        exact.append(error < _ACCURACY * modulus * _size(gaps))
    return reduce(operator.and_, exact)


def _tidied(roots: list[Pair], xp: Any) -> list[Pair]:
    """Exactly real or conjugate, and in the order of `spectra.in_order`."""
    levels = [_MARGIN * len(roots) * _ACCURACY * _size(z) for z in roots]
    tidy = [
        (x, xp.where(abs(y) < level, 0.0, y)) for (x, y), level in zip(roots, levels, strict=True)
    ]
    for i, j in permutations(range(len(roots)), 2):
        (a, b), (c, d) = roots[i], roots[j]
        paired = _size((a - c, b + d)) < levels[i]
        tidy[i] = _chosen(paired, (0.5 * (a + c), 0.5 * (b - d)), tidy[i], xp)
    for i, j in combinations(range(len(roots)), 2):
        a, b = tidy[i], tidy[j]
        later = (a[0] < b[0]) | (a[0] == b[0]) & (a[1] < b[1])
        tidy[i], tidy[j] = _chosen(later, b, a, xp), _chosen(later, a, b, xp)
    return tidy


def _clear(matrix: Matrix, iterated: Any, xp: Any) -> list[Pair]:
    exact, roots = True, [(matrix[0][0], 0.0)]
    if len(matrix) == 2:
        roots = plane_formula(matrix, xp)
    elif len(matrix) > 2:
        coefficients, bounds, guesses = _polynomial(matrix)
        roots = iterated(coefficients, guesses)
        exact, roots = _are_exact(coefficients, bounds, roots, xp), _tidied(roots, xp)
    total = _MARGIN * _sum(map(_size, roots))
    for x, y in roots:
        exact = exact & (abs(x) > ON_AXIS * total) & ((y == 0) | (abs(y) > SPLIT * abs(x)))
    return [_chosen(exact, z, (np.nan, np.nan), xp) for z in roots]


def on_device(
    matrices: Float[Any, "*row n n"], wanted: Bool[Any, "*row"]
) -> tuple[Float[Any, "*row n 2"], Tally]:
    tallies = [Tally.of(wanted.sum(), wanted.size, 1)]

    def iterated(coefficients: list[Any], guesses: list[Pair]) -> list[Pair]:
        def going(now: tuple[Any, Any, Tally]) -> Any:
            return (now[1].sum() > _STRAGGLERS * wanted.sum()) & (now[2].passes < _ITERATIONS)

        def once(now: tuple[Any, Any, Tally]) -> tuple[Any, Any, Tally]:
            roots, live, tally = now
            tally = tally.plus(Tally.of(live.sum(), live.size, 1))
            return *_improved(coefficients, roots, live, jnp), tally

        roots, _, tallies[0] = lax.while_loop(going, once, (guesses, wanted, Tally.of()))
        return roots

    every = range(matrices.shape[-1])
    roots = _clear([[matrices[..., i, j] for j in every] for i in every], iterated, jnp)
    return jnp.stack([jnp.stack(z, axis=-1) for z in roots], axis=-2), tallies[0]


def _iterated_in_lanes(coefficients: list[Any], guesses: list[Pair]) -> list[Pair]:
    roots, now = empty(len(guesses), 2, lanes=LANES), Variables(live=spread(True, LANES), count=0)
    roots[:] = guesses
    with while_(lambda: in_any_lane(now.live) & (now.count < _ITERATIONS)):
        roots[:], now.live = _improved(coefficients, [*map(tuple, roots)], now.live, native_xp)
        now.count += 1
    return [*map(tuple, roots)]


@native("n")
def _in_lanes(
    matrices: Float[Array, "row n n"], wanted: Bool[Array, " row"], roots: Complex[Array, "row n"]
) -> None:
    given, found = (empty(*each.shape[1:], lanes=LANES) for each in (matrices, roots))
    for group in loop((wanted.size + LANES - 1) // LANES):
        rows = [native_xp.minimum(group * LANES + k, wanted.size - 1) for k in range(LANES)]
        with when(reduce(operator.or_, [wanted[row] for row in rows])):
            for lane, row in enumerate(rows):
                given.flat.lane(lane)[:] = matrices[row].flat
            found[:] = _clear([*map(list, given)], _iterated_in_lanes, native_xp)
            for lane, row in enumerate(rows):
                roots[row].flat[:] = found.flat.lane(lane)


def on_host(
    matrices: Float[np.ndarray, "row n n"], wanted: Bool[np.ndarray, " row"]
) -> Complex[np.ndarray, "row n"]:
    """The rows that are not `wanted` may hold anything."""
    _in_lanes(matrices, wanted, roots := np.empty(matrices.shape[:2], complex))
    return roots
