"""One sweep gives one dataset: on any device, on a cluster, and across interruptions."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import bifkit as bk
from bifkit import _runtime, _sources
from bifkit._analysis.grids import workers
from bifkit._analysis.grids.checkpoint import Checkpoint
from bifkit._analysis.sweep.survey import Surveyor
from bifkit._engine import lanes

SOURCE = {"x": "a + b*x - k*x^3"}, {"a": 0, "b": 1, "k": 1}
CUSP = bk.Model(*SOURCE, domain={"x": (-3, 3)})
GRID = {"a": np.linspace(-1, 1, 12), "b": np.linspace(-1, 2, 12)}
OPTIONS = bk.Options(memory=0.05, starts=128)
TILES = 16
PREAMBLE = f"""
import os, jax, numpy as np, bifkit as bk
from bifkit._analysis.grids.checkpoint import Checkpoint
from bifkit._analysis.sweep.survey import Surveyor
def run(**more):
    grid = { {name: axis.tolist() for name, axis in GRID.items()} }
    model = bk.Model(*{SOURCE}, domain={dict(CUSP.domain)})
    return bk.sweep(model, grid, options=bk.{OPTIONS!r}, **more)
"""


def run(model=CUSP, grid=GRID, options=OPTIONS, **more):
    return bk.sweep(model, grid, options=options, **more)


def run_apart(script, folder, **variables):
    path = os.pathsep.join([str(Path(bk.__file__).parents[1]), *sys.path])
    environment = os.environ | {"PYTHONPATH": path, **variables}
    command = [sys.executable, "-c", PREAMBLE + script]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def plain():
    return run()


@pytest.fixture
def surveyed(monkeypatch):
    """The tiles that this process works on."""
    tiles, survey = [], Surveyor.survey
    monkeypatch.setattr(Surveyor, "survey", lambda *both: tiles.append(both[1]) or survey(*both))
    return tiles


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_four_devices_share_the_tiles(plain, tmp_path):
    script = """
used, survey = set(), Surveyor.survey
Surveyor.survey = lambda *both: used.update(jax.numpy.zeros(1).devices()) or survey(*both)
bk.save(run(), "four.nc")
print(len(used))
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    done = run_apart(script, tmp_path, **flags)
    assert done.stdout.strip() == "4", done.stderr
    xr.testing.assert_identical(bk.load(tmp_path / "four.nc"), plain)


def check_one_parcel_and_one_version(client, monkeypatch):
    pickled, reduce = [], bk.Model.__reduce__
    with monkeypatch.context() as patch:
        patch.setattr(bk.Model, "__reduce__", lambda model: pickled.append(1) or reduce(model))
        run(executor=client)
        assert len(pickled) == 1
        with pytest.warns(bk.BifkitWarning, match="max_seconds ran out with 0 of 16 tiles"):
            patch.setattr(workers, "seconds_left", lambda: 0.0)
            run(executor=client)
        patch.setattr(_sources, "BUILD", "9.0")
        with pytest.raises(bk.BifkitError, match="worker tcp.* has bifkit .* this process has 9.0"):
            run(executor=client)
        patch.setattr("bifkit._analysis.sweep.sweep.check_executor", lambda executor: None)
        patch.setattr(workers, "seconds_left", lambda: np.inf)
        with pytest.raises(bk.BifkitError, match="joined later"):
            run(executor=client)


def test_a_cluster_gives_the_same_also_when_a_worker_is_killed(plain, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    # The scheduler always serves health pages, by default on a fixed port.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **loopback
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        xr.testing.assert_identical(run(executor=client), plain)
        check_one_parcel_and_one_version(client, monkeypatch)
        before, write = client.run(os.getpid), Checkpoint.write
        victim = [min(before.values())]

        def kill_and_write(*arguments):
            if victim:
                os.kill(victim.pop(), 9)
            write(*arguments)

        monkeypatch.setattr(Checkpoint, "write", kill_and_write)
        xr.testing.assert_identical(run(executor=client, checkpoint=tmp_path), plain)
        assert not victim
        assert len(set(before) & set(client.nthreads())) == 1
    with pytest.raises(bk.BifkitError, match="closed"):
        run(executor=client)


def test_a_killed_sweep_resumes(plain, tmp_path, surveyed):
    script = """
written, write = [], Checkpoint.write
def write_five(*arguments):
    write(*arguments)
    written.append(arguments)
    if len(written) == 5:
        os.kill(os.getpid(), 9)
Checkpoint.write = write_five
run(checkpoint="kept")
"""
    assert run_apart(script, tmp_path).returncode != 0
    xr.testing.assert_identical(run(checkpoint=tmp_path / "kept"), plain)
    assert len(surveyed) == TILES - 5


def test_a_damaged_tile_is_done_again(plain, tmp_path, surveyed):
    run(checkpoint=tmp_path)
    cut, changed = tmp_path / "tile-3.npz", tmp_path / "tile-4.npz"
    cut.write_bytes(cut.read_bytes()[:200])
    changed.write_bytes(changed.read_bytes()[:300] + b"damage" + changed.read_bytes()[306:])
    xr.testing.assert_identical(run(checkpoint=tmp_path), plain)
    assert len(surveyed) == TILES + 2


def test_another_runs_checkpoint_is_refused_and_left_alone(tmp_path):
    grid = {"a": [0.1, 0.2]}
    run(grid=grid, checkpoint=tmp_path)
    before = contents(tmp_path)
    for words, change in [
        ("model", {"model": CUSP.with_parameters(k=2)}),
        ("model", {"model": CUSP.replace(domain={"x": (0, 2)})}),
        ("grid", {"grid": {"a": [0.1, 0.3]}}),
        ("set of options", {"options": bk.Options()}),
        ("analysis", {"cycles": True}),
    ]:
        with pytest.raises(bk.BifkitError, match=f"another {words}"):
            run(**{"grid": grid, **change}, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_a_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("draft")
    for place, words in ((tmp_path, "holds other files"), (tmp_path / "thesis.tex", "is a file")):
        with pytest.raises(bk.BifkitError, match=words):
            run(checkpoint=place)
    assert contents(tmp_path) == {"thesis.tex": b"draft"}


def test_progress_is_shown_on_request(capsys):
    run(grid={"a": [0.1]}, options=bk.Options(progress=True))
    assert "sweep" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("rates", "values", "cycles", "kernels"),
    [
        ({"x": "y", "y": "mu*(1 - x^2)*y - x"}, [-1, 1, 1000], True, 7),
        ({"x": "1 - x(t - mu)*z", "y": "x - y", "z": "y - z^1.5"}, [0, 1, 9], False, 2),
    ],
)
def test_the_kernels_for_a_gpu_agree_and_export_for_cuda(
    rates, values, cycles, kernels, monkeypatch
):
    """Every kernel of a sweep is built as it is for a GPU, run here, and then exported."""
    box = dict.fromkeys(rates, (-3, 3) if cycles else (0.1, 3))
    model = bk.Model(rates, {"mu": 1}, domain=box, log=None if cycles else ["z"])
    expected = run(model, {"mu": values}, cycles=cycles)
    calls = {}

    def kernel(field, name, build):
        function = calls[name][0] if name in calls else jax.jit(build())
        return lambda *inputs: calls.setdefault(name, (function, inputs))[0](*inputs)

    monkeypatch.setattr(_runtime, "kernel", kernel)
    monkeypatch.setattr(_runtime, "on_cpu", lambda: False)
    monkeypatch.setattr(lanes, "_DEVICE_LANES", 32)
    xr.testing.assert_allclose(run(model, {"mu": values}, cycles=cycles), expected, atol=1e-12)
    assert len(calls) == kernels
    for function, inputs in calls.values():
        text = jax.export.export(function, platforms=["cuda"])(*inputs).mlir_module()
        assert "callback" not in text
        assert "lapack" not in text
