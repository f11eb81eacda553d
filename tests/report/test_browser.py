"""The pages in a real browser: they load by themselves, fit a phone, and keep labels as text."""

import shutil

import numpy as np
import pytest

import jaxkf
from tests.report.test_verdict import NOISE, fit_level

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
LABEL = '"><img src=x onerror=alert(1)><b id="injected">$\\frac$</b>' + "w" * 80

pytestmark = [pytest.mark.extended, pytest.mark.skipif(not BROWSER, reason="no Chromium is on the PATH")]


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER, args=OFFLINE)


@pytest.fixture(scope="module", params=["one series", "many"])
def report(request, tmp_path_factory):
    dates = np.datetime64("2024-03-01") + np.arange(80)
    many = {LABEL: jaxkf.Series(NOISE, times=dates), "b": jaxkf.Series(1 - NOISE[:50], times=dates[:50])}
    fit = fit_level(
        many if request.param == "many" else many[LABEL], jaxkf.Varying(1.0, per_series=request.param == "many")
    )
    return fit.report(tmp_path_factory.mktemp("page") / "report.html", title=LABEL, names=[LABEL])


@pytest.mark.parametrize("width", [1280, 360])
def test_page(browser, report, width):
    page, events = browser.new_page(viewport={"width": width, "height": 800}), []
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, lambda event: events.append(event))
    page.on("request", lambda request: request.url.startswith("data:") or events.append(request.url))
    page.goto(report.as_uri())
    assert events == [report.as_uri()]
    assert page.inner_text("h1") == LABEL and page.inner_text("body").count(LABEL) >= 2
    assert page.locator("#injected, script").count() == 0
    assert page.evaluate("document.images.length && [...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
