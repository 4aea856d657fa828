"""A dataset from variables that agree by construction, without xarray's checks.

They take longer than a short branch. The way round them is private to xarray, so it is taken only
if it still builds a small dataset correctly.
"""

from functools import cache, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_REMEMBERED = 64  # indexes, which cannot change and so serve many results; and names in one


@lru_cache(_REMEMBERED)
def _index_of_names(name: str, values: tuple[str, ...]) -> Any:
    return _index(name, np.array(values, object))


def _index(name: str, values: np.ndarray) -> Any:
    from xarray.indexes import PandasIndex

    index = PandasIndex(pd.Index(values, values.dtype), name, values.dtype)
    return index, index.create_variables()[name]


def _directly(data: dict[str, xr.Variable], attrs: dict[str, Any]) -> xr.Dataset:
    indexes: dict[Any, Any] = {}
    variables: dict[Any, Any] = dict(data)
    for name in [name for name, each in data.items() if each.dims == (name,)]:
        values = data[name].data
        names = values.dtype == object and len(values) < _REMEMBERED
        indexes[name], variable = (
            _index_of_names(name, (*values,)) if names else _index(name, values)
        )
        variables[name] = variable.copy(deep=False)
    return xr.Dataset._construct_direct(variables, set(indexes), attrs=attrs, indexes=indexes)


@cache
def _shortcut_works() -> bool:
    """The public constructor is no yardstick here, since it would import Dask."""
    try:
        variable: Any = xr.Variable
        data = {
            "states": variable(("point", "state"), np.ones((1, 2)), fastpath=True),
            "state": variable("state", np.array(["x", "y"], object), fastpath=True),
        }
        made = _directly(data, {"a": 1})
        return (
            (list(made.data_vars), list(made.coords)) == (["states"], ["state"])
            and (dict(made.sizes), made.attrs) == ({"point": 1, "state": 2}, {"a": 1})
            and made.variables["states"] is data["states"]
            and made.xindexes["state"].to_pandas_index().tolist() == ["x", "y"]
        )
    except Exception:
        return False


def assembled(data: dict[str, xr.Variable], attrs: dict[str, Any]) -> xr.Dataset:
    return _directly(data, attrs) if _shortcut_works() else xr.Dataset(data, attrs=attrs)
