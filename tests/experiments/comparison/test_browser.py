import base64
import re
import shutil

import pytest

from fedsim.experiments.comparison import plots, report
from fedsim.experiments.comparison.panels import FONT

OFFLINE = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync",
]  # fmt: skip
CUT_OFF = """[...document.querySelectorAll("body *")]
    .filter(e => e.getBoundingClientRect().right > innerWidth || e.getBoundingClientRect().left < 0)
    .map(e => e.outerHTML.slice(0, 80))"""


@pytest.fixture
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("no Chromium or Chrome on PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


def test_the_page_can_be_read_on_a_phone_and_on_a_desktop(
    browser, trusting, scoring, make_run, tmp_path, monkeypatch
):
    name = '"><img/src=x>' + "W" * 60
    for trust in ("local", "shuffle", "central"):
        trusting(trust, 1, 0.4321)
        trusting(trust, 8, 0.8765)
    scoring("regression", {"rmse": 1234.5, name: 0.5}, data={"path": "W" * 80})
    make_run(status="failed", error=name)
    monkeypatch.setattr(plots, "save", lambda *_: None)
    report.write(*report.collect([tmp_path]), tmp_path)

    tab, asked = browser.new_page(offline=True), []
    tab.on("request", lambda request: asked.append(request.url))
    address = (tmp_path / "index.html").as_uri()
    for width in (320, 390, 768, 1280):
        tab.set_viewport_size({"width": width, "height": 800})
        tab.goto(address)
        assert tab.evaluate(CUT_OFF) == []
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        assert tab.get_by_text("87.65%").first.is_visible()
        assert tab.locator("thead").first.is_visible() == (width == 1280)
        pictures = tab.evaluate(
            "[...document.querySelectorAll('picture img')]"
            ".map(i => [i.currentSrc, i.width, i.naturalWidth, i.y + i.height])"
        )
        for source, shown, natural, _ in pictures:
            assert natural, "the picture is broken"
            points = re.search(rb'width="([\d.]+)pt"', base64.b64decode(source.partition(",")[2]))
            assert 11 <= FONT["size"] * shown / float(points[1]) <= 18
        assert pictures[0][3] < 800
    assert tab.locator("h3").first.inner_text() == "Accuracy against total ε"
    assert name in tab.locator(".omitted").inner_text()
    assert tab.locator("img[src=x]").count() == 0
    assert {url for url in asked if not url.startswith("data:")} == {address}
