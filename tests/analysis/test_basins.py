"""Basins of attraction and phase portraits."""

import itertools

import jax
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import bifkit as bk
from bifkit import _runtime
from bifkit._integrate import ensemble
from bifkit._integrate.targets import gathered

AXIS = np.linspace(0.01, 3, 96)
SQUARE = {"x": np.linspace(-2, 2, 20), "y": np.linspace(-1.9, 2, 20)}
X, Y = np.meshgrid(*SQUARE.values(), indexing="ij")
RINGS = bk.Model(
    {"x": "x*g - y", "y": "y*g + x"},
    {"mu": -0.21, "a": 1},
    definitions={"g": "mu + s - a*s^2", "s": "x^2 + y^2"},
)


def song_rates(_, v):
    u = np.exp(v.reshape(2, -1))
    other = u[::-1]
    growth = (0.004 + 0.5 * other / (0.5 + other)) * (1 - 0.45 * u)
    return (growth - 0.192 * other / (0.5 + u) - 0.01).ravel()


def test_the_four_basins_of_song_agree_with_scipy():
    result = bk.basins(bk.example("song2025"), {"x": AXIS, "y": AXIS})
    assert result.kind.values.tolist() == ["equilibrium", "cycle", "cycle", "equilibrium"]
    np.testing.assert_allclose(result.period[1:3], 368.429007176, rtol=1e-7)
    assert result.share.sum() == pytest.approx(1)
    cells = np.random.default_rng(1).integers(AXIS.size, size=(2, 400))
    tight = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12, "t_eval": np.arange(5600, 6000, 10)}
    run = solve_ivp(song_rates, (0, 6000), np.log(AXIS[cells]).ravel(), **tight)
    x, y = np.exp(run.y).reshape(2, 400, -1).mean(axis=2)
    expected = np.select([x + y < 1e-3, y > 2 * x, x > 2 * y], [0, 1, 2], 3)
    assert np.mean(result.basin.values[*cells] == expected) >= 0.995


def test_a_ghost_captures_nothing():
    model = bk.example("song2025-asymmetric").with_parameters(b1=0.50634)
    result = bk.basins(model, {"x": AXIS[::4], "y": AXIS[::4]})
    assert result.kind.values.tolist() == ["equilibrium", "cycle", "cycle"]
    assert result.states[0].values.tolist() == [0, 0]
    through_the_ghost = result.basin.sel(x=2, y=2, method="nearest").item()
    assert result.period[through_the_ghost] == pytest.approx(380.26525566, rel=1e-7)


def test_an_unstable_cycle_bounds_the_basins_and_is_drawn():
    result = bk.basins(RINGS, SQUARE)
    assert result.stability.values.tolist() == ["stable focus", "stable cycle"]
    np.testing.assert_array_equal(result.basin, X**2 + Y**2 > 0.3)
    for kind, square in (("unstable cycle", 0.3), ("stable cycle", 0.7)):
        points = result.curve_states[result.curve_kind == kind]
        assert len(points) > 100
        np.testing.assert_allclose((points**2).sum("state"), square, rtol=1e-5)


def test_escape():
    result = bk.basins(RINGS.with_parameters(mu=-1, a=0), SQUARE)
    np.testing.assert_array_equal(result.basin, np.where(X**2 + Y**2 < 1, 0, -2))


def test_the_portrait_of_a_stiff_model():
    """The separatrix is the fast eigenvector, y = x/λ with λ² + 1e6 λ = 1e6."""
    result = bk.basins(bk.Model({"x": "1e6*(y - x)", "y": "x - y^3"}), SQUARE)
    np.testing.assert_array_equal(result.basin, Y > 0)
    separatrix = result.curve_states[result.curve_kind == "stable manifold"]
    np.testing.assert_allclose(separatrix[:, 1], -separatrix[:, 0] / (1e6 + 1), atol=1e-9)
    ax = bk.plot(result, Figure().subplots())
    assert {text.get_text() for text in ax.get_legend().get_texts()} >= {
        "basin of the node at (-1, -1)", "basin of the node at (1, 1)", "nullcline of x",
        "nullcline of y", "separatrix (stable manifold)", "saddle", "stable node",
    }  # fmt: skip


def test_neutral_cycles_are_left_undecided():
    model = bk.Model({"x": "x*(1 - y - k*x)", "y": "y*(x - 1)"}, {"k": 0})
    with pytest.warns(bk.BifkitWarning, match="4 of 4 starts are undecided"):
        result = bk.basins(model, {"x": [2, 3], "y": [1, 2]})
    assert (result.basin == -1).all()


def test_tiles_checkpoints_and_a_cluster_give_the_same(tmp_path):
    distributed = pytest.importorskip("distributed")
    plain, options = bk.basins(RINGS, SQUARE), bk.Options(memory=0.1)
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, protocol="tcp", scheduler_kwargs=scheduler, **loopback
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        first = bk.basins(RINGS, SQUARE, executor=client, checkpoint=tmp_path, options=options)
    (tmp_path / "tile-1.npz").unlink()
    xr.testing.assert_equal(first, plain)
    xr.testing.assert_equal(bk.basins(RINGS, SQUARE, checkpoint=tmp_path, options=options), plain)


def test_a_forced_slice_with_the_kernels_for_a_gpu_which_export_for_cuda(monkeypatch):
    """The unstable periodic solution of x' = x - x³ + 0.01 cos t starts near -0.005."""
    model = bk.Model({"x": "x - x^3 + 0.01*cos(t)", "y": "-y"}, period="2*pi", start=[0, 1])
    calls, build = {}, ensemble.ensemble_kernel

    def recorded(field, stiff):
        def call(*inputs):
            calls[field] = inputs
            return build(field, stiff)(*inputs)

        return call

    advanced = ensemble.Ensemble._advanced

    def as_on_a_gpu(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(_runtime, "on_cpu", lambda: False)
            return advanced(*arguments)

    monkeypatch.setattr(ensemble, "ensemble_kernel", recorded)
    monkeypatch.setattr(ensemble.Ensemble, "_advanced", as_on_a_gpu)
    monkeypatch.setattr(ensemble, "_DEVICE_LANES", 256)
    result = bk.basins(model, {"x": [-2, -0.0051, -0.0049, 0, 2]})
    assert result.basin.values.tolist() == [0, 0, 1, 1, 1]
    np.testing.assert_allclose(result.period, 2 * np.pi)
    ((field, inputs),) = calls.items()
    assert inputs[-1].v.shape == (256, 2)
    for own, stiff in itertools.product((field, RINGS._field), (False, True)):
        course = inputs[0]._replace(p=np.ones(len(own.parameters)))
        with monkeypatch.context() as patch:
            patch.setattr(_runtime, "on_cpu", lambda: False)
            export = jax.export.export(build(own, stiff), platforms=["cuda"])
            text = export(course, gathered((), own), *inputs[2:]).mlir_module()
        assert "callback" not in text
        assert "lapack" not in text


@pytest.mark.parametrize(
    ("name", "grid", "words"),
    [
        ("lakkies", {"x1": [1], "x2": [1]}, "no delay equation"),
        ("diaz-marin", {"N1": [1], "N2": [1]}, "needs the model's period"),
        ("song2025", {"x": [1]}, "no values of y"),
        ("song2025", {"c": [1]}, "is a parameter"),
    ],
)
def test_bad_arguments_are_named(name, grid, words):
    with pytest.raises(bk.BifkitError, match=words):
        bk.basins(bk.example(name), grid)
