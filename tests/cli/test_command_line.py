"""The `bifkit` command."""

import json
import os
import subprocess
import sys
from pathlib import Path

import closed_forms
import numpy as np
import pandas as pd
import pytest

import bifkit as bk
from bifkit._cli.main import main
from bifkit._errors import Interrupted

PNG = b"\x89PNG"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder. Gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_a_diagram_is_printed_saved_drawn_and_tabulated(run):
    status, out, err = run(
        "diagram brusselator --over b=1:4 --set a=1.5 --mark b=2,3.5 -o v1.5 --csv"
    )
    assert (status, err) == (0, "")
    (hopf,) = (line.split() for line in out.splitlines() if line.startswith("HB1"))
    assert float(hopf[2]) == pytest.approx(1 + 1.5**2, abs=1e-9)
    assert hopf[-1] == "supercritical"
    assert sorted(os.listdir()) == ["v1.5.csv", "v1.5.nc", "v1.5.png"]
    assert Path("v1.5.png").read_bytes().startswith(PNG)
    table = pd.read_csv("v1.5.csv")
    assert len(table) == bk.load("v1.5.nc").sizes["point"]
    steady = table[table["kind"] == "equilibrium"]
    np.testing.assert_allclose(steady["y"], steady["b"] / 1.5, rtol=1e-8)
    np.testing.assert_allclose(sorted(table.loc[table["type"] == "UZ", "b"]), [2, 3.5, 3.5])


def test_no_cycles_and_a_saved_result_as_the_model(run):
    assert run("diagram brusselator --over b=1:3 --no-cycles --set a=1.2")[0] == 0
    assert set(bk.load("brusselator.nc").kind.values) == {"equilibrium"}
    status, out, _ = run("equilibria brusselator.nc --set b=3 --domain x=0:5 --spectrum")
    assert status == 0
    assert out.splitlines()[1].split() == ["unstable", "focus", "2", "1.2", "2.5"]
    domain = json.loads(bk.load("brusselator-equilibria.nc").attrs["model"])["domain"]
    assert domain == {"x": [0, 5], "y": [0, 10]}
    status, _, err = run("diagram brusselator.nc --over b=1:2")
    assert status == 2 and "name another output" in err


def test_simulate_reads_an_ode_file_whose_names_ignore_case(run):
    Path("decay.ode").write_text("par K=2\nX'=-K*X\ninit X=1\n@ total=3\ndone\n")
    assert run("simulate decay.ode --set k=0.5 --start x=4 --csv out.csv -o out.pdf")[0] == 0
    time, x = pd.read_csv("out.csv").values.T
    assert time[-1] == 3
    np.testing.assert_allclose(x, 4 * np.exp(-0.5 * time), rtol=1e-8)
    assert Path("out.pdf").read_bytes().startswith(b"%PDF")


def test_a_warning_is_one_plain_line(run):
    Path("blow.ode").write_text("x'=x^2\ninit x=1\n")
    status, _, err = run("simulate blow.ode --times -1:2:31")
    assert status == 0
    assert err.startswith("bifkit: warning: ") and err.count("\n") == 1


def test_a_sweep_counts_its_cells(run):
    line = "sweep brusselator --grid a=0.9:1.1:2 --grid b=1:4:4 --log b --csv --checkpoint tiles"
    assert run(line)[0] == 0
    table = pd.read_csv("brusselator-sweep.csv")
    np.testing.assert_allclose(table["b"].unique(), 4 ** (np.arange(4) / 3))
    assert list(table["stable"]) == list(table["b"] < 1 + table["a"] ** 2)
    assert os.listdir("tiles")


def test_basins_lists_the_attractors(run):
    status, out, _ = run("basins brusselator --grid x=0.5:2:4,y=0.5:2:4")
    assert status == 0
    assert out.splitlines()[1].split() == ["stable", "focus", "1", "1", "1.5"]


def test_dulac_prints_its_verdict(run):
    status, out, _ = run("dulac osuna2025-a")
    assert status == 0 and "proved" in out and not os.listdir()


def test_plot_draws_a_saved_result_and_its_names_stay_text(run):
    bk.save(closed_forms.bautin(("=1+1", "y")), "saved.nc")
    assert run("plot saved.nc --y period --csv")[0] == 0
    assert run("plot saved.nc --y -period --z 1/period --color period -o space")[0] == 0
    assert Path("space.png").read_bytes().startswith(PNG)
    assert run("explore saved.nc") == (0, "wrote saved.html\n", "")
    assert "'=1+1" in pd.read_csv("saved.csv").columns
    assert run("plot saved.nc --point LPC1 -o fold.svg")[0] == 0
    written = ["fold.svg", "saved.csv", "saved.html", "saved.nc", "saved.png", "space.png"]
    assert sorted(os.listdir()) == written


def test_ctrl_c_keeps_the_finished_branches(run, monkeypatch):
    def interrupted(*arguments, **keywords):
        raise Interrupted(closed_forms.bautin())

    monkeypatch.setattr(bk, "diagram", interrupted)
    status, out, err = run("diagram brusselator --over b=1:3 -o part")
    assert status == 130 and "LPC1" in out and "incomplete" in err
    assert bk.load("part.nc").sizes["point"] == 74
    assert Path("part.png").read_bytes().startswith(PNG)


def interrupt(*arguments, **keywords):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("line", "during", "message", "files"),
    [
        (
            "diagram --over b=1:3",
            "_analysis.diagram.diagram.find_equilibria",
            "nothing was written",
            [],
        ),
        ("equilibria", "_cli.outputs.Outputs._write_figure", "result is in a.nc", ["a.nc"]),
        ("equilibria", "_cli.reports.notes", "after writing a.nc, a.png", ["a.nc", "a.png"]),
        ("sweep --grid b=1:3:2 --checkpoint c", "_analysis.grids.tiles.Job.run", "are in c", ["c"]),
    ],
)
def test_ctrl_c_says_one_true_thing(line, during, message, files, run, monkeypatch):
    monkeypatch.setattr(f"bifkit.{during}", interrupt)
    status, _, err = run(f"{line} brusselator -o a")
    assert status == 130 and len(err.splitlines()) == 1 and message in err
    assert sorted(os.listdir()) == files


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("diagam lorenz", "did you mean 'diagram'"),
        ("diagram", "MODEL"),
        ("diagram lorentz --over rho=0:1", "did you mean 'lorenz'"),
        ("diagram nothing.toml --over rho=0:1", "cannot read nothing.toml"),
        ("diagram lorenz", "parameters are: rho, sigma, beta"),
        ("diagram lorenz --ovre rho=0:1", "did you mean '--over'"),
        ("diagram lorenz --over rh=0:1", "did you mean 'rho'"),
        ("diagram lorenz --over x=0:1", "is a state"),
        ("diagram lorenz --over rho=1:1", "empty"),
        ("diagram lorenz --over rho=0-1", "NAME=LOW:HIGH"),
        ("diagram lorenz --over rho=0:1 beta=1:2", "its own flag"),
        ("diagram lorenz --over rho=0:1 --over rho=1:2", "twice"),
        ("diagram lorenz --over rho=0:1 --set beta=0,5", "decimals with a point"),
        ("diagram lorenz --over rho=0:1 --set beta=nan", "not a finite number"),
        ("diagram lorenz --over rho=0:1 --mark 0.5", "--mark takes"),
        ("diagram lorenz --over rho=0:1 --option max_perod=3", "did you mean 'max_period'"),
        ("diagram lorenz --over rho=0:1 --y zz", "did you mean 'z'"),
        ("diagram lorenz --over rho=0:1 --color 1/perod", "did you mean 'period'"),
        ("sweep lorenz --grid rho=0:1:3 --z x", "no z and no color"),
        ("explore absent.nc", "absent.nc"),
        ("diagram lorenz --over rho=0:1 -o missing/name", "no folder"),
        ("diagram lorenz --over rho=0:1 --csv missing/name.csv", "no folder"),
        ("sweep lorenz --grid rho=0:1:1e12", "count"),
        ("sweep lorenz --grid rho=0:1:4 --workers 0", "--workers"),
        ("sweep moore2018 --grid beta=0:1:4", "must be positive"),
        ("simulate song2025", "--start x=VALUE,y=VALUE"),
        ("simulate lorenz --start -1,2", "needs 3 values"),
        ("plot nothing.nc", "cannot read nothing.nc"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(line, message, run, monkeypatch):
    for name in ("diagram", "sweep", "simulate"):
        monkeypatch.setitem(vars(bk), name, lambda *a, **k: pytest.fail("the work was begun"))
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert err.startswith("bifkit: error: ") and message in err and err.count("\n") == 1
    assert not os.listdir()


def test_the_module_runs_as_a_process(tmp_path):
    bk.save(closed_forms.bautin(), tmp_path / "saved.nc")
    environment = os.environ | {"PYTHONPATH": str(Path(bk.__file__).parents[1])}
    command = [sys.executable, "-m", "bifkit", "plot", "saved.nc"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "wrote saved.png\n", "")


def test_examples_are_listed_and_shown(run):
    assert "song2025-asymmetric" in run("examples")[1]
    assert "sigma*(y - x)" in run("examples lorenz")[1]
