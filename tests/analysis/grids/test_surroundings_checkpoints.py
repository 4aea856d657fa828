"""Checkpoints outlive versions, and a spent budget loses nothing."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from stored_runs import CUSP, GRID, RUNS, SMALL

import bifkit as bk
from bifkit import _budget
from bifkit._analysis.basins import basins
from bifkit._analysis.basins.attractors import Attractors
from bifkit._analysis.grids import workers
from bifkit._analysis.sweep import sweep
from bifkit._analysis.sweep.survey import Surveyor

STORED = Path(__file__).parents[2] / "format1"


@pytest.fixture
def worked(monkeypatch):
    """The tiles that this process works on, one at a time."""
    tiles = []
    monkeypatch.setattr(workers, "_thread_count", lambda: 1)
    for owner, name in ((Surveyor, "survey"), (basins._Work, "__call__")):
        work = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda s, t, work=work: tiles.append(t) or work(s, t))
    return tiles


@pytest.mark.parametrize("name", ["sweep-tiles", "function-tiles"])
def test_a_sweep_of_the_first_release_resumes(name, tmp_path, worked, monkeypatch):
    """Whatever size a tile would have today, and whatever a model's description has gained."""
    expected, describe = RUNS[name](), bk.Model._description
    worked.clear()
    monkeypatch.setattr(sweep, "_TILE_CELLS", 2)
    monkeypatch.setattr(bk.Model, "_description", lambda model: describe(model) | {"later": {}})
    folder = shutil.copytree(STORED / name, tmp_path / name)
    options = replace(SMALL, progress=False, max_seconds=1e6)
    xr.testing.assert_allclose(RUNS[name](checkpoint=folder, options=options), expected)
    xr.testing.assert_allclose(RUNS[name](checkpoint=folder), expected)
    assert len(worked) == 1


@pytest.mark.parametrize("name", ["guessed-tiles", "basins-tiles"])
def test_old_tiles_that_do_not_say_what_they_mean_are_computed_again(name, tmp_path, worked):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    with pytest.warns(bk.BifkitWarning, match="3 of the checkpoint's tiles are computed again"):
        resumed = RUNS[name](checkpoint=folder)
    again = RUNS[name](checkpoint=folder)
    assert len(worked) == 4
    for result in (resumed, again):
        xr.testing.assert_equal(result, RUNS[name]())


def test_a_resumed_sweep_keeps_the_box_that_was_guessed(tmp_path, worked, monkeypatch):
    first = RUNS["guessed-tiles"](checkpoint=tmp_path)
    (tmp_path / "tile-2.npz").unlink()
    monkeypatch.setattr(sweep, "_box", lambda *_: np.array([[0.0], [1.0]]))
    xr.testing.assert_identical(RUNS["guessed-tiles"](checkpoint=tmp_path), first)
    assert len(worked) == 4 + 1


@pytest.mark.parametrize("forcing", ["", " + 0.01*cos(t)"])
def test_basins_resume_when_the_attractors_are_found_in_another_order(
    forcing, tmp_path, worked, monkeypatch
):
    model = bk.Model({"x": "x - x^3" + forcing}, period="2*pi") if forcing else CUSP
    run, grid = bk.basins, {"x": np.linspace(-2, 2, 16)}
    first = run(model, grid, checkpoint=tmp_path, options=bk.Options(memory=0.002))
    (tmp_path / "tile-1.npz").unlink()
    decide, decided = Attractors.decide, []

    def reversed_at_first(attractors, *arguments):
        found = decide(attractors, *arguments)
        if not decided:
            decided.append(attractors.limits.reverse() or attractors.known.traps.reverse())
            return 1 - found[0], found[1]
        return found

    monkeypatch.setattr(Attractors, "decide", reversed_at_first)
    again = run(model, grid, checkpoint=tmp_path, options=bk.Options(memory=0.002))
    assert again.basin.values.tolist() == first.basin.values.tolist() == [0] * 8 + [1] * 8
    assert len(worked) == 4 + 1


def test_a_newer_format_is_refused_and_a_failed_call_claims_no_folder(tmp_path):
    delayed = bk.Model({"x": "-x(t - a)"}, {"a": 1}, domain={"x": (-1, 1)})
    with pytest.raises(bk.BifkitError, match="a delay is -1"):
        bk.sweep(delayed, {"a": [-1.0]}, checkpoint=tmp_path)
    RUNS["sweep-tiles"](checkpoint=tmp_path)
    manifest = tmp_path / "checkpoint.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 3}))
    with pytest.raises(bk.BifkitError, match="format 3, which needs a newer bifkit"):
        RUNS["sweep-tiles"](checkpoint=tmp_path)


@pytest.fixture
def two_tiles(worked, monkeypatch):
    """A clock that stands still, and then leaps as the third tile begins."""
    clock = type("Clock", (), {"monotonic": lambda: 100.0 * (len(worked) > 2)})
    monkeypatch.setattr(_budget, "time", clock)


def test_a_sweep_out_of_time_returns_and_keeps_its_finished_tiles(tmp_path, worked, two_tiles):
    with pytest.warns(bk.BifkitWarning, match="max_seconds ran out with 2 of 4 tiles.*resumes"):
        part = bk.sweep(CUSP, GRID, checkpoint=tmp_path, options=replace(SMALL, max_seconds=9))
    whole = bk.sweep(CUSP, GRID, checkpoint=tmp_path, options=SMALL)
    assert len(worked) == 3 + 2
    known = (part.status == 0).values
    assert 8 <= known.sum() <= 12 and not known[2:].any()
    np.testing.assert_array_equal(part.stable, np.where(known, whole.stable, -1))
    assert set(part.status.values[~known]) == {32} and set(part.regime.values[~known]) == {-1}


def test_basins_out_of_time_leave_starts_undecided(tmp_path, worked, two_tiles, monkeypatch):
    monkeypatch.setattr(basins, "_PILOTS", 6)
    run = RUNS["basins-tiles"]
    with pytest.warns(bk.BifkitWarning) as caught:
        part = run(checkpoint=tmp_path, options=bk.Options(memory=0.002, max_seconds=9))
    left = (part.basin == -1).values
    assert f"2 of 4 tiles finished: {left.sum()} of 16 starts" in str(caught[0].message)
    assert "portrait has no equilibria" in str(caught[1].message)
    assert left.any() and not left[:8].any()
    np.testing.assert_array_equal(part.basin[~left], run(checkpoint=tmp_path).basin[~left])
    assert len(worked) == 3 + 2


@pytest.mark.parametrize("name", RUNS)
def test_a_result_with_nothing_finished_can_be_saved_and_drawn(name, tmp_path):
    more = {"cycles": True} if name == "sweep-tiles" else {}
    with pytest.warns(bk.BifkitWarning, match="max_seconds"):
        result = RUNS[name](options=bk.Options(max_seconds=1e-9), **more)
    assert (result.get("basin", result.get("regime")) == -1).all()
    bk.save(result, tmp_path / "r.csv")
    bk.save(result, tmp_path / "r.nc")
    xr.testing.assert_equal(bk.load(tmp_path / "r.nc"), result)
    assert bk.plot(result, Figure().add_subplot()).has_data()
