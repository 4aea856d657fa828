"""Iterating a map at many parameter values, against vectorised NumPy."""

import numpy as np

import bifkit as bk
from benchmarks.harness import Job, Timing, agree, timed
from bifkit._integrate.iteration import advanced

_LANES, _STEPS = 65_536, 2000
_A, _B = np.linspace(0.1, 0.9, _LANES), 0.3  # not chaotic, so that the two sides can be compared


def _ours() -> Timing:
    """The kernel under `sweep`, `basins` and a diagram's witnesses, from and to NumPy arrays."""
    model = bk.Model({"x": "1 - a*x^2 + y", "y": "b*x"}, {"a": 0.5, "b": _B}, discrete=True)
    u, p = np.zeros((_LANES, 2)), np.column_stack([_A, np.full(_LANES, _B)])
    return timed(lambda: advanced(model._field, np.zeros(2), _STEPS, u, p))


def _numpy() -> np.ndarray:
    x, y = np.zeros((2, _LANES))
    for _ in range(_STEPS):
        x, y = 1 - _A * x * x + y, _B * x
    return np.column_stack([x, y])


def jobs(device: str) -> list[Job]:
    def compare(ours: np.ndarray, peers: np.ndarray) -> dict[str, float]:
        return {"difference": agree("the last iterates", ours, peers, 1e-9)}

    return [Job("iterates_vs_numpy", _ours, lambda _: timed(_numpy, 3), compare, 5)]
