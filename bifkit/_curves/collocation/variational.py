"""The sparse, collocated linearisation about one cycle: its modes, and delay multipliers."""

from typing import Any, NamedTuple

import numpy as np

from bifkit._curves.collocation import mesh
from bifkit._curves.collocation.floquet import logarithms
from bifkit._curves.collocation.mesh import Shape
from bifkit._dynamics.derivatives import linearise
from bifkit._dynamics.spectra import generic
from bifkit._dynamics.state_space import StateSpace

_SHOWN_MULTIPLIERS = 12


class _Operator(NamedTuple):
    """v' - T Σ A_k v(s - τ_k/T), in scaled states. Columns before 0 are of earlier periods."""

    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    by_period: np.ndarray
    size: int


def history(
    space: StateSpace, shape: Shape, period: float, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The present and delayed places [points, 1 + delays], not wrapped, and the states there."""
    lags = np.append(0.0, np.maximum(space.field.delay_values(shape.p), 0.0)) / period
    past = places.reshape(-1, 1) - lags
    return past, mesh.evaluate(shape.nodes[0, ..., : space.size], shape.widths, past % 1)


def _operator(space: StateSpace, shape: Shape, period: float, scale: np.ndarray) -> _Operator:
    m, n, widths = shape.degree, space.size, shape.widths
    local, total = mesh.basis(m), len(widths) * m
    places = (mesh.edges(widths)[:-1, None] + widths[:, None] * local.points[:m]).ravel()
    past, states = history(space, shape, period, places)
    found = linearise(space, states, shape.p, places * period)
    durations = np.repeat(widths, m) * period
    blocks = found.blocks * durations[:, None, None, None] * scale / scale[:, None]
    interval, share = mesh.find(widths, past % 1)
    entries = -local.at(share)[..., None, None] * blocks[:, :, None]
    entries[:, 0] += np.tile(local.slopes[:m], (len(widths), 1))[..., None, None] * np.eye(n)
    nodes = (interval * m + np.floor(past).astype(int) * total)[..., None] + np.arange(m + 1)
    rows = np.arange(total).reshape(-1, 1, 1, 1, 1) * n + np.arange(n)[:, None]
    rows, columns = np.broadcast_arrays(rows, nodes[..., None, None] * n + np.arange(n))
    slopes = mesh.evaluate(shape.nodes[0, ..., :n], widths, past % 1, slope=True) / scale
    stretch = np.einsum("ckab,ckb,ck->ca", blocks, slopes, places[:, None] - past)
    by_period = -durations[:, None] * found.rate / scale - stretch
    return _Operator(rows.ravel(), columns.ravel(), entries.ravel(), by_period.ravel(), total * n)


def _matrix(
    entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> Any:
    from scipy.sparse import csc_array

    return csc_array((entries, (rows, columns)), shape=shape)


def mode(
    space: StateSpace, shape: Shape, period: float, scale: np.ndarray, multiplier: complex
) -> tuple[np.ndarray, float]:
    """The nodes of v with v(s + 1) = multiplier v(s), by inverse iteration, and its log T.

    For the multiplier 1 of an autonomous cycle, v is the one that is not the flow."""
    from scipy.sparse.linalg import splu

    rows, columns, entries, by_period, size = _operator(space, shape, period, scale)
    m, n, count = shape.degree, space.size, len(shape.widths)
    turns, columns = np.divmod(columns, size)
    entries = entries * (multiplier * (1 + 1e-11)) ** turns
    bordered = multiplier == 1 and not space.field.forced
    if bordered:
        flow = (mesh.basis(m).node_slopes @ shape.nodes[0, ..., :n] / scale)[:, :m].ravel()
        every, last = np.arange(size), np.full(size, size)
        rows, columns = np.concatenate([rows, every, last]), np.concatenate([columns, last, every])
        entries = np.concatenate([entries, by_period, 1e-3 * flow / np.abs(flow).max()])
    factors = splu(_matrix(entries, rows, columns, (size + bordered,) * 2))
    vector = factors.solve(generic(size + bordered).astype(entries.dtype))
    vector = factors.solve(vector / np.abs(vector).max(), "H")
    vector = factors.solve(vector / np.abs(vector).max())
    vector /= np.sqrt(np.mean(np.abs(vector[:size]) ** 2) * n)
    values = np.vstack([vector[:size].reshape(-1, n), multiplier * vector[:n]])
    return values[np.arange(count)[:, None] * m + np.arange(m + 1)] * scale, vector[
        -1
    ].real * bordered


def delay_multipliers(
    space: StateSpace, shape: Shape, period: float, scale: np.ndarray
) -> np.ndarray:
    """The logarithms of the largest multipliers, by Arnoldi's method on the period map."""
    from scipy.sparse.linalg import splu

    rows, columns, entries, _, size = _operator(space, shape, period, scale)
    known, first = columns < space.size, int(columns.min())
    length = space.size - first
    forward = _matrix(entries[~known], rows[~known], columns[~known] - space.size, (size, size))
    try:
        onward = splu(forward, "NATURAL")
    except RuntimeError:  # the growth over one period is beyond float64
        return np.full(1, np.nan, complex)
    from_history = _matrix(-entries[known], rows[known], columns[known] - first, (size, length))
    most = min(length, 400)
    krylov, hessenberg = np.zeros((most + 1, length)), np.zeros((most + 1, most))
    krylov[0] = generic(length) / np.linalg.norm(generic(length))
    for k in range(1, most + 1):
        vector = np.concatenate([krylov[k - 1], onward.solve(from_history @ krylov[k - 1])])[
            -length:
        ]
        for _ in range(2):
            overlap = krylov[:k] @ vector
            vector -= overlap @ krylov[:k]
            hessenberg[:k, k - 1] += overlap
        hessenberg[k, k - 1] = rest = np.sqrt(vector @ vector)
        exhausted = k == most or rest < 1e-14 * np.abs(hessenberg[:k, :k]).max()
        if exhausted or k in (30, 60, 120, 240):
            values, vectors = np.linalg.eig(hessenberg[:k, :k])
            order = np.argsort(-np.abs(values))
            exact = rest * np.abs(vectors[-1, order]) < 1e-9 * max(1, np.abs(values).max())
            values = values[order][: k if exact.all() else exact.argmin()]
            if exhausted or (np.abs(values) < 0.3).sum() >= 4:
                break
        krylov[k] = vector / rest
    shown = max(_SHOWN_MULTIPLIERS, int((np.abs(values) > 0.5).sum()) + 2)
    complete = k == length or (np.abs(values) < 0.9).any() or rest < 1e-10
    values = values[np.abs(values) > 1e-14 * np.abs(values).max(initial=0)]
    return logarithms(values[:shown] + 0j) if complete else np.full(1, np.nan, complex)
