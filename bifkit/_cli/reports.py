"""What a command prints about its result."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bifkit._remarks import SUMMARY_BEGINS, End
from bifkit._results.metadata import record
from bifkit._results.tables import special_points, varied_parameters

_MOST_STATES = 4


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value + 0.0:.{digits}g}"
    return str(value)


def table(columns: Mapping[str, Any], precise: Any = ()) -> str:
    """Aligned text, with eleven digits in the `precise` columns. Empty columns are left out."""
    cells = [
        [name, *(_cell(value, 11 if name in precise else 6) for value in values)]
        for name, values in columns.items()
    ]
    cells = [column for column in cells if any(column[1:])]
    padded = [[text.ljust(max(map(len, column))) for text in column] for column in cells]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def _states(result: xr.Dataset, values: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(result["state"].values[:_MOST_STATES].tolist(), values.T, strict=False))


def _with(columns: Mapping[str, Any], more: Mapping[str, Any]) -> dict[str, Any]:
    return {**columns, **{name + "_" * (name in columns): each for name, each in more.items()}}


def _regimes(result: xr.Dataset) -> list[str]:
    words = result["description"].values.tolist() if "description" in result else []
    return ["", "regimes:", *(f"  {each}" for each in words)] if len(words) else []


def _attractors(result: xr.Dataset) -> list[str]:
    for note in record(result, "notes", []):
        if note.startswith(SUMMARY_BEGINS):
            title, stretches = note.rsplit(": ", 1)
            return ["", f"{title}:", *(f"  {each}" for each in stretches.split("; "))]
    return []


def diagram(result: xr.Dataset) -> str:
    points, free = special_points(result), varied_parameters(result)
    firsts = np.unique(result["branch"].values, return_index=True)[1]
    sampled = "stop" in result and result["stop"].values[firsts] == End.SAMPLED.value
    counts = Counter(np.where(sampled, "sampled cycles", result["kind"].values[firsts]).tolist())
    found = ", ".join(f"{count} {kind}" for kind, count in counts.items()) or "none"
    lines = [f"{'curves' if len(free) == 2 else 'branches'}: {found}", ""]
    if len(points):
        shown = points.columns[: 1 + len(free) + min(result.sizes["state"], _MOST_STATES)]
        columns = {name: points[name] for name in [*shown, "period", "detail"] if name in points}
        lines.append(table({"label": points.index, **columns}, shown[1 : 1 + len(free)]))
    else:
        lines.append("no special points")
    return "\n".join(lines + _attractors(result) + _regimes(result))


def equilibria(result: xr.Dataset) -> str:
    if result.sizes["point"] == 0:
        return "no equilibria in the domain"
    columns = {name: result[name].values for name in ("stability", "unstable")}
    columns = _with(columns, _states(result, result["states"].values))
    return table(columns, list(columns)[2:])


def sweep(result: xr.Dataset) -> str:
    regime = result["regime"].values[result["status"].values == 0]
    cells = [int(np.sum(regime == number)) for number in result["regime_id"].values]
    words = result["description"].values.tolist()
    if doubtful := result["regime"].size - sum(cells):
        cells, words = [*cells, doubtful], [*words, "not trusted"]
    return table({"cells": cells, "regime": words})


def basins(result: xr.Dataset) -> str:
    columns = {name: result[name].values for name in ("stability", "share", "period")}
    for name in record(result, "model").get("angles", ()):
        columns[f"{name}_winding"] = result["winding"].sel(state=name).values
    lines = [table(_with(columns, _states(result, result["states"].values))) or "no attractor"]
    for code, words in ((-1, "undecided"), (-2, "escaped")):
        if count := int((result["basin"] == code).sum()):
            lines.append(f"{words}: {count} of {result['basin'].size} starts")
    return "\n".join(lines)


def attractor(result: xr.Dataset) -> str:
    kind, period = result["kind"].item(), result["period"].item()
    names = {"mean": "states_mean", "least": "states_min", "greatest": "states_max"}
    names |= {"winding": "winding", "mean frequency": "mean_frequency"}
    columns = {
        title: result[name].values.tolist() for title, name in names.items() if name in result
    }
    exponents = ", ".join(
        f"{each:.4g}" for each in result["lyapunov_exponents"].values[:6] if each == each
    )
    lines = [kind + f" of period {period:.10g}" * bool(np.isfinite(period)), ""]
    lines.append(table({"state": result["state"].values, **columns}))
    return "\n".join(lines + ["", f"Lyapunov exponents: {exponents}"] * bool(exponents))


def trajectory(result: xr.Dataset) -> str:
    reached = np.flatnonzero(np.isfinite(result["states"].values).all(axis=1))
    ends = result.isel(time=[0, reached.max(initial=0)])
    columns = _with({"time": ends["time"].values}, _states(result, ends["states"].values))
    return table(columns, columns)


def transients(episodes: pd.DataFrame) -> str:
    shown = episodes.columns[: 4 + _MOST_STATES]
    return table({name: episodes[name] for name in shown}) or "no long transients"


def notes(result: xr.Dataset) -> list[str]:
    """The stated limits of a result, and the domain if bifkit chose it."""
    lines = [f"note: {x}" for x in record(result, "notes", []) if not x.startswith(SUMMARY_BEGINS)]
    given, searched = record(result, "model").get("domain") or {}, record(result, "domain") or {}
    chosen = [f"{k}={low:.6g}:{high:.6g}" for k, (low, high) in searched.items() if k not in given]
    if chosen:
        listed = ", ".join(chosen[:8]) + ", ..." * (len(chosen) > 8)
        lines.append(f"note: looked in the domain {listed}; --domain changes it")
    return lines
