"""The cost of one point of each kind for the two-delay model, within whole public calls."""

from typing import Any

import numpy as np

import bifkit as bk
from benchmarks.harness import Job, Timing, agree, timed

# The equilibrium does not depend on the delays. The Hopf point is at tau2 = 0, from mpmath.
_STATE, _FIRST_HOPF = [1.9688222, 1.9688222], 0.6867561485
_OVER = {"tau1": (0.1, 1.0)}


def _model() -> bk.Model:
    return bk.example("lakkies").with_parameters(tau1=0.5, tau2=0.0)


def _per_point(model: bk.Model, over: Any, start: Any, **settings: Any) -> Timing:
    options = bk.Options(**settings)
    timing = timed(lambda: bk.continuation(model, over, start, options=options), 3)
    points = timing.answer.sizes["point"]
    return Timing(timing.seconds / points, timing.answer, {"steps": points})


def _hopf_point() -> Any:
    hopf = bk.point(bk.continuation(_model(), _OVER, _STATE), "HB1")
    agree("the Hopf points", hopf.parameters.sel(parameter="tau1"), _FIRST_HOPF, 1e-8)
    return hopf


def roots() -> Timing:
    """A step along the equilibria, with the rightmost roots. Both delays are positive."""
    return _per_point(bk.example("lakkies"), _OVER, _STATE, max_step=0.004)


def hopf_points() -> Timing:
    plane = {"tau1": (0.0, 4.0), "tau2": (0.0, 4.0)}
    return _per_point(_model(), plane, _hopf_point(), max_step=0.004)


def cycles() -> Timing:
    """A step along the cycles, with multipliers. The mesh follows the default tolerance."""
    timing = _per_point(_model(), _OVER, _hopf_point())
    sizes = timing.answer["orbit_size"].values
    return Timing(timing.seconds, extras={**timing.extras, "mean_nodes": np.mean(sizes[sizes > 0])})


def jobs(device: str) -> list[Job]:
    return [
        Job("delay_roots", roots, limits={"ours": 0.002}),
        Job("delay_hopf_point", hopf_points, limits={"ours": 0.002}),
        Job("delay_cycle", cycles, limits={"ours": 0.025}),
    ]
