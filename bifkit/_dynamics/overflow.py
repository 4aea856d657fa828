"""Whether a domain reaches sizes at which the equations leave the range of float64."""

import numpy as np

from bifkit._dynamics.derivatives import linearise, steady
from bifkit._dynamics.state_space import StateSpace
from bifkit._integrate.coordinates import outward
from bifkit._remarks import Doubt, Remark

HUGE = 1e30  # below this, not even a tenth power overflows
_SIZES = 64
_STEP = 1e-4  # of a state, for a difference quotient
_WRONG = 1e-2  # of the terms of a slope: far more than that quotient's error


def overflow_doubts(space: StateSpace) -> list[Remark]:
    """A warning, if from some size on the rates are NaN or their derivatives are wrong.

    An infinite rate has a sign, and hides no equilibrium."""
    low, high = outward(space.walls, space.log)
    if not (high > HUGE).any():
        return []
    sizes = np.geomspace(HUGE, high.max(), _SIZES)[:, None] * (1 - 2 * _STEP)
    u = np.where(high > HUGE, np.minimum(sizes, high * (1 - 2 * _STEP)), (low + high) / 2)
    with np.errstate(all="ignore"):
        v = np.where(space.log, np.log(np.abs(u)), u)
        step = _STEP * np.where(space.log, 1.0, u) * (high > HUGE)
        here, up, down = (
            linearise(space, steady(space, v + s), space.values) for s in (0, step, -step)
        )
        terms = here.blocks.sum(axis=1) * step[:, None]
        allowed = _WRONG * (np.abs(terms).sum(axis=2) + _STEP * np.abs(here.rate))
        wrong = np.abs(terms.sum(axis=2) - (up.rate - down.rate) / 2) > allowed
    finite = np.isfinite(up.rate) & np.isfinite(down.rate)
    lost = (np.isnan(here.rate) | finite & (wrong | ~np.isfinite(terms).all(axis=2))).any(axis=1)
    # Equations that are undefined at every size have another fault.
    if lost[0] or not lost[-1]:
        return []
    return [Doubt.OVERFLOW(size=sizes[lost.argmax(), 0])]
