"""Headless Chromium, for the tests of every page."""

import os
import shutil

import pytest

from jaxkf.output.report import write_backtest_report, write_forecast_report

FLAGS = "--disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync"
PHONE = {"width": 360, "height": 740}


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    program = os.environ.get("JAXKF_CHROMIUM") or next(found, None)
    if program is None:
        pytest.skip("Chromium is not on the PATH; install it or set JAXKF_CHROMIUM")
    with api.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=FLAGS.split())


@pytest.fixture
def show(browser, tmp_path):
    """Opens a result's report. Any error, undrawable number or other request fails the test."""
    context = browser.new_context(viewport=PHONE, timezone_id="America/Los_Angeles")
    problems = []

    def open_report(result, write=None):
        usual = write_forecast_report if hasattr(result, "fit") else write_backtest_report
        write = write or usual
        address = write(result, tmp_path / f"{len(context.pages)}.html").as_uri()
        page = context.new_page()
        page.on("pageerror", problems.append)
        page.on("console", problems.append)
        page.on("request", lambda request: request.url == address or problems.append(request.url))
        page.goto(address)
        page.wait_for_selector(".chart > svg")
        return page

    yield open_report
    for page in context.pages:
        page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
        assert not any(word in page.inner_html("main") for word in ("NaN", "undefined", "null"))
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    context.close()
    assert not problems
