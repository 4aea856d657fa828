"""The census of the song2025 model without bifkit: by closed forms, and by shooting with SciPy."""

import numpy as np
from scipy.integrate import solve_ivp

A, H, R, D = 0.45, 0.5, 0.004, 0.01


def per_head(x, y, b, c):
    return (R + b * y / (H + y)) * (1 - A * x) - c * y / (H + x) - D


def _real_roots(polynomial):
    roots = polynomial.trim().roots()
    return np.sort(roots[roots.imag == 0].real)


def interior_equilibria(b, c):
    """In u = h + x and v = h + y, the symmetric ones solve a quadratic. For the others, uv is
    linear in u + v, which solves another."""
    s, top, gain = np.polynomial.Polynomial([0, 1]), 1 + A * H, R + b
    diagonal = (gain * s - b * H) * (top - A * s) - c * (s - H) - D * s
    found = [(u - H, u - H) for u in _real_roots(diagonal)]
    q = ((b * H * A + c) * s - b * H * top - c * H) / (gain * A)
    both = q * (2 * (gain * top - D) - gain * A * s) + (c - b * top) * H * s
    for total in _real_roots(both + (b * H * A - c) * (s * s - 2 * q)):
        if (square := total**2 / 4 - q(total)) > 0:
            x, y = total / 2 - H + np.sqrt(square) * np.array([1, -1])
            found += [(x, y), (y, x)]
    return [state for state in found if min(state) > 0 and max(state) <= 3]


def unstable_count(state, b, c):
    x, y = np.array(state)[:, None] + 1e-30j * np.eye(2)
    jacobian = np.array([x * per_head(x, y, b, c), y * per_head(y, x, b, c)]).imag / 1e-30
    return int((np.linalg.eigvals(jacobian).real > 0).sum())


def _collapses(low, high, b, c):
    """Whether the unstable manifold of the upper saddle passes below the lower one."""

    def rates(_, z):
        x, y = np.exp(z)
        return per_head(x, y, b, c), per_head(y, x, b, c)

    def falls(_, z):
        return z[0] - np.log(low / 2)

    def recovers(_, z):
        return z[1] - np.log(np.sqrt(low * high))

    falls.terminal = recovers.terminal = True
    recovers.direction = 1
    start = np.log(high) + np.array([1e-6, -1e-6])
    run = solve_ivp(
        rates, (0, 1e8), start, "LSODA", events=[falls, recovers], rtol=1e-9, atol=1e-11
    )
    assert run.status == 1
    return bool(run.t_events[0].size)


def census(b, c, cycles=True):
    """(stable, saddles, repellers, stable cycles), with the stable origin.

    The two cycles live from the Hopf point of the asymmetric pair to the heteroclinic cycle.
    """
    states = interior_equilibria(b, c)
    counts = [unstable_count(state, b, c) for state in states]
    oscillates = cycles and any(k == 2 and x != y for k, (x, y) in zip(counts, states, strict=True))
    if oscillates and counts[1] == 1:
        oscillates = not _collapses(states[0][0], states[1][0], b, c)
    return 1 + counts.count(0), counts.count(1), counts.count(2), 2 * oscillates
