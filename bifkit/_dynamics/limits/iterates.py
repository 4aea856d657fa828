"""What the iterates of a map settle on, for many starts at once.

Runs go on in ever longer stages. One that nearly repeats is polished by Newton's method, which
gives the orbit, its least period and its multipliers.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from bifkit._dynamics import dense, stability
from bifkit._dynamics.derivatives import linearise
from bifkit._dynamics.state_space import StateSpace
from bifkit._integrate.iteration import Watched, advanced, watched
from bifkit._model.angles import reduced

_FIRST_STAGE, _STAGE_GROWTH = 128, 4  # steps, of which the last quarter is watched
STAGES = 5
_NEARLY, _NEAR = 1e-3, 1e-2  # of the states' sizes: a return worth polishing, and how far it moves
_EXACT = 1e-12  # a run that returns so well stays on its orbit, stable or not
_ZERO = 1e-6  # of a state's peak: the least size to which its changes are relative
_NEWTON_STEPS = 12
# E-folds in one stage: a perturbation grows by more only in chaos, and shear gives it fewer.
_CHAOTIC, _NEUTRAL = 20.0, 12.0
_IRREGULAR_FROM = 3  # the stage by which chaos that is only transient has mostly ended
_SAME_BOX = 5e-3  # of the extent, between two stages on a torus; a slow spiral changes by more


class Fates(NamedTuple):
    """`kind` is that of `settling.Limit`. `state` is a point of the limit, and `low` and `high` are
    its extremes. `drift` is the mean change in a step, which shows how angles turn.

    A periodic limit that does not attract was reached exactly, as from an axis."""

    kind: Shaped[np.ndarray, " start"]
    period: Int[np.ndarray, " start"]
    attracting: Bool[np.ndarray, " start"]
    state: Float[np.ndarray, "start state"]
    low: Float[np.ndarray, "start state"]
    high: Float[np.ndarray, "start state"]
    drift: Float[np.ndarray, "start state"]

    def at(self, index: np.ndarray) -> "Fates":
        return Fates(*(each[index] for each in self))


def _polished(
    space: StateSpace, u: np.ndarray, p: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points of the periods in p, or NaN; and the sign of the largest exponent of each."""
    u, blocks, live = u.copy(), np.zeros((len(u), 1, space.size, space.size)), np.arange(len(u))
    for _ in range(_NEWTON_STEPS):
        local = linearise(space, u[live, None], p[live])
        blocks[live], scale = local.blocks, sizes[live]
        step = dense.solve(dense.balanced(local.blocks[:, 0], scale), local.rate / scale)
        step[(np.abs(local.rate) <= 1e-3 * _EXACT * scale).all(axis=1)] = 0.0
        u[live] -= step * scale
        live = live[np.abs(step).max(axis=1) > 1e2 * _EXACT]
        if not live.size:
            break
    u[live] = np.nan
    u[space.invariant & (np.abs(u) < _EXACT * sizes)] = 0.0
    exponents = space.dynamics.exponents(space.dynamics.linear(blocks, p))
    return reduced(u, space.periods), stability.signs(*exponents)[:, 0]


def _periodic(
    space: StateSpace, seen: Watched, p: np.ndarray, sizes: np.ndarray, last: bool
) -> tuple[np.ndarray, Fates]:
    """Which of the runs have reached a periodic orbit, and those orbits."""
    exact = seen.miss < _EXACT
    which = np.flatnonzero((seen.miss < _NEARLY) & (seen.growth < -1) | exact)
    steps, sizes = seen.period[which].astype(int), sizes[which]
    u, sign = _polished(space, seen.end[which], space.with_steps(p[which], steps), sizes)
    near = (np.abs(space.apart(u, seen.end[which])) < _NEAR * sizes).all(axis=1)
    # Rounding may yet carry a run off an unstable orbit, as it does one that starts beside it.
    stays = exact[which] & last
    u[stays & ~near] = seen.end[which][stays & ~near]
    keep = near & (sign < 0) | stays
    which, u, steps, sizes = which[keep], u[keep], steps[keep], sizes[keep]
    low, high, gain, image, open_ = u.copy(), u.copy(), 0 * u, u.copy(), np.arange(len(u))
    for step in range(1, steps.max(initial=0) + 1):
        later = space.field.step(image[open_], p[which[open_]])
        gain[open_] += later - image[open_]
        image[open_] = later = reduced(later, space.periods)
        home = (np.abs(space.apart(later, u[open_])) < 1e4 * _EXACT * sizes[open_]).all(axis=1)
        steps[open_[home]] = step
        going = steps[open_] > step
        open_, later = open_[going], later[going]
        low[open_], high[open_] = np.minimum(low[open_], later), np.maximum(high[open_], later)
    kinds, attracting = np.where(steps > 1, "cycle", "equilibrium"), (near & (sign < 0))[keep]
    return which, Fates(kinds, steps, attracting, u, low, high, gain / steps[:, None])


def fates(
    space: StateSpace,
    u: Float[np.ndarray, "start state"],
    p: Float[np.ndarray, "start parameter"],
    bound: np.ndarray | float,
    stages: int = STAGES,
) -> Fates:
    """States are in the user's units. One beyond its `bound` has escaped."""
    space = replace(space, log=space.log & False)
    field, periods, count = space.field, space.periods, len(u)
    u = reduced(np.array(u, float), periods)
    found = Fates(
        np.full(count, "undecided", "U11"), np.zeros(count, int), np.zeros(count, bool),
        u.copy(), u.copy(), u.copy(), 0 * u,
    )  # fmt: skip
    live, peaks, growth = np.arange(count), np.abs(u), np.zeros(count)
    with np.errstate(all="ignore"):
        for stage in range(stages):
            if not live.size:
                break
            quarter = _FIRST_STAGE * _STAGE_GROWTH**stage // 4
            first = advanced(field, periods, 3 * quarter, found.state[live], p[live])
            peaks[live] = np.fmax(peaks[live], np.abs(first))
            sizes = np.where(periods > 0, periods, np.abs(first) + _ZERO * peaks[live] + 1e-300)
            seen = watched(field, periods, quarter, first, p[live], sizes)
            reach = np.maximum(-seen.low, seen.high)
            peaks[live] = np.fmax(peaks[live], reach)
            gone = ~((reach < bound) | (periods > 0)).all(axis=1) | ~np.isfinite(seen.end).all(
                axis=1
            )
            moved = np.abs([seen.low - found.low[live], seen.high - found.high[live]]).max(axis=0)
            steady = (moved <= _SAME_BOX * (seen.high - seen.low) + _EXACT * sizes).all(axis=1)
            kind = np.where(gone, "escape", found.kind[live])
            if stage >= _IRREGULAR_FROM:
                wanders = ~gone & (seen.miss > _EXACT)
                kind[wanders & (seen.growth > _CHAOTIC) & (growth[live] > 0)] = "chaos"
                kind[
                    wanders & steady & (np.abs(seen.growth) < _NEUTRAL) & (stage == stages - 1)
                ] = "torus"
            now = Fates(
                kind, 0 * live, np.isin(kind, ["chaos", "torus"]), *seen[:3], seen.gain / quarter
            )
            growth[live] = seen.growth
            seen = seen._replace(miss=np.where(gone, np.inf, seen.miss))
            which, orbits = _periodic(space, seen, p[live], sizes, stage == stages - 1)
            for whole, part, periodic in zip(found, now, orbits, strict=True):
                whole[live] = part
                whole[live[which]] = periodic
            live = live[found.kind[live] == "undecided"]
    return found


def iterates(
    space: StateSpace, u: Float[np.ndarray, "start state"], p: np.ndarray, count: int
) -> Float[np.ndarray, "start step state"]:
    """The states themselves and their next images, `count` in all. Angles keep their turns."""
    found, gained = np.empty((len(u), count, space.size)), 0.0
    with np.errstate(all="ignore"):
        for step in range(count):
            found[:, step] = u + gained
            u = image = space.field.step(u, p)
            if space.periods.any():
                u = reduced(image, space.periods)
                gained = gained + (image - u)
    return found
