"""Where each initial state of a grid ends."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bifkit._analysis.arguments import checked_model
from bifkit._analysis.attractor import rotation, statistics
from bifkit._analysis.basins.attractors import (
    ESCAPE,
    ESCAPED,
    ON_UNSTABLE,
    UNDECIDED,
    Attractors,
    Known,
    Race,
)
from bifkit._analysis.basins.maps import map_basins
from bifkit._analysis.basins.portrait import portrait
from bifkit._analysis.basins.stored import Renumbering, landmarks_of
from bifkit._analysis.basins.words import stability_of
from bifkit._analysis.domain.angles import undeclared_angles
from bifkit._analysis.grids.checkpoint import Arrays, Location
from bifkit._analysis.grids.tiles import Grid, Job, checked_grid
from bifkit._analysis.grids.workers import Tile, check_executor
from bifkit._budget import budget, is_spent, unhurried
from bifkit._dynamics.motion import Motion, motion_of, scale_at
from bifkit._errors import BifkitError
from bifkit._integrate.coordinates import Coordinates
from bifkit._integrate.ensemble import Course
from bifkit._integrate.forcing import landmarks
from bifkit._model.model import Model
from bifkit._options import Options, checked_options
from bifkit._results.metadata import attributes

_PILOTS, _TILE_CELLS, _LARGE_TILE_CELLS = 1024, 16384, 262144
_TILE_STRIDE = 256  # steps: with the attractors known, the host has little to look for


def basins(
    model: Model,
    grid: Mapping[str, Any],
    *,
    executor: Any = None,
    checkpoint: Location | None = None,
    options: Options | None = None,
) -> xr.Dataset:
    """Where each initial state of `grid`, a mapping from states to arrays, ends.

    `basin` is a position along `attractor`, -1 if undecided or -2 if the trajectory escapes.
    States that are not in the grid come from the model's start. `executor` is a Dask client, and
    `checkpoint` a folder from which a run resumes.

    >>> axis = np.linspace(0.01, 2.5, 16)
    >>> result = bk.basins(bk.example("song2025"), {"x": axis, "y": axis})
    """
    model, options = checked_model(model), checked_options(options)
    cells = checked_grid(grid, model._state_name)
    check_executor(executor)
    starts = _Starts(model, cells, _base(model, cells), options.time_tolerance)
    with budget(options.max_seconds):
        with unhurried():
            motion = starts.motion()
            attractors = Attractors(motion, _course(starts, motion))
        most = cells.tile_cells(_TILE_CELLS, _TILE_CELLS if model.discrete else _LARGE_TILE_CELLS)
        edges = cells.edges(options, 400 * motion.field.size, most)
        job = Job("basins", model, cells, options, edges, checkpoint)
        if model.discrete:
            course = attractors.known.course
            bound = course.coordinates.outward(course.bound)
            fates, attractors.limits = map_basins(motion, cells, starts.base, bound, job, executor)
        else:
            fates = _fates(starts, attractors, job, executor)
        return _dataset(starts, attractors, fates, job)


def _fates(starts: "_Starts", attractors: Attractors, job: Job, executor: Any) -> np.ndarray:
    grid = starts.grid

    def decided(cells: np.ndarray) -> tuple[np.ndarray, int]:
        v = starts.coordinates(attractors.motion, attractors.known.course, grid, cells)
        return attractors.decide(v, np.zeros(cells.size))

    # A sample finds the attractors that matter, so that each tile depends on itself alone.
    pilots = np.random.default_rng(0).permutation(math.prod(grid.shape))[:_PILOTS]
    sampled, longest = decided(pilots)
    job.restore(Renumbering(attractors), "it is not certain which attractors their numbers mean")
    job.run(
        _Work(starts, attractors.known, max(1024, 2 * longest)), landmarks_of(attractors), executor
    )
    whole = np.full(grid.shape, UNDECIDED)
    whole.flat[pilots] = sampled
    for number, part in job.done.items():
        whole[job.tiles[number]] = part["fates"].reshape(grid.part(job.tiles[number]).shape)
    fates = whole.ravel()
    if (left := np.flatnonzero(fates == UNDECIDED)).size and not is_spent():
        fates[left] = decided(left)[0]
    return fates


@dataclass(frozen=True)
class _Starts:
    """A grid of initial states. `base` holds the states that are not in it."""

    model: Model
    grid: Grid
    base: np.ndarray
    tolerance: float

    def motion(self) -> Motion:
        model, scale = self.model, scale_at(self.model, self.base)
        for name, axis in zip(self.grid.names, self.grid.axes, strict=True):
            if axis.any():
                scale[model.states.index(name)] = np.median(np.abs(axis[axis != 0]))
        whole = motion_of(model, scale, self.tolerance)
        spare = [k for k, name in enumerate(model.states) if name not in self.grid.names]
        motion = whole.reduced(self.base, sorted(spare, key=lambda k: whole.invariant[k]))
        if motion is None:
            raise BifkitError(
                "the model conserves a total that differs between the starts of this grid, so "
                "each has its own attractor; leave a state of that total out of the grid, "
                "and give a start"
            )
        return motion

    def coordinates(
        self, motion: Motion, course: Course, grid: Grid, cells: Any = slice(None)
    ) -> np.ndarray:
        return course.coordinates.inward(
            grid.points(self.model.states, self.base)[cells].take(motion.space.kept, 1)
        )


@dataclass(frozen=True)
class _Work:
    starts: _Starts
    known: Known
    steps: int

    def __call__(self, tile: Tile) -> Arrays:
        motion = self.starts.motion()
        v = self.starts.coordinates(motion, self.known.course, self.starts.grid.part(tile))
        race = Race(motion, self.known, v, np.zeros(len(v)))
        race.run(self.steps, _TILE_STRIDE)
        return {"fates": race.fates}


def _base(model: Model, grid: Grid) -> np.ndarray:
    field = model._field
    if field.delay_count:
        raise BifkitError(
            "basins takes no delay equation, whose starts are whole histories; "
            "use attractor on single starts"
        )
    if field.forced and not field.periodic:
        raise BifkitError(
            "the equations contain t, so basins needs the model's period; "
            "for forcing that does not repeat, use attractor on single starts"
        )
    if model.start is not None:
        return model._state_vector(model.start)
    if missing := [name for name in model.states if name not in grid.names]:
        raise BifkitError(
            f"the grid has no values of {', '.join(missing[:12])}; "
            "add them, or give the model a start, which fixes the states outside the grid"
        )
    return np.array([np.median(grid.axes[grid.names.index(name)]) for name in model.states])


def _course(starts: _Starts, motion: Motion) -> Course:
    model, lowest, largest = starts.model, starts.base.copy(), np.abs(starts.base)
    for name, axis in zip(starts.grid.names, starts.grid.axes, strict=True):
        index = model.states.index(name)
        lowest[index], largest[index] = axis.min(), np.abs(axis).max()
    for name, ends in (model.domain or {}).items():
        index = model.states.index(name)
        largest[index] = max(largest[index], *np.abs(ends))
    coordinates = Coordinates(motion.invariant & (lowest[motion.space.kept] >= 0), motion.scale)
    farthest = ESCAPE * np.minimum(
        np.maximum(largest[motion.space.kept], motion.scale), 1e300 / ESCAPE
    )
    stops = _stops(motion) if motion.field.forced else np.zeros(1)
    tolerance = np.float64(min(100 * motion.tolerance, 1e-3))
    turns = motion.space.periods / motion.scale
    bound = np.where(turns > 0, np.inf, coordinates.inward(farthest))
    return Course(motion.p, coordinates, tolerance, bound, stops, turns)


def _stops(motion: Motion) -> np.ndarray:
    """The jumps and peaks of the forcing within one period, padded to a few sizes."""
    period, reached, found = float(motion.field.period_value(motion.p)), 0.0, [np.zeros(1)]
    while reached < period:
        reached, marks, _ = landmarks(motion.field, motion.p, motion.scale, reached, period)
        found.append(marks)
    stops = np.unique(np.concatenate(found))
    stops = stops[np.diff(stops, append=period) > 1e-13 * period]
    stops = np.union1d(stops, 0.0)
    size = max(16, 2 ** int(np.ceil(np.log2(stops.size + 1))))
    return np.pad(stops, (0, size - stops.size), constant_values=period)


def _dataset(starts: _Starts, attractors: Attractors, fates: np.ndarray, job: Job) -> xr.Dataset:
    model, grid, motion, options = starts.model, starts.grid, attractors.motion, job.options
    reached = np.flatnonzero(np.bincount(fates[fates >= 0]))
    boxes = {k: statistics(motion, attractors.limits[k])[1:] for k in reached}
    order = sorted(boxes, key=lambda k: [float(f"{x:.6g}") for x in boxes[k].mean(axis=0)])
    limits, basin = (
        [attractors.limits[k] for k in order],
        np.where(fates == ESCAPED, ESCAPED, UNDECIDED),
    )
    for position, number in enumerate(order):
        basin[fates == number] = position
    warnings = list(job.warnings)
    if (count := np.count_nonzero(fates == UNDECIDED)) and is_spent():
        warnings.append(job.out_of_time(f"{count:,} of {fates.size:,} starts are undecided"))
    elif count:
        reasons = attractors.doubts or ["they converge too slowly, or meet a singularity"]
        warnings.append(f"{count} of {fates.size} starts are undecided: {reasons[0]}")
    if (lost := np.flatnonzero(fates < 0)).size:
        start = grid.points(model.states, starts.base)[lost[lost.size // 2]]
        warnings += map(str, undeclared_angles(model.replace(start=start), {}))
    variables, notes, doubts = portrait(model, grid, starts.base, motion, limits, options)
    if count := np.count_nonzero(fates == ON_UNSTABLE):
        notes.append(
            f"{count} of {fates.size} starts stay on an unstable equilibrium or cycle, as those "
            "on an axis or a line of symmetry may; they are marked undecided"
        )

    def table(rows: list[np.ndarray]) -> tuple[tuple[str, str], np.ndarray]:
        return ("attractor", "state"), np.reshape(rows, (-1, len(model.states))).astype(float)

    if model.angles:
        pairs = [rotation(motion, limit) for limit in limits]
        dimensions, winding = table([each[0] for each in pairs])
        variables["winding"] = dimensions, winding.astype(np.int32)
        variables["mean_frequency"] = table([each[1] for each in pairs])
    taken = {*variables, *(["curve_point"] if "curve" in variables else [])}
    coordinates = grid.coordinates(model.states, taken)
    found = {
        "basin": (tuple(coordinates), basin.reshape(grid.shape).astype(np.int32)),
        "kind": ("attractor", np.array([limit.kind for limit in limits], dtype=str)),
        "stability": (
            "attractor",
            np.array([stability_of(motion, x) for x in limits], dtype=str),
        ),
        "states": table([motion.space.expand(limit.state) for limit in limits]),
        "states_min": table([boxes[k][0] for k in order]),
        "states_max": table([boxes[k][1] for k in order]),
        "period": ("attractor", np.array([limit.period for limit in limits], float)),
        "share": ("attractor", np.bincount(basin[basin >= 0], minlength=len(order)) / basin.size),
    }
    return xr.Dataset(
        found | variables,
        coordinates | {"state": np.array(model.states, dtype=object)},
        attributes("basins", model, options, warnings + doubts, notes=notes),
    )
