"""Normal-form coefficients of equilibria, written on Δ(λ) for ODEs and delay equations alike.

B and C are the second and third derivatives of the vector field. Right eigenvectors q have length 1
in the user's states, and left ones have p Δ'(λ) q = 1. The formulas are those of centre-manifold
reduction (Kuznetsov, Elements of Applied Bifurcation Theory; Janssens 2010 for delays).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bifkit._curves.steady import zero_root
from bifkit._dynamics.dense import balanced, null_vectors, solve
from bifkit._dynamics.derivatives import forms, forms_routine, linear_at, real_forms
from bifkit._dynamics.spectra import Linear
from bifkit._dynamics.state_space import StateSpace
from bifkit._integrate.coordinates import outward


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ra,ra->r", left, right)


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("rab,rb->ra", matrices, vectors)


class Mode(NamedTuple):
    """An eigenvalue with its vectors, and the eigenfunction at the delays."""

    root: np.ndarray
    right: np.ndarray
    left: np.ndarray
    history: np.ndarray


@dataclass
class LocalExpansion:
    """Equilibria `v` at parameters `p`, with their linearisations."""

    space: StateSpace
    v: np.ndarray
    p: np.ndarray
    linear: Linear

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.space.sizes(self.v)

    def at(self, index: Any) -> "LocalExpansion":
        return LocalExpansion(self.space, self.v[index], self.p[index], self.linear.at(index))

    def second(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return forms(self.space, self.v, self.p, a, b)[0]

    def mode(self, root: Any, vectors: tuple[np.ndarray, np.ndarray] | None = None) -> Mode:
        root = root + np.zeros(len(self.v))
        right, left = vectors or null_vectors(self.linear.matrix(root), self.sizes)
        with np.errstate(all="ignore"):
            right = right / self.space.lengths(self.v, right)[:, None]
            left = left / dot(left, apply(self.linear.matrix(root, 1), right))[:, None]
        return Mode(root, right, left, self.linear.history(right, root))

    def response(self, root: Any, forcing: np.ndarray) -> np.ndarray:
        """The history of the solution that `forcing` exp(root t) drives."""
        sizes = self.sizes
        vector = solve(balanced(self.linear.matrix(root), sizes), forcing / sizes) * sizes
        return self.linear.history(vector, root)

    def zero_mode(self) -> Mode:
        right, left = zero_root.vectors(*self.linear, self.sizes)
        lengths = self.space.lengths(self.v, right)[:, None]
        right, left = right / lengths, left * lengths
        return Mode(np.zeros(len(right)), right, left, self.linear.history(right, 0.0))


def expansion_at(space: StateSpace, v: np.ndarray, p: np.ndarray) -> LocalExpansion:
    return LocalExpansion(space, v, p, linear_at(space, v, p))


def zero_coefficients(
    local: LocalExpansion, mode: Mode
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """a and c in w' = a w² + c w³ (c only means something if a = 0), and the noise in a."""
    own = local.linear.blocks, local.sizes, mode.right, mode.left, local.v, local.p
    return zero_root.coefficients(*own, forms_routine(local.space).address)


def _hopf_terms(local: LocalExpansion, mode: Mode) -> np.ndarray:
    """The terms whose sum is c1, in z' = iωz + c1 z|z|².

    With φ = a + ib, they are p C(φ, φ, φ̄)/2 and p (B(φ̄, h20) + 2 B(φ, h11))/2, split in two.
    """
    a, b, point = mode.history.real, mode.history.imag, (local.space, local.v, local.p)
    (aa, bb, ab, _), (aaa, bbb, aab, abb) = real_forms(
        *point, [(a, a, a), (b, b, b), (a, b, a), (a, b, b)]
    )
    mean, doubled = local.response(0.0, aa + bb), local.response(2 * mode.root, aa - bb + 2j * ab)
    sums, differences = 2 * mean + doubled, 2 * mean - doubled
    pairs = [(a, sums.real), (a, sums.imag), (b, differences.real), (b, differences.imag)]
    first, second, third, fourth = real_forms(*point, pairs)[0]
    terms = [aaa + abb + 1j * (aab + bbb), first + 1j * second, 1j * third - fourth]
    return np.array([dot(mode.left, term) / 2 for term in terms])


def first_lyapunov(local: LocalExpansion, mode: Mode) -> np.ndarray:
    """Re(c1)/ω, or 0 where its terms cancel to rounding."""
    with np.errstate(all="ignore"):
        terms = _hopf_terms(local, mode)
        total = terms.sum(axis=0).real
        noise = 1e-12 * np.abs(terms).sum(axis=0)
        return np.where(np.abs(total) < noise, 0.0, total) / mode.root.imag


def second_lyapunov(local: LocalExpansion, mode: Mode) -> float:
    """Re(c2)/ω at one point where Re(c1) = 0.

    Harmonic balance gives the growth rate Re(c1) r² + Re(c2) r⁴ + ... of oscillations of several
    small amplitudes r, and a polynomial is fitted to it.
    """
    space, omega, q, left = local.space, float(mode.root[0].imag), mode.right[0], mode.left[0]
    blocks, orders = local.linear.blocks[0], np.arange(8)
    many = local.at(np.zeros(len(orders), int))
    waves = np.exp(2j * np.pi * np.outer(np.arange(32) / 32, orders))

    def growth(radius: float) -> float:
        root, harmonics = 1j * omega, np.zeros((len(orders), len(q)), complex)
        harmonics[1] = radius * q
        for _ in range(60):
            rates = np.where(orders == 1, root, 1j * orders * root.imag)
            shifted = many.linear.history(harmonics * np.where(orders, 2, 1)[:, None], rates)
            offsets = np.einsum("sk,kln->sln", waves, shifted).real
            u = outward(local.v + offsets, space.log)
            rate = space.field.evaluate(u[:, 0], u[:, 1:], 0.0, local.p[0])
            rest = rate / np.where(space.log, u[:, 0], 1.0) - np.einsum(
                "lab,slb->sa", blocks, offsets
            )
            forcing = waves.conj().T @ rest / len(waves)
            matrices = many.linear.matrix(rates)
            first = harmonics[1].copy()
            bordered = np.block(
                [[matrices[1], local.linear.matrix(root, 1)[0] @ first[:, None]], [left, 0]]
            )
            step = solve(bordered[None], np.append(forcing[1] - matrices[1] @ first, 0)[None])[0]
            harmonics = solve(matrices, forcing)
            harmonics[1], root = first + step[:-1], root + step[-1]
            if not abs(step[-1]) > 1e-14 * omega:
                break
        return root.real

    strength = np.abs(_hopf_terms(local, mode)).sum() / omega
    reach = min(1 / np.abs(q / local.sizes[0]).max(), 1 / np.sqrt(strength + 1e-300))
    radii = 0.05 * reach * np.sqrt(np.arange(1, 7) / 6)
    with np.errstate(all="ignore"):
        for _ in range(4):  # the growth must stand out from rounding
            if not abs(growth(radii[-1])) < 1e-8 * omega:
                break
            radii *= 3
        rates = np.array([growth(radius) for radius in radii]) / radii**2
    if not np.isfinite(rates).all():
        return np.nan
    return np.polyfit((radii / radii[-1]) ** 2, rates, 4)[-2] / radii[-1] ** 2 / omega


def bogdanov_takens(local: LocalExpansion) -> dict[str, float]:
    """a and b in w'' = a w² + b w w', at one point. NaN unless there is a Jordan block."""
    linear = local.linear
    right, left = null_vectors(linear.matrix(0.0), local.sizes)
    right = right / local.space.lengths(local.v, right)[:, None]
    first, second, third = (linear.matrix(0.0, k) + 0 * linear.blocks[:, 0] for k in (1, 2, 3))
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(left * local.sizes) * np.linalg.norm(right / local.sizes)
        if not abs(dot(left, apply(first, right))[0]) < 1e-5 * lengths * (1 + np.abs(first).max()):
            return {"a": np.nan, "b": np.nan}
        chain = zero_root.beside_null(linear.blocks, local.sizes, right, left, -apply(first, right))
        lower = apply(first, chain) + apply(second, right) / 2
        left = left / dot(left, lower)[:, None]
        matrix = np.vstack([linear.matrix(0.0)[0].T, lower])
        higher = apply(second, chain) / 2 + apply(third, right) / 6
        target = np.append(-left[0] @ first[0], -dot(left, higher))
        level = np.abs(balanced(linear.blocks[0], local.sizes)).max(initial=1e-100)
        rows = np.append(local.sizes[0] / level, 1 / np.abs(lower / local.sizes).max())
        scaled = matrix / local.sizes * rows[:, None]
        other = np.linalg.lstsq(scaled, target * rows, rcond=None)[0] / local.sizes
    constant = linear.history(right, 0.0)
    rising = linear.history(chain, 0.0) - linear.lags[:, :, None] * constant
    square = local.second(constant, constant)
    b = dot(other, square) + dot(left, local.second(constant, rising))
    return {"a": float(dot(left, square)[0] / 2), "b": float(b[0])}


def zero_hopf(local: LocalExpansion, omega: float) -> dict[str, float]:
    """The quadratic terms of w' = g200 w² + g011 |z|², z' = iωz + g110 w z, at one point."""
    zero, wave = local.zero_mode(), local.mode(1j * omega)
    g200 = dot(zero.left, local.second(zero.history, zero.history))[0] / 2
    g011 = dot(zero.left, local.second(wave.history, wave.history.conj()))[0].real
    g110 = dot(wave.left, local.second(zero.history, wave.history))[0].real
    return {"g200": g200, "g011": g011, "g110": g110}


def double_hopf(local: LocalExpansion, first: float, second: float) -> dict[str, float]:
    """The cubic terms of r_j' = r_j (p_j1 r_1² + p_j2 r_2²), at one point."""
    modes = [local.mode(1j * first), local.mode(1j * second)]
    found = {"frequency_2": second}
    for j, (own, other) in enumerate([modes, modes[::-1]], 1):
        a, b = own.history, other.history
        with np.errstate(all="ignore"):
            square, cube = forms(local.space, local.v, local.p, a, b, b.conj())
            cube += local.second(b.conj(), local.response(own.root + other.root, square))
            cube += local.second(
                b, local.response(own.root - other.root, local.second(a, b.conj()))
            )
            cube += local.second(a, local.response(0.0, local.second(b, b.conj()).real))
            found[f"p{j}{j}"] = _hopf_terms(local, own).sum().real
            found[f"p{j}{3 - j}"] = dot(own.left, cube)[0].real
    return found
