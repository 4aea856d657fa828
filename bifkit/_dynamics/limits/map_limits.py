"""One run of a map as a `Limit`, with its Lyapunov exponents."""

from dataclasses import replace

import numpy as np

from bifkit._dynamics.dense import balanced
from bifkit._dynamics.derivatives import linearise, roots_at
from bifkit._dynamics.limits.iterates import Fates, fates
from bifkit._dynamics.limits.settling import Limit
from bifkit._dynamics.motion import Motion
from bifkit._integrate.coordinates import Coordinates
from bifkit._integrate.iteration import orbit
from bifkit._integrate.path import Path
from bifkit._remarks import Doubt

_STEPS, _BLOCKS = 100_000, 40  # on an irregular set, and the parts whose spread gives the error


def limit_of(motion: Motion, fate: Fates) -> Limit:
    """Its path stands still between whole times."""
    kind, steps, u, n = str(fate.kind[0]), int(fate.period[0]), fate.state[0], motion.field.size
    states, changes = orbit(motion.field, u, motion.p, motion.space.periods, steps or _STEPS)
    with np.errstate(all="ignore"):
        turned = np.where(motion.space.periods > 0, u + changes.cumsum(axis=0), states)
    points = np.vstack([u, turned])
    plain = Coordinates(np.zeros(n, bool), np.ones(n))
    path = Path(np.arange(len(points), dtype=float), points, points[:-1, None], plain, "done")
    period = steps if steps > 1 else np.nan
    return Limit(kind, path, plain.log, u, period, attracting=bool(fate.attracting[0]))


def _exponents(motion: Motion, limit: Limit) -> tuple[np.ndarray, np.ndarray]:
    """For each step. On an irregular set, by the discrete QR method."""
    space, states = motion.space, limit.path.states[:-1]
    if limit.kind in ("equilibrium", "cycle"):
        logs = roots_at(space, states[:1], space.with_steps(motion.p, len(states)))[0].real
        return logs / len(states), np.zeros(len(logs))
    jacobians = linearise(space, states[:, None], motion.p).blocks[:, 0] + np.eye(space.size)
    blocks = balanced(np.nan_to_num(jacobians), motion.scale[None]).reshape(
        _BLOCKS, -1, *jacobians.shape[1:]
    )
    # All parts go side by side. Each is run twice, the second time from the end of the one before.
    basis, logs = np.tile(np.eye(space.size), (_BLOCKS, 1, 1)), np.zeros((_BLOCKS, space.size))
    for _ in range(2):
        basis, logs = np.roll(basis, 1, axis=0), 0 * logs
        for step in blocks.swapaxes(0, 1):
            basis, triangle = np.linalg.qr(step @ basis)
            logs += np.log(np.abs(np.diagonal(triangle, axis1=1, axis2=2)) + 1e-300)
    rates = logs[1:] / blocks.shape[1]
    return rates.mean(axis=0), rates.std(axis=0) / np.sqrt(_BLOCKS - 2)


def settle_map(motion: Motion, start: np.ndarray) -> Limit:
    limit = limit_of(motion, fates(motion.space, start[None], motion.p[None], np.inf))
    if limit.kind == "escape":
        first = fates(motion.space, start[None], motion.p[None], np.inf, stages=0)
        path = limit_of(motion, first).path
        return replace(limit, path=path.until(int(np.isfinite(path.points).all(axis=1).sum()) - 1))
    if limit.kind == "undecided":
        return replace(limit, doubts=(Doubt.MAP_IS_SLOW(),))
    exponents, errors = _exponents(motion, limit)
    unstable = not limit.attracting and bool(exponents[0] > 1e-9)
    doubt = Doubt.UNSTABLE_LIMIT(kind=limit.kind) if unstable else Doubt.NEUTRAL_CYCLE()
    doubts = (doubt,) * (not limit.attracting)
    return replace(limit, exponents=exponents, errors=errors, unstable=unstable, doubts=doubts)
