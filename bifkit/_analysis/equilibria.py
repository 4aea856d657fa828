"""Every equilibrium in the domain, at the model's own parameters."""

import numpy as np
import xarray as xr

from bifkit._analysis.arguments import check_time, checked_model
from bifkit._analysis.diagram.audit import doubts
from bifkit._analysis.domain.box import search_box
from bifkit._budget import budget, unhurried
from bifkit._curves.maps.orbits import equilibria_of
from bifkit._dynamics.derivatives import linearise, steady
from bifkit._dynamics.overflow import overflow_doubts
from bifkit._dynamics.roots import all_roots
from bifkit._dynamics.state_space import make_space
from bifkit._engine.curve import Branch
from bifkit._engine.rows import UNTAGGED, Rows
from bifkit._model.model import Model
from bifkit._options import Options, checked_options
from bifkit._results.dataset import dataset


def equilibria(model: Model, *, options: Options | None = None) -> xr.Dataset:
    """Every equilibrium in the domain, those on its faces too, with its spectrum and its type.

    The search is Newton's method from many starts. It takes more while they find new ones.

    >>> result = bk.equilibria(bk.example("song2025"))
    >>> kinds = result.stability.values
    """
    model, options = checked_model(model), checked_options(options)
    check_time(model, periodic_is_fine=False)
    with budget(options.max_seconds):
        with unhurried():
            space = make_space(model, options, search_box(model, options), {})
        roots, warnings = all_roots(space, space.values)
    count, branches = len(roots.v), []
    if count:
        blocks = linearise(space, steady(space, roots.v), roots.p).blocks
        payload, zeros = blocks.transpose(0, 2, 1, 3).reshape(count, -1), np.zeros(count)
        tags = np.full(count, UNTAGGED)
        rows = Rows(roots.v, 0 * roots.v, payload, roots.p, zeros, zeros, np.arange(count), tags)
        curve = equilibria_of(space)
        curve.measure(rows)
        # Newton's method finds a multiple root only roughly, and its zero eigenvalue with it.
        nearest = np.nan_to_num(np.abs(rows.spectrum), nan=np.inf).argmin(axis=1)
        rows.signs[roots.degenerate, nearest[roots.degenerate]] = 0
        branches.append(Branch(curve, rows, [], many=True))
    return dataset(
        "equilibria", space, branches, [*warnings, *overflow_doubts(space), *doubts(branches)]
    )
