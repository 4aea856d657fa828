"""States that behave as angles, although the model does not say so."""

import math
from collections.abc import Mapping

import numpy as np

from bifkit._dynamics.motion import Motion
from bifkit._dynamics.state_space import whole_space
from bifkit._model.angles import repeats
from bifkit._model.model import Model
from bifkit._model.text.expression import Call, walk
from bifkit._remarks import Doubt, Remark

_PERIODS = {"1": 1.0, "2": 2.0, "pi": np.pi, "2*pi": 2 * np.pi, "4*pi": 4 * np.pi, "360": 360.0}
_PERIODIC = {"sin", "cos", "tan", "mod"}
_LARGEST, _STEPS, _STARTS = 50, 3000, 3
_TURNS = 3  # in the second half of a run: more than a transient slips by


def _period(model: Model, state: int) -> tuple[str, float] | None:
    """The least of the usual periods, if the equations depend on the state at all."""
    along = np.arange(len(model.states)) == state

    def holds(period: float) -> bool:
        periods = np.where(along, period, model._periods)
        return bool(repeats(model, model._values, state, periods, model.discrete).all())

    found = next((each for each in _PERIODS.items() if holds(each[1])), None)
    return found if found and not holds(math.e) else None


def _drifts(model: Model, p: np.ndarray, start: np.ndarray) -> np.ndarray:
    """How far each state moves in the second half of a run."""
    space = whole_space(model)
    if model.discrete:
        path = [start]
        for _ in range(_STEPS // 10):
            path.append(model._field.step(path[-1], p))
        return np.abs(path[-1] - path[len(path) // 2])
    states = Motion(space, p, np.abs(start) + 1, 1e-6).run(start).advance(np.inf, _STEPS).states
    return np.abs(states[-1] - states[len(states) // 2])


def undeclared_angles(model: Model, over: Mapping[str, tuple[float, float]]) -> list[Remark]:
    """A warning for each periodic state that runs wind round, at the corners of the ranges."""
    trees = model._written.expressions
    calls = (node.function for node in walk(trees or ()) if isinstance(node, Call))
    if len(model.states) > _LARGEST or trees is not None and _PERIODIC.isdisjoint(calls):
        return []
    periodic = {
        k: found for k in np.flatnonzero(model._periods == 0) if (found := _period(model, int(k)))
    }
    if not periodic:
        return []
    random, drifts = np.random.default_rng(0), []
    first = model._state_vector(model.start) if model.start else np.ones(len(model.states))
    with np.errstate(all="ignore"):
        for corner in np.ndindex(*[2] * len(over)):
            values = {name: ends[k] for (name, ends), k in zip(over.items(), corner, strict=True)}
            p = np.array([values.get(name, value) for name, value in model.parameters.items()])
            starts = [first, *(first + 3 * random.normal(size=(_STARTS * bool(over), len(first))))]
            drifts += [_drifts(model, p, start) for start in starts]
    return [
        Doubt.UNDECLARED_ANGLE(name=model.states[k], period=text)
        for k, (text, period) in periodic.items()
        if any(_TURNS * period < each[k] < np.inf for each in drifts)
    ]
