"""A dataset from variables that agree by construction, without xarray's checks.

They take longer than a short branch. The way round them is private to xarray, so it is taken only
if it gives what the public constructor gives.
"""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def _directly(data: dict[str, xr.Variable], attrs: dict[str, Any]) -> xr.Dataset:
    from xarray.indexes import PandasIndex

    indexes: dict[Any, Any] = {}
    variables: dict[Any, Any] = dict(data)
    for name in [name for name, each in data.items() if each.dims == (name,)]:
        values = data[name].values
        indexes[name] = PandasIndex(pd.Index(values, values.dtype), name, values.dtype)
        variables |= indexes[name].create_variables()
    return xr.Dataset._construct_direct(variables, set(indexes), attrs=attrs, indexes=indexes)


@cache
def _shortcut_works() -> bool:
    data = {
        "states": xr.Variable(("point", "state"), np.eye(2)),
        "state": xr.Variable("state", np.array(["x", "y"], object)),
    }
    try:
        direct, public = _directly(data, {"a": 1}), xr.Dataset(data, attrs={"a": 1})
        return direct.identical(public) and direct.sel(state="y").identical(public.sel(state="y"))
    except Exception:
        return False


def assembled(data: dict[str, xr.Variable], attrs: dict[str, Any]) -> xr.Dataset:
    return _directly(data, attrs) if _shortcut_works() else xr.Dataset(data, attrs=attrs)
