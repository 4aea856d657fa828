"""What exists in each cell of a parameter grid."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bifkit._analysis.arguments import check_angle_periods, checked_model
from bifkit._analysis.domain.angles import undeclared_angles
from bifkit._analysis.domain.box import search_box
from bifkit._analysis.grids.checkpoint import Arrays, Location
from bifkit._analysis.grids.tiles import Grid, Job, checked_grid
from bifkit._analysis.grids.workers import check_executor
from bifkit._analysis.sweep.space import SweepSpace, search_space
from bifkit._analysis.sweep.survey import MEANINGS, NOT_HYPERBOLIC, UNFINISHED, Surveyor
from bifkit._budget import budget, unhurried
from bifkit._dynamics.overflow import HUGE, overflow_doubts
from bifkit._dynamics.state_space import guessed, make_space
from bifkit._errors import BifkitError
from bifkit._model.model import Model
from bifkit._options import Options, checked_options
from bifkit._results.metadata import attributes
from bifkit._results.regimes import legend

_TILE_CELLS, _CYCLE_TILE_CELLS, _DELAY_CYCLE_TILE_CELLS = 4096, 1024, 64
_LARGE_TILE_CELLS = 16384


def sweep(
    model: Model,
    grid: Mapping[str, Any],
    *,
    cycles: bool = False,
    executor: Any = None,
    checkpoint: Location | None = None,
    options: Options | None = None,
) -> xr.Dataset:
    """The equilibria in the domain, and their stability, in each cell of a grid of parameters.

    `grid` maps one to three parameters to arrays. With `cycles`, stable cycles are counted too.
    `executor` is a Dask `distributed.Client`. `checkpoint` is a folder that keeps finished tiles,
    so that the same call resumes. `status` is 0 in the cells that can be trusted.

    >>> model = bk.example("song2025")
    >>> result = bk.sweep(model, {"b": np.linspace(0.1, 1, 8), "c": np.linspace(0, 0.5, 8)})
    >>> bistable = result.stable >= 2
    """
    model = checked_model(model)
    if not isinstance(cycles, bool | np.bool_):
        raise BifkitError(f"cycles must be True or False, not {cycles!r}")
    if model._field.forced:
        raise BifkitError(
            "the model depends on the time t, so it has no equilibria to sweep; freeze the time "
            "with model.with_parameters(t=0), or use diagram or attractor"
        )
    options = checked_options(options)
    cells = checked_grid(grid, model._parameter_name)
    check_executor(executor)
    ends = {
        name: (axis.min(), axis.max()) for name, axis in zip(cells.names, cells.axes, strict=True)
    }
    check_angle_periods(model, ends)
    most = cells.tile_cells(_CYCLE_TILE_CELLS if cycles else _TILE_CELLS, _LARGE_TILE_CELLS)
    if cycles and model._field.delay_count:
        most = _DELAY_CYCLE_TILE_CELLS
    # Some tens of starts and solutions a cell, each with a state and the parameters.
    edges = cells.edges(options, 1000 * (2 * len(model.states) + len(model.parameters)), most)
    with budget(options.max_seconds):
        title = "sweep with cycles" if cycles else "sweep"
        job = Job(title, model, cells, options, edges, checkpoint)
        # A guessed box may differ between versions and machines, so a checkpoint's own is kept.
        box = next((tile["box"] for tile in job.stored.values() if "box" in tile), None)
        with unhurried():
            box = _box(model, cells, options) if box is None else box
            space = search_space(model, box, cells.names)
        surveyor = Surveyor(space, cells, bool(cycles), options)
        for tile in job.tiles:
            surveyor.check_delays(tile)
        job.restore(surveyor.restored, "they do not record that they searched the same domain")
        job.run(surveyor.survey, surveyor.meaning, executor)
        whole = surveyor.joined(job.tiles, job.done)
    warnings = job.warnings
    if cycles and not model.angles:
        warnings += map(str, undeclared_angles(model, ends))
    if box.max() > HUGE:
        warnings += map(str, overflow_doubts(make_space(model, options, box, {})))
    if count := np.count_nonzero(whole["status"] & UNFINISHED):
        left = f"{count:,} of {whole['status'].size:,} cells are unknown (status {UNFINISHED})"
        warnings.append(job.out_of_time(left))
    del job
    return _dataset(space, cells, whole, options, warnings)


def _box(model: Model, grid: Grid, options: Options) -> np.ndarray:
    """The domain. Where there is none, a box that suits the grid's corners and its middle."""
    models = [model]
    if guessed(model).any():
        corners = itertools.product(*((axis.min(), axis.max()) for axis in grid.axes))
        places = {*corners, tuple(np.sort(axis)[len(axis) // 2] for axis in grid.axes)}
        models = [model.with_parameters(**dict(zip(grid.names, at, strict=True))) for at in places]
    boxes = np.array([search_box(each, options) for each in models])
    return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])


def _census(space: SweepSpace, whole: Arrays) -> dict[str, np.ndarray]:
    unstable, field = whole["unstable"], space.field
    repels = (unstable == field.size) & space.dynamics.can_repel
    counts = {
        "stable": (unstable == 0).sum(axis=-1),
        "saddles": ((unstable > 0) & ~repels).sum(axis=-1),
        "repellers": repels.sum(axis=-1),
    }
    if "cycles" in whole and field.discrete:
        periods = np.nan_to_num(whole["cycles"][..., 0], nan=-1)
        counts["stable_cycles"], counts["irregular"] = (periods > 1).sum(-1), (periods == 0).any(-1)
        counts["cycle_period"] = periods.max(axis=-1, initial=0)
    elif "cycles" in whole:
        counts["stable_cycles"] = (~np.isnan(whole["cycles"][..., 0])).sum(axis=-1)
    if field.delay_count:
        counts["unstable_roots"] = np.maximum(unstable, 0).sum(axis=-1)
    unknown = whole["status"] & UNFINISHED
    return {name: np.where(unknown, -1, count).astype(np.int32) for name, count in counts.items()}


def _warnings(grid: Grid, status: np.ndarray) -> list[str]:
    messages = []
    for flag, meaning in MEANINGS.items():
        if (flagged := np.argwhere(status & flag)).size:
            first = zip(grid.names, grid.axes, flagged[0], strict=True)
            place = ", ".join(f"{name} = {axis[index]:.10g}" for name, axis, index in first)
            messages.append(
                f"in {len(flagged):,} of {math.prod(grid.shape):,} cells {meaning} "
                f"(status {flag}; the first is at {place})"
            )
    return messages


def _dataset(
    space: SweepSpace, grid: Grid, whole: Arrays, options: Options, warnings: list[str]
) -> xr.Dataset:
    model, status = space.model, whole["status"]
    counts = _census(space, whole)
    # An equilibrium that is never hyperbolic would otherwise leave the whole map blank.
    finished = status[status & UNFINISHED == 0]
    excused = NOT_HYPERBOLIC if finished.size and (finished & NOT_HYPERBOLIC).all() else 0
    known = status & ~excused == 0
    regime, names = legend({k: np.where(known, v, -1) for k, v in counts.items()}, "regime_")
    p = space.values
    if model._totals:
        p = grid.points(space.field.parameters, p).reshape(*grid.shape, 1, -1)
    states = space.in_box(whole["roots"][..., : space.field.size], p) + 0.0
    notes = []
    if "cycles" not in whole:
        notes.append("cycles were not looked for")
    if excused:
        notes.append("the regimes leave out equilibria that are not hyperbolic")
    coordinates = grid.coordinates(model.parameters, {*names, *counts})
    dimensions = tuple(coordinates)
    return xr.Dataset(
        {
            **{name: (dimensions, count) for name, count in counts.items()},
            "regime": (dimensions, regime),
            "status": (dimensions, status),
            "states": ((*dimensions, "equilibrium", "state"), states),
            "unstable": ((*dimensions, "equilibrium"), whole["unstable"]),
            **names,
        },
        {**coordinates, "state": np.array(model.states, dtype=object)},
        attributes(
            "sweep",
            model,
            options,
            warnings + _warnings(grid, status),
            over={k: [v.min(), v.max()] for k, v in zip(grid.names, grid.axes, strict=True)},
            domain=dict(zip(model.states, space.box.T.tolist(), strict=True)),
            notes=notes,
        ),
    )
