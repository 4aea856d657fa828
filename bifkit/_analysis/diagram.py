"""The whole diagram in one or two parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bifkit._analysis.arguments import (
    Ranges,
    check_time,
    checked_marks,
    checked_model,
    checked_ranges,
)
from bifkit._analysis.circles import mark_circles
from bifkit._analysis.cycle_search import CycleSearch, may_cycle, too_large
from bifkit._analysis.domain import first_box, guessed, large_enough
from bifkit._analysis.equilibrium_search import MOST_BRANCHES, find_equilibria
from bifkit._analysis.findings import Findings, result_of, watched
from bifkit._analysis.plane import survey_plane
from bifkit._errors import BifkitError
from bifkit._model.model import Model
from bifkit._options import Options, checked_options
from bifkit._systems.frame import Frame, make_frame


def _chosen_box(model: Model, options: Options, ranges: Ranges) -> np.ndarray:
    """The domain, or the smallest box tried that holds all the branches and special points."""
    box = first_box(model, ranges)
    if model._field.forced or not guessed(model).any():
        return box

    def search(box: np.ndarray) -> tuple[np.ndarray, int]:
        count = 0
        for name, ends in ranges.items():
            frame = make_frame(model, options, box, {name: ends}, varied=tuple(ranges))
            for other, (low, high) in ranges.items():
                frame.values[list(model.parameters).index(other)] = 0.47 * low + 0.53 * high
            findings = Findings(frame)
            find_equilibria(findings, 0.5)
            if len(findings.branches) >= MOST_BRANCHES / 4 or findings.warnings:
                return box, 0
            count += sum(
                bool(each.points()) or "domain" not in str(each.ends) for each in findings.branches
            )
            count += sum(len(each.points()) for each in findings.branches)
        return box, count

    with np.errstate(all="ignore"):
        return large_enough(model, box, search, lambda found: found[1])[0]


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
    frame = make_frame(model, options, _chosen_box(model, options, ranges), ranges)
    findings, raster, asked = Findings(frame), {}, bool(cycles)
    if reason := _why_no_cycles(frame, asked):
        if frame.field.forced:
            raise BifkitError(f"a forced model has only periodic responses, and {reason}")
        findings.notes.append(
            f"cycles are left out{' of the census' * (len(ranges) - 1)}: {reason}"
        )
    cycles = not reason
    with watched("diagram", findings):
        if len(ranges) == 2:
            raster = survey_plane(findings, cycles, wanted)
        else:
            if not frame.field.forced:
                find_equilibria(findings)
            if cycles and may_cycle(frame):
                longest = 1.01 * max(wanted.get("period") or [0.0])
                CycleSearch(findings, options.doublings, longest).everything(options.slices)
        findings.mark(wanted)
        if cycles:
            mark_circles(findings)
    if not findings.branches and len(ranges) == 1:
        findings.warnings.append("nothing was found in the domain; it may be too small")
    if asked and too_large(frame) and any(each.points("HB") for each in findings.branches):
        findings.warnings.append(f"there are cycles, but {too_large(frame)}")
    return result_of("diagram", findings, raster)


def _why_no_cycles(frame: Frame, asked: bool) -> str:
    if not asked:
        return "they were not asked for"
    if frame.field.delay_count and len(frame.free) == 2:
        return "two-parameter curves of cycles are not followed for delay equations"
    return too_large(frame)
