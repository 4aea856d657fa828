"""How special points move with the other parameters."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bifkit._analysis.arguments import checked_model
from bifkit._analysis.continuation.restart import curve_through
from bifkit._analysis.continuation.starts import Start, read_start
from bifkit._analysis.diagram.builder import DiagramBuilder
from bifkit._analysis.diagram.plane.curve_search import LEAVING, CurveSearch
from bifkit._analysis.diagram.plane.starts import LOCAL
from bifkit._analysis.domain.box import box_around
from bifkit._curves.multipliers import CODIMENSION_TWO
from bifkit._curves.steady.codim1 import BranchPoints
from bifkit._dynamics.state_space import StateSpace, make_space
from bifkit._errors import BifkitError
from bifkit._model.model import Model
from bifkit._options import Options, checked_options
from bifkit._results.metadata import record

_WINDOW = 0.05  # of the ranges, around a point of codimension two
_STENCIL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}


def _slope(space: StateSpace, start: Start, own: int, other: int) -> float:
    """The tangent of the point's curve in the plane of the free parameter `own` and another."""
    value = space.values[other]
    ends = sorted((0.5 * value, 1.5 * value)) if value else (-1.0, 1.0)
    plane = space.over({space.free[own]: space.ranges[:, own], other: ends})
    begun = curve_through(plane, start, 1)
    if begun is None:
        return np.nan
    curve, rows = begun
    if isinstance(curve, BranchPoints) and abs(rows.tangent[0, curve.system.active - 1]) > 1e-7:
        return np.nan
    tangent = rows.tangent[0, :2] * np.where(plane.log_free, space.values[list(plane.free)], 1.0)
    return tangent[0] / tangent[1]


def _relocated(space: StateSpace, start: Start, values: np.ndarray) -> np.ndarray:
    """The free parameters of a point of codimension two, at other values of the rest."""
    centre, v = space.unit(space.free_of(space.values)), start.working(space)
    ends = space.at_shares(centre + _WINDOW * np.array([[-1.0], [1.1]]))
    builder = DiagramBuilder(space.over({index: ends[:, index] for index in space.free}, values))
    CurveSearch(builder, tuple(LOCAL)).from_lines_around(v, values, 0.2, False)
    found = []
    for branch in builder.branches:
        for row, special in branch.points(start.type):
            x, state = branch.rows.x[row, :2], branch.curve.state(branch.rows)[row]
            gaps = np.append(space.warped(state) - space.warped(v), space.unit(x) - centre)
            found.append([np.abs(gaps).max(), np.max(special.error), *x])
    table = np.reshape(found, (-1, 4))
    # Several curves may hold the point. The most accurate copy counts.
    copies = table[table[:, 0] < min(table[:, 0].min(initial=1.0) + 1e-5, _WINDOW)]
    if not len(copies):
        return np.full(2, np.nan)
    return space.parameters(values, copies[[copies[:, 1].argmin()], 2:])[0, list(space.free)]


def _movement(space: StateSpace, start: Start, other: int) -> np.ndarray:
    pick = np.eye(len(space.values))[other]
    for step in (abs(space.values[other]) or 1.0) * np.array([1e-3, 1e-4]):
        total = np.zeros(2)
        for offset, weight in _STENCIL.items():
            if np.isfinite(total).all():
                total += weight * _relocated(space, start, space.values + offset * step * pick)
        if np.isfinite(total).all():
            break
    return total / step


def sensitivity(model: Model, point: xr.Dataset, *, options: Options | None = None) -> pd.DataFrame:
    """The derivatives of a special point's free parameters (columns) by the others (rows).

    For a point of codimension one, the defining system is differentiated implicitly. On a
    two-parameter curve, each column holds the other free parameter fixed. A point of codimension
    two is located again at four nearby values, for a difference of fourth order. An entry is NaN
    where the change destroys the point, as one that breaks a pitchfork's symmetry does.

    >>> model = bk.example("brusselator")
    >>> branch = bk.continuation(model, {"b": (1, 3)}, [1, 1.5])
    >>> slope = bk.sensitivity(model, bk.point(branch, "HB1")).loc["a", "b"]
    """
    model, options = checked_model(model), checked_options(options)
    if not isinstance(point, xr.Dataset) or "kind" not in point:
        raise BifkitError("sensitivity needs a special point, from point(result, label)")
    start = read_start(model, point)
    if start.type in ("equilibrium", "cycle"):
        raise BifkitError(f"this {start.type} is no bifurcation; choose a point such as LP1 or HB1")
    if (code := point["type"].item()) in ("SNL", *CODIMENSION_TWO):
        raise BifkitError(
            f"sensitivity does not take {code} points; it takes those of their curves"
        )
    ranges = {model._parameter_name(name): ends for name, ends in record(point, "over").items()}
    domain = record(point, "domain")
    start = replace(
        start, model=start.model if model.domain else start.model.replace(domain=domain)
    )
    box = box_around(start.model, start.path)
    space = make_space(start.model, options, box, ranges, start.state, tuple(model.parameters))
    others = [k for k in range(len(model.parameters)) if k not in space.free]
    with np.errstate(all="ignore"):
        if start.type in LEAVING:
            table = [_movement(space, start, other) for other in others]
        else:
            owns = range(len(ranges))
            table = [np.array([_slope(space, start, own, k) for own in owns]) for k in others]
    index = pd.Index([list(model.parameters)[k] for k in others], name="parameter")
    return pd.DataFrame(np.reshape(table, (len(others), len(ranges))), index, list(ranges))
