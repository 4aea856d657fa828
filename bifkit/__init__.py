"""Whole bifurcation diagrams of ODEs and delay equations, from the equations alone.

>>> result = bk.diagram(bk.example("brusselator"), {"b": (1, 3)})
>>> table = bk.special_points(result)
"""

import importlib as _importlib
import types as _types
import typing as _typing

from bifkit import _imports

with _imports.uncollected():
    from bifkit import _runtime, _settings, _version  # noqa: F401  (the first sets JAX up)

# Each name is imported on first use, so that a program pays only for what it needs.
if _typing.TYPE_CHECKING:
    from bifkit._analysis.attractor import attractor  # noqa: F401
    from bifkit._analysis.basins.basins import basins  # noqa: F401
    from bifkit._analysis.continuation.continuation import continuation  # noqa: F401
    from bifkit._analysis.diagram.diagram import diagram  # noqa: F401
    from bifkit._analysis.dulac import dulac  # noqa: F401
    from bifkit._analysis.equilibria import equilibria  # noqa: F401
    from bifkit._analysis.sensitivity import sensitivity  # noqa: F401
    from bifkit._analysis.simulate import simulate  # noqa: F401
    from bifkit._analysis.sweep.sweep import sweep  # noqa: F401
    from bifkit._analysis.transients.transients import transients  # noqa: F401
    from bifkit._errors import BifkitError, BifkitWarning  # noqa: F401
    from bifkit._explore.explore import explore  # noqa: F401
    from bifkit._model.examples import example  # noqa: F401
    from bifkit._model.formats.files import load_model  # noqa: F401
    from bifkit._model.model import Model  # noqa: F401
    from bifkit._options import Options  # noqa: F401
    from bifkit._plot.plot import plot  # noqa: F401
    from bifkit._results.files import load, save  # noqa: F401
    from bifkit._results.tables import point, special_points, table  # noqa: F401

_HOMES = {
    "BifkitError": "_errors",
    "BifkitWarning": "_errors",
    "Model": "_model.model",
    "Options": "_options",
    "attractor": "_analysis.attractor",
    "basins": "_analysis.basins.basins",
    "continuation": "_analysis.continuation.continuation",
    "diagram": "_analysis.diagram.diagram",
    "dulac": "_analysis.dulac",
    "equilibria": "_analysis.equilibria",
    "example": "_model.examples",
    "explore": "_explore.explore",
    "load": "_results.files",
    "load_model": "_model.formats.files",
    "plot": "_plot.plot",
    "point": "_results.tables",
    "save": "_results.files",
    "sensitivity": "_analysis.sensitivity",
    "simulate": "_analysis.simulate",
    "special_points": "_results.tables",
    "sweep": "_analysis.sweep.sweep",
    "table": "_results.tables",
    "transients": "_analysis.transients.transients",
}
__all__ = list(_HOMES)
__version__ = _version.VERSION


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> _typing.Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bifkit' has no attribute {name!r}")
    found = getattr(_importlib.import_module(f"bifkit.{_HOMES[name]}"), name)
    if isinstance(found, _types.FunctionType):
        found = _settings.with_own_settings(found)
        found.__module__ = __name__  # where pickle looks for it
    return globals().setdefault(name, found)
