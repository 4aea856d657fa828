"""Special points as a table, and one solution as a dataset."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bifkit._errors import BifkitError, unknown_name
from bifkit._results.metadata import MEASURES, analysis_of, record, safe_name


def varied_parameters(result: xr.Dataset) -> list[str]:
    """The free parameters, then those of a batch."""
    return list({**record(result, "over", {}), **record(result, "across", {})})


def _check_points(result: xr.Dataset) -> None:
    analysis = analysis_of(result)
    if "label" not in result or "parameters" not in result:
        raise BifkitError(
            f"a result of {analysis} has no table of points; "
            "equilibria, diagram and continuation give one"
        )


def _rows(result: xr.Dataset) -> xr.Dataset:
    """The variables along `point`. A single point is a table of one row."""
    _check_points(result)
    if "point" in result.dims:
        return result[[name for name, each in result.items() if "point" in each.dims]]
    return result.drop_dims("time", errors="ignore").expand_dims("point")


def _named_columns(
    rows: xr.Dataset, variable: str, names: Iterable[str], suffix: str = ""
) -> list[tuple[str, np.ndarray]]:
    array = rows[variable].transpose("point", ...)
    place = {name: k for k, name in enumerate(array[array.dims[1]].values.tolist())}
    return [(safe_name(name) + suffix, array.values[:, place[name]]) for name in names]


def _further_columns(rows: xr.Dataset, extremes: bool) -> list[tuple[str, np.ndarray]]:
    """The outputs, and the turns of the angles."""
    outputs = rows["output"].values.tolist() if "outputs" in rows else []
    ends = ["", *["_min", "_max"] * extremes] * bool(outputs)
    columns = [each for end in ends for each in _named_columns(rows, f"outputs{end}", outputs, end)]
    if "winding" in rows:
        columns += _named_columns(rows, "winding", record(rows, "model")["angles"], "_winding")
    return columns


def _frame(columns: Iterable[tuple[str, Any]], index: pd.Index) -> pd.DataFrame:
    """Where two columns would share a name, the later gets a trailing underscore."""
    unique: dict[str, Any] = {}
    for name, values in columns:
        while name in unique:
            name += "_"
        unique[name] = values
    return pd.DataFrame(unique, index=index)


def _plain_columns(rows: xr.Dataset, *names: str) -> list[tuple[str, np.ndarray]]:
    return [(name, rows[name].values) for name in names if name in rows]


def _coefficients(result: xr.Dataset, labels: np.ndarray) -> Mapping[str, np.ndarray]:
    if "coefficients" not in result:
        return {}
    table = result["coefficients"]
    if "special" in table.dims:
        values = table.reindex(special=labels).transpose("coefficient", "special").values
    else:
        values = np.repeat(table.values[:, None], len(labels), axis=1)
    return dict(zip(table["coefficient"].values.tolist(), values, strict=True))


def special_points(result: xr.Dataset) -> pd.DataFrame:
    """The labelled points of a diagram or a branch, indexed by label.

    The columns are `type`, the free parameters, the states, `period`, `frequency`,
    `lyapunov_coefficient`, the normal-form coefficients, `error`, `detail`, `kind` and `branch`,
    and then the outputs and each angle's winding.

    >>> result = bk.continuation(bk.example("brusselator"), {"b": (1, 3)}, [1, 1.5])
    >>> b = bk.special_points(result).loc["HB1", "b"]
    """
    rows = _rows(result)
    rows = rows.isel(point=np.flatnonzero(rows["label"].values != ""))
    labels = rows["label"].values
    coefficients = _coefficients(result, labels)
    columns = [
        *_plain_columns(rows, "type"),
        *_named_columns(rows, "parameters", varied_parameters(result)),
        *_named_columns(rows, "states", rows["state"].values.tolist()),
        *_plain_columns(rows, *MEASURES),
        *(item for item in coefficients.items() if item[0] not in MEASURES),
        *_plain_columns(rows, "error", "detail", "kind", "branch"),
        *_further_columns(rows, False),
    ]
    return _frame(columns, pd.Index(labels, name="label", dtype=str))


def _all_points(result: xr.Dataset) -> pd.DataFrame:
    rows = _rows(result)
    states = rows["state"].values.tolist()
    columns = [
        *_plain_columns(rows, "branch", "kind", "type", "label"),
        *_named_columns(rows, "parameters", rows["parameter"].values.tolist()),
        *_named_columns(rows, "states", states),
    ]
    if "orbit_size" in rows:
        columns += _named_columns(rows, "states_min", states, "_min")
        columns += _named_columns(rows, "states_max", states, "_max")
    columns += _plain_columns(rows, "stability", "unstable", *MEASURES, "error", "detail", "stop")
    columns += _further_columns(rows, "orbit_size" in rows)
    return _frame(columns, pd.RangeIndex(rows.sizes["point"], name="point"))


def table(result: xr.Dataset) -> pd.DataFrame:
    """A result as one flat table: a row for each point, time or grid cell. `--csv` writes it.

    >>> frame = bk.table(bk.continuation(bk.example("brusselator"), {"b": (1, 3)}, [1, 1.5]))
    >>> stable = frame[frame["unstable"] == 0]
    """
    analysis_of(result)
    try:
        return _flat(result)
    except (KeyError, ValueError) as error:
        raise BifkitError(f"this result makes no table ({error})") from None


def _flat(result: xr.Dataset) -> pd.DataFrame:
    path = result.get("orbit", result.get("states"))
    if path is not None and "time" in path.dims:
        states = zip(result["state"].values.tolist(), path.transpose("state", "time"), strict=True)
        columns = [("time", path["time"].values), *((name, row.values) for name, row in states)]
        if (values := result.get("orbit_outputs", result.get("outputs"))) is not None:
            names = result["output"].values.tolist()
            columns += zip(names, values.transpose("output", "time").values, strict=True)
        return _frame(columns, pd.RangeIndex(path.sizes["time"]))
    if "label" in result:
        return _all_points(result)
    cells = result["basin" if "basin" in result else "regime"]
    names = [name for name, each in result.items() if each.dims == cells.dims]
    return result[names].to_dataframe(cells.dims).reset_index()


def _position(result: xr.Dataset, which: object) -> int:
    labels = result["label"].values
    if isinstance(which, str):
        found = np.flatnonzero(labels == which)
        if not which or found.size == 0:
            raise unknown_name("label", which, labels[labels != ""].tolist())
        return int(found[0])
    if isinstance(which, (np.ndarray, xr.DataArray)) and which.ndim == 0:
        return _position(result, which.item())
    if isinstance(which, bool) or not isinstance(which, Integral):
        raise BifkitError(f"a point is chosen by its label or its position, not by {which!r}")
    if not -len(labels) <= int(which) < len(labels):
        raise BifkitError(f"there is no point {which}: the result has {len(labels)}")
    return int(which)


def point(result: xr.Dataset, which: str | int) -> xr.Dataset:
    """One solution, chosen by its label or its position along `point`.

    It keeps the result's attributes, and has its whole orbit, if any, as `orbit` on
    (time, state). `continuation` and `sensitivity` start from it, and `plot` draws it.

    >>> result = bk.continuation(bk.example("brusselator"), {"b": (1, 3)}, [1, 1.5])
    >>> frequency = float(bk.point(result, "HB1").frequency)
    """
    rows = _rows(result)
    if "point" not in result.dims:
        _position(rows, which)
        return result.copy(deep=True)
    row = rows.isel(point=_position(rows, which))
    for name, table in result.items():
        if "special" in table.dims:
            row[name] = table.reindex(special=[row["label"].item()]).isel(special=0, drop=True)
    if "orbit_size" in row and row["orbit_size"] > 0:
        first = int(row["orbit_start"])
        nodes = slice(first, first + int(row["orbit_size"]))
        row = row.assign_coords(time=result["orbit_time"].values[nodes])
        row["orbit"] = (("time", "state"), result["orbit_states"].values[nodes])
        if "orbit_outputs" in result:
            row["orbit_outputs"] = (("time", "output"), result["orbit_outputs"].values[nodes])
    row = row.drop_vars(["orbit_start", "orbit_size"], errors="ignore")
    return row.assign_attrs(result.attrs).copy(deep=True)
