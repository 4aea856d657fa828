"""Every Python sample in the manual and in the docstrings runs, and every link leads somewhere."""

import doctest
import inspect
import re

import matplotlib
import numpy as np
import pytest

import bifkit as bk
from manual.samples import PAGES, ROOT, run, samples

METHODS = {name: each for name, each in inspect.getmembers(bk.Model, callable) if name[0] != "_"}
PUBLIC = {name: getattr(bk, name) for name in bk.__all__} | METHODS


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_samples_of_a_page_run_and_its_links_exist(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for sample in samples(page):
        if (figures := run(sample, names)) and page.parent != ROOT:
            assert len(figures) == len(sample.figures), sample.text
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text, flags=re.DOTALL)
    links = re.findall(r"\]\(([^)#:]+)[)#]", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_each_figure_follows_its_sample_and_is_small():
    shown = [path for page in PAGES for sample in samples(page) for path in sample.figures]
    assert sorted(shown) == sorted((ROOT / "docs/figures").iterdir())
    assert max(path.stat().st_size for path in shown) < 120_000


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example_that_runs(name):
    names = {"bk": bk, "np": np}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.attempted and not outcome.failed
