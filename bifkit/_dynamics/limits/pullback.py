"""The attracting solution of a forced model, as the limit of runs that start ever earlier."""

from dataclasses import replace
from typing import Any

import numpy as np

from bifkit._dynamics.limits.settling import Limit
from bifkit._dynamics.motion import Motion
from bifkit._integrate.history import History
from bifkit._integrate.path import Path
from bifkit._remarks import Doubt

_FIRST, _DOUBLINGS = 5.0, 6  # the first run lasts this many times 1/|largest exponent|
_OTHER_STARTS, _MOST_STEPS, _SAMPLE_STEPS = 6, 1_000_000, 4000


def pull_back(
    motion: Motion, start: np.ndarray | History, limit: Limit
) -> tuple[Limit, Path, dict[str, Any], list[str]]:
    """u*(t) = lim u(t; -L, start) as L grows.

    Returns `limit` with any new doubts, u* from time 0, the variables of evidence, and notes.
    """
    u = start(0.0) if callable(start) else start
    sizes = np.where(limit.faded, motion.scale, np.abs(limit.path.states).max(axis=0) + 1e-300)
    factors = 4 ** np.random.default_rng(0).uniform(0.25, 1, (_OTHER_STARTS // 2, u.size))
    factors[1::2, ::2] **= -1
    offsets = np.where(motion.invariant | (u != 0), 0.0, sizes / 4)
    others = [u * each + offsets * np.log(each) for each in np.vstack([factors, 1 / factors])]
    converged = 1e3 * motion.tolerance

    def at_zero(state: np.ndarray, length: float) -> np.ndarray:
        path = motion.run(state, -length).advance(length, _MOST_STEPS)
        return path.states[-1] if path.stop == "done" else np.full(u.size, np.nan)

    lengths, ends, spreads = [], [], []
    for doubling in range(_DOUBLINGS):
        lengths.append(-_FIRST * 2**doubling / limit.exponents[0])
        ends.append(at_zero(u, lengths[-1]))
        elsewhere = np.array([at_zero(other, lengths[-1]) for other in others])
        spreads.append((np.abs(elsewhere - ends[-1]) / sizes).max())
        changes = (np.abs(np.array(ends) - ends[-1]) / sizes).max(axis=1)
        if np.isnan(ends[-1]).any() or (doubling and changes[-2] < converged):
            break
    evidence = {
        "pullback": ("pullback", lengths),
        "pullback_change": ("pullback", changes),
        "pullback_spread": ("pullback", spreads),
    }
    if not (len(ends) > 1 and changes[-2] < converged):
        return replace(limit, doubts=(Doubt.NO_PULLBACK(),)), limit.path, evidence, []
    run = motion.run(u, -lengths[-1])
    run.advance(lengths[-1], _MOST_STEPS)
    sample = run.advance(limit.path.times[-1] - limit.path.times[0], _SAMPLE_STEPS)
    notes = []
    if not spreads[-1] < 1e3 * converged:
        notes.append(
            "some other starts do not converge to this solution, so it is not the only one"
        )
    return limit, sample, evidence, notes
