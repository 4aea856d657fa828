"""The whole diagram in one or two parameters."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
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
from bifkit._analysis.audit import doubts
from bifkit._analysis.cycle_search import CycleSearch, may_cycle, too_large
from bifkit._analysis.domain import first_box, guessed, large_enough
from bifkit._analysis.equilibrium_search import MOST_BRANCHES, find_equilibria
from bifkit._analysis.findings import Findings
from bifkit._errors import BifkitError, Interrupted
from bifkit._model.model import Model
from bifkit._options import Options, checked_options
from bifkit._progress import progress
from bifkit._results.builder import dataset
from bifkit._systems.frame import make_frame


def result_of(
    analysis: str, findings: Findings, extra: Mapping[str, Any] | None = None, **records: Any
) -> xr.Dataset:
    branches = [branch for branch in findings.branches if branch.curve.kind != "wall"]
    warnings, notes = findings.warnings + doubts(branches), list(dict.fromkeys(findings.notes))
    return dataset(analysis, findings.frame, branches, warnings, extra, notes=notes, **records)


@contextmanager
def watched(analysis: str, findings: Findings) -> Iterator[None]:
    """Show progress. On Ctrl-C, pass the finished branches on."""
    try:
        with (
            progress("branches", findings.frame.options) as findings.advance,
            np.errstate(all="ignore"),
        ):
            yield
    except KeyboardInterrupt:
        findings.warnings.append("the run was interrupted: this holds only the finished branches")
        raise Interrupted(result_of(analysis, findings)) from None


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
    if model._field.forced and too_large(frame):
        raise BifkitError(too_large(frame))
    findings, raster = Findings(frame), {}
    with watched("diagram", findings):
        if len(ranges) == 2:
            from bifkit._analysis.plane import survey_plane

            raster = survey_plane(findings, bool(cycles))
        else:
            _survey_line(findings, bool(cycles), max(wanted.get("period") or [0.0]))
        findings.mark(wanted)
    if not findings.branches and len(ranges) == 1:
        findings.warnings.append("nothing was found in the domain; it may be too small")
    return result_of("diagram", findings, raster)


def _survey_line(findings: Findings, cycles: bool, wanted_period: float) -> None:
    frame = findings.frame
    if not frame.field.forced:
        find_equilibria(findings)
    if not cycles:
        findings.notes.append("cycles were not followed")
    elif reason := too_large(frame):
        born = any(branch.points("HB") for branch in findings.branches)
        (findings.warnings if born else findings.notes).append(f"cycles are left out: {reason}")
    elif may_cycle(frame):
        CycleSearch(findings, frame.options.doublings, 1.01 * wanted_period).everything(
            frame.options.slices
        )
