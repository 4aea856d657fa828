"""Whole bifurcation diagrams of ODEs and delay equations, from the equations alone."""

import importlib
from typing import Any

from bifkit import _runtime  # noqa: F401
from bifkit._version import VERSION as __version__  # noqa: F401

_HOMES = {
    "BifkitError": "_errors",
    "BifkitWarning": "_errors",
    "Options": "_options",
    "Model": "_model.model",
    "example": "_model.examples",
    "load_model": "_model.files",
    "equilibria": "_analysis.equilibria",
    "diagram": "_analysis.diagram",
    "continuation": "_analysis.continuation",
    "sensitivity": "_analysis.sensitivity",
    "sweep": "_analysis.sweep",
    "basins": "_analysis.basins",
    "simulate": "_analysis.simulate",
    "attractor": "_analysis.attractor",
    "transients": "_analysis.transients",
    "dulac": "_analysis.dulac",
    "special_points": "_results.tables",
    "point": "_results.tables",
    "save": "_results.files",
    "load": "_results.files",
    "plot": "_plot.plot",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"bifkit.{_HOMES[name]}"), name)
