"""The long transients of a trajectory."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bifkit._analysis.arguments import checked_model
from bifkit._analysis.transients.places import slow_passes
from bifkit._analysis.transients.track import NEAR, DenseRun, Episode, Samples, track_of
from bifkit._analysis.transients.turns import lingering
from bifkit._dynamics.motion import motion_from, motion_of, scale_at
from bifkit._errors import BifkitError, warn_all
from bifkit._model.model import Model
from bifkit._options import Options, checked_options
from bifkit._results.metadata import record, safe_name

_COLUMNS = ("start", "end", "duration", "visit", "repeated", "complete")


def transients(
    model: Model, trajectory: xr.Dataset, *, options: Options | None = None
) -> pd.DataFrame:
    """The long transients of a `simulate` result: a row for each episode, in order of time.

    `kind` is "saddle", "fold ghost", "cycle ghost" or "unstable cycle". `start`, `end` and
    `duration` give the time spent within 10% of the place, which has a column for each state.
    `visit` and `repeated` tell of several passes by one place, as along a cycle.

    >>> model = bk.example("song2025-asymmetric").with_parameters(b1=0.50634)
    >>> trajectory = bk.simulate(model, [0.074, 1e-4], np.linspace(0, 12000, 601))
    >>> bk.transients(model, trajectory)["kind"].tolist()
    ['saddle', 'fold ghost']
    """
    field = checked_model(model)._field
    if field.discrete:
        raise BifkitError("transients is for differential equations, and does not apply to maps")
    if model.angles:
        raise BifkitError(
            "transients does not follow a run round its angles; for one that does not rotate, "
            "pass model.replace(angles=None)"
        )
    if field.forced and not field.periodic:
        raise BifkitError(
            "the equations contain t, so transients needs the model's period: under forcing "
            "that does not repeat, there is no saddle or cycle to linger near"
        )
    times, states = given = _checked_samples(model, trajectory)
    tolerance = checked_options(options).time_tolerance
    if options is None:
        tolerance = record(trajectory, "options", {}).get("time_tolerance", tolerance)
    scale = scale_at(model, states[0], times[0], times[-1] - times[0])
    track, interpolated = track_of(motion_of(model, scale, tolerance), given)
    if interpolated and (np.abs(np.diff(states, 2, axis=0)) > 0.2 * track.reach).any():
        warn_all(
            [
                "the trajectory could not be recomputed, and its samples are too far apart to "
                "interpolate, so transients may be missed; simulate it at more times"
            ]
        )
    episodes = lingering(track, field.period_value(model._values) if field.forced else np.nan)
    if not field.forced:
        motion = motion_from(model, states[0], tolerance)
        passes = slow_passes(motion, replace(track, states=track.states[:, motion.space.kept]))
        for episode in [each for each in passes if not each.duplicates(episodes)]:
            size = np.full(field.size, np.inf)
            size[motion.space.kept] = episode.size
            episodes.append(episode._replace(place=motion.space.expand(episode.place), size=size))
    return _table(model, track, sorted(episodes, key=lambda episode: episode.start))


def _checked_samples(model: Model, trajectory: object) -> Samples:
    """The times, increasing, and the states, up to any blow-up."""
    if not (
        isinstance(trajectory, xr.Dataset)
        and "states" in trajectory
        and set(trajectory["states"].dims) == {"time", "state"}
    ):
        raise BifkitError(
            "the trajectory must be a result of simulate, with states on (time, state)"
        )
    names = [str(name) for name in trajectory["state"].values]
    if sorted(names) != sorted(model.states):
        raise BifkitError(
            f"the trajectory has the states {', '.join(names[:12])}, "
            f"but the model has {', '.join(model.states[:12])}"
        )
    for name, value in record(trajectory, "model", {}).get("parameters", {}).items():
        if model.parameters.get(name, value) != value:
            raise BifkitError(
                f"the trajectory was simulated at {name} = {value:.12g}, "
                f"but the model has {name} = {model.parameters[name]:.12g}"
            )
    states = trajectory["states"].sel(state=list(model.states)).transpose("time", "state").values
    times, order = np.unique(np.asarray(trajectory["time"], float), return_index=True)
    finite = np.isfinite(states[order]).all(axis=1) & np.isfinite(times)
    if np.count_nonzero(finite) < 2:
        raise BifkitError("the trajectory needs finite states at two or more times")
    return times[finite], np.asarray(states[order][finite], float)


def _table(model: Model, track: DenseRun, episodes: list[Episode]) -> pd.DataFrame:
    firsts: list[Episode] = []
    sites = []
    for episode in episodes:
        same = (
            number
            for number, first in enumerate(firsts)
            if first.kind == episode.kind
            and (np.abs(first.place - episode.place) <= NEAR * first.size).all()
        )
        sites.append(next(same, len(firsts)))
        firsts += [episode] * (sites[-1] == len(firsts))
    visits = pd.Series(sites, dtype=int).groupby(np.array(sites, int))
    start, end = (np.array([each[k] for each in episodes], float) for k in (1, 2))
    periods = np.array([episode.period for episode in episodes], float)
    # A lingering oscillation begins at its first whole turn.
    began = start > track.times[0] + np.nan_to_num(periods)
    places = np.reshape([episode.place for episode in episodes], (-1, len(model.states)))
    names = [name + "_" if name in _COLUMNS else safe_name(name) for name in model.states]
    return pd.DataFrame(
        {
            "kind": pd.Series([episode.kind for episode in episodes], dtype=str),
            "start": start,
            "end": np.minimum(end, track.end),
            "duration": np.minimum(end, track.end) - start,
            **dict(zip(names, places.T, strict=True)),
            "visit": visits.cumcount() + 1,
            "repeated": visits.transform("size") > 1,
            "complete": began & (end < track.end),
            "period": periods,
        }
    )
