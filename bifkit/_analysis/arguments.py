"""Check the arguments that the analyses of branches share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bifkit._errors import BifkitError
from bifkit._model.angles import period_formulas
from bifkit._model.checks import finite
from bifkit._model.model import Model
from bifkit._model.timing import check_delays

Ranges = dict[str, tuple[float, float]]
Marks = dict[str, list[float]]
_MOST_VALUES = 100_000


def checked_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise BifkitError(f"this analysis needs a bifkit.Model first, not {type(model).__name__}")
    return model


def check_time(model: Model, periodic_is_fine: bool) -> None:
    """Refuse a model whose dependence on time leaves nothing to follow."""
    field = model._field
    if not field.forced or (field.periodic and periodic_is_fine):
        return
    period = "use diagram for its periodic responses"
    if not field.periodic:
        period = "give its forcing period (period=..., or --period) to follow periodic responses"
    raise BifkitError(
        f"the equations depend on t, so the model has no equilibria; {period}, freeze the time "
        "(with_parameters(t=0), or --set t=0), or use simulate or attractor"
    )


def checked_ranges(model: Model, over: object) -> Ranges:
    if not isinstance(over, Mapping):
        raise BifkitError(
            "over must map parameters to ranges, as in {'c': (0, 1)}, "
            f"not be a {type(over).__name__}"
        )
    if not 1 <= len(over) <= 2:
        raise BifkitError(f"over must name one or two parameters, not {len(over)}")
    ranges: Ranges = {}
    for given, ends in over.items():
        name = model._parameter_name(given)
        if name in ranges:
            raise BifkitError(f"over gives {name} twice")
        if isinstance(ends, str) or not np.iterable(ends) or len(ends := list(ends)) != 2:
            raise BifkitError(f"the range of {name} must be (low, high), not {ends!r:.60}")
        low, high = (finite(end, f"each end of the range of {name}") for end in ends)
        if low >= high:
            raise BifkitError(f"the range of {name} is empty: {low:g} is not below {high:g}")
        if not 1e-11 * max(-low, high) < high - low < 1e300:
            raise BifkitError(f"the range of {name} is too narrow or too wide for float64")
        if name in model.log and low <= 0:
            raise BifkitError(f"{name} is logarithmic, so its range must be positive")
        ranges[name] = (low, high)
    check_corners(model, ranges)
    return ranges


def check_angle_periods(model: Model, ranges: Ranges) -> None:
    periods = period_formulas(model.angles, model._field) if model.angles else None
    for name, ends in ranges.items() if periods else ():
        p = np.where(np.isin(list(model.parameters), name), np.array(ends)[:, None], model._values)
        if periods and (periods.numpy(None, None, None, p) != model._periods).any():
            raise BifkitError(
                f"the period of an angle depends on {name}, so that cannot vary; "
                "rescale the angle to a fixed period"
            )


def check_corners(model: Model, ranges: Ranges) -> None:
    """Delays must not be negative, nor the forcing period, anywhere in the ranges."""
    field = model._field
    check_angle_periods(model, ranges)
    if not (field.delay_count or field.periodic):
        return
    for corner in np.ndindex(*[2] * len(ranges)):
        values = {name: ends[k] for (name, ends), k in zip(ranges.items(), corner, strict=True)}
        p = np.array([values.get(name, value) for name, value in model.parameters.items()])
        check_delays(field, p)
        if field.periodic and not 0 < (period := field.period_value(p)) < np.inf:
            place = ", ".join(f"{name} = {value:g}" for name, value in values.items())
            raise BifkitError(f"the forcing period is {period:g} at {place}; it must be positive")


def checked_values(values: Any, what: str) -> np.ndarray:
    plain = isinstance(values, np.ndarray) and values.dtype.kind == "f" and values.ndim == 1
    if plain and np.isfinite(values).all() and values.size <= _MOST_VALUES:
        return values.astype(float)
    many = np.iterable(values) and not isinstance(values, str)
    if many and len(values := list(values)) > _MOST_VALUES:
        raise BifkitError(f"{what} has {len(values):,} values, and the limit is {_MOST_VALUES:,}")
    return np.array(
        [finite(each, f"each value of {what}") for each in (values if many else [values])]
    )


def checked_marks(model: Model, ranges: Ranges, marks: object) -> Marks:
    if marks is None:
        return {}
    if not isinstance(marks, Mapping):
        raise BifkitError("marks must map free parameters to values, as in {'c': [0.18]}")
    checked: Marks = {}
    for given, values in marks.items():
        periodic = given == "period" and given not in ranges
        if periodic and model.discrete:
            raise BifkitError(
                "the period of a map's orbit is constant along its branch; mark a parameter"
            )
        name = "period" if periodic else model._parameter_name(given)
        if not periodic and name not in ranges:
            free = ", ".join(ranges)
            raise BifkitError(f"{name} is not free, so it cannot be marked; mark {free} or period")
        checked[name] = np.unique(checked_values(values, f"the mark on {name}")).tolist()
        low, high = ranges.get(name, (1e-300, np.inf))
        for value in checked[name]:
            if not low <= value <= high:
                allowed = "not positive" if periodic else f"outside the range {low:g} to {high:g}"
                raise BifkitError(f"the mark {name} = {value:g} is {allowed}")
    return checked
