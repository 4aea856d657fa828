"""The whole diagram in one or two parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bifkit._analysis.arguments import (
    Marks,
    Ranges,
    check_time,
    checked_marks,
    checked_model,
    checked_ranges,
)
from bifkit._analysis.diagram.builder import DiagramBuilder, result_of, watched
from bifkit._analysis.diagram.compiling import compile_ahead
from bifkit._analysis.diagram.cycle_search import CycleSearch, too_large
from bifkit._analysis.diagram.equilibrium_search import find_equilibria
from bifkit._analysis.diagram.orbit_search import OrbitSearch
from bifkit._analysis.diagram.plane.circles import mark_circles
from bifkit._analysis.diagram.scouting import fitted_box, scout
from bifkit._analysis.diagram.witness.check import Check
from bifkit._analysis.diagram.witness.maps import MapCheck
from bifkit._analysis.diagram.witness.places import BoxTooSmall
from bifkit._analysis.diagram.witness.report import report
from bifkit._analysis.domain.angles import undeclared_angles
from bifkit._analysis.domain.box import box_around, pilots
from bifkit._budget import budget, unhurried
from bifkit._dynamics.overflow import overflow_doubts
from bifkit._dynamics.state_space import make_space
from bifkit._errors import BifkitError
from bifkit._integrate.coordinates import inward
from bifkit._model.model import Model
from bifkit._options import Options, checked_options
from bifkit._remarks import Doubt, Note

_WIDENINGS = 3  # of a guessed box, each of which starts the diagram again


def _survey_range(builder: DiagramBuilder, cycles: bool, marks: Marks, may_widen: bool) -> None:
    """Stable things come first, so that they are there if the rest is never finished."""
    space, options = builder.space, builder.space.options
    builder.left = "cycles, and the check by runs in time" * cycles
    if space.dynamics.has_equilibria:
        find_equilibria(builder)
    if not cycles:
        return None
    values = inward(np.array(marks.get(space.names[0], []))[:, None], space.log_free)
    shares = space.unit(values)[:, 0].tolist()
    if space.field.discrete:
        orbits = OrbitSearch(builder, options.doublings)
        orbits.explore()
        iterated = MapCheck(orbits, may_widen=may_widen)
        iterated.run(shares)
        return report(iterated)
    search = CycleSearch(builder, options.doublings, 1.01 * max(marks.get("period") or [0.0]))
    builder.left = "other cycles, and the check by runs in time"
    search.from_hopf_points()
    search.explore()
    check = Check(search, may_widen=may_widen)
    try:
        builder.left = "the rest of the check by runs in time, and unstable offshoots"
        check.run(options.slices, shares)
        builder.left = "unstable offshoots, and samples of what is not followed"
        search.explore_unstable()
        builder.left = "further samples of what is not followed"
        check.sample(shares)
    finally:
        search.note_cuts()
        report(check)


def _survey(builder: DiagramBuilder, ranges: Ranges, cycles: bool, marks: Marks) -> dict[str, Any]:
    """Fill `builder`, whose space has a stand-in for any box that must be guessed."""
    space, seen = builder.space, None
    if space.guessed.any():
        builder.doing = "the choice of a domain"
        seen = scout(space.model, space.options, ranges, pilots(space.model, ranges))
    model, options, notes = builder.space.model, builder.space.options, list(builder.notes)
    for turn in range(_WIDENINGS + 1):
        if seen is not None:
            box = fitted_box(model, seen, len(ranges) == 2)
            fresh = DiagramBuilder(make_space(model, options, box, ranges), builder.advance)
            vars(builder).update(vars(fresh), notes=list(notes))
        if len(ranges) == 2:
            from bifkit._analysis.diagram.plane.plane import survey_plane

            return survey_plane(builder, cycles, marks)
        try:
            _survey_range(builder, cycles, marks, turn < _WIDENINGS)
            break
        except BoxTooSmall as outside:
            seen = seen and seen._replace(states=np.vstack([seen.states, outside.args[0]]))
    return {}


def diagram(
    model: Model,
    over: Mapping[str, Sequence[float]],
    *,
    cycles: bool = True,
    marks: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> xr.Dataset:
    """Everything in the ranges `over`, from the equations alone.

    With one parameter: all branches of equilibria and cycles, their stability and their special
    points. With two: the bifurcation curves, and a map of the regimes between them. `marks` adds
    exact solutions at values of a free parameter or of "period". `cycles=False` leaves out cycles
    and connecting orbits.

    >>> result = bk.diagram(bk.example("brusselator"), {"b": (1, 3)}, marks={"b": [2.5]})
    >>> table = bk.special_points(result)
    """
    model, options = checked_model(model), checked_options(options)
    check_time(model, periodic_is_fine=True)
    ranges = checked_ranges(model, over)
    wanted = checked_marks(model, ranges, marks)
    if not isinstance(cycles, bool | np.bool_):
        raise BifkitError(f"cycles must be True or False, not {cycles!r:.60}")
    if model._field.forced and not cycles:
        raise BifkitError("a forced model has only periodic responses, so cycles must be True")
    box = box_around(model, np.ones((1, len(model.states))))
    space = make_space(model, options, box, ranges)
    builder, raster, asked = DiagramBuilder(space), {}, bool(cycles)
    if reason := too_large(space) if asked else "they were not asked for":
        if not space.dynamics.has_equilibria:
            raise BifkitError(f"a forced model has only periodic responses, and {reason}")
        builder.say(Note.NO_CYCLES(of=" of the census" * (len(ranges) - 1), reason=reason))
    cycles = not reason
    with budget(options.max_seconds):
        compile_ahead(space, cycles)
        undeclared = undeclared_angles(model, ranges)
        with watched("diagram", builder):
            raster = _survey(builder, ranges, cycles, wanted)
        with watched("diagram", builder), unhurried():
            builder.mark(wanted)
        if cycles and builder.finished and not model.discrete:
            builder.doing, builder.left = "the search for SNIC parts of fold curves", ""
            with watched("diagram", builder):
                mark_circles(builder)
    if not (builder.branches or builder.samples) and builder.finished and len(ranges) == 1:
        builder.say(Doubt.NOTHING_FOUND())
    builder.warnings[:0] = undeclared
    builder.warnings += [] if not space.dynamics.has_equilibria else overflow_doubts(builder.space)
    if asked and too_large(space) and any(each.points("HB") for each in builder.branches):
        builder.say(Doubt.CYCLES_TOO_LARGE(reason=too_large(space)))
    return result_of("diagram", builder, raster)
