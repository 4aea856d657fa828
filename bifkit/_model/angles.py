"""States that are periodic: their periods, and whether the equations agree."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from bifkit._errors import BifkitError
from bifkit._model import checks
from bifkit._model.field import Field
from bifkit._model.sampling import Placed, state_scales
from bifkit._model.text.program import Program
from bifkit._model.text.resolve import Scope, entry

_SAMPLES = 64
_AT_SEAM = 1e-4  # of a period: a swing about zero must not jump across by its rounding errors
_TOLERANCE = 1e-8  # of how much a rate varies with the angle: a period to nine digits passes


def wrapped(difference: Any, periods: Any, xp: Any = np) -> Any:
    """Differences of states, with those of angles in [-period/2, period/2]."""
    return difference - periods * xp.round(difference / xp.where(periods > 0, periods, 1.0))


def reduced(u: Any, periods: Any, xp: Any = np) -> Any:
    """States, with angles in [0, period). One that rounding has put just below 0 is 0."""
    if xp is np and not periods.any():
        return u
    turns = xp.floor(u / xp.where(periods > 0, periods, np.inf) + 1e-13)
    return xp.where(periods > 0, xp.maximum(u - periods * turns, 0.0), u)


def embedded(u: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """States with each angle on a circle of its period's length: its cosine in its place, and its
    sine at the end. Near states are then near, on either side of the seam."""
    if not (angles := periods > 0).any():
        return u
    radius, placed = periods[angles] / (2 * np.pi), np.array(u, float)
    placed[..., angles] = radius * np.cos(u[..., angles] / radius)
    return np.concatenate([placed, radius * np.sin(u[..., angles] / radius)], axis=-1)


def for_embedded(values: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """A value for each state, as one for each coordinate of `embedded`."""
    if not np.count_nonzero(periods):
        return values
    return np.concatenate([values, values[..., periods > 0]], axis=-1)


def windings(change: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The whole turns in a change of the states."""
    with np.errstate(invalid="ignore"):
        turns = np.nan_to_num(np.round(change / np.where(periods > 0, periods, np.inf)))
    return turns.clip(-(2**30), 2**30).astype(np.int32)


def recentring(low: np.ndarray, high: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The whole periods to take off a motion between these extremes. The middle of a swing is
    then in [0, period), and a rotation begins there."""
    if not periods.any():
        return np.zeros_like(low)
    place = np.where(high - low < (1 - _AT_SEAM) * periods, (low + high) / 2, low)
    return periods * np.floor(place / np.where(periods > 0, periods, np.inf) + _AT_SEAM)


def swept(low: np.ndarray, high: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Extremes [2, ..., n] as they are reported. An angle that goes round spans [0, period]."""
    ends = np.array([low, high]) - recentring(low, high, periods)
    whole = (periods > 0) & (high - low >= (1 - _AT_SEAM) * periods)
    return np.array([np.where(whole, 0.0, ends[0]), np.where(whole, periods, ends[1])])


def declared(angles: Any, state_name: Callable[[str], str]) -> dict[str, float | str]:
    """What the user gave, as periods by state. Names alone have the period 2π."""
    if not isinstance(angles, Mapping):
        names = () if angles is None else checks.names(angles, "angles")
        angles = {state_name(name): 2 * np.pi for name in names}
    found: dict[str, float | str] = {}
    for name, period in angles.items():
        with entry("angles", str(name)):
            text = checks.formula(period, f"the period of {name}")
            found[state_name(name)] = period if isinstance(period, str) else float(text)
    return found


def period_formulas(angles: Mapping[str, float | str], field: Field) -> Program:
    """The period of each state, or 0."""
    scope, trees = Scope(field.states, field.parameters, {}), []
    for name in field.states:
        with entry("angles", name, f"in the period of {name}"):
            trees.append(scope.constant(str(angles.get(name, 0)), "it"))
    return Program(trees, (), field.parameters)


def repeats(
    model: Placed, p: np.ndarray, state: int, periods: Float[np.ndarray, " state"], lifted: bool
) -> Bool[np.ndarray, " equation"]:
    """Which rates stay the same when a state moves by its period, now or in the past.

    If the field is a map's, its angles are `lifted`: they may then change by whole turns."""
    field, random = model._field, np.random.default_rng(0)
    shape = (_SAMPLES, 1 + field.delay_count, field.size)
    points = np.where(periods > 0, periods, state_scales(model)) * random.uniform(0, 2, shape)
    times, along = random.uniform(0, 10, _SAMPLES), np.arange(field.size) == state
    turns = random.choice([-1, 1, 2], shape[:2])[..., None]
    here, turned, between = (
        field.evaluate(moved[:, 0], moved[:, 1:], times, p)
        for moved in (points + along * periods * k for k in (0, turns, 0.3 * turns))
    )
    with np.errstate(invalid="ignore"):
        change = wrapped(turned - here, periods * lifted)
        wrong = np.abs(change) > _TOLERANCE * np.abs(between - here) + 1e-11 * np.abs(here)
    # Where the rate hardly varies, rounding can spoil a point.
    return wrong.mean(axis=0) < 1 / 4


def check_angles(model: Placed, p: np.ndarray, periods: np.ndarray, lifted: bool) -> None:
    states = model._field.states
    for state in np.flatnonzero(periods).tolist():
        if not (agrees := repeats(model, p, state, periods, lifted)).all():
            with entry("angles", states[state]):
                raise BifkitError(
                    f"the equation for {states[int(agrees.argmin())]} does not repeat when the "
                    f"angle {states[state]} grows by {periods[state]:.10g}; give its period "
                    "exactly, as an expression such as '2*pi', or remove it from the angles"
                )
