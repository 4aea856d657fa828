"""The box in which to look, where the model gives none."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from bifkit._integrate.flow import flow
from bifkit._model.model import Model
from bifkit._model.structure import invariant_states
from bifkit._options import Options
from bifkit._systems.frame import make_frame
from bifkit._systems.roots import find_roots

Found = TypeVar("Found")
_ROOM = 10.0
_ENLARGEMENTS = 3


def guessed(model: Model) -> np.ndarray:
    """Which states have no domain of their own."""
    return np.array([name not in (model.domain or ()) for name in model.states])


def _rates(model: Model, u: np.ndarray, lagged: np.ndarray, p: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return model._field.evaluate(u, lagged, np.linspace(0, 100, len(u)), p)


def _samples(model: Model, reach: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Positive states and delayed states, on many scales."""
    shape = (count, 1 + model._field.delay_count, len(reach))
    points = reach * 10 ** np.random.default_rng(0).uniform(-4, 1, shape)
    return points[:, 0], points[:, 1:]


def _mirrored(model: Model, reach: np.ndarray, flipped: np.ndarray) -> bool:
    """Whether changing the sign of these states is a symmetry, so that both signs matter."""
    (u, lagged), sign = _samples(model, reach, 4), np.where(flipped, -1.0, 1.0)
    mirrored = sign * _rates(model, sign * u, sign * lagged, model._values)
    return bool(np.allclose(_rates(model, u, lagged, model._values), mirrored, rtol=1e-12, atol=0))


def _stays_positive(model: Model, reach: np.ndarray, values: list[np.ndarray]) -> bool:
    """Whether no state can turn negative, as in most models of concentrations."""
    u, lagged = _samples(model, reach, 64 * len(reach))
    face = np.arange(len(u))[:, None] % len(reach) == np.arange(len(reach))
    inward = all((_rates(model, u * ~face, lagged, p)[face] >= 0).all() for p in values)
    return inward and not _mirrored(model, reach, reach > 0)


def box_around(model: Model, states: np.ndarray, room: float = _ROOM) -> np.ndarray:
    """The model's domain, completed by `room` times the reach of these states [k, n]."""
    reach = np.abs(states).max(axis=0)
    reach = np.where(reach > 0, reach, reach.max() or 1.0)
    log = np.array([name in model.log for name in model.states])
    positive = invariant_states(model) & (states >= 0).all(axis=0)
    for k in np.flatnonzero(positive & guessed(model) & ~log)[:20]:
        positive[k] = not _mirrored(model, reach, np.arange(len(reach)) == k)
    box = np.array([np.where(positive, 0.0, -room * reach), room * reach])
    if log.any():
        least = np.where(states > 0, states, reach).min(axis=0)
        box[:, log] = np.clip([least / room**3, reach * room**3], 1e-280, 1e280)[:, log]
    for k, name in enumerate(model.states):
        box[:, k] = (model.domain or {}).get(name, box[:, k])
    return box


def first_box(model: Model, over: Mapping[str, tuple[float, float]]) -> np.ndarray:
    """The domain, or a box around the start and short runs from it across the ranges."""
    if not guessed(model).any():
        return np.array([model.domain[name] for name in model.states]).T  # type: ignore[index]
    start = np.array([np.mean((model.domain or {}).get(name, 1.0)) for name in model.states])
    if model.start is not None:
        start = model._state_vector(model.start)
    field, seen, tried = model._field, [start[None]], []
    scale = np.where(start != 0, np.abs(start), np.abs(start).max() or 1.0)
    for share in (0.0, 0.5, 1.0) if over else (0.0,):
        values = {name: low + share * (high - low) for name, (low, high) in over.items()}
        p = np.array([values.get(name, value) for name, value in model.parameters.items()])
        tried.append(p)
        duration = 30 * field.period_value(p) if field.periodic else 1e4 if field.forced else 1e15
        log = invariant_states(model)
        path = flow(field, p, start, duration, log=log, scale=scale, tolerance=1e-6, max_steps=1000)
        early, late = (np.abs(half) for half in np.array_split(np.vstack([start, path.states]), 2))
        # A run that is still growing says nothing of where things settle.
        if path.stop in ("done", "steps") and (late.max(axis=0) <= 30 * early.max(axis=0)).all():
            seen.append(path.states)
    box = box_around(model, np.vstack(seen))
    coupled = field.size + field.delay_count > 1 and field.size <= 100
    if coupled and (start >= 0).all() and _stays_positive(model, np.abs(box[1]) / _ROOM, tried):
        box[0] = np.where(guessed(model), np.maximum(box[0], 0.0), box[0])
    return box


def large_enough(
    model: Model,
    box: np.ndarray,
    search: Callable[[np.ndarray], Found],
    count: Callable[[Found], int],
) -> Found:
    """What `search` finds in the smallest of several growing boxes in which it finds the most."""
    best, open_ = search(box), guessed(model)
    if not open_.any():
        return best
    log = np.array([name in model.log for name in model.states])
    factors = np.where(log, np.array([[_ROOM**-3], [_ROOM**3]]), _ROOM)
    for _ in range(_ENLARGEMENTS):
        box = np.clip(np.where(open_, box * factors, box), -1e290, 1e290)
        found = search(box)
        if count(found) > count(best):
            best = found
        elif count(best):
            break
    return best


def search_box(model: Model, options: Options) -> np.ndarray:
    """The lows and highs of the box that holds the equilibria at the model's own parameters."""
    box = first_box(model, {})
    if model._field.forced or not guessed(model).any():
        return box

    def search(box: np.ndarray) -> tuple[np.ndarray, int]:
        frame = make_frame(model, options, box, {})
        return box, int((~find_roots(frame, frame.values).degenerate).sum())

    # Far out, a periodic function has ever more roots.
    return large_enough(model, box, search, lambda found: found[1] * (found[1] < 30))[0]
