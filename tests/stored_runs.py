"""The calls whose half-finished checkpoints, and the models whose pickle, are in `format1`."""

from functools import partial

import numpy as np

import bifkit as bk


def wells(u, p):
    return [p.a + p.b * u[0] - u[0] ** 3]


CUSP = bk.Model({"x": "a + b*x - k*x^3"}, {"a": 0, "b": 1, "k": 1}, domain={"x": (-3, 3)})
WELLS = bk.Model.from_function(wells, ["x"], {"a": 0, "b": 1}, domain={"x": (-3, 3)})
GRID = {"a": np.linspace(-1, 1, 4), "b": np.linspace(-1, 2, 6)}
STARTS = {"x": np.linspace(-2, 2, 16)}
SMALL = bk.Options(memory=0.03, starts=128)
RUNS = {
    "sweep-tiles": partial(bk.sweep, CUSP, GRID, options=SMALL),
    "function-tiles": partial(bk.sweep, WELLS, GRID, options=SMALL),
    "guessed-tiles": partial(bk.sweep, CUSP.replace(domain=None), GRID, options=SMALL),
    "basins-tiles": partial(bk.basins, CUSP, STARTS, options=bk.Options(memory=0.002)),
}
