"""What a start settles on."""

import json
from typing import Any

import numpy as np
import xarray as xr

from bifkit._analysis.arguments import checked_model
from bifkit._analysis.domain.angles import undeclared_angles
from bifkit._budget import OutOfTime, budget, unhurried
from bifkit._dynamics.limits.exponents import settle
from bifkit._dynamics.limits.map_limits import settle_map
from bifkit._dynamics.limits.pullback import pull_back
from bifkit._dynamics.limits.settling import Limit
from bifkit._dynamics.motion import Motion, Start, checked_start, motion_from
from bifkit._integrate.path import Path
from bifkit._integrate.tangent import bump
from bifkit._model.angles import recentring, reduced, swept, windings
from bifkit._model.model import Model
from bifkit._options import Options, checked_options
from bifkit._remarks import Doubt
from bifkit._results.metadata import attributes
from bifkit._results.paths import path_variables

_SAMPLE_STEPS = 8000


def attractor(
    model: Model, start: Start | None = None, *, options: Options | None = None
) -> xr.Dataset:
    """What the trajectory from `start` (by default, the model's) settles on.

    `kind` is "equilibrium", "cycle", "torus", "chaos", "almost periodic", "escape" or "undecided".
    The result also has the `period`, the means and extremes, the `lyapunov_exponents` and a sample
    `orbit`. Under forcing that does not repeat, that orbit is found by pullback. With angles, it
    has each one's `winding` and `mean_frequency`.

    >>> result = bk.attractor(bk.example("song2025"), {"x": 0.1, "y": 0.5})
    >>> kind, period = result.kind.item(), result.period.item()
    """
    model, options = checked_model(model), checked_options(options)
    given = checked_start(model, start, 0.0)
    motion = motion_from(model, given(0.0) if callable(given) else given, options.time_tolerance)
    kept = motion.space.kept
    initial: Any = (lambda time: given(time)[kept]) if callable(given) else given[kept]
    with budget(options.max_seconds):
        limit = _settled_in_time(motion, initial)
    doubts = list(limit.doubts)
    if limit.kind in ("escape", "undecided"):
        doubts += undeclared_angles(
            model.replace(start=motion.space.expand(limit.path.states[0])), {}
        )
    evidence: dict[str, Any] = {}
    notes: list[str] = []
    sample = limit.path
    if limit.kind == "almost periodic":
        limit, sample, evidence, notes = pull_back(motion, initial, limit)
        doubts = list(limit.doubts)
    times, orbit = orbit_of(motion, limit, sample)
    orbit = motion.space.expand(orbit)
    outputs, names = path_variables(model, orbit, times)
    exponents, errors = _spectrum(limit, len(model.states), len(model.states) - len(kept))
    mean, low, high = statistics(motion, limit)
    variables = {
        "kind": limit.kind,
        "period": limit.period,
        "states_mean": ("state", mean),
        "states_min": ("state", low),
        "states_max": ("state", high),
        "lyapunov_exponents": ("mode", exponents),
        "lyapunov_error": ("mode", errors),
        "orbit": (("time", "state"), orbit),
    }
    if model.angles:
        winding, rates = rotation(motion, limit)
        variables |= {"winding": ("state", winding), "mean_frequency": ("state", rates)}
    return xr.Dataset(
        variables | outputs | evidence,
        {"time": times, **names},
        attributes("attractor", model, options, doubts) | {"notes": json.dumps(notes)},
    )


def rotation(motion: Motion, limit: Limit) -> tuple[np.ndarray, np.ndarray]:
    """The turns of each angle in the period of a cycle, and its mean rate on any attractor."""
    path, periods = limit.path, motion.space.model._periods
    states = motion.space.expand(path.states)
    winding = windings(states[-1] - states[0], periods) * (limit.kind == "cycle")
    if limit.kind in ("cycle", "equilibrium"):
        return winding, np.nan_to_num(winding * periods / limit.period)
    if limit.kind in ("escape", "undecided"):
        return winding, np.full(len(periods), np.nan)
    weights = bump(
        (path.times[1:] + path.times[:-1] - 2 * path.times[0]) / (2 * np.ptp(path.times))
    )
    return winding, weights @ np.diff(states, axis=0) / (weights @ np.diff(path.times)) * (
        periods > 0
    )


def _settled_in_time(motion: Motion, start: Any) -> Limit:
    if motion.field.discrete:
        with unhurried():
            return settle_map(motion, start)
    try:
        return settle(motion, start)
    except OutOfTime:
        run = motion.run(start)
        path = run.advance(np.inf, _SAMPLE_STEPS // 8)
        doubt = Doubt.RUN_OUT_OF_TIME()
        return Limit(
            "undecided", path, np.zeros(run.v.size, bool), path.states[-1], doubts=(doubt,)
        )


def orbit_of(motion: Motion, limit: Limit, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """A sample of times and states, dense where the motion is fast."""
    if limit.kind == "equilibrium":
        return np.zeros(1), limit.state[None]
    if limit.kind != "cycle":
        path = path.since(path.times[-_SAMPLE_STEPS:][0])
    if motion.field.discrete:
        times, states = path.times, path.states
    else:
        times = np.unique(path.finer(max(1, 1000 // len(path.times))))
        states = np.where(limit.faded, 0.0, path.at(times))
    states = states - recentring(states.min(axis=0), states.max(axis=0), motion.space.periods)
    return times - times[0] * (limit.kind == "cycle"), states


def _spectrum(limit: Limit, size: int, laws: int) -> tuple[np.ndarray, np.ndarray]:
    if not limit.exponents.size:
        return np.full(size, np.nan), np.full(size, np.nan)
    exponents = np.pad(limit.exponents, (0, laws))
    errors = np.pad(np.broadcast_to(limit.errors, limit.exponents.shape), (0, laws))
    order = np.argsort(-exponents)
    return exponents[order], errors[order]


def statistics(motion: Motion, limit: Limit) -> np.ndarray:
    """The mean, the least and the greatest value of each state."""
    if limit.kind == "equilibrium":
        return np.tile(motion.space.expand(limit.state), (3, 1))
    if limit.kind in ("escape", "undecided"):
        return np.full((3, motion.space.expand(limit.state).size), np.nan)
    periods = motion.space.model._periods
    if motion.field.discrete:
        states = reduced(motion.space.expand(limit.path.states[:-1]), periods)
        return np.array([states.mean(axis=0), states.min(axis=0), states.max(axis=0)])
    times, weights, states = limit.path.quadrature()
    if limit.kind in ("torus", "almost periodic"):
        weights = weights * bump((times - times[0]) / (times[-1] - times[0]))
    mean = motion.space.expand(np.where(limit.faded, 0.0, weights @ states / weights.sum()))
    extremes = np.zeros((2, mean.size))
    if mean.size > limit.state.size:
        parts = max(1, 100_000 // len(limit.path.times))
        fine = motion.space.expand(
            np.where(limit.faded, 0.0, limit.path.at(limit.path.finer(parts)))
        )
        extremes = np.stack([fine.min(axis=0), fine.max(axis=0)])
    extremes[:, motion.space.kept] = np.where(limit.faded, 0.0, limit.path.extremes())
    # An angle that goes round has no mean.
    ends = swept(extremes[0], extremes[1], periods)
    turning = np.ptp(extremes, axis=0) > 0.999 * periods
    mean = np.where(turning & (periods > 0), np.nan, mean - (extremes[0] - ends[0]))
    return np.vstack([mean, ends])
