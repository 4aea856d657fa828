"""Trajectories and attractors: one path in time."""

from typing import Any

import numpy as np
import xarray as xr

from bifkit._explore.packing import digits, packed
from bifkit._explore.thinning import (
    MOST_CORNERS,
    MOST_DOTS,
    PATH_NUMBERS,
    TOLERANCE,
    evenly,
    outline,
)
from bifkit._plot.quantities import is_logarithmic, is_map, names_along
from bifkit._plot.trajectories import path_columns

_MOST_EXPONENTS = 8


def _summary(result: xr.Dataset) -> list[list[str]]:
    """What an attractor is."""
    if "kind" not in result:
        return []
    rows = [["attractor", str(result["kind"].item())]]
    if np.isfinite(period := result["period"].item()):
        rows.append(["period", digits(period)])
    exponents = result["lyapunov_exponents"].values[:_MOST_EXPONENTS]
    if len(exponents := exponents[np.isfinite(exponents)]):
        rows.append(["Lyapunov exponents", ", ".join(f"{each:.4g}" for each in exponents)])
    return rows


def path_scene(result: xr.Dataset, thinned: list[str]) -> dict[str, Any]:
    columns, times = path_columns(result), result["time"].values
    values = np.column_stack(list(columns.values()))
    log = np.array([is_logarithmic(result, k) and not (x <= 0).any() for k, x in columns.items()])
    # Each number takes twice the room here: a selected state starts a command, with all its digits.
    most = min(MOST_DOTS if is_map(result) else MOST_CORNERS, PATH_NUMBERS // (2 * len(log) + 2))
    kept = np.arange(len(times))
    if len(times) > most:
        if is_map(result):
            kept = kept[:most]
        else:
            kept = np.union1d(outline(times, values, log, TOLERANCE / 4), evenly(len(times), 500))
            kept = kept[evenly(len(kept), most)]
        thinned.append(f"{len(kept):,} of {len(times):,} times are kept")
    states = names_along(result, "state")
    return {
        "path": {
            "times": packed(times[kept], "f8"),
            "quantities": [
                {"name": name, "log": bool(each), "high": packed(column[kept], "f8")}
                for (name, column), each in zip(columns.items(), log, strict=True)
            ],
            "summary": _summary(result),
        },
        "states": states,
        "moving": list(columns),
    }
