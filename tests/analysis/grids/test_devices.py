"""The kernels for a GPU, run on the CPU, give the CPU's results and keep their lanes busy."""

import jax
import numpy as np
import pytest
import xarray as xr

import bifkit as bk
from benchmarks.devices import built_for_a_gpu, watched
from bifkit._analysis.basins.traps import Metric, Trap
from bifkit._analysis.sweep import roots, search
from bifkit._engine import lanes, pool
from bifkit._integrate import ensemble
from bifkit._integrate.coordinates import Coordinates
from bifkit._integrate.targets import gathered, reached


@pytest.fixture(autouse=True)
def small_device(monkeypatch):
    monkeypatch.setattr(pool, "DEVICE_WIDTHS", (16,))
    monkeypatch.setattr(lanes, "_DEVICE_LANES", 512)
    monkeypatch.setattr(lanes, "_DEVICE_BLOCK", 16)
    monkeypatch.setattr(ensemble, "_DEVICE_LANES", 512)


def on_both(call):
    expected = call()
    with built_for_a_gpu(), watched() as usage:
        found = call()
    return found, expected, usage.lanes()["useful_lanes"]


def test_a_sweep_with_populations_and_a_conserved_total():
    rates = {"s": "g*r - b*s*i^2", "i": "i*(b*s*i - k)", "r": "k*i - g*r"}
    box = dict.fromkeys(rates, (0, 1))
    model = bk.Model(rates, {"b": 9, "k": 1, "g": 1}, domain=box, start=[0.5, 0.3, 0.2])
    grid = {"b": np.linspace(2, 20, 30), "k": np.linspace(0.51, 2, 30)}
    found, expected, useful = on_both(lambda: bk.sweep(model, grid))
    xr.testing.assert_allclose(found, expected, atol=1e-12)
    b, k = np.meshgrid(*grid.values(), indexing="ij")
    np.testing.assert_array_equal(found.saddles, b > 4 * k * (1 + k))
    assert useful > 0.5


def test_more_roots_than_the_arrays_or_a_cell_can_hold(monkeypatch):
    monkeypatch.setattr(search, "_ROOTS_A_CELL", 1)
    monkeypatch.setattr(roots, "MOST_ROOTS", 200)
    monkeypatch.setattr(lanes, "_CPU_LANES", 64)
    monkeypatch.setattr(lanes, "_DEVICE_LANES", 64)
    model = bk.Model({"x": "sin(pi*k*x)"}, {"k": 1}, domain={"x": (0.001, 1.001)})
    with pytest.warns(bk.BifkitWarning, match="in 1 of 3 cells the search kept finding"):
        found, expected, _ = on_both(lambda: bk.sweep(model, {"k": [4, 30, 400]}))
    assert found.states.count(["equilibrium", "state"]).values.tolist() == [4, 30, 200]
    assert found.status.values.tolist() == [0, 0, 4]
    xr.testing.assert_allclose(found.isel(k=[0, 1]), expected.isel(k=[0, 1]))


def test_basins_of_a_cycle_and_a_focus():
    words = {"g": "s - s^2 - 0.21", "s": "x^2 + y^2"}
    model = bk.Model({"x": "x*g - y", "y": "y*g + x"}, definitions=words)
    grid = {"x": np.linspace(-2, 2, 40), "y": np.linspace(-1.9, 2, 40)}
    found, expected, useful = on_both(lambda: bk.basins(model, grid))
    xr.testing.assert_equal(found.basin, expected.basin)
    assert useful > 0.5


@pytest.mark.parametrize("turn", [0.0, 1.0])
def test_a_kernel_finds_most_of_a_trap_and_nothing_else(turn):
    """A ring, which with an angle lies across the seam."""
    field, angles = bk.Model({"x": "-y", "y": "x"})._field, np.linspace(0, 2 * np.pi, 900)
    plain, unit = np.zeros(2, bool), np.array([1.0, 2.0])
    metric = Metric(Coordinates(plain, unit), plain, unit, np.nan, np.array([turn, 0]))
    ring = 0.3 * np.column_stack([np.cos(angles), np.sin(angles)])
    trap = Trap(metric, metric.place(ring, angles), angles, None, 0.0, 0.03)
    v = np.random.default_rng(0).uniform(-0.5, 0.5, (4000, 2))
    held = trap.holds(v, v[:, 0])
    hit = jax.jit(reached)(gathered([trap.target], field), v, None) == 0
    assert not (hit & ~held).any()
    assert hit.sum() > 0.95 * held.sum() > 100


def test_the_exponential_of_an_ensemble_is_exact_to_rounding():
    x = np.append(np.linspace(-300, 709, 10_001), np.nan)
    np.testing.assert_allclose(ensemble._exp(x), np.exp(x), rtol=5e-16)
