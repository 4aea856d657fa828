"""Follow only what grows from one start."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bifkit._analysis import arguments
from bifkit._analysis.continuation.growth import grow_batch, grow_branch, grow_curves, kinds_from
from bifkit._analysis.continuation.starts import STATE, Start, read_start
from bifkit._analysis.diagram.builder import DiagramBuilder, result_of, watched
from bifkit._analysis.diagram.cycle_search import too_large
from bifkit._analysis.diagram.plane.circles import mark_circles
from bifkit._analysis.diagram.plane.curve_search import LEAVING
from bifkit._analysis.diagram.plane.starts import LOCAL
from bifkit._analysis.domain.box import box_around, with_vanished
from bifkit._budget import budget
from bifkit._dynamics.state_space import StateSpace, guessed, make_space
from bifkit._errors import BifkitError, unknown_name
from bifkit._model.model import Model
from bifkit._options import Options, checked_options
from bifkit._remarks import End

_ENLARGEMENTS = 4


def _placed(start: Start, ranges: arguments.Ranges) -> Start:
    """A state is only a guess, and may move into the ranges. Anything else must lie in them."""
    values = start.model.parameters
    inside = {name: min(max(values[name], low), high) for name, (low, high) in ranges.items()}
    for name, (low, high) in ranges.items():
        if start.type != STATE and abs(inside[name] - values[name]) > 1e-9 * (high - low):
            raise BifkitError(
                f"the start has {name} = {values[name]:.10g}, outside the range {low:g} to {high:g}"
            )
    moved = {name: value for name, value in inside.items() if value != values[name]}
    return replace(start, model=start.model.with_parameters(**moved)) if moved else start


def _checked_follow(start: Start, count: int, follow: object) -> tuple[str, ...]:
    """The kinds of branch to follow."""
    usual, possible = kinds_from(start, count)
    if follow is None:
        return usual
    if not isinstance(follow, str) or follow not in possible:
        what = f"kind to follow from this {start.type} in {('one', 'two')[count - 1]} parameters:"
        raise unknown_name(what.replace("one parameters", "one parameter"), follow, possible)
    return (follow,)


def _checked_across(
    start: Start, ranges: arguments.Ranges, across: object, kinds: tuple[str, ...]
) -> dict[str, np.ndarray]:
    if across is None:
        return {}
    if not isinstance(across, Mapping) or not across:
        raise BifkitError(
            "across must map parameters to arrays, as in {'c': np.linspace(0, 1, 99)}"
        )
    if len(ranges) > 1 or kinds != ("equilibrium",):
        raise BifkitError("across runs branches of equilibria in one parameter; start from a state")
    batch = {}
    for given, values in across.items():
        name = start.model._parameter_name(given)
        batch[name] = values = arguments.checked_values(values, f"across {name}")
        if name in ranges:
            raise BifkitError(f"{name} is free, so it cannot also be in across")
        if not values.size:
            raise BifkitError(f"across gives no values of {name}")
        arguments.check_corners(start.model, ranges | {name: (values.min(), values.max())})
    if len({len(values) for values in batch.values()}) > 1:
        raise BifkitError("the arrays of across must have one length: they vary together")
    return batch


def _cut_short(builder: DiagramBuilder) -> bool:
    """Whether a wall that was only guessed, and is not a state's zero, may have been in the way."""
    space = builder.space
    if not np.count_nonzero(space.guessed):
        return False
    open_ = (np.tile(space.guessed, 2)) & (space.box.ravel() != 0)
    if not builder.branches:
        return open_.any()
    return open_.any() and any(
        End.DOMAIN in branch.ends and (branch.curve.margins(branch.rows)[:, open_] < 1e-6).any()
        for branch in builder.of_kind("equilibrium", *LOCAL)
    )


def _space_at(
    start: Start, options: Options, ranges: arguments.Ranges, room: float = 10.0, varied: Any = ()
) -> StateSpace:
    model = start.model
    box = box_around(
        model, with_vanished(model, start.path) if guessed(model).any() else start.path, room
    )
    return make_space(model, options, box, ranges, start.state, tuple(varied))


def _grow(
    builder: DiagramBuilder,
    start: Start,
    kinds: tuple[str, ...],
    marks: arguments.Marks,
    batch: dict[str, np.ndarray],
) -> None:
    if reason := too_large(builder.space):
        if start.type in LEAVING or start.type == STATE:
            kinds = tuple(kind for kind in kinds if kind == "equilibrium" or kind in LOCAL)
        if not kinds or not set(kinds) <= {"equilibrium", *LOCAL}:
            raise BifkitError(reason)
    if batch:
        grow_batch(builder, start, batch, marks)
    elif len(builder.space.free) == 1:
        grow_branch(builder, start, kinds[0], max(marks.get("period") or [0.0]))
    else:
        grow_curves(builder, start, kinds)


def continuation(
    model: Model,
    over: Mapping[str, Sequence[float]],
    start: Any = None,
    *,
    follow: str | None = None,
    marks: Mapping[str, Any] | None = None,
    across: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> xr.Dataset:
    """Only what grows from `start`: a state, a trajectory or a `point(...)`.

    With one parameter, a state gives a branch of equilibria; a Hopf point, a period doubling or
    a trajectory gives cycles; a branch point gives the branches through it. With two, a special
    point gives its curve, one of codimension two all its curves, and a trajectory a connecting
    orbit. `follow` names one kind among several. A trajectory is a result of `simulate`, or
    (times, states). `across` repeats a branch of equilibria for many values of other parameters,
    in one batch.

    >>> model = bk.example("brusselator")
    >>> branch = bk.continuation(model, {"b": (1, 3)}, [1, 1.5])
    >>> cycles = bk.continuation(model, {"b": (1, 3)}, bk.point(branch, "HB1"))
    """
    model, options = arguments.checked_model(model), checked_options(options)
    arguments.check_time(model, periodic_is_fine=True)
    ranges = arguments.checked_ranges(model, over)
    wanted = arguments.checked_marks(model, ranges, marks)
    begin = _placed(read_start(model, start), ranges)
    kinds = _checked_follow(begin, len(ranges), follow)
    batch = _checked_across(begin, ranges, across, kinds)
    with budget(options.max_seconds):
        for turn in range(_ENLARGEMENTS + 1):
            builder = DiagramBuilder(_space_at(begin, options, ranges, 10.0 ** (1 + turn), batch))
            builder.doing = f"the branch from this {begin.type}"
            with watched("continuation", builder, on_host=not batch):
                _grow(builder, begin, kinds, wanted, batch)
            if not (builder.finished and _cut_short(builder)):
                break
    with watched("continuation", builder, on_host=not batch):
        builder.mark(wanted)
        if begin.type == "SNIC":
            mark_circles(builder)
    if not builder.branches and builder.finished:
        cause = builder.warnings[0] if builder.warnings else "it lies outside the ranges"
        raise BifkitError(f"nothing could be followed from this {begin.type}: {cause}")
    return result_of("continuation", builder, across={k: v.tolist() for k, v in batch.items()})
