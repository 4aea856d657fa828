"""The words for what a run has settled on, by the rule that every analysis shares."""

import numpy as np

from bifkit._analysis.motion import Motion
from bifkit._analysis.settling import Limit
from bifkit._model.model import Model
from bifkit._options import Options
from bifkit._systems import mesh, stability
from bifkit._systems.derivatives import linearise
from bifkit._systems.floquet import log_multipliers
from bifkit._systems.frame import Frame

_INTERVALS = 64  # of a forcing period
_ALMOST_ZERO = 1e-130  # of its scale: for an extinct population, where x log(x) is still defined


def _forced_exponents(model: Model, motion: Motion, u: np.ndarray) -> np.ndarray:
    """The Floquet exponents of a state that the forcing leaves at rest.

    They show no rotation by whole turns, so that is taken from the mean Jacobian."""
    n, period = u.size, motion.field.period_value(motion.p)
    box = np.array([-motion.scale, motion.scale])
    frame = Frame(model, Options(), motion.field, motion.p, motion.kept, box, np.zeros(n, bool))
    nodes, widths = np.tile(u, (1, _INTERVALS, mesh.DEGREE + 1, 1)), np.full((1, _INTERVALS), 1.0)
    one = np.array([period]), motion.p[None], motion.scale[None]
    exponents = log_multipliers(frame, nodes, widths / _INTERVALS, *one)[0][0] / period
    times = period * np.arange(_INTERVALS) / _INTERVALS
    mean = linearise(frame, nodes[0, :, :1], motion.p, times).blocks[:, 0].mean(axis=0)
    averaged = np.linalg.eigvals(np.nan_to_num(mean)) + 0j
    averaged = stability.unsplit(averaged, stability.largest_of(averaged))
    turning = exponents[0].imag or averaged[averaged.real.argmax()].imag
    return exponents.real + 1j * np.append(turning, exponents[1:].imag)


def stability_of(model: Model, motion: Motion, limit: Limit) -> str:
    if limit.kind != "equilibrium":
        return "stable cycle" if limit.kind == "cycle" else limit.kind
    u = np.where(limit.faded, _ALMOST_ZERO * motion.scale, limit.state)
    roots = _forced_exponents(model, motion, u) if motion.field.forced else motion.spectrum(u)
    return str(stability.WORDS[stability.kinds(roots, stability.signs(roots), True)])
