"""The attributes that every result carries, and the names that results reserve."""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import xarray as xr

from bifkit._errors import BifkitError, warn_all
from bifkit._model.model import Model
from bifkit._options import Options
from bifkit._remarks import Remark
from bifkit._version import VERSION

FORMAT_VERSION = 1
MEASURES = ("period", "frequency", "lyapunov_coefficient")  # numbers that a point may have
_ANNOUNCING = ContextVar("announcing", default=True)

_RESERVED = frozenset(
    """point state parameter states states_min states_max states_mean parameters branch kind type
    label unstable stability period frequency lyapunov_coefficient error stop detail mode node
    special coefficient coefficients saddle saddle_states eigenvalues_real eigenvalues_imag
    multipliers_real multipliers_imag log_multipliers orbit orbit_start orbit_size orbit_time
    orbit_states time stable saddles repellers stable_cycles unstable_cycles unstable_roots regime
    regime_id description status equilibrium basin attractor share lyapunov_exponents""".split()  # noqa: SIM905
)


def safe_name(name: str, others: Collection[str] = (), taken: Collection[str] = ()) -> str:
    """A model's name as a dimension or a column: with an underscore if results use it too.

    `taken` holds the names that only this result uses. More underscores keep the name apart from
    the model's `others`.
    """
    safe = name
    while safe in _RESERVED or safe in taken or (safe != name and safe in others):
        safe += "_"
    return safe


def plain_name(dimension: str, names: Collection[str]) -> str:
    """The one of the model's `names` that `safe_name` made this dimension of."""
    return dimension if dimension in names else dimension.rstrip("_")


@contextmanager
def unannounced() -> Iterator[None]:
    """Results made within keep their warnings, and raise none. A filter would hit all threads."""
    token = _ANNOUNCING.set(False)
    try:
        yield
    finally:
        _ANNOUNCING.reset(token)


def attributes(
    analysis: str,
    model: Model,
    options: Options,
    warnings: Sequence[Remark | str] = (),
    **structured: Any,
) -> dict[str, Any]:
    """The attributes of a result. Each warning is also raised, once."""
    messages = list(dict.fromkeys(map(str, warnings)))
    if _ANNOUNCING.get():
        warn_all(messages)
    periods = dict(zip(model.states, model._periods.tolist(), strict=True))
    structured |= {"angles": {name: periods[name] for name in model.angles}} if model.angles else {}
    records = {
        "model": model._description(),
        "options": vars(options),
        "warnings": messages,
        "over": {},
        "across": {},
        **structured,
    }
    return {
        "format_version": FORMAT_VERSION,
        "bifkit_version": VERSION,
        "analysis": analysis,
        **{name: json.dumps(value) for name, value in records.items()},
    }


def record(result: xr.Dataset, name: str, default: Any = None) -> Any:
    """A structured attribute of a result."""
    return json.loads(result.attrs[name]) if name in result.attrs else default


def analysis_of(result: object) -> str:
    """Which analysis made `result`. Anything that is not a result is refused."""
    attrs = getattr(result, "attrs", None)
    if not isinstance(result, xr.Dataset) or not isinstance(attrs, Mapping):
        raise BifkitError(f"expected a bifkit result, not {type(result).__name__}")
    if "analysis" not in attrs:
        raise BifkitError("this dataset is not a bifkit result: it has no 'analysis' attribute")
    return str(attrs["analysis"])
