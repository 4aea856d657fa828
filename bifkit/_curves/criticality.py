"""Whether a period doubling or a torus is supercritical: one pair of formulas for maps, flows,
forced flows and delay equations.

Beside the orbit u₀, with the critical mode v and its multiplier μ, write

    u = u₀ + z v + z̄ v̄ + h₂₀ z²/2 + h₁₁ |z|² + h̄₂₀ z̄²/2 + ...,    log T = log T₀ + a |z|².

Order by order, L(μ²) h₂₀ = B(v, v) and L(1) h₁₁ + a L_T = B(v, v̄), where L(μ) is the linearisation
on functions that gain the factor μ in a period. The third order can be solved only if z grows in a
period by the factor exp(c |z|²), with

    c = w · (C(v, v, v̄)/2 + B(v, h₁₁) + B(v̄, h₂₀)/2 + a R v).

Here w is the left null vector of L(μ), and R v is how a longer period drives the mode. Only an
autonomous flow has that term. The bifurcation is supercritical if Re c < 0.
"""

from typing import Any, Protocol

import numpy as np

# Of the terms' sizes: a sum below this is zero within the errors of the orbit and its mode.
_CANCELLED = 1e-10
_ASIDE = 1e-4  # from a double multiplier: far above its error, and far below the other multipliers


class Expansion(Protocol):
    """The equations about periodic orbits. A perturbation holds all that they read of it."""

    def dot(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """For each orbit."""

    def mode(self, multiplier: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """v, of size 1 in the user's states; w, for which w · L'(μ) μ v = 1; and R v."""

    def forms(self, *vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B of the first two perturbations, and C of three."""

    def response(self, multiplier: Any, forcing: np.ndarray) -> tuple[np.ndarray, float]:
        """h and a, for which L(μ) h + a L_T is the forcing."""

    def probes(self, multiplier: float, aside: float) -> np.ndarray:
        """The responses [2, ...] to two generic forcings beside a multiplier, in scaled states."""


def _real_sum(local: Expansion, left: np.ndarray, *terms: np.ndarray) -> np.ndarray:
    parts = np.array([local.dot(left, term) for term in terms])
    total = parts.sum(axis=0).real
    return np.where(np.abs(total) < _CANCELLED * np.abs(parts).sum(axis=0), 0.0, total)


def flip_coefficient(local: Expansion) -> np.ndarray:
    """c for a real z, with u = u₀ + z v + h z²/2 and log T = log T₀ + a z²/2."""
    v, w, retiming = local.mode(-1.0)
    square, cube = local.forms(v, v, v)
    h, a = local.response(1.0, square)
    return _real_sum(local, w, cube / 6, local.forms(v, h)[0] / 2, a * retiming / 2)


def torus_coefficient(local: Expansion, angle: Any) -> np.ndarray:
    v, w, retiming = local.mode(np.exp(1j * angle))
    square, cube = local.forms(v, v, v.conj())
    doubled = local.response(np.exp(2j * angle), square)[0]
    mean, a = local.response(1.0, local.forms(v, v.conj())[0].real)
    mixed = local.forms(v, mean)[0], local.forms(v.conj(), doubled)[0] / 2
    return _real_sum(local, w, cube / 2, *mixed, a * retiming)


def is_semisimple(local: Expansion, multiplier: float) -> bool:
    """Whether a double multiplier has two modes. With one, all responses beside it are alike."""
    sizes = np.linalg.svd(local.probes(multiplier, _ASIDE).reshape(2, -1), compute_uv=False)
    return bool(sizes[1] > np.sqrt(_ASIDE) * sizes[0])
