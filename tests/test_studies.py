"""The studies' tables, exit status and gallery. CI runs the studies themselves."""

import ast
import csv
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import bifkit as bk
from studies import NAMES, diaz_marin, gallery
from studies.__main__ import main
from studies.claims import Claim, markdown
from studies.figures import one_legend, panels

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("printed", "computed", "verdict"),
    [
        ("0.686756", 0.68675615, "confirmed"),
        ("-2.071910590", -2.0719105887, "last digit differs"),
        ("0.840857", 0.5555873, "not confirmed"),
        ("1", 3, "not confirmed"),
        ("about 6000", 6456.0, "confirmed"),
        ("about 1000", 1300.0, "not confirmed"),
        ("yes", True, "confirmed"),
        ("yes", False, "not confirmed"),
        ("I, II", ["I", "II"], "confirmed"),
        ("", 2.5, "new"),
    ],
)
def test_the_verdict_follows_from_the_computed_value(printed, computed, verdict):
    assert Claim("", printed, computed, computed).verdict == verdict


@pytest.mark.parametrize(
    ("computed", "reference"),
    [(1 + 1e-7, 1), (np.nan, 1), ([], 1), ([1, 1], 1), (True, False), ("saddle", "node"), ("1", 1)],
)
def test_a_departure_is_never_confirmed(computed, reference):
    claim = Claim("", "1", computed, reference, holds=True)
    assert claim.departs and claim.verdict.startswith("DEPARTS")


def test_long_arrays_are_summed_up_and_cells_stay_in_their_columns():
    claim = Claim("|x*y|", "", np.arange(1.0, 11) * (1 + 2e-9), np.arange(1.0, 11))
    last = markdown([claim.row()]).splitlines()[-1]
    assert last.startswith(r"| \|x\*y\| |  | 10 values, largest relative difference 2.0e-09 |")


def test_a_difference_from_the_paper_is_reported_and_is_no_failure(tmp_path, monkeypatch):
    monkeypatch.setattr(diaz_marin, "PARTS", [diaz_marin.theorem_2])
    assert main(["diaz_marin", "-o", str(tmp_path)]) == 0
    with open(tmp_path / "diaz_marin/claims.csv", encoding="utf-8") as file:
        rows = {row["printed"]: row for row in csv.DictReader(file)}
    assert rows["0.00084093"]["verdict"] == "not confirmed"
    assert float(rows["0.00084093"]["computed"]) == pytest.approx(0.184992 * 0.0238784)


def test_a_departure_from_the_reference_fails_the_run(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(diaz_marin, "PARTS", [diaz_marin.theorem_2])
    monkeypatch.setattr(diaz_marin, "MODEL", diaz_marin.MODEL.with_parameters(a1=0.0951))
    assert main(["diaz_marin", "-o", str(tmp_path)]) == 1
    assert "inf(r1a1)" in capsys.readouterr().err


def test_a_part_that_breaks_fails_the_run_and_the_next_still_runs(tmp_path, monkeypatch, capsys):
    def broken(report):
        bk.example("no such model")

    def drawing(report):
        figure, (ax,) = panels(1, 1, 3, 3)
        ax.plot([0, 1], label="N1")
        one_legend(figure, 1)
        report.show("line", figure)

    monkeypatch.setattr(diaz_marin, "PARTS", [broken, drawing])
    assert main(["diaz_marin", "--quick", "-o", str(tmp_path)]) == 1
    assert "broken did not finish" in capsys.readouterr().err
    assert {path.suffix for path in tmp_path.glob("*/line.*")} == {".png", ".pdf"}


def test_an_output_that_is_a_file_is_named(tmp_path, capsys):
    (tmp_path / "taken").touch()
    with pytest.raises(SystemExit):
        main(["all", "-o", str(tmp_path / "taken")])
    assert "cannot write to" in capsys.readouterr().err


def test_the_studies_use_only_public_names():
    for path in (ROOT / "studies").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.module.startswith("bifkit."), path
            if isinstance(node, ast.Attribute):
                assert not node.attr.startswith("_") or node.attr.endswith("__"), path


def test_refreshing_replaces_tables_and_figures(tmp_path):
    page, study = tmp_path / "page.md", tmp_path / "out/one"
    page.write_text("![](gallery/one-fig.png)\n<!-- claims of one -->\nold\n<!-- end -->\nrest\n")
    study.mkdir(parents=True)
    (study / "claims.md").write_text("new\n")
    Image.new("RGB", (4, 3), "white").save(study / "fig.png")
    gallery.refresh(page, tmp_path / "out")
    assert page.read_text().endswith("-->\n\nnew\n\n<!-- end -->\nrest\n")
    assert (tmp_path / "gallery/one-fig.png").exists()


def test_the_gallery_is_whole_and_small():
    text = gallery.PAGE.read_text(encoding="utf-8")
    files = list((ROOT / "docs/gallery").iterdir())
    assert {path.stem for path in files} == set(map("-".join, gallery.IMAGES.findall(text)))
    assert sum(path.stat().st_size for path in files) < 5e6
    tables = {found[2]: found[0] for found in gallery.TABLES.finditer(text)}
    assert tuple(tables) == NAMES
    assert all("| confirmed |" in table and "DEPARTS" not in table for table in tables.values())
