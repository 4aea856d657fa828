"""A headless Chromium with no network, for the explorer's tests and its picture."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_NAMES = ("chromium", "chromium-browser", "google-chrome")
CHROMIUM = next(filter(None, map(shutil.which, _NAMES)), None)


@contextmanager
def offline_browser() -> Iterator[Any]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        yield browser.new_context(viewport={"width": 1400, "height": 900}, offline=True)
        browser.close()


def click_at(page: Any, x: float, y: float) -> None:
    """Click the explorer's main chart at these values of its linear axes."""
    box = page.locator("#chart .nsewdrag").bounding_box()
    ranges = "['xaxis', 'yaxis'].map((name) => document.getElementById('chart').layout[name].range)"
    (left, right), (bottom, top) = page.evaluate(ranges)
    page.mouse.click(
        box["x"] + box["width"] * (x - left) / (right - left),
        box["y"] + box["height"] * (top - y) / (top - bottom),
    )
