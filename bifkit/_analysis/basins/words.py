"""The words for what a run has settled on, by the rule that every analysis shares."""

import numpy as np

from bifkit._curves.collocation import mesh
from bifkit._curves.collocation.floquet import log_multipliers
from bifkit._dynamics import stability
from bifkit._dynamics.derivatives import linearise
from bifkit._dynamics.limits.settling import Limit
from bifkit._dynamics.motion import Motion

_INTERVALS = 64  # of a forcing period
_ALMOST_ZERO = 1e-130  # of its scale: for an extinct population, where x log(x) is still defined


def _forced_exponents(motion: Motion, u: np.ndarray) -> np.ndarray:
    """The Floquet exponents of a state that the forcing leaves at rest.

    They show no rotation by whole turns, so that is taken from the mean Jacobian."""
    space, period = motion.space, motion.field.period_value(motion.p)
    nodes, widths = np.tile(u, (1, _INTERVALS, mesh.DEGREE + 1, 1)), np.full((1, _INTERVALS), 1.0)
    one = np.array([period]), motion.p[None], motion.scale[None]
    exponents = log_multipliers(space, nodes, widths / _INTERVALS, *one)[0][0] / period
    times = period * np.arange(_INTERVALS) / _INTERVALS
    mean = linearise(space, nodes[0, :, :1], motion.p, times).blocks[:, 0].mean(axis=0)
    averaged = np.linalg.eigvals(np.nan_to_num(mean)) + 0j
    averaged = stability.unsplit(averaged, stability.largest_of(averaged))
    turning = exponents[0].imag or averaged[averaged.real.argmax()].imag
    return exponents.real + 1j * np.append(turning, exponents[1:].imag)


def stability_of(motion: Motion, limit: Limit) -> str:
    if limit.kind != "equilibrium":
        return "stable cycle" if limit.kind == "cycle" else limit.kind
    u = np.where(limit.faded, _ALMOST_ZERO * motion.scale, limit.state)
    roots = _forced_exponents(motion, u) if motion.field.forced else motion.spectrum(u)
    return str(stability.WORDS[motion.space.dynamics.kinds(roots, stability.signs(roots))])
