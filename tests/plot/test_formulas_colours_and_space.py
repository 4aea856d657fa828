"""Formulas on the axes, `color` and `z`, against the closed forms of the Bautin normal form."""

import io
from pathlib import Path

import closed_forms
import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import bifkit as bk
from bifkit._plot.regimes import _by_attractors
from bifkit._results.regimes import legend

matplotlib.use("agg")
STORED = Path(__file__).parents[1] / "format1"


@pytest.fixture(autouse=True)
def closing():
    yield
    pyplot.close("all")


def drawn(ax, name):
    (line,) = (line for line in ax.lines if line.get_label() == name)
    points = np.array(line.get_data_3d() if ax.name == "3d" else line.get_data())
    return points[:, np.isfinite(points).all(axis=0)]


def squared_radius(mu):
    """Of the stable cycle of r' = r (mu + 2 r^2 - r^4)."""
    return 1 + np.sqrt(1 + mu)


def test_a_formula_is_taken_along_each_orbit():
    # Its peak lies between two nodes, and is not where either state has one.
    mu, height = drawn(bk.plot(closed_forms.bautin(), y="3*x + 4*y"), "stable cycle")
    np.testing.assert_allclose(np.abs(height), 5 * np.sqrt(squared_radius(mu)), rtol=2e-5)
    ax = bk.plot(closed_forms.bautin(), x="-mu", y="1/period")
    np.testing.assert_allclose(drawn(ax, "stable cycle")[1], 1 / (2 * np.pi))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("-mu", "1/period")


def test_z_draws_whole_orbits_in_space_with_their_labels():
    ax = bk.plot(closed_forms.bautin(), z="y")
    ax.figure.savefig(io.BytesIO())
    mu, x, y = drawn(ax, "stable cycle")
    np.testing.assert_allclose(x**2 + y**2, squared_radius(mu))
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_zlabel()) == ("mu", "x", "y")
    assert {"HB1", "LPC1"} <= {text.get_text() for text in ax.texts if text.get_visible()}


def test_color_follows_a_quantity_and_has_a_bar():
    ax = bk.plot(closed_forms.bautin(), color="2*mu")
    assert ax.figure.axes[1].get_xlabel() == "2*mu" and len(ax.collections) == 4
    for lines in ax.collections:
        middles = np.array(lines.get_segments())[..., 0].mean(axis=1)
        np.testing.assert_allclose(lines.get_array(), 2 * middles, atol=1e-12)


def test_a_trajectory_takes_formulas_in_time():
    run = bk.load(STORED / "simulate.nc")
    time, logit = bk.plot(run, y="log(x/(2 - x)) - t").lines[0].get_data()
    np.testing.assert_allclose([time, logit], [run.time, 0 * time], atol=1e-7)
    ax = bk.plot(run, z="time", color="x")
    ax.figure.savefig(io.BytesIO())
    assert ax.collections[0].get_clim() == (1, float(run.states.max()))


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("diagram", {"y": "1/perod"}, "did you mean 'period'"),
        ("diagram", {"y": "__import__('os')"}, "cannot plot"),
        ("diagram", {"y": "x*t"}, "has a time"),
        ("diagram", {"color": "2 + 2"}, "constant"),
        ("diagram", {"color": "sqrt(-K)"}, "no point of this result"),
        ("diagram", {"z": "y", "spectrum": True}, "no z and no color"),
        ("sweep", {"color": "K"}, "no z and no color"),
        ("basins", {"x": "2*x"}, "take no formula"),
    ],
)
def test_mistakes_are_named(name, arguments, message):
    with pytest.raises(bk.BifkitError, match=message):
        bk.plot(bk.load(STORED / f"{name}.nc"), **arguments)


def test_z_needs_axes_in_space():
    with pytest.raises(bk.BifkitError, match="3-D axes"):
        bk.plot(closed_forms.bautin(), pyplot.figure().add_subplot(), z="y")


def test_a_trajectory_lies_over_a_diagram_whose_parameter_is_its_state():
    run = bk.load(STORED / "simulate.nc").assign_coords(state=["mu", "x"])
    ax = bk.plot(run, bk.plot(closed_forms.bautin()))
    np.testing.assert_array_equal(drawn(ax, "trajectory"), run.states.T)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("mu", "x")


def test_a_crowded_delay_plane_is_shaded_by_what_attracts():
    counts = {"stable": [1, 0, 0, 0, -1], "stable_cycles": [0, 1, 0, 0, -1]}
    counts |= {"unstable_roots": [0, 2, 4, 4, -1], "sampled_cycles": [0, 0, 1, 0, 0]}
    counts |= {"irregular": [0, 0, 0, 1, 0]}
    regime, variables = legend({name: np.array(each) for name, each in counts.items()})
    merged = _by_attractors(xr.Dataset(variables | {"regime": ("tau", regime)}))
    words = merged.description.values[merged.regime.values[:4]]
    assert list(words) == ["rest", "a cycle", "a cycle", "chaos or a torus"]
    assert merged.regime[4] == -1
