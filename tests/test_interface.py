"""What programs and stored files rely on. Add to these; change and remove nothing."""

import ast
import inspect
from operator import attrgetter
from pathlib import Path

import matplotlib.figure
import numpy as np
import pytest
import xarray as xr

import bifkit as bk

SIGNATURES = {
    "Model": "(equations, parameters=None, *, definitions=None, domain=None, start=None, log=None, period=None, name=None, angles=None, discrete=False, outputs=None)",  # noqa: E501
    "Options": "(*, max_step=0.02, max_steps=5000, max_period=None, doublings=3, starts=1024, slices=7, mesh_tolerance=1e-07, time_tolerance=1e-10, memory=256.0, progress=None, max_seconds=None)",  # noqa: E501
    "attractor": "(model, start=None, *, options=None)",
    "basins": "(model, grid, *, executor=None, checkpoint=None, options=None)",
    "continuation": "(model, over, start=None, *, follow=None, marks=None, across=None, options=None)",  # noqa: E501
    "diagram": "(model, over, *, cycles=True, marks=None, options=None)",
    "dulac": "(model, h=None)",
    "equilibria": "(model, *, options=None)",
    "example": "(name)",
    "explore": "(result, path=None)",
    "load": "(path)",
    "load_model": "(path, *, set=None)",
    "plot": "(result, ax=None, *, x=None, y=None, z=None, color=None, spectrum=False, labels=True, legend=True, name=None)",  # noqa: E501
    "point": "(result, which)",
    "save": "(result, path)",
    "sensitivity": "(model, point, *, options=None)",
    "simulate": "(model, start, times, *, options=None)",
    "special_points": "(result)",
    "sweep": "(model, grid, *, cycles=False, executor=None, checkpoint=None, options=None)",
    "table": "(result)",
    "transients": "(model, trajectory, *, options=None)",
    "Model.from_function": "(f, states, parameters=None, *, delays=None, domain=None, start=None, log=None, period=None, name=None, angles=None, discrete=False, outputs=None)",  # noqa: E501
    "Model.from_scipy": "(f, states, parameters=None, *, domain=None, start=None, log=None, period=None, name=None, angles=None, discrete=False, outputs=None)",  # noqa: E501
    "Model.from_sympy": "(equations, parameters=None, *, definitions=None, domain=None, start=None, log=None, period=None, name=None, angles=None, discrete=False, outputs=None)",  # noqa: E501
    "Model.with_parameters": "(self, /, **values)",
    "Model.freeze": "(self, *states)",
    "Model.replace": "(self, **changes)",
}
MODEL_ATTRIBUTES = {"definitions", "domain", "equations", "log", "metadata", "name", "parameters"}
MODEL_ATTRIBUTES |= {"period", "start", "states", "from_function", "with_parameters", "replace"}
MODEL_ATTRIBUTES |= {"angles", "discrete", "outputs", "freeze"}
MODEL_ATTRIBUTES |= {"from_scipy", "from_sympy"}
LAYERS = [
    {"_cli", "_explore", "_plot"},
    {"_analysis"},
    {"_results"},
    {"_curves", "_proofs"},
    {"_dynamics"},
    {"_integrate"},
    {"_engine"},
    {"_model"},
    {"_native"},
]
STORED = Path(__file__).parent / "format1"


def test_the_public_names():
    expected = {name for name in SIGNATURES if "." not in name} | {"BifkitError", "BifkitWarning"}
    assert set(bk.__all__) == expected == {name for name in dir(bk) if name[0] != "_"}
    assert {name for name in dir(bk.example("lorenz")) if name[0] != "_"} == MODEL_ATTRIBUTES


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_signatures(name):
    signature = inspect.signature(attrgetter(name)(bk))
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    assert str(inspect.Signature(bare)) == SIGNATURES[name]


def test_imports_point_down_the_layers():
    package = Path(bk.__file__).parent
    depth = {name: k for k, layer in enumerate(LAYERS) for name in layer}
    upward = []
    for file in package.glob("*/**/*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("bifkit."):
                target = node.module.split(".")[1]
                if depth.get(target, len(LAYERS)) < depth[file.relative_to(package).parts[0]]:
                    upward.append((file.name, node.module))
    assert upward == []


# For each file of format 1: a number in it, and that number's closed form.
KNOWN = {
    "equilibria": (lambda r: r.states.sel(state="x").max(), 2),
    "diagram": (lambda r: bk.special_points(r).loc["HB1", "K"], 7 / 3),
    "plane": (lambda r: r.stable[r.regime.sel(K=1.5, m=0.4, method="nearest")], 1),
    "continuation": (lambda r: bk.special_points(r).query("type == 'HB'").K.max(), 3),
    "point": (lambda r: r.orbit.time[-1] / r.period, 1),
    "sweep": (lambda r: r.repellers.sel(K=4, m=0.4), 1),
    "basins": (lambda r: r.states.sel(state="x").min(), 2 / 3),
    "simulate": (lambda r: r.states.sel(state="x")[-1], 2 / (1 + np.exp(-5))),
    "attractor": (lambda r: r.states_mean.sel(state="x"), 2 / 3),
}


@pytest.mark.parametrize("name", KNOWN)
def test_files_of_format_1_open_whole(name):
    file, (number, exact) = STORED / f"{name}.nc", KNOWN[name]
    result = bk.load(file)
    assert float(number(result)) == pytest.approx(exact, 1e-6)
    with xr.open_dataset(file) as plain:
        assert plain.attrs["format_version"] == 1 and set(plain.variables) <= set(result.variables)
    assert bk.load_model(file).states == ("x", "y")
    if name != "attractor":
        assert bk.plot(result, matplotlib.figure.Figure().add_subplot()).has_data()
