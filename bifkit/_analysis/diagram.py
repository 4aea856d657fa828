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
from bifkit._analysis.circles import mark_circles
from bifkit._analysis.cycle_search import CycleSearch, too_large
from bifkit._analysis.domain import box_around
from bifkit._analysis.equilibrium_search import find_equilibria
from bifkit._analysis.findings import Findings, result_of, watched
from bifkit._analysis.plane import survey_plane
from bifkit._analysis.scouting import fitted_box, scout
from bifkit._analysis.witness.check import BoxTooSmall, Check
from bifkit._analysis.witness.report import report
from bifkit._budget import budget, unhurried
from bifkit._errors import BifkitError
from bifkit._model.model import Model
from bifkit._options import Options, checked_options
from bifkit._systems.frame import Frame, inward, make_frame
from bifkit._systems.overflow import overflow_doubts

_WIDENINGS = 3  # of a guessed box, each of which starts the diagram again


def _survey_range(findings: Findings, cycles: bool, marks: Marks, may_widen: bool) -> None:
    """Stable things come first, so that they are there if the rest is never finished."""
    frame, options = findings.frame, findings.frame.options
    findings.left = "cycles, and the check by runs in time" * cycles
    if not frame.field.forced:
        find_equilibria(findings)
    if not cycles:
        return
    search = CycleSearch(findings, options.doublings, 1.01 * max(marks.get("period") or [0.0]))
    findings.left = "other cycles, and the check by runs in time"
    search.from_hopf_points()
    search.explore()
    values = inward(np.array(marks.get(frame.names[0], []))[:, None], frame.log_free)
    check, shares = Check(search, may_widen=may_widen), frame.unit(values)[:, 0].tolist()
    try:
        findings.left = "the rest of the check by runs in time, and unstable offshoots"
        check.run(options.slices, shares)
        findings.left = "unstable offshoots, and samples of what is not followed"
        search.explore_unstable()
        findings.left = "further samples of what is not followed"
        check.sample(shares)
    finally:
        search.note_cuts()
        report(check)


def _survey(findings: Findings, ranges: Ranges, cycles: bool, marks: Marks) -> dict[str, Any]:
    """Fill `findings`, whose frame has a stand-in for any box that must be guessed."""
    model, options = findings.frame.model, findings.frame.options
    notes, seen = list(findings.notes), None
    if findings.frame.guessed.any():
        findings.doing = "the choice of a domain"
        seen = scout(model, options, ranges)
    for turn in range(_WIDENINGS + 1):
        if seen is not None:
            box = fitted_box(model, seen, len(ranges) == 2)
            fresh = Findings(make_frame(model, options, box, ranges), findings.advance)
            vars(findings).update(vars(fresh), notes=list(notes))
        if len(ranges) == 2:
            return survey_plane(findings, cycles, marks)
        try:
            _survey_range(findings, cycles, marks, turn < _WIDENINGS)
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
    frame = make_frame(model, options, box, ranges)
    findings, raster, asked = Findings(frame), {}, bool(cycles)
    if reason := _why_no_cycles(frame, asked):
        if frame.field.forced:
            raise BifkitError(f"a forced model has only periodic responses, and {reason}")
        findings.notes.append(
            f"cycles are left out{' of the census' * (len(ranges) - 1)}: {reason}"
        )
    cycles = not reason
    with budget(options.max_seconds):
        with watched("diagram", findings):
            raster = _survey(findings, ranges, cycles, wanted)
        with watched("diagram", findings), unhurried():
            findings.mark(wanted)
        if cycles and findings.finished:
            findings.doing, findings.left = "the search for SNIC parts of fold curves", ""
            with watched("diagram", findings):
                mark_circles(findings)
    if not (findings.branches or findings.samples) and findings.finished and len(ranges) == 1:
        findings.warnings.append("nothing was found in the domain; it may be too small")
    findings.warnings += [] if frame.field.forced else overflow_doubts(findings.frame)
    if asked and too_large(frame) and any(each.points("HB") for each in findings.branches):
        findings.warnings.append(f"there are cycles, but {too_large(frame)}")
    return result_of("diagram", findings, raster)


def _why_no_cycles(frame: Frame, asked: bool) -> str:
    if not asked:
        return "they were not asked for"
    if frame.field.delay_count and len(frame.free) == 2:
        return "two-parameter curves of cycles are not followed for delay equations"
    return too_large(frame)
