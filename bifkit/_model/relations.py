"""Exact linear relations among the columns of a table of samples, whatever their units."""

import numpy as np

_RANK_TOLERANCE = 1e-11
_TOLERANCE = 1e-9  # of a relation's residual, relative to its terms in the same sample


def linear_relations(samples: np.ndarray) -> np.ndarray:
    """Rows L, in reduced row echelon form, with samples @ L.T = 0.

    An SVD of the balanced table proposes them. Each is then refined and checked sample by sample,
    relative to its own terms: a test that does not depend on units.
    """
    count, n = samples.shape
    if count < n + 8:
        return np.zeros((0, n))
    samples = samples[samples.any(axis=1)]
    if not len(samples):
        return np.eye(n)
    units = _units(samples)
    balanced = samples / units
    balanced /= np.abs(balanced).max(axis=1, keepdims=True)
    triangle = np.linalg.qr(balanced, mode="r")
    values = np.linalg.svd(triangle, compute_uv=False)
    rank = int((values > _RANK_TOLERANCE * values[0]).sum())
    if rank == n:
        return np.zeros((0, n))
    proposed, pivots = _echelon(np.linalg.svd(triangle)[2][rank:], 1e-4)
    proposed[np.abs(proposed) < 1e-11 * np.abs(proposed).max(axis=1, keepdims=True)] = 0.0
    independent = ~np.isin(np.arange(n), pivots)
    found = []
    for relation, pivot in zip(proposed, pivots, strict=True):
        # A coefficient that the SVD took for zero is looked for only if the rest will not do.
        for free in (independent & (relation != 0), independent):
            refined = _refined(relation, pivot, free, balanced)
            if _holds(refined, balanced):
                found.append(refined / units)
                break
    relations = _echelon(np.reshape(found, (-1, n)), 0.0)[0]
    relations[relations != 0] = [_tidy(entry) for entry in relations[relations != 0]]
    return relations + 0.0


def _units(samples: np.ndarray) -> np.ndarray:
    """Column sizes that, with a factor for each row, bring the nonzero entries nearest to 1.

    This is a least-squares fit of their logarithms (Curtis-Reid scaling), by alternation.
    """
    nonzero = (samples != 0).astype(float)
    logs = np.log(np.abs(np.where(nonzero, samples, 1.0)))
    by_row, by_column = logs.sum(axis=1), logs.sum(axis=0)
    in_row, in_column = nonzero.sum(axis=1), np.maximum(nonzero.sum(axis=0), 1)
    columns = by_column / in_column
    for _ in range(30):
        columns = (by_column - ((by_row - nonzero @ columns) / in_row) @ nonzero) / in_column
    return np.exp(columns)


def _refined(relation: np.ndarray, pivot: int, free: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Least squares for the `free` coefficients, with each sample weighted by the relation's
    terms in it. The weights depend on the coefficients, so this is repeated."""
    relation = np.where(free, relation, 0.0)
    relation[pivot] = 1.0
    for _ in range(8 if free.any() else 0):
        sizes = np.abs(samples) @ np.abs(relation)
        weighted = samples[sizes > 0] / sizes[sizes > 0, None]
        scales = np.maximum(np.abs(weighted[:, free]).max(axis=0, initial=0), 1e-300)
        change = np.linalg.lstsq(weighted[:, free] / scales, -weighted @ relation)[0]
        terms = relation[free] * scales + change
        relation[free] = np.where(np.abs(terms) < _TOLERANCE, 0.0, terms / scales)
        if np.abs(change).max() < _TOLERANCE:
            break
    return relation


def _holds(relation: np.ndarray, samples: np.ndarray) -> bool:
    """Cancellation inside one entry can spoil a sample, but hardly ever several."""
    broken = np.abs(samples @ relation) > _TOLERANCE * (np.abs(samples) @ np.abs(relation))
    return broken.sum() <= 1 + len(samples) // 500


def _echelon(rows: np.ndarray, smallest_pivot: float) -> tuple[np.ndarray, list[int]]:
    """The reduced row echelon form, and its pivot columns (Gauss-Jordan).

    An entry is zero if it has cancelled, not if it is small.
    """
    rows = rows.copy()
    pivots: list[int] = []
    for column in range(rows.shape[1]):
        k = len(pivots)
        if k == len(rows):
            break
        best = k + int(np.abs(rows[k:, column]).argmax())
        if abs(rows[best, column]) > smallest_pivot:
            rows[[k, best]] = rows[[best, k]]
            pivot = rows[k] / rows[k, column]
            touched = np.flatnonzero(rows[:, column])
            removed = np.outer(rows[touched, column], pivot)
            left = rows[touched] - removed
            rows[touched] = np.where(np.abs(left) < 1e-11 * np.abs(removed), 0.0, left)
            rows[k] = pivot
            pivots.append(column)
    return rows[: len(pivots)], pivots


def _tidy(value: float) -> float:
    """Stoichiometric coefficients come out exact."""
    rounded = float(f"{value:.5g}")
    return rounded if abs(rounded - value) <= 1e-11 * abs(value) else value
