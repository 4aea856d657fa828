"""The box in which to look, where the model gives none: where runs go, within the walls that the
equations have. No size in it is absolute."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bifkit._analysis.domain.walls import ceilings, mirrored, walls_at_zero
from bifkit._dynamics.dynamics import dynamics_of
from bifkit._dynamics.limits.iterates import fates
from bifkit._dynamics.limits.settling import TOLERANCE, Settling
from bifkit._dynamics.motion import Motion, natural_sizes
from bifkit._dynamics.roots import find_roots
from bifkit._dynamics.state_space import guessed, make_space, whole_space
from bifkit._model.angles import swept
from bifkit._model.model import Model
from bifkit._model.structure import invariant_states
from bifkit._model.totals import start_with
from bifkit._options import Options

ROOM = 10.0
_ENLARGEMENTS = 3
_PILOT_STEPS = 40_000
_LONGEST_PILOT = 1_000_000  # steps of one that keeps rising, to tell a far cycle from an escape
_NEGLIGIBLE = 1e-3  # of a start that nobody gave: what settles below this has other units
_ROUNDING = 1e-14  # of that start: what settles below this is zero
_TENS, _LARGEST_POWER = 10.0 ** np.arange(300), 50
_NONLINEAR = 0.03  # of a rate: a change that shows
_MOST_VANISHED = 20
_MOST_ROOTS = 30  # far out, a periodic function has ever more


class Pilots(NamedTuple):
    """States [k, n] that runs have reached, and the parameters [m, P] at which they ran."""

    states: np.ndarray
    p: np.ndarray


def box_around(model: Model, states: np.ndarray, room: float = ROOM) -> np.ndarray:
    """The model's domain, completed by `room` times the reach of these states [k, n]."""
    if model.domain and len(model.domain) == len(model.states):
        return whole_space(model, np.array([*model.domain.values()]).T).box
    reach = reach_of(model, states)
    log = np.array([name in model.log for name in model.states])
    positive = invariant_states(model) & (states >= 0).all(axis=0)
    for k in np.flatnonzero(positive & guessed(model) & ~log)[:20]:
        positive[k] = not mirrored(model, reach, np.arange(len(reach)) == k)
    # A run that tends to zero passes it by its tolerance.
    positive |= np.isin(model.states, model._nonnegative) & (states >= -1e-6 * reach).all(axis=0)
    box = np.array([np.where(positive, 0.0, -room * reach), room * reach])
    if log.any():
        least = np.where(states > 0, states, reach).min(axis=0)
        box[:, log] = np.clip([least / room**3, reach * room**3], 1e-280, 1e280)[:, log]
    for k, name in enumerate(model.states):
        box[:, k] = (model.domain or {}).get(name, box[:, k])
    return whole_space(model, box).box


def reach_of(model: Model, states: np.ndarray) -> np.ndarray:
    """The largest size of each state. One that is always zero takes it from what drives it."""
    reach = np.abs(states).max(axis=0)
    if reach.any() and not reach.all():
        reach = np.where(reach > 0, reach, natural_sizes(model, reach, 0.0, np.inf))
    return np.where(reach > 0, reach, reach.max() or 1.0)


def _linear_reach(model: Model, reach: np.ndarray, small: np.ndarray) -> float:
    """By what factor these states can grow while they act only on one another, and linearly."""
    point = reach * np.random.default_rng(0).uniform(0.5, 1, (4, len(reach)))
    tens = _TENS[: max(2, int(_LARGEST_POWER - np.log10(reach[small].max())))]
    factors = np.where(small, tens[:, None, None], 1.0)
    u = (factors * point).reshape(-1, len(reach))
    with np.errstate(all="ignore"):
        rates = dynamics_of(model._field).rates(u, model._values, 0.0).reshape(-1, *point.shape)
        change = np.abs(rates / factors - rates[0]).max(axis=1)
        linear = (change <= _NONLINEAR * np.abs(rates[0]).max(axis=0)).all(axis=1)
    return 1.0 if linear.all() else _TENS[max(int(linear.argmin()) - 1, 0)]


def with_vanished(model: Model, states: Float[np.ndarray, "point state"]) -> np.ndarray:
    """These states, and one in which those that have died away have the size at which they matter.

    Such are the differences between cells on a synchronous cycle. What is left of them is noise."""
    reach = reach_of(model, states)
    for count in range(min(len(reach), _MOST_VANISHED), 0, -1):
        small = reach <= np.sort(reach)[count - 1]
        if (factor := _linear_reach(model, reach, small)) > 1 / _NEGLIGIBLE:
            raised = np.where(small, ROOM * factor * reach, reach)
            raised = np.maximum(raised, natural_sizes(model, raised, 0.0, np.inf))
            return np.vstack([states, np.where(small, np.copysign(raised, states[0]), states[0])])
    return states


def _pilot(model: Model, start: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The extremes of a run, unless it escapes; and those of any limit."""
    field, none = model._field, np.zeros((0, len(start)))
    if model._totals:
        values = dict(zip(model.parameters, p, strict=True))
        given = dict(zip(model.states, start, strict=True))
        start = model._state_vector(start_with(model._totals, given, values))
    if model.discrete:
        fate = fates(whole_space(model), start[None], np.append(p, 1.0)[None], np.inf, stages=3)
        ends = none if fate.kind[0] == "escape" else np.vstack([fate.low, fate.high])
        return np.vstack([ends, start]), ends
    motion = Motion(whole_space(model), p, reach_of(model, start[None]), TOLERANCE)
    settling, seen = Settling(motion, start, np.inf), [start]
    cost = 1 + (field.size / 20) ** 2
    with np.errstate(all="ignore"):
        for limit in settling.limits(_PILOT_STEPS / cost, _LONGEST_PILOT / cost):
            states = limit.path.states
            seen += list(swept(states.min(axis=0), states.max(axis=0), model._periods))
    late, early = np.abs(seen[-2:]).max(axis=0), np.abs(seen[:-4] or seen[:1]).max(axis=0)
    # A run that is still growing says nothing of where things settle.
    growing = limit.kind == "undecided" and (settling.rising > 1 or (late > 30 * early).any())
    if limit.kind == "escape" or limit.path.stop == "failed" or growing:
        return none, none
    settled = {"equilibrium": limit.state[None], "undecided": none}.get(limit.kind, seen[-2:])
    return np.array(seen), np.array(settled)


def _default_start(model: Model) -> np.ndarray:
    if model.start is not None:
        return model._state_vector(model.start)
    return np.array([np.mean((model.domain or {}).get(name, 1.0)) for name in model.states])


def rescaled(model: Model, start: np.ndarray, settled: np.ndarray) -> np.ndarray | None:
    """A start of the size of these states, if one that nobody gave is far too large for them."""
    reach = np.abs(settled).max(axis=0, initial=0)
    tiny = guessed(model) & (reach > _ROUNDING * abs(start)) & (reach < _NEGLIGIBLE * abs(start))
    if model.start is not None or not tiny.any():
        return None
    return np.where(reach > _ROUNDING * abs(start), 2 * reach, start)


def pilots(
    model: Model, over: Mapping[str, tuple[float, float]], start: np.ndarray | None = None
) -> Pilots:
    """Runs from a start, which is the first state, at the ends and the middle of the ranges."""
    rows = []
    for share in (0.0, 0.5, 1.0) if over else (0.0,):
        values = {name: low + share * (high - low) for name, (low, high) in over.items()}
        rows.append([values.get(name, value) for name, value in model.parameters.items()])
    p, first = np.array(rows, float), _default_start(model) if start is None else start
    seen, settled = zip(*(_pilot(model, first, each) for each in p), strict=True)
    if start is None and (smaller := rescaled(model, first, np.vstack(settled))) is not None:
        return pilots(model, over, smaller)
    return Pilots(np.vstack([first, *seen]), p)


def wide_box(model: Model, seen: Pilots, room: float = ROOM) -> np.ndarray:
    box = box_around(model, seen.states, room)
    box[0, walls_at_zero(model, seen.states, seen.p) & guessed(model) & (box[0] < 0)] = 0.0
    return below_poles(model, box, seen)


def below_poles(model: Model, box: np.ndarray, seen: Pilots) -> np.ndarray:
    top = np.where(guessed(model), ceilings(model, box, seen.states[0], seen.p), np.inf)
    return np.array([box[0], np.minimum(box[1], top)])


def enlarged(model: Model, box: np.ndarray, factor: float) -> np.ndarray:
    """The box with its guessed walls so many times further out. A zero stays."""
    log = np.array([name in model.log for name in model.states])
    factors = np.where(log, np.array([[factor**-3], [factor**3]]), factor)
    with np.errstate(over="ignore"):
        return np.clip(np.where(guessed(model), box * factors, box), -1e290, 1e290)


def search_box(model: Model, options: Options) -> np.ndarray:
    """The lows and highs of the box that holds the equilibria at the model's own parameters.

    Of several growing boxes, it is the smallest in which the most are found."""
    if not guessed(model).any():
        return box_around(model, np.ones((1, len(model.states))))
    box = wide_box(model, seen := pilots(model, {}))
    if model._field.forced:
        return box
    counts, boxes = [], [enlarged(model, box, ROOM**k) for k in range(_ENLARGEMENTS + 1)]
    for each in (boxes := [below_poles(model, each, seen) for each in boxes]):
        space = make_space(model, options, each, {})
        count = int((~find_roots(space, space.values).degenerate).sum())
        counts.append(count * (count < _MOST_ROOTS))
        if count >= _MOST_ROOTS:
            break
    return boxes[int(np.argmax(counts))]
