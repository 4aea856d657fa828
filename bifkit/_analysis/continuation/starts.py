"""Read what a continuation starts from: a state, a trajectory or a point of another result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bifkit._curves.collocation import mesh
from bifkit._curves.multipliers import CODIMENSION_TWO
from bifkit._curves.orbits.loops import Track, sampled
from bifkit._dynamics.state_space import StateSpace
from bifkit._errors import BifkitError
from bifkit._integrate.coordinates import inward
from bifkit._model.model import Model
from bifkit._results.metadata import record

STATE, TRAJECTORY = "state", "trajectory"


@dataclass(frozen=True)
class Start:
    """`model` has the start's own parameter values. `type` is a type code, a kind, or one of the
    above. `path` holds all the model's states at `times`; a state is a path of one."""

    model: Model
    type: str
    path: np.ndarray
    times: np.ndarray
    point: xr.Dataset | None = None

    @property
    def state(self) -> np.ndarray:
        return self.path[-1 if self.type == TRAJECTORY else 0]

    def number(self, name: str) -> float:
        """A measure or a coefficient of the point, or NaN."""
        if self.point is None:
            return np.nan
        if name in self.point:
            return float(self.point.variables[name].values)
        known = "coefficients" in self.point and name in self.point["coefficient"].values
        return float(self.point["coefficients"].sel(coefficient=name)) if known else np.nan

    def angle(self) -> float:
        """Of the pair of multipliers nearest to the unit circle."""
        assert self.point is not None
        values = self.point["multipliers_real"].values + 1j * self.point["multipliers_imag"].values
        return np.angle(values[np.where(values.imag > 0, abs(abs(values) - 1), np.inf).argmin()])

    def values(self, space: StateSpace) -> np.ndarray:
        """The space's parameters, with the period of a map's orbit."""
        steps = len(self.times) - 1 if self.point is not None else 1
        return (
            space.with_steps(space.values, max(steps, 1)) if self.model.discrete else space.values
        )

    def working(self, space: StateSpace) -> np.ndarray:
        return inward(self.state[space.kept], space.log)

    def track(self, space: StateSpace) -> Track:
        return sampled(self.times, self.path[:, space.kept])

    def polynomials(self, space: StateSpace) -> tuple[np.ndarray, np.ndarray]:
        """A point's orbit as computed: its nodes in the user's units, and their durations."""
        count, rest = divmod(len(self.times) - 1, mesh.DEGREE)
        if rest or not count:
            raise BifkitError("the point's orbit has been changed; pass it as (times, states)")
        numbers = np.arange(count)[:, None] * mesh.DEGREE + np.arange(mesh.DEGREE + 1)
        return self.path[:, space.kept][numbers], np.diff(self.times[:: mesh.DEGREE])


def _in_order(
    model: Model, states: xr.DataArray | xr.Variable, coordinate: Any = None
) -> np.ndarray:
    """A variable needs its `coordinate` of states, and is far quicker to take from a dataset."""
    names = (states["state"] if coordinate is None else coordinate).values.tolist()
    if sorted(names) != sorted(model.states):
        raise BifkitError(
            f"the start has the states {', '.join(names)}, "
            f"but the model has {', '.join(model.states)}"
        )
    values = np.moveaxis(states.values, states.dims.index("state"), -1)
    return values[..., [names.index(name) for name in model.states]]


def _with_values(model: Model, values: dict[str, float]) -> Model:
    changed = {
        name: value
        for name, value in values.items()
        if name in model.parameters and value != model.parameters[name]
    }
    return model.with_parameters(**changed) if changed else model


def _trajectory(model: Model, times: Any, states: Any) -> Start:
    times, states = np.asarray(times, float), np.asarray(states, float)
    if states.shape != (times.size, len(model.states)):
        raise BifkitError(
            f"a trajectory needs a row of {len(model.states)} states for each of its {times.size} "
            f"times, not an array of shape {states.shape}"
        )
    kept = np.flatnonzero(np.isfinite(states).all(axis=1) & np.isfinite(times))
    kept = kept[np.unique(times[kept], return_index=True)[1]]
    if kept.size < 8:
        raise BifkitError("a trajectory needs at least 8 finite samples at different times")
    return Start(model, TRAJECTORY, states[kept], times[kept])


def _of_point(model: Model, point: xr.Dataset) -> Start:
    if "point" in point.dims:
        if point.sizes["point"] != 1:
            raise BifkitError("the start is a whole result; choose one with point(result, label)")
        point = point.isel(point=0)
    own = point.variables
    names, values = own["parameter"].values.tolist(), own["parameters"].values.tolist()
    code, kind = own["type"].values.item(), own["kind"].values.item()
    start = Start(
        _with_values(model, dict(zip(names, values, strict=True))),
        kind if code in ("", "UZ", "NSH", "SNL", *CODIMENSION_TWO) else code,
        _in_order(model, own["states"], own["state"])[None],
        np.zeros(1),
        point,
    )
    if "orbit" in point:
        return replace(start, path=_in_order(model, point["orbit"]), times=point["time"].values)
    return start


def read_start(model: Model, start: Any) -> Start:
    if start is None:
        if model.start is None:
            raise BifkitError(
                "continuation needs a start, here or in the model; diagram needs none"
            )
        start = model.start
    if isinstance(start, xr.Dataset) and "kind" in start and "parameters" in start:
        return _of_point(model, start)
    if isinstance(start, xr.Dataset) and "states" in start:
        model = _with_values(model, record(start, "model", {}).get("parameters", {}))
        start = start["states"]
    if isinstance(start, xr.DataArray) and set(start.dims) == {"time", "state"}:
        return _trajectory(model, start["time"].values, _in_order(model, start))
    if isinstance(start, xr.DataArray) and "state" in start.coords and start.ndim == 1:
        start = _in_order(model, start)
    if isinstance(start, xr.Dataset):
        raise BifkitError("the start must be a state, a trajectory or a point(...)")
    if isinstance(start, tuple | list) and len(start) == 2 and np.ndim(start[1]) == 2:
        return _trajectory(model, *start)
    return Start(model, STATE, model._state_vector(start)[None], np.zeros(1))
