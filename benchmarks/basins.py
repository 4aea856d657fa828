"""Basins of attraction, against Diffrax under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

import bifkit as bk
from benchmarks.harness import Disagreement, Job, Timing, require, timed

_AXIS = np.linspace(0.01, 3, 256)
_SPACING = float(_AXIS[1] - _AXIS[0])
_TOLERANCE = 100 * bk.Options().time_tolerance  # what `basins` gives its steps
_BLOCK = 256  # the peer is slower with larger batches
_LEAST_AGREEMENT = 0.995
_DURATIONS = 250.0 * 2 ** np.arange(0, 6, 0.5)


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


def _agreement(
    ours: xr.Dataset, ends: np.ndarray, cells: Any = slice(None), within: float = _SPACING
) -> float:
    """The share of `ends` whose nearest attractor is bifkit's, and is `within` that distance."""
    cycles = ours.isel(curve_point=ours["curve_kind"].values == "stable cycle")
    shapes = [part["curve_states"].values for _, part in cycles.groupby("curve")]
    shapes += list(ours["states"].values[ours["kind"].values == "equilibrium", None])
    gaps = np.array([KDTree(shape).query(ends)[0] for shape in shapes])
    numbers = np.array([KDTree(shape).query(ours["states"].values)[0].argmin() for shape in shapes])
    same = numbers[gaps.argmin(axis=0)] == ours["basin"].values.ravel()[cells]
    return float(np.mean(same & (gaps.min(axis=0) <= within)))


def diffrax_basins(ours: xr.Dataset) -> Timing:
    """The shortest run after which a sample of starts is within a grid spacing of its attractors.

    The peer is given the attractors, and the search for that duration is not timed. Also reported
    is the time of a run that is merely long enough for the nearest attractor to be the right one.
    """
    ends = _diffrax_ends()
    starts = np.stack(np.meshgrid(_AXIS, _AXIS, indexing="ij"), axis=-1).reshape(-1, 2)
    sample = np.random.default_rng(0).permutation(len(starts))[:4096]

    def shortest(within: float) -> float:
        for duration in _DURATIONS:
            # A margin, since the whole grid must agree too.
            share = _agreement(ours, ends(starts[sample], duration), sample, within)
            if 1 - share <= (1 - _LEAST_AGREEMENT) / 2:
                break
        return float(duration)

    settled, nearest = shortest(_SPACING), shortest(np.inf)
    timing = timed(lambda: ends(starts, settled), 2, False)
    unsettled = timed(lambda: ends(starts, nearest), 2, False).seconds
    extras = {"peer_duration": settled, "unsettled_duration": nearest, "unsettled_peer": unsettled}
    return Timing(timing.seconds, timing.answer, extras)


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
            target=8,
            one_core=device == "cpu",
        )
    ]
