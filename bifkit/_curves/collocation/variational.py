"""The sparse, collocated linearisation about one cycle: its modes, the terms of its normal forms,
and the multipliers of a delay equation."""

from functools import cached_property
from typing import Any

import numpy as np

from bifkit._curves.collocation import mesh
from bifkit._curves.collocation.cyclic import CyclicFactors, inner_nodes
from bifkit._curves.collocation.mesh import Shape
from bifkit._dynamics.dense import generic
from bifkit._dynamics.derivatives import forms, linearise
from bifkit._dynamics.spectra import logarithms
from bifkit._dynamics.state_space import StateSpace

_SHOWN_MULTIPLIERS = 12
_OFF_SINGULAR = 1e-11  # from a multiplier, so that the matrix can be factorised


def _past(space: StateSpace, shape: Shape, period: float, places: np.ndarray) -> np.ndarray:
    """The present and delayed places [points, 1 + delays], not wrapped."""
    if not space.field.delay_count:
        return places.reshape(-1, 1)
    lags = np.append(0.0, np.maximum(space.field.delay_values(shape.p), 0.0)) / period
    return places.reshape(-1, 1) - lags


def history(space: StateSpace, shape: Shape, period: float, places: np.ndarray) -> np.ndarray:
    """The present and delayed states [points, 1 + delays, n]."""
    past = _past(space, shape, period, places)
    return mesh.evaluate(shape.nodes[0, ..., : space.size], shape.widths, past % 1)


def _matrix(
    entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> Any:
    from scipy.sparse import csc_array

    return csc_array((entries, (rows, columns)), shape=shape)


def _sparse_factors(entries: np.ndarray, columns: np.ndarray, last: np.ndarray | None) -> Any:
    """SuperLU's, of a matrix with equally many entries in each row, but for a full `last` one."""
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import splu

    size = len(entries)
    parts = [entries.ravel(), columns.ravel(), np.arange(size + 1) * columns.shape[1]]
    if last is not None:
        more = last, np.arange(len(last)), np.array(columns.size + len(last))
        parts, size = [np.append(*pair) for pair in zip(parts, more, strict=True)], size + 1
    return splu(csr_array(tuple(parts), (size, size)).tocsc())


class CycleExpansion:
    """L v = v' - T Σ A_k v(s - τ_k/T) at the Gauss points, in scaled states; columns before 0 are
    of earlier periods. It is a `criticality.Expansion`, whose perturbations are the present and
    delayed values [point, 1 + delays, n]."""

    def __init__(self, space: StateSpace, shape: Shape, period: float, scale: np.ndarray) -> None:
        m, n, widths = shape.degree, space.size, shape.widths
        local, total = mesh.basis(m), len(widths) * m
        places = (mesh.edges(widths)[:-1, None] + widths[:, None] * local.points[:m]).ravel()
        self.space, self.shape, self.scale, self.size = space, shape, scale, total * n
        self.delayed, nodes = bool(space.field.delay_count), shape.nodes[0, ..., :n]
        self.past = _past(space, shape, period, places)
        self.times, self.lags = places * period, (places[:, None] - self.past)[..., None]
        self.durations, self.states = np.repeat(widths, m)[:, None] * period, self._seen(nodes, 1.0)
        self.period, found = period, linearise(space, self.states, shape.p, self.times)
        units = self.durations / scale
        self.blocks, self.by_period = found.blocks * units[:, None, :, None], -units * found.rate
        self.slip: Any = 0.0  # how the delayed states change with log T
        if self.delayed:
            self.slip = self.lags * self._seen(nodes, 1.0, slope=True)
            self.by_period -= self._driven(self.slip)

    @cached_property
    def sparse(self) -> tuple[np.ndarray, np.ndarray]:
        """L's columns and entries."""
        m, n, widths = self.shape.degree, self.space.size, self.shape.widths
        local, total = mesh.basis(m), len(widths) * m
        interval, share = mesh.find(widths, self.past % 1)
        entries = -local.at(share)[..., None, None] * (self.blocks * self.scale)[:, :, None]
        entries[:, 0] += np.tile(local.slopes[:m], (len(widths), 1))[..., None, None] * np.eye(n)
        nodes = (interval * m + np.floor(self.past).astype(int) * total)[..., None] + np.arange(
            m + 1
        )
        # Row by row, which spares sorting them.
        entries = entries.transpose(0, 3, 1, 2, 4)
        columns = np.broadcast_to(nodes[:, None, :, :, None] * n + np.arange(n), entries.shape)
        return columns.ravel(), entries.ravel()

    def _seen(self, nodes: np.ndarray, multiplier: complex, slope: bool = False) -> np.ndarray:
        if not (self.delayed or slope):
            values = mesh.basis(self.shape.degree).values[:-2] @ nodes
            return values.reshape(-1, 1, self.space.size)
        values = mesh.evaluate(nodes, self.shape.widths, self.past % 1, slope)
        return values * (multiplier ** np.floor(self.past))[..., None]

    def _driven(self, perturbation: np.ndarray) -> np.ndarray:
        return np.einsum("ckab,ckb->ca", self.blocks, perturbation)

    def _nodes(self, vector: np.ndarray, multiplier: complex) -> np.ndarray:
        m, n = self.shape.degree, self.space.size
        values = np.concatenate([vector[: self.size], multiplier * vector[:n]]).reshape(-1, n)
        return (
            values[np.arange(len(self.shape.widths))[:, None] * m + np.arange(m + 1)] * self.scale
        )

    @cached_property
    def _inner_nodes(self) -> list[np.ndarray]:
        count, n = len(self.shape.widths), self.space.size
        jacobians = (self.blocks * self.scale).reshape(count, -1, n, n)
        return inner_nodes(jacobians, self.by_period.reshape(count, -1))

    def _factors(self, multiplier: complex, aside: float) -> Any:
        """For the multiplier 1 of an autonomous cycle, log T is free and the phase is fixed."""
        size, m, gain, phase = self.size, self.shape.degree, multiplier * (1 + aside), None
        if multiplier == 1 and not self.space.field.forced:
            nodes = self.shape.nodes[0, ..., : self.space.size]
            flow = (mesh.basis(m).node_slopes @ nodes / self.scale)[:, :m].ravel()
            phase = 1e-3 * flow / abs(flow).max()
        if not self.delayed:
            return CyclicFactors._make([*self._inner_nodes, gain, phase])
        columns, entries = self.sparse
        turns = columns // size
        gains = gain ** np.arange(turns.min(), turns.max() + 1)
        entries, columns = entries * gains[turns - turns.min()], columns - turns * size
        entries, columns = entries.reshape(size, -1), columns.reshape(size, -1)
        if phase is not None:
            entries = np.column_stack([entries, self.by_period.ravel()])
            columns = np.column_stack([columns, np.full(size, size)])
        return _sparse_factors(entries, columns, phase)

    def null_vectors(self, multiplier: complex) -> tuple[np.ndarray, float, np.ndarray]:
        """By inverse iteration: the nodes of v with v(s + 1) = multiplier v(s), its log T, and w.

        For the multiplier 1 of an autonomous cycle, v is the one that is not the flow."""
        factors = self._factors(multiplier, _OFF_SINGULAR)
        right = factors.solve(generic(factors.shape[0]) + 0 * multiplier)
        left = factors.solve(right / np.abs(right).max(), "H")
        right = factors.solve(left / np.abs(left).max())
        right /= np.linalg.norm(right[: self.size]) * np.sqrt(self.space.size / self.size)
        stretch = right[self.size :].sum().real
        return self._nodes(right, multiplier), stretch, left[: self.size].conj()

    def dot(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (left.ravel() @ right.ravel()).reshape(1)

    def mode(self, multiplier: complex) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nodes, _, left = self.null_vectors(multiplier)
        v, gauss = self._seen(nodes, multiplier), mesh.basis(self.shape.degree).gauss_weights
        lengths = self.space.lengths(self.states[:, 0], v[:, 0])
        size = np.sqrt(self.shape.widths @ (lengths**2).reshape(-1, len(gauss)) @ gauss)
        nodes, v = nodes / size, v / size
        growing, retimed = v[:, 0] * self.durations / (self.period * self.scale), v
        if self.delayed:
            growing = growing + self._driven(self.lags * v)
            retimed = v + self.lags * self._seen(nodes, multiplier, slope=True)
        left = left.reshape(growing.shape)
        return v, left / (left * growing).sum(), self._driven(retimed)

    def forms(self, *vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        square, cube = forms(self.space, self.states, self.shape.p, *vectors, t=self.times)
        return square * self.durations / self.scale, cube * self.durations / self.scale

    def response(self, multiplier: complex, forcing: np.ndarray) -> tuple[np.ndarray, float]:
        factors = self._factors(multiplier, 0.0)
        vector = factors.solve(np.append(forcing, [0.0] * (factors.shape[0] - self.size)))
        stretch = vector[self.size :].sum().real
        return self._seen(
            self._nodes(vector, multiplier), multiplier
        ) + stretch * self.slip, stretch

    def probes(self, multiplier: float, aside: float) -> np.ndarray:
        factors = self._factors(multiplier, aside)
        return np.array([factors.solve(x)[: self.size] for x in generic(factors.shape[0], 2).T])


def delay_multipliers(
    space: StateSpace, shape: Shape, period: float, scale: np.ndarray
) -> np.ndarray:
    """The logarithms of the largest multipliers, by Arnoldi's method on the period map."""
    from scipy.sparse.linalg import splu

    local = CycleExpansion(space, shape, period, scale)
    (columns, entries), size = local.sparse, local.size
    rows = np.arange(size).repeat(len(entries) // size)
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
