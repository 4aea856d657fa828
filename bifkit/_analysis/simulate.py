"""A trajectory at given times."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bifkit._analysis.arguments import checked_model
from bifkit._budget import budget, is_spent
from bifkit._dynamics.motion import Start, checked_start, motion_of, natural_sizes
from bifkit._errors import BifkitError
from bifkit._integrate.flow import Trajectory
from bifkit._model.model import Model
from bifkit._model.sampling import state_scales
from bifkit._options import Options, checked_options
from bifkit._progress import progress
from bifkit._results.metadata import attributes

# After every _REVIEW steps, a run whose pace would need more than _MOST_STEPS is given up.
_REVIEW, _MOST_STEPS = 2_000_000, 500_000_000
_REASONS = {
    "escaped": "the solution blows up at t = {time:.10g}",
    "failed": "the solution blows up or meets a singularity of the equations at t = {time:.10g}",
    "steps": "the run was given up at t = {time:.10g}, where its steps are too short to finish; "
    "the solution may slide along a jump of the equations, or oscillate very fast",
    "time": "the time (max_seconds) ran out at t = {time:.10g}",
}


def simulate(
    model: Model,
    start: Start | None,
    times: Sequence[float] | np.ndarray,
    *,
    options: Options | None = None,
) -> xr.Dataset:
    """The trajectory from `start` at `times[0]`, as `states` on (time, state).

    For a delay equation, `start` is the history: a state, or a function of the time. None stands
    for the model's own start. If the solution blows up, a warning gives the time, and the later
    states are NaN.

    >>> trajectory = bk.simulate(bk.example("song2025"), [0.1, 0.5], np.linspace(0, 1000, 201))
    """
    model, options = checked_model(model), checked_options(options)
    times = _checked_times(times, backward=not model._field.delay_count)
    checked = checked_start(model, start, times[0])
    u = checked(times[0]) if callable(checked) else checked
    sizes = natural_sizes(model, u, times[0], abs(times[-1] - times[0]))
    scale = np.where(sizes > 0, sizes, np.abs(state_scales(model)))
    with budget(options.max_seconds):
        for _ in range(2):
            run = motion_of(model, scale, options.time_tolerance).run(checked, times[0])
            states, largest, stop = _sampled(run, times, options)
            # A state that starts at zero had its size guessed. If that was far too large, repeat.
            overrated = (u == 0) & (largest > 0) & (largest < 1e-3 * scale) & (sizes == 0)
            if not overrated.any() or stop == "time":
                break
            scale = np.where(overrated, largest, scale)
    states[0] = u
    warnings = []
    if stop != "done":
        warnings.append(_REASONS[stop].format(time=run.t) + "; the later states are NaN")
    return xr.Dataset(
        {"states": (("time", "state"), states)},
        {"time": times, "state": np.array(model.states, dtype=object)},
        attributes("simulate", model, options, warnings) | {"stop": stop, "end_time": run.t},
    )


def _sampled(
    run: Trajectory, times: np.ndarray, options: Options
) -> tuple[np.ndarray, np.ndarray, str]:
    """The states at `times`, each state's largest magnitude, and why the run stopped."""
    states, largest = np.full((times.size, run.v.size), np.nan), np.zeros(run.v.size)
    sign = np.sign(times[-1] - times[0])
    ordered, filled, stop = sign * times, 0, "steps"
    with progress("simulate", options, times.size) as advance:
        while stop == "steps":
            before = run.t
            for path in run.chunks(times[-1], _REVIEW):
                reached = int(np.searchsorted(ordered, sign * run.t, side="right"))
                states[filled:reached] = path.at(times[filled:reached])
                advance(reached - filled)
                filled, stop = reached, path.stop
                largest = np.maximum(largest, np.abs(path.states).max(axis=0))
                if stop == "steps" and is_spent():
                    return states, largest, "time"
            if abs(times[-1] - run.t) * (_REVIEW / _MOST_STEPS) > abs(run.t - before):
                break
    return states, largest, stop


def _checked_times(times: object, backward: bool) -> np.ndarray:
    try:
        array = np.asarray(times)
    except ValueError:
        array = np.zeros((0, 0))
    if array.ndim != 1 or array.dtype.kind not in "iuf" or array.size < 2:
        raise BifkitError(
            "times must be a flat array of at least two numbers, such as "
            "np.linspace(0, 100, 1001); the run starts at the first"
        )
    array = array.astype(float)
    if not (np.abs(array) < 1e300).all():
        raise BifkitError("times must be finite")
    steps = np.diff(array)
    if (steps < 0).all() and not backward:
        raise BifkitError("a delay equation cannot be run backward: times must increase")
    if not ((steps > 0).all() or (steps < 0).all()):
        raise BifkitError("times must be in order, with none repeated")
    return array
