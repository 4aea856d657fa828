"""Saving and loading results."""

import os

import closed_forms
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk

RESULTS = {
    "branches": lambda: closed_forms.bautin(("τ", "x"), ("λ", "b")),
    "plane": closed_forms.bautin_plane,
    "point": lambda: bk.point(closed_forms.bautin(), "LPC1"),
    "empty": lambda: closed_forms.bautin().isel(point=[], special=[], node=[]),
    "long": lambda: closed_forms.bautin().isel(point=np.arange(30_000) % 74),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("results") / "bautin.nc"
    bk.save(closed_forms.bautin(), path)
    return path


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_comes_back_identical_with_or_without_bifkit(name, tmp_path):
    result, path = RESULTS[name](), tmp_path / "résultat.nc"
    bk.save(result, path)
    loaded = bk.load(path)
    xr.testing.assert_identical(loaded, result)
    xr.testing.assert_identical(xr.load_dataset(path), result)
    assert {k: v.dtype for k, v in loaded.items()} == {k: v.dtype for k, v in result.items()}
    bk.save(loaded, path)
    xr.testing.assert_identical(bk.load(path), result)
    assert os.listdir(tmp_path) == [path.name]


def test_a_failed_save_leaves_the_old_file(tmp_path):
    path = tmp_path / "result.nc"
    bk.save(closed_forms.bautin(), path)
    before = path.read_bytes()
    with pytest.raises(bk.BifkitError, match="cannot write"):
        bk.save(closed_forms.bautin().assign(extra=("other", np.array([{}, 1], object))), path)
    assert path.read_bytes() == before
    assert os.listdir(tmp_path) == [path.name]


def test_saving_keeps_a_link_and_the_permissions(tmp_path):
    target, link = tmp_path / "target.nc", tmp_path / "link.nc"
    target.touch(0o600)
    link.symlink_to(target)
    bk.save(closed_forms.bautin(), link)
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o600
    assert bk.load(target).sizes["point"] == 74


@pytest.mark.parametrize(("name", "cause"), [("missing/a.nc", "no folder"), (".", "is a folder")])
def test_an_unwritable_path_is_named(name, cause, tmp_path):
    with pytest.raises(bk.BifkitError, match=cause):
        bk.save(closed_forms.bautin(), tmp_path / name)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(share=st.floats(0, 1), bit=st.integers(0, 7), cut=st.booleans())
def test_damage_anywhere_is_found(saved, share, bit, cut):
    data = bytearray(saved.read_bytes())
    place = int(share * (len(data) - 30))
    data[place] ^= 1 << bit
    damaged = saved.with_name("damaged.nc")
    damaged.write_bytes(data[:place] if cut else data)
    with pytest.raises(bk.BifkitError, match="damaged|not a bifkit result"):
        bk.load(damaged)


def test_a_file_that_another_program_changed_still_loads(saved, tmp_path):
    import netCDF4

    path = tmp_path / "changed.nc"
    path.write_bytes(saved.read_bytes())
    with netCDF4.Dataset(path, "a") as file:
        file["error"][0] = 0.25
    assert bk.load(path).error[0] == 0.25
    xr.load_dataset(saved).isel(point=[20]).to_netcdf(path)
    assert list(bk.special_points(bk.load(path)).index) == ["HB1"]


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({}, "not a bifkit result"),
        ({"format_version": 2}, "format version 2.*upgrade"),
        ({"format_version": "one", "analysis": "diagram"}, "damaged"),
        ({"format_version": 1, "analysis": "diagram", "over": "{"}, "'over' is not JSON"),
    ],
)
def test_foreign_and_newer_files_are_refused(attrs, message, tmp_path):
    xr.Dataset({"x": 1.0}, attrs=attrs).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(bk.BifkitError, match=message):
        bk.load(tmp_path / "other.nc")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(bk.BifkitError, match="cannot read .*nothing.nc"):
        bk.load(tmp_path / "nothing.nc")
