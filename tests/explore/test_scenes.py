"""What goes into the explorer's page. No browser is needed."""

import base64
import html
import json
import re
import sys
from pathlib import Path

import closed_forms
import numpy as np
import pytest
import xarray as xr

import bifkit as bk
from bifkit._explore import grids, orbits, points
from bifkit._explore.explore import scene
from bifkit._explore.thinning import TOLERANCE, outline

STORED = Path(__file__).parents[1] / "format1"


def unpacked(array):
    return np.frombuffer(base64.b64decode(array["data"]), "<" + array["packed"])


@pytest.mark.parametrize("file", sorted(STORED.glob("*.nc")), ids=lambda file: file.stem)
def test_every_kind_of_stored_result_has_a_scene(file):
    shown = json.loads(json.dumps(scene(bk.load(file)), allow_nan=False))
    assert shown["states"] == ["x", "y"] and shown["about"]["model"].startswith("x' = x*(1 - x/K)")
    assert shown["about"]["thinned"] == []


def test_a_notebook_gets_the_same_page_in_a_frame(tmp_path):
    result = bk.load(STORED / "diagram.nc")
    frame = re.fullmatch(
        r'<iframe [^<>]*srcdoc="([^"<>]*)"></iframe>', bk.explore(result)._repr_html_()
    )
    assert html.unescape(frame[1]) == bk.explore(result, tmp_path / "a.html").read_bytes().decode()


def test_a_thinned_path_keeps_its_shape_and_its_extremes():
    def spikes(t):
        return np.exp(200 * (np.cos(t) - 1))

    times = np.linspace(1, 40, 200_000)
    kept = outline(times, spikes(times)[:, None], np.array([False]))
    assert len(kept) < 1000 and spikes(times).argmax() in kept
    assert (
        np.abs(np.interp(times, times[kept], spikes(times[kept])) - spikes(times)).max()
        < 5 * TOLERANCE
    )


def test_orbits_that_do_not_fit_borrow_a_neighbours_and_the_page_says_so(monkeypatch):
    monkeypatch.setattr(orbits, "PATH_NUMBERS", 3000)
    result = closed_forms.bautin()
    shown = scene(result)
    own = shown["points"]["orbits"]
    source, cycles = unpacked(own["shown"]), np.flatnonzero(result.orbit_size)
    assert (
        len(unpacked(own["nodes"])) <= 3000 and "orbits are kept" in shown["about"]["thinned"][-1]
    )
    (fold,) = np.flatnonzero(result.label == "LPC1")
    assert source[fold] == fold and (source[source[cycles]] == source[cycles]).all()
    assert (np.delete(source, cycles) == -1).all()


def test_a_thinned_table_keeps_special_points_and_their_positions(monkeypatch):
    monkeypatch.setattr(points, "TABLE_NUMBERS", 14 * 36)
    result = bk.load(STORED / "diagram.nc")
    shown = scene(result)
    positions = unpacked(shown["points"]["positions"])
    assert (
        len(positions) < result.sizes["point"] and "points are kept" in shown["about"]["thinned"][0]
    )
    assert set(np.flatnonzero(result.label != "")) <= set(positions)
    along = unpacked(shown["points"]["quantities"][0]["high"])
    np.testing.assert_array_equal(along, result.parameters.sel(parameter="K")[positions])


def test_a_grid_of_noise_is_thinned_and_its_cells_stay_true():
    basins, axis = bk.load(STORED / "basins.nc"), np.linspace(3, 0.1, 700)
    noise = np.random.default_rng(0).integers(-2, 1, (700, 700))
    grid = xr.DataArray(noise, {"x": axis, "y": axis})
    shown = scene(basins.drop_dims(["x", "y"]).assign(basin=grid))
    raster = shown["raster"]
    x, y = (unpacked(each["centres"]) for each in raster["axes"])
    ends = unpacked(raster["ends"])
    assert len(ends) <= grids.GRID_RUNS and "700 × 700" in shown["about"]["thinned"][0]
    words = np.array([each["words"] for each in raster["legend"]])
    cells = np.repeat(words[unpacked(raster["classes"])], np.diff(ends, prepend=0))
    np.testing.assert_array_equal(cells == "escapes", (grid.sel(x=x, y=y) == -2).values.ravel())


def test_mistakes_are_named(tmp_path, monkeypatch):
    result = bk.load(STORED / "diagram.nc")
    for arguments, message in [
        ((3,), "expected a bifkit result"),
        ((result, tmp_path / "result.nc"), "must end in .html"),
        ((result, tmp_path / "none/a.html"), "cannot write"),
        ((result.drop_vars("branch"),), "lacks what its page needs"),
        ((bk.load(STORED / "sweep.nc").isel(K=0, m=0),), "single cell"),
    ]:
        with pytest.raises(bk.BifkitError, match=message):
            bk.explore(*arguments)
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(bk.BifkitError, match=r"bifkit\[explore\]"):
        bk.explore(result)
    assert not list(tmp_path.iterdir())
