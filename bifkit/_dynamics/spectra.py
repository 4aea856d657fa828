"""Roots of the characteristic matrix Δ(λ) = λI - Σ A_k exp(-λ τ_k), where τ_0 = 0."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from bifkit._dynamics import stability
from bifkit._dynamics.dense import generic
from bifkit._native import xp
from bifkit._native.arrays import Array, empty
from bifkit._native.kernel import rowwise
from bifkit._native.scalars import Real

LARGEST_PROBLEM = 1600
_SPARE_ROOTS = 12
_GRADED = 1e-6  # far above rounding, and far below the ratios of ordinary terms


@cache
def _identity(size: int) -> np.ndarray:
    return np.eye(size)


class Linear(NamedTuple):
    """Many linearisations: `blocks` [rows, 1 + delays, n, n] and `lags` [rows, 1 + delays]."""

    blocks: np.ndarray
    lags: np.ndarray

    def matrix(self, root: np.ndarray | complex, order: int = 0) -> np.ndarray:
        """Δ, or one of its derivatives, at one root for each row."""
        root, identity = np.asarray(root).reshape(-1), _identity(self.blocks.shape[-1])
        leading = root[:, None, None] * identity if order == 0 else identity * (order == 1)
        if self.lags.shape[1] == 1:
            return leading - self.blocks[:, 0] * (order == 0)
        factors = np.exp(-root[:, None] * self.lags) * (-self.lags) ** order
        return leading - np.einsum("rk,rkab->rab", factors, self.blocks)

    def history(self, vector: np.ndarray, root: np.ndarray | complex) -> np.ndarray:
        """The function θ -> vector exp(root θ), at θ = -lags."""
        if self.lags.shape[1] == 1:
            return vector[:, None]
        return np.exp(-np.reshape(root, (-1, 1)) * self.lags)[:, :, None] * vector[:, None]

    def at(self, index: np.ndarray | slice) -> "Linear":
        return Linear(self.blocks[index], self.lags[index])


def in_order(roots: np.ndarray) -> np.ndarray:
    """Rightmost first, the upper of a pair first, and NaN last."""
    (negated := -roots).sort(axis=1)
    return -negated


def plane_formula(matrix: Any, xp: Any) -> list[tuple[Any, Any]]:
    """The real and imaginary parts of a 2×2 matrix's eigenvalues."""
    (a, b), (c, d) = matrix
    half, square = 0.5 * (a + d), (0.5 * (a - d)) ** 2 + b * c
    root, real = xp.sqrt(abs(square)), square > 0
    large = half + xp.copysign(root, half)
    small, turn = (a * d - b * c) / large, xp.where(real, 0.0, root)
    first, second = (xp.where(real, end(large, small), half) for end in (xp.maximum, xp.minimum))
    return [(first, turn), (second, 0.0 - turn)]


@rowwise()
def in_the_plane(matrix: Float[Array, "2 2"]) -> Complex[Any, "2"]:
    return plane_formula(matrix, xp)


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    size = matrices.shape[-1]
    if size == 1:
        return matrices[:, 0].astype(complex)
    if size == 2 and np.isfinite(values := in_the_plane(matrices)).all():
        return values
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.full((len(matrices), size), np.nan, complex)
    values[finite] = np.linalg.eigvals(matrices[finite])
    return in_order(values)


def _plane_scale(matrix: Float[Array, "2 2"], values: Complex[Array, "2"]) -> Real:
    """The root whose rounding counts: the smaller, if that is as exact as the larger.

    It is if the determinant's two terms are alike in size, so that neither is a residue of
    rounding, and do not cancel."""
    (a, b), (c, d) = matrix
    main, other = abs(a * d), abs(b * c)
    alike = (other > _GRADED * main) & (main > _GRADED * other)
    graded = alike & (abs(a * d - b * c) > _GRADED * main)
    smaller = (abs(values.real) + abs(values.imag)).min()
    return xp.where(graded, smaller, stability.largest_of(values))


@rowwise()
def _roots_in_the_plane(
    matrix: Float[Array, "2 2"],
) -> tuple[Complex[Any, "2"], Float[Any, "2"], Bool[Any, ""]]:
    """`roots` in one pass, and whether nothing has overflowed."""
    values = empty(2, 2)
    values[:] = in_the_plane(matrix)
    largest, finite = _plane_scale(matrix, values), xp.isfinite(values.flat).all()
    return stability.unsplit(values, largest), stability.noise(values, largest), finite


def roots(linear: Linear) -> tuple[np.ndarray, np.ndarray]:
    """The rightmost roots, and the rounding level of their real parts (infinite if unknown)."""
    if linear.lags.shape[1] == 1:
        if (matrices := linear.blocks[:, 0]).shape[1] == 2:
            values, noise, finite = _roots_in_the_plane(matrices)
            if np.count_nonzero(finite) < len(finite):
                lost = eigenvalues(matrices[~finite])
                values[~finite], noise[~finite] = _judged(lost, stability.largest_of(lost))
            return values, noise
        values = eigenvalues(matrices)
        return _judged(values, stability.largest_of(values))
    return _judged(*_delay_roots(linear))


def _judged(values: np.ndarray, largest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return stability.unsplit(values, largest), stability.noise(values, largest)


def _spectral_radius(matrices: np.ndarray) -> np.ndarray:
    return np.abs(eigenvalues(matrices)).max(axis=1)


def root_bound(blocks: np.ndarray) -> np.ndarray:
    """A bound on |λ| for the roots with Re λ >= 0.

    With d the damping on the diagonal and R the moduli of all other entries, such a root needs
    diag(|λ + d|)⁻¹ R to have a spectral radius of at least 1, and |λ + d|² >= |λ|² + d².
    """
    diagonal = np.diagonal(blocks[:, 0], axis1=1, axis2=2)
    damping = np.maximum(-diagonal, 0.0)
    rest = np.maximum(
        np.abs(blocks).sum(axis=1) - damping[:, :, None] * np.eye(blocks.shape[-1]), 0
    )
    bound = _spectral_radius(rest)
    for factor in (0.25, 0.25, 0.25, 0.5, 0.7):
        with np.errstate(all="ignore"):
            radius = _spectral_radius(rest / np.hypot(factor * bound[:, None], damping)[:, :, None])
        bound = np.where(radius < 1, factor * bound, bound)
    return bound


@cache
def _chebyshev(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes from 0 down to -1, their barycentric weights, and the differentiation matrix."""
    nodes = (np.cos(np.pi * np.arange(degree + 1) / degree) - 1) / 2
    weights = (-1.0) ** np.arange(degree + 1)
    weights[[0, -1]] /= 2
    matrix = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(degree + 1))
    return nodes, weights, matrix - np.diag(matrix.sum(axis=1))


def _generator(linear: Linear, degree: int, delayed: np.ndarray) -> np.ndarray:
    """The infinitesimal generator, collocated at Chebyshev nodes. Only the states that occur
    `delayed` need a history."""
    nodes, weights, derivative = _chebyshev(degree)
    count, n, longest = len(linear.blocks), linear.blocks.shape[-1], linear.lags.max(axis=1)
    offsets = (-linear.lags / longest[:, None])[:, :, None] - nodes
    basis = weights / np.where(offsets == 0, 1e-200, offsets)
    basis /= basis.sum(axis=2, keepdims=True)
    pick = np.eye(n)[delayed]
    matrix = np.zeros((count, *[n + degree * len(pick)] * 2))
    matrix[:, :n, :n] = np.einsum("rk,rkab->rab", basis[:, :, 0], linear.blocks)
    past = np.einsum("rkj,rkab->rajb", basis[:, 1:, 1:], linear.blocks[:, 1:][..., delayed])
    matrix[:, :n, n:] = past.reshape(count, n, -1)
    shift = np.hstack(
        [np.kron(derivative[1:, :1], pick), np.kron(derivative[1:, 1:], np.eye(len(pick)))]
    )
    matrix[:, n:] = shift / longest[:, None, None]
    return matrix


def _delay_roots(linear: Linear) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues of a Chebyshev discretisation that resolves `root_bound`, polished on Δ."""
    count, n = len(linear.blocks), linear.blocks.shape[-1]
    linear = Linear(linear.blocks, np.maximum(linear.lags, 0.0))
    longest, bound = linear.lags.max(axis=1), root_bound(linear.blocks)
    delayed = (linear.blocks[:, 1:] != 0).any(axis=(0, 1, 2))
    scale = _spectral_radius(np.abs(linear.blocks).sum(axis=1))
    # A very short delay moves the roots of the undelayed system little, and adds none near them.
    short = (longest * scale < 1e-5) | ~delayed.any()
    half = np.nan_to_num(bound * longest / 2, nan=np.inf).clip(0, 1e6)
    degrees = np.where(short, 0, 4 * np.ceil((half + 2.5 * np.cbrt(half) + 9) / 4)).astype(int)
    found = []
    for degree in np.unique(degrees):
        which = np.flatnonzero(degrees == degree)
        part = linear.at(which)
        if degree == 0:
            found.append((which, eigenvalues(part.blocks.sum(axis=1))))
        elif n + degree * delayed.sum() <= LARGEST_PROBLEM:
            pieces = np.array_split(
                np.arange(len(which)), math.ceil(len(which) * (n * degree) ** 2 / 4e6)
            )
            values = np.concatenate(
                [eigenvalues(_generator(part.at(k), degree, delayed)) for k in pieces if k.size]
            )
            resolved = np.abs(values) * longest[which, None] / 2 < degree - 2 * np.cbrt(degree)
            found.append((which, in_order(np.where(resolved, values, np.nan))))
        else:
            scale[which] = np.nan
    unstable = max((int((values.real > 0).sum(axis=1).max()) for _, values in found), default=0)
    result = np.full((count, max(n, unstable + _SPARE_ROOTS)), np.nan, complex)
    for which, values in found:
        width = min(values.shape[1], result.shape[1])
        result[which, :width] = values[:, :width]
    result[result[:, -1].imag > 0, -1] = np.nan
    return _polished(linear, result), scale


def _polished(linear: Linear, values: np.ndarray) -> np.ndarray:
    """Newton's method on det Δ, for simple roots: λ <- λ - 1/trace(Δ⁻¹Δ')."""
    row, column = np.nonzero(np.isfinite(values) & (values.imag >= 0))
    first, part = values[row, column], linear.at(row)
    distances = np.abs(values[row] - first[:, None])
    distances[np.arange(len(row)), column] = np.inf
    room = 0.1 * np.fmin.reduce(distances, axis=1, initial=np.inf)
    root, live = first.copy(), np.arange(len(row))
    with np.errstate(all="ignore"):
        for _ in range(6):
            matrix, slope = (part.at(live).matrix(root[live], order) for order in (0, 1))
            size = np.abs(matrix).max(axis=2, keepdims=True, initial=1e-300)
            regular = np.nan_to_num(matrix / size) + 1e-17 * generic(*matrix.shape[1:])
            invertible = np.linalg.det(regular) != 0
            step = np.zeros(len(live), complex)
            ratio = np.linalg.solve(regular[invertible], (slope / size)[invertible])
            step[invertible] = 1 / np.trace(ratio, axis1=1, axis2=2)
            root[live] -= step
            live = live[np.abs(step) > 1e-9 * np.abs(root[live])]
            if not live.size:
                break
    root = np.where(np.abs(root - first) < room, root, first)
    upper = first.imag > 0
    values[row, column] = np.where(upper, root, root.real)
    twins = np.full(values.shape, np.nan, complex)
    twins[row[upper], column[upper]] = root[upper].conj()
    values[values.imag < 0] = np.nan
    return in_order(np.hstack([values, twins]))[:, : values.shape[1]]


def without(values: np.ndarray, *held: np.ndarray | complex) -> np.ndarray:
    """The roots apart from the one nearest to each of `held`.

    Errors split a double root widely, but keep its sum. So what a held root is off by goes to a
    neighbour that is about as near.
    """
    every = np.arange(len(values))
    for root in held:
        offsets = values - np.reshape(root, (-1, 1))
        distance = np.abs(offsets)
        distance[np.isnan(distance)] = np.inf
        nearest = distance.argmin(axis=1)
        off, distance[every, nearest] = offsets[every, nearest], np.inf
        second = distance.argmin(axis=1)
        with np.errstate(invalid="ignore"):
            paired = np.flatnonzero(distance[every, second] < 1e8 * np.abs(off))
            paired = paired[np.abs((offsets[paired, second[paired]] + off[paired]).imag) < 1e-14]
        values = values.copy()
        values[paired, second[paired]] += off[paired]
        values = values[np.arange(values.shape[1]) != nearest[:, None]].reshape(len(values), -1)
    return values


@rowwise()
def logarithms(multiplier: Complex[Array, ""]) -> Complex[Any, ""]:
    """Complex logarithms, with the argument +π for negative numbers."""
    real, imag = multiplier
    size, angle = xp.hypot(real, imag), xp.arctan2(imag, real)
    angle = xp.where(abs(imag) <= stability.SPLIT * size, xp.where(real < 0, np.pi, 0.0), angle)
    return [xp.log(size + 1e-300), angle]
