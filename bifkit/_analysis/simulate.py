"""A trajectory at given times."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bifkit._analysis.arguments import checked_model
from bifkit._budget import budget, is_spent
from bifkit._dynamics.motion import Start, checked_start, motion_of, natural_sizes
from bifkit._errors import BifkitError
from bifkit._integrate.flow import Trajectory
from bifkit._integrate.iteration import orbit
from bifkit._model.model import Model
from bifkit._model.sampling import state_scales
from bifkit._options import Options, checked_options
from bifkit._progress import progress
from bifkit._results.metadata import attributes
from bifkit._results.paths import path_variables

# After every _REVIEW steps, a run whose pace would need more than _MOST_STEPS is given up.
_REVIEW, _MOST_STEPS = 2_000_000, 500_000_000
_REASONS = {
    "escaped": "the solution blows up at t = {time:.10g}",
    "failed": "the solution blows up or meets a singularity of the equations at t = {time:.10g}",
    "steps": "the run was given up at t = {time:.10g}, where its steps are too short to finish; "
    "the solution may slide along a jump of the equations, or oscillate very fast",
    "overflow": "the iterates overflow, or leave where the map is defined, at step {time:.0f}",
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
    states are NaN. Angles keep their turns. The times of a map are whole numbers.

    >>> trajectory = bk.simulate(bk.example("song2025"), [0.1, 0.5], np.linspace(0, 1000, 201))
    """
    model, options = checked_model(model), checked_options(options)
    times = _checked_times(times, backward=not model._field.delay_count)
    checked = checked_start(model, start, times[0])
    with budget(options.max_seconds):
        run = _iterated if model.discrete else _integrated
        states, stop, end = run(model, checked, times, options)
    warnings = []
    if stop != "done":
        warnings.append(_REASONS[stop].format(time=end) + "; the later states are NaN")
    variables, names = path_variables(model, states, times)
    return xr.Dataset(
        {"states": (("time", "state"), states), **variables},
        {"time": times, **names},
        attributes("simulate", model, options, warnings) | {"stop": stop, "end_time": end},
    )


def _iterated(
    model: Model, u: Any, times: np.ndarray, options: Options
) -> tuple[np.ndarray, str, float]:
    if (times % 1).any() or times[1] < times[0] or np.ptp(times) > _MOST_STEPS:
        raise BifkitError(
            f"a map's times are whole numbers that increase, by at most {_MOST_STEPS:,} in all, "
            "such as np.arange(101)"
        )
    states, steps = np.full((times.size, u.size), np.nan), (times - times[0]).astype(int)
    states[0], turned, angles = u, u, model._periods > 0
    for done in range(0, steps[-1], _REVIEW // 16):
        if done and is_spent():
            return states, "time", times[0] + done
        count = min(_REVIEW // 16, steps[-1] - done)
        path, changes = orbit(model._field, u, model._values, model._periods, count)
        with np.errstate(all="ignore"):
            shown = np.where(angles, turned + changes.cumsum(axis=0), path)
        finite = int(np.append(np.isfinite(shown).all(axis=1), False).argmin())
        wanted = (steps > done) & (steps <= done + finite)
        states[wanted], u, turned = shown[steps[wanted] - done - 1], path[-1], shown[-1]
        if finite < count:
            return states, "overflow", times[0] + done + finite + 1
    return states, "done", times[-1]


def _integrated(
    model: Model, checked: Any, times: np.ndarray, options: Options
) -> tuple[np.ndarray, str, float]:
    u = checked(times[0]) if callable(checked) else checked
    sizes = natural_sizes(model, u, times[0], abs(times[-1] - times[0]))
    scale = np.where(sizes > 0, sizes, np.abs(state_scales(model)))
    for _ in range(2):
        run = motion_of(model, scale, options.time_tolerance).run(checked, times[0])
        states, largest, stop = _sampled(run, times, options)
        # A state that starts at zero had its size guessed. If that was far too large, repeat.
        overrated = (u == 0) & (largest > 0) & (largest < 1e-3 * scale) & (sizes == 0)
        if not overrated.any() or stop == "time":
            break
        scale = np.where(overrated, largest, scale)
    states[0] = u
    return states, stop, run.t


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
