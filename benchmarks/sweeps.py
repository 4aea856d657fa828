"""Sweeps: counts of delay roots against NumPy, a million cells, and cycles in every cell."""

from typing import Any

import numpy as np
import xarray as xr

import bifkit as bk
from benchmarks.harness import Disagreement, Job, Timing, agree, timed

_DELAYS = np.linspace(0, 4, 256)
# The linearisation of lakkies, from mpmath: by a species now, by itself earlier, by the other.
_PRESENT, _OWN, _OTHER = -2.0719105887249, -3.8762608544647, 0.88419732327824
# The least degree at which the peer counts every cell correctly.
_DEGREE = 16


def _trusted(result: xr.Dataset) -> xr.Dataset:
    if flagged := int((result["status"] != 0).sum()):
        raise Disagreement(f"{flagged} cells are flagged")
    return result


def delay_sweep() -> Timing:
    model, grid = bk.example("lakkies"), {"tau1": _DELAYS, "tau2": _DELAYS}
    timing = timed(lambda: bk.sweep(model, grid), 3)
    return Timing(timing.seconds, _trusted(timing.answer)["unstable_roots"].values)


def _chebyshev_counts() -> np.ndarray:
    """The eigenvalues of the generator, collocated at Chebyshev points.

    The peer is given the linearisation, which bifkit has to find.
    """
    k = np.arange(_DEGREE + 1)
    nodes = (np.cos(np.pi * k / _DEGREE) - 1) / 2
    weights = (-1.0) ** k * np.where(k % _DEGREE, 1, 0.5)
    slopes = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(len(k)))
    slopes = np.kron(slopes - np.diag(slopes.sum(axis=1)), np.eye(2))
    counts = np.zeros((len(_DELAYS), len(_DELAYS)), int)
    for cell in np.ndindex(counts.shape):
        delays = _DELAYS[list(cell)]
        longest = delays.max() or 1.0
        basis = weights / (-delays[:, None] / longest - nodes + 1e-100)
        basis /= basis.sum(axis=1, keepdims=True)
        generator = slopes / longest
        generator[:2, 0::2] = np.outer([_OWN, _OTHER], basis[0])
        generator[:2, 1::2] = np.outer([_OTHER, _OWN], basis[1])
        generator[[0, 1], [0, 1]] += _PRESENT
        counts[cell] = (np.linalg.eigvals(generator).real > 0).sum()
    return counts


def _same_counts(ours: np.ndarray, peers: np.ndarray) -> dict[str, Any]:
    agree("the counts of unstable roots", ours, peers, 0)
    return {"cells": ours.size, "peer_degree": _DEGREE}


def _song(side: int, cycles: bool = False) -> Timing:
    grid = {"b": np.linspace(0.01, 1, side), "c": np.linspace(0, 0.5, side)}
    timing = timed(lambda: bk.sweep(bk.example("song2025"), grid, cycles=cycles), 1, False)
    return Timing(timing.seconds, extras={"regimes": _trusted(timing.answer).sizes["regime_id"]})


def million_cells() -> Timing:
    """The time includes compiling. The growth, from a tenth of the cells, does not."""
    first = _song(1024)
    tenth, again = _song(324), _song(1024)
    extras = {"tenth_seconds": tenth.seconds, "growth": again.seconds / tenth.seconds}
    return Timing(first.seconds, extras={**first.extras, **extras})


def jobs(device: str) -> list[Job]:
    one_core = device == "cpu"
    return [
        Job(
            "delay_sweep_vs_numpy",
            delay_sweep,
            lambda _: timed(_chebyshev_counts, 1, False),
            _same_counts,
            target=40,
            one_core=one_core,
        ),
        Job(
            "sweep_million_cells",
            million_cells,
            limits={"ours": 120, "peak_megabytes": 3000, "growth": 12},
            one_core=one_core,
        ),
        Job("sweep_with_cycles", lambda: _song(256, cycles=True), one_core=one_core),
    ]
