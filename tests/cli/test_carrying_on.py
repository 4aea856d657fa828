"""`continuation` and `attractor` on the command line."""

import numpy as np
import pytest

import bifkit as bk
from bifkit._cli.main import main


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_saved_branch_is_carried_on_from_a_label():
    assert main(["continuation", "brusselator", "--over", "b=1:3", "-o", "first"]) == 0
    assert (
        main(["continuation", "first.nc", "--from", "HB1", "--over", "b=1:4", "-o", "cycles"]) == 0
    )
    cycles = bk.load("cycles.nc")
    assert set(cycles.kind.values) == {"cycle"}
    assert cycles.parameters.sel(parameter="b").max() == pytest.approx(4)
    line = "continuation first.nc --from HB1 --over b=1:5 --over a=0.5:1.5 -o curve"
    assert main(line.split()) == 0
    a, b = (bk.load("curve.nc").parameters.sel(parameter=name).values for name in "ab")
    np.testing.assert_allclose(b, 1 + a**2, rtol=1e-9)
    assert np.ptp(a) == pytest.approx(1)


def test_the_attractor_of_a_map(capsys):
    assert main(["attractor", "logistic", "--set", "r=3.5", "-o", "found"]) == 0
    assert "cycle" in capsys.readouterr().out
    assert bk.load("found.nc").period == 4
