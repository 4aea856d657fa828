"""Files under threads, odd paths and kills; and what is written under which name."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import closed_forms
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bifkit as bk
from bifkit._results import assembly

STORED = Path(__file__).parents[1] / "format1"


def test_eight_threads_save_and_load(tmp_path):
    result = bk.load(STORED / "diagram.nc")

    def round_trip(number):
        path = tmp_path / f"{number % 3}.nc"
        bk.save(result, path)
        return bk.load(path).identical(result) and bk.load_model(path).states == ("x", "y")

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(round_trip, range(24)))
    assert sorted(os.listdir(tmp_path)) == ["0.nc", "1.nc", "2.nc"]


class Picky(netCDF4.Dataset):
    def __init__(self, path, *arguments, **keywords):
        assert str(path).isascii()
        super().__init__(path, *arguments, **keywords)


@pytest.mark.parametrize("spare", ["plain", "Zoë"])
@pytest.mark.parametrize("name", ["données 模型", "a\\b #mode=x"])
def test_the_library_is_given_no_path_that_it_would_garble(name, spare, tmp_path, monkeypatch):
    result, folder = bk.load(STORED / "diagram.nc"), tmp_path / name
    for each in (folder, tmp_path / spare):
        each.mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / spare))
    monkeypatch.setattr(netCDF4, "Dataset", Picky)
    bk.save(result, folder / "λ.nc")
    xr.testing.assert_identical(bk.load(folder / "λ.nc"), result)
    assert bk.load_model(folder / "λ.nc").states == ("x", "y")
    assert os.listdir(folder) == ["λ.nc"] and not os.listdir(tmp_path / spare)


@pytest.mark.skipif(sys.platform == "win32", reason="there, only age tells")
def test_the_draft_of_a_killed_save_goes_and_that_of_a_living_one_stays(tmp_path):
    program = """
from pathlib import Path
from bifkit._drafts import publishing
with publishing(Path("other.nc")) as draft:
    draft.write_text("half")
    print(flush=True)
    input()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    environment = os.environ | {"PYTHONPATH": str(Path(bk.__file__).parents[1])}
    command = [sys.executable, "-c", program]
    with subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes) as writer:
        writer.stdout.readline()
        bk.save(closed_forms.bautin(), tmp_path / "r.nc")
        assert len(os.listdir(tmp_path)) == 2
        writer.kill()
    old, young, users = ".bifkit-0123456789ab.part", ".bifkit-ba9876543210.part", "thesis.part"
    for name in (old, young, users):
        (tmp_path / name).touch()
        os.utime(tmp_path / name, None if name == young else (0, 0))
    bk.save(closed_forms.bautin(), tmp_path / "r.nc")
    assert sorted(os.listdir(tmp_path)) == [young, "r.nc", users]


@pytest.mark.parametrize("file", sorted(STORED.glob("*.nc")), ids=lambda file: file.stem)
def test_a_table_is_written_as_a_table(file, tmp_path):
    result = bk.load(file)
    bk.save(result, tmp_path / "r.csv")
    bk.save(result, tmp_path / "r.TSV")
    table = pd.read_csv(tmp_path / "r.csv")
    assert len(table) and {"x", "K"} & set(table)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "r.TSV", sep="\t"), table)


@pytest.mark.parametrize("name", ["r.png", "r.xlsx", "r.csv.gz"])
def test_the_name_of_another_format_is_refused(name, tmp_path):
    with pytest.raises(bk.BifkitError, match=r"netCDF \(.nc\) or a table"):
        bk.save(closed_forms.bautin(), tmp_path / name)
    assert not os.listdir(tmp_path)


def test_files_are_compressed_without_loss(tmp_path):
    result, path = bk.load(STORED / "basins.nc"), tmp_path / "r.nc"
    bk.save(result, path)
    assert path.stat().st_size < (STORED / "basins.nc").stat().st_size / 5
    xr.testing.assert_identical(bk.load(path), result)
    xr.testing.assert_equal(xr.load_dataset(path), result)


def test_the_model_of_a_damaged_file_is_not_read(tmp_path):
    data = (STORED / "diagram.nc").read_bytes()
    (tmp_path / "r.nc").write_bytes(data[:-1000] + bytes([data[-1000] ^ 1]) + data[-999:])
    with pytest.raises(bk.BifkitError, match="checksum"):
        bk.load_model(tmp_path / "r.nc")


def test_a_small_file_that_was_rewritten_as_netcdf_3_loads(tmp_path):
    result = bk.load(STORED / "simulate.nc").isel(time=[0])
    result.to_netcdf(tmp_path / "r.nc", format="NETCDF3_CLASSIC")
    xr.testing.assert_equal(bk.load(tmp_path / "r.nc"), result)


def broken(*arguments, **keywords):
    raise TypeError("xarray has changed")


@pytest.mark.parametrize("changed", [broken, lambda data, attrs: xr.Dataset(attrs=attrs)])
def test_a_change_in_xarrays_private_constructor_costs_only_speed(changed, monkeypatch):
    model = bk.example("brusselator")
    quick = bk.continuation(model, {"b": (1, 3)}, [1, 1.5])
    monkeypatch.setattr(assembly, "_directly", changed)
    monkeypatch.setattr(assembly, "_shortcut_works", assembly._shortcut_works.__wrapped__)
    public = bk.continuation(model, {"b": (1, 3)}, [1, 1.5])
    xr.testing.assert_identical(quick, public)
    assert list(quick.data_vars) == list(public.data_vars)
    for name, variable in quick.variables.items():
        assert variable.dtype == public[name].dtype
    np.testing.assert_array_equal(quick.states.sel(state="y"), public.states.sel(state="y"))
