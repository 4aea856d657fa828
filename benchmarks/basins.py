"""Basins of attraction, against Diffrax under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import bifkit as bk
from benchmarks.harness import Disagreement, Job, Timing, require, timed

_AXIS = np.linspace(0.01, 3, 256)
_TOLERANCE = 100 * bk.Options().time_tolerance  # what `basins` gives its steps
_BLOCK = 1024
_LEAST_AGREEMENT = 0.995
# The peer runs for the first of these times that tells the basins apart.
_DURATIONS = 250.0 * 2 ** np.arange(6)


def song_basins() -> Timing:
    """This includes finding the attractors, and everything that the phase portrait shows."""
    return timed(lambda: bk.basins(bk.example("song2025"), {"x": _AXIS, "y": _AXIS}), 3)


def _diffrax_ends() -> Callable[[np.ndarray, float], np.ndarray]:
    """The same method and tolerance, also in the logarithms of the populations."""
    diffrax, p = require("diffrax"), bk.example("song2025").parameters
    a, b, c, d, h, r = (p[name] for name in "abcdhr")

    def rate(_: Any, v: Any, __: Any) -> Any:
        u = jnp.exp(v)
        other = u[::-1]
        return (r + b * other / (h + other)) * (1 - a * u) - c * other / (h + u) - d

    def end(v: Any, duration: Any) -> Any:
        control = diffrax.PIDController(rtol=1e-3 * _TOLERANCE, atol=_TOLERANCE)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(rate), diffrax.Dopri5(), 0.0, duration, None, v,
            stepsize_controller=control, max_steps=None, adjoint=diffrax.ForwardMode(),
        ).ys[0]  # fmt: skip

    kernel = jax.jit(jax.vmap(end, (0, None)))

    def ends(starts: np.ndarray, duration: float) -> np.ndarray:
        blocks = np.log(starts).reshape(-1, _BLOCK, 2)
        return np.exp(np.concatenate([kernel(block, np.float64(duration)) for block in blocks]))

    return ends


def _agreement(ours: xr.Dataset, ends: np.ndarray, cells: Any = slice(None)) -> float:
    """The share of starts that end in or near the box of the attractor that bifkit gives them."""
    low, high = (ours[name].values[:, None] for name in ("states_min", "states_max"))
    gaps = np.maximum(np.maximum(low - ends, ends - high), 0).max(axis=2)
    return float(np.mean(gaps.argmin(axis=0) == ours["basin"].values.ravel()[cells]))


def diffrax_basins(ours: xr.Dataset) -> Timing:
    """The peer is given the attractors, and the shortest run that a sample shows to suffice."""
    ends = _diffrax_ends()
    starts = np.stack(np.meshgrid(_AXIS, _AXIS, indexing="ij"), axis=-1).reshape(-1, 2)
    sample = np.random.default_rng(0).permutation(len(starts))[: 4 * _BLOCK]
    for duration in _DURATIONS:
        if _agreement(ours, ends(starts[sample], duration), sample) >= _LEAST_AGREEMENT:
            break
    timing = timed(lambda: ends(starts, duration), 2, False)
    return Timing(timing.seconds, timing.answer, {"peer_duration": duration})


def _same_basins(ours: xr.Dataset, ends: np.ndarray) -> dict[str, Any]:
    share = _agreement(ours, ends)
    if share < _LEAST_AGREEMENT:
        raise Disagreement(f"only {share:.2%} of the starts have the same basin")
    return {"cells": len(ends), "agreement": share}


def jobs(device: str) -> list[Job]:
    return [
        Job(
            "basins_vs_diffrax",
            song_basins,
            diffrax_basins,
            _same_basins,
            target=5,
            one_core=device == "cpu",
        )
    ]
