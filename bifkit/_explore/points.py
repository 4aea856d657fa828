"""Diagrams, continuations and equilibria: a table of points, and how it is drawn."""

from typing import Any

import numpy as np
import xarray as xr

from bifkit._explore.orbits import orbits_of
from bifkit._explore.packing import coded, digits, line, marker, packed
from bifkit._explore.thinning import MOST_DOTS, TABLE_NUMBERS, evenly
from bifkit._plot import style
from bifkit._plot.branches import branch_classes, usual_height
from bifkit._plot.curves import curve_classes
from bifkit._plot.paths import runs
from bifkit._plot.quantities import (
    extremes,
    in_words,
    is_map,
    moving_names,
    names_along,
    quantity_names,
    spans_decades,
)
from bifkit._plot.witnesses import are_sampled
from bifkit._results.metadata import record
from bifkit._results.tables import varied_parameters
from bifkit._results.witnesses import IRREGULAR

_TEXTS = ("kind", "type", "label", "detail", "stability", "stop")
_FEW_BRANCHES = 100  # so many are always kept, which is all of a usual diagram
_MOST_MODES = 24  # the leading ones, which decide stability


def _as_table(point: xr.Dataset) -> xr.Dataset:
    """What `point` gives, as a table of one row."""
    apart = [name for name, each in point.items() if {"time", "coefficient"} & set(each.dims)]
    table = point.drop_vars(apart).drop_dims("time", errors="ignore").expand_dims("point")
    if "coefficients" in point:
        table["coefficients"] = point["coefficients"].expand_dims(special=[point["label"].item()])
    if "orbit" in point:
        table["orbit_start"], table["orbit_size"] = ("point", [0]), ("point", [point.sizes["time"]])
        table["orbit_time"] = ("node", point["time"].values)
        table["orbit_states"] = (("node", "state"), point["orbit"].values)
    if "orbit_outputs" in point:
        table["orbit_outputs"] = (("node", "output"), point["orbit_outputs"].values)
    return table


def _kept_rows(result: xr.Dataset, most: int) -> np.ndarray:
    """Whole branches if they are very many, and of those the ends, the changes and a spread."""
    branch, unstable = result["branch"].values, result["unstable"].values
    change = (np.diff(branch) != 0) | (np.diff(unstable) != 0)
    needed = np.r_[True, change] | np.r_[change, True] | (result["type"].values != "")
    numbers = np.unique(branch)
    # A branch keeps its shape with some twenty points for each that it needs.
    share = min(1, most / min(20 * needed.sum(), len(branch)))
    kept = evenly(len(numbers), max(int(share * len(numbers)), _FEW_BRANCHES))
    rows = np.flatnonzero(np.isin(branch, numbers[kept]))
    return np.union1d(rows[needed[rows]], rows[evenly(len(rows), most - needed[rows].sum())])


def _lines(result: xr.Dataset) -> list[dict[str, Any]]:
    if result.sizes["point"] < 2 or result.attrs["analysis"] == "equilibria":
        return []
    if len(record(result, "over")) == 2:
        classes, looks = curve_classes(result), style.CURVES
    else:
        classes = branch_classes(result)
        looks = {name: (in_words(result, name), look) for name, look in style.BRANCHES.items()}
    found = runs(classes, result["branch"].values)
    return [
        {"name": words, "line": line(look), "runs": [[int(x.start), int(x.stop)] for x in found[k]]}
        for k, (words, look) in looks.items()
        if k in found
    ]


def _markers(result: xr.Dataset) -> list[dict[str, Any]]:
    types, stability = result["type"].values, result["stability"].values
    sampled = are_sampled(result)
    groups = [("stable cycle, sampled", style.SAMPLES, sampled)]
    _, branch, sizes = np.unique(result["branch"].values, return_inverse=True, return_counts=True)
    alone = (sizes[branch] == 1) & ~sampled & (types == "")
    cycles = {name: style.SAMPLES for name in style.BRANCHES if name.endswith("cycle")}
    for words, look in (style.EQUILIBRIA | cycles).items():
        groups.append((words, look, alone & (stability == words)))
    for code, (words, look) in style.SPECIAL_POINTS.items():
        groups.append((f"{code}: {words}", look, types == code))
    return [
        {"name": name, "marker": marker(look), "rows": np.flatnonzero(chosen).tolist()}
        for name, look, chosen in groups
        if chosen.any()
    ]


def _spectrum(result: xr.Dataset, name: str) -> dict[str, Any] | None:
    """Pairs (real, imaginary) for each point, without the padding."""
    if f"{name}_real" not in result:
        return None
    parts = [result[f"{name}_{part}"].values[:, :_MOST_MODES] for part in ("real", "imag")]
    present, largest = ~np.isnan(parts[0]), np.finfo(np.float32).max
    return {
        "pairs": packed(np.clip(np.stack(parts, axis=2)[present], -largest, largest)),
        "starts": packed(np.r_[0, np.cumsum(present.sum(axis=1))], "i4"),
    }


def _further_details(result: xr.Dataset) -> list[list[Any]]:
    """[row, name, text] for what only special points and rotations have."""
    found, labels = [], result["label"].values
    table = result["coefficients"].to_pandas() if "coefficients" in result else None
    for row in np.flatnonzero(labels != "").tolist():
        if table is not None and labels[row] in table.index:
            own = table.loc[labels[row]].dropna()
            found += [[row, name, digits(value)] for name, value in own.items()]
        if "error" in result and (error := result["error"].values[row]) > 0:
            found.append([row, "error of the location", f"{error:.1g}"])
    if "winding" in result:
        states, winding = names_along(result, "state"), result["winding"].values
        for row, k in np.argwhere(winding).tolist():
            found.append([row, f"turns of {states[k]}", str(winding[row, k])])
    return found


def _irregular(result: xr.Dataset, thinned: list[str]) -> dict[str, Any] | None:
    """The peaks, or a map's iterates, as a column for each state and free parameter."""
    if "witness_peaks" not in result:
        return None
    wild = result.isel(witness=np.isin(result["witness_kind"].values, IRREGULAR))
    run, peak = np.nonzero(np.isfinite(wild["witness_peaks"].values).any(axis=2))
    most = min(MOST_DOTS, TABLE_NUMBERS // (2 * result.sizes["state"] + 2))
    if len(run) > most:
        thinned.append(f"{most:,} of {len(run):,} dots of irregular motion are kept")
        # Not every k-th: that could fall in step with the bands of the attractor.
        chosen = np.sort(np.random.default_rng(0).choice(len(run), most, replace=False))
        run, peak = run[chosen], peak[chosen]
    peaks = wild["witness_peaks"].values[run, peak].T
    columns = dict(zip(names_along(result, "state"), peaks, strict=True))
    for name in varied_parameters(result):
        columns[name] = wild["witness_parameters"].sel(parameter=name).values[run]
    look = style.ITERATES if is_map(result) else style.IRREGULAR
    return {
        "name": "irregular motion: " + ("iterates" if is_map(result) else "peaks"),
        "marker": marker(look)
        | ({"size": 1.4, "opacity": 0.6} if is_map(result) else {"size": 2.5}),
        "columns": [[name, packed(values)] for name, values in columns.items()],
    }


def _quantities(result: xr.Dataset) -> list[dict[str, Any]]:
    """Those that can go on an axis: the free parameters first, and no fixed ones."""
    free, moving, found = varied_parameters(result), moving_names(result), []
    fixed = set(names_along(result, "parameter")) - set(free)
    for name in dict.fromkeys([*free, *quantity_names(result)]):
        low, high = extremes(result, name)
        if name in free or name in moving or (name not in fixed and np.isfinite(high).any()):
            ends = np.r_[low, high]
            log = spans_decades(result, name, ends) and not (ends <= 0).any()
            found.append({"name": name, "log": log, "high": packed(high, "f8")})
            if not np.array_equal(low, high, equal_nan=True):
                found[-1]["low"] = packed(low, "f8")
    return found


def points_scene(result: xr.Dataset, thinned: list[str]) -> dict[str, Any]:
    if "point" not in result.dims:
        result = _as_table(result)
    count, states = result.sizes["point"], names_along(result, "state")
    modes = min(result.sizes.get("mode", 0), _MOST_MODES)
    most = TABLE_NUMBERS // (2 * len(moving_names(result)) + modes + len(_TEXTS) + 3)
    rows = np.arange(count) if count <= most else _kept_rows(result, most)
    if len(rows) < count:
        result = result.isel(point=rows)
        thinned.append(f"{len(rows):,} of {count:,} points are kept")
    if result.sizes.get("mode", 0) > modes:
        thinned.append(f"spectra show their {modes} leading members")
    over = record(result, "over", {})
    usual = [*over, usual_height(result)] if over else [*states, *states]
    return {
        "points": {
            "positions": packed(rows, "i4"),
            "branch": packed(result["branch"].values, "i4"),
            "unstable": packed(result["unstable"].values, "i4"),
            "texts": {name: coded(result[name].values) for name in _TEXTS if name in result},
            "quantities": _quantities(result),
            "further": _further_details(result),
            "lines": _lines(result),
            "markers": _markers(result),
            "eigenvalues": _spectrum(result, "eigenvalues"),
            "multipliers": _spectrum(result, "multipliers"),
            "orbits": orbits_of(result, thinned),
            "irregular": _irregular(result, thinned),
        },
        "types": {code: words for code, (words, _) in style.SPECIAL_POINTS.items()},
        "delayed": result.sizes.get("mode", 0) > len(states),
        "states": states,
        "moving": moving_names(result),
        "free": varied_parameters(result),
        "over": [[name, *sorted(ends)] for name, ends in over.items()],
        "whole": result.attrs["analysis"] == "diagram" and count > 1,
        "usual": usual[:2],
    }
