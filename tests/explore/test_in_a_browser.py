"""The explorer in headless Chromium, loaded from a file with no network."""

import json
import shlex
import shutil
from pathlib import Path

import closed_forms
import numpy as np
import pytest

import bifkit as bk
from bifkit._cli.main import main
from manual.browser import CHROMIUM, click_at, offline_browser

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="the explorer's tests need Chromium on PATH")
STORED = Path(__file__).parents[1] / "format1"


@pytest.fixture(scope="module")
def browser():
    with offline_browser() as context:
        yield context


@pytest.fixture
def show(browser, tmp_path):
    """Opens a result or a page. No script may fail, and nothing may be fetched."""
    page, faults = browser.new_page(), []
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("console", lambda line: line.type == "error" and faults.append(line.text))
    page.on("request", lambda ask: ask.url.startswith("http") and faults.append(ask.url))

    def opened(result):
        file = result if isinstance(result, Path) else bk.explore(result, tmp_path / "page.html")
        page.goto(file.as_uri())
        page.wait_for_selector("body.ready", timeout=120_000)
        return page

    yield opened
    page.close()
    assert faults == []


def details(page):
    names, values = (page.locator(f"#details {tag}").all_text_contents() for tag in ("dt", "dd"))
    return dict(zip(names, values, strict=True))


def trace(page, panel, number=0):
    data = f"document.getElementById('{panel}').data[{number}]"
    points = np.array(page.evaluate(f"[{data}.x, {data}.y]"), float)
    return points[:, np.isfinite(points).all(axis=0)]


def test_a_click_on_a_cycle_shows_its_period_orbit_and_multipliers(show, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(STORED / "diagram.nc", "my result.nc")
    assert main(["explore", "my result.nc", "-o", "page"]) == 0
    result, page = bk.load("my result.nc"), show(tmp_path / "page.html")
    row = int(np.flatnonzero(result.kind == "cycle")[-5])
    cycle = bk.point(result, row)
    click_at(page, float(cycle.parameters[0]), float(cycle.states_max[0]))
    assert page.text_content("#heading") == "Stable cycle"
    assert float(details(page)["period"]) == pytest.approx(float(cycle.period), rel=1e-6)
    np.testing.assert_allclose(trace(page, "time"), [cycle.time, cycle.orbit[:, 0]], rtol=1e-6)
    np.testing.assert_allclose(trace(page, "phase"), cycle.orbit.T, rtol=1e-6)
    np.testing.assert_allclose(trace(page, "spectrum", 1)[0], cycle.multipliers_real, rtol=1e-6)

    page.keyboard.press("ArrowRight")
    assert float(details(page)["period"]) == pytest.approx(float(result.period[row + 1]), rel=1e-6)
    low, high = json.loads(result.over)["K"]
    command = f"bifkit continuation 'my result.nc' --from {row + 1} --over K={low:g}:{high:g}"
    assert page.text_content("#command") == command

    page.locator("#specials tr", has_text="HB1").click()
    assert float(details(page)["K"]) == pytest.approx(7 / 3, rel=1e-8)
    assert page.text_content("#spectrum-title") == "Eigenvalues" and page.is_hidden("#time-box")

    page.select_option("#axis-y", "period")
    assert page.text_content("#chart .ytitle") == "period"
    assert trace(page, "chart")[1].max() == pytest.approx(float(result.period.max()))


def test_a_click_on_a_region_says_what_exists_there(show):
    page = show(bk.load(STORED / "plane.nc"))
    # Coexistence is stable between K = m/(1 - m) and K = (1 + m)/(1 - m).
    click_at(page, 1.5, 0.4)
    assert page.text_content("#words").startswith("1 stable equilibrium, 2 saddles")
    click_at(page, 3.5, 0.35)
    assert page.text_content("#words").startswith("2 saddles, 1 repeller")


def test_sweeps_basins_and_trajectories_answer_clicks(show):
    page = show(bk.load(STORED / "sweep.nc"))
    click_at(page, 2, 0.4)
    assert details(page)["stable"] == "x = 0.66667, y = 1.1111"
    page.keyboard.press("ArrowRight")
    assert page.text_content("#words") == "2 saddles, 1 repeller."

    page = show(bk.load(STORED / "basins.nc"))
    assert page.text_content("#heading") == "Basin of the focus at (0.667, 1.11)"

    page = show(bk.load(STORED / "simulate.nc"))
    click_at(page, 2, 0.5)
    assert float(details(page)["x"]) == pytest.approx(2 / (1 + np.exp(-2)), rel=1e-5)


def test_texts_stay_text_and_a_warning_shows_its_stretch(show):
    text = """</script><b id="bold">%{x}'s $(a)</b><!--"""
    result = closed_forms.bautin(states=(text, "__proto__"), parameters=(text + "p", "b"))
    model = json.loads(result.model) | {"name": text, "equations": {text: text}}
    result.attrs |= {"model": json.dumps(model), "warnings": json.dumps([text])}
    result.attrs |= {"stretches": json.dumps({text: [0.5, 1]}), "notes": json.dumps([text])}
    result["label"] = result.label.where(result.label != "HB1", text)
    page = show(result)
    assert (
        page.title() == page.text_content("#title") == page.text_content("#chart .ytitle") == text
    )
    assert text in page.text_content("#model") and text in page.text_content("#warnings")
    assert text in page.locator("#chart .annotation-text").all_text_contents()
    assert page.locator("#bold").count() == 0
    assert shlex.split(page.text_content("#command"))[4:] == [text, "--over", f"{text}p=-2:2"]
    page.click("#warnings button")
    assert page.evaluate("document.getElementById('chart').layout.xaxis.range") == [0.25, 1.25]
