"""The pages, opened in headless Chromium."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

import jaxkf
from jaxkf.data.panel import Panel
from jaxkf.models.base import Prediction
from jaxkf.models.baseline import Baseline
from jaxkf.output.report import backtest_page

MARKUP = "</script><b id=bold>A & $data</b><!--"


@dataclass(frozen=True, kw_only=True)
class Steady(Baseline):
    """Carries on the last week's growth, and changes regime ten periods before the end."""

    name: ClassVar[str] = "steady"
    totals_first: ClassVar[bool] = False
    clean: bool = True

    def minimum_length(self, panel):
        return 14

    def track(self, panel, estimates):
        late = np.zeros(panel.values.shape)
        late[0, -10:] = 1
        tracking = super().track(panel, estimates)
        notes = ((panel.locations[0], f"Mind {MARKUP}."), ("", "A word for all."))
        return replace(tracking, regimes={"early": 1 - late, "late": late}, notes=notes)

    def predict(self, panel, estimates, horizon, samples, key):
        last, before = panel.values[:, -1:], panel.values[:, -8:-7]
        centre = last * (last / before) ** (np.arange(1, horizon + 1)[None, :] / 7)
        return Prediction(centre[:, None, :] * np.linspace(0.9, 1.1, samples)[None, :, None])


def panel():
    """Locations that grow 30% a week, fall 20%, stay flat, have just begun and have no data."""
    days = np.arange(70)
    values = 1000 * np.array([1.3, 0.8, 1, 1, 1])[:, None] ** (days[None, :] / 7)
    values[3, :-3] = values[4] = np.nan
    values[0, 50] = -40
    names = ("Doña Ana", "Down", MARKUP, "New", "Empty")
    return Panel(names, pd.date_range("2024-01-01", periods=70), values, name=f"<i>{MARKUP}")


@pytest.fixture(scope="module")
def forecast():
    return jaxkf.forecast(panel(), Steady(), samples=50)


def names(page):
    return page.locator(".tile-head .name").all_inner_texts()


def card(page, title):
    return " ".join(
        page.locator(".card", has=page.locator("h3", has_text=title)).inner_text().split()
    )


def test_monthly_percentages_have_their_calendar_unit_and_guesses(show):
    months = pd.date_range(end="2023-12-31", periods=30, freq="ME")
    values = 0.5 + 0.01 * np.arange(30)[None, :]
    data = Panel(("a",), months, values, 30, "positive", kind="percentage", guesses=(MARKUP,))
    page = show(jaxkf.forecast(data, "baseline"))
    assert page.inner_text("h1").startswith("Percentages in a ")
    assert "Jan 2024 0.79% " in card(page, "Forecast") and "Feb 2024" in card(page, "Forecast")
    assert "positive (%), by month" in page.text_content("main")
    assert "a month" in page.inner_text(".verdict") and page.inner_text(".guess") == MARKUP
    page.select_option("select[aria-label=Scale]", "Log scale")
    assert show(jaxkf.backtest(data, "baseline")).inner_text(".guess") == MARKUP


def test_a_location_shows_what_moved_its_forecast(show, forecast):
    terms = np.log(np.ones((4, 1)) * np.array([[1.1, 1.2]]))
    page = show(replace(forecast, drivers={"own growth": terms, "season": -terms}))
    page.click("button.rank.rising")
    shown = "own growth +10% +20% season −9% −17% together 0% 0%"
    assert shown in card(page, "What moved the forecast")


def test_the_page_opens_with_what_rises_falls_and_changed_regime(show, forecast):
    page = show(forecast)
    assert (
        page.inner_text("h1") == "Counts are likely to rise in 1 of 4 locations, and to fall in 1"
    )
    assert "rose by over 10% a week in 1, and fell as fast in 1" in page.inner_text(".lede")
    assert "Doña Ana +30% >99%" in card(page, "Rising fastest")
    assert "Down −20% >99%" in card(page, "Falling fastest")
    assert "Doña Ana early → late, Mar 1" in card(page, "Changed regime")
    assert page.locator("main > .warning").all_inner_texts() == [
        "A word for all.",
        "No usable values, and so no forecast: Empty.",
    ]
    assert page.locator(".banner").count() == 0


def test_a_location_shows_its_forecast_states_treatments_and_warnings(show, forecast):
    page = show(forecast)
    page.click("button.rank.rising")
    assert "doubling every 18 days" in page.inner_text(".verdict")
    assert f"Mar 11 {forecast.quantiles[0, 0, 11]:,.0f}" in card(page, "Forecast")
    assert "Feb 20, 2024" in card(page, "Treated") and "−40 set aside" in card(page, "Treated")
    assert "early late" in card(page, "Regime probabilities")
    assert page.inner_text("dialog .warning") == f"Mind {MARKUP}."
    page.locator("dialog .chart").first.hover()
    day, reported = page.inner_text(".tip").split("\n")[:2]
    assert reported == f"Reported {panel().values[0, panel().dates.get_loc(day)]:,.0f}"
    assert (
        page.evaluate("document.querySelector('dialog').scrollWidth") <= page.viewport_size["width"]
    )
    page.click("[aria-label='Next location']")
    assert page.inner_text("dialog h2") == names(page)[1]
    page.keyboard.press("Escape")
    assert not page.is_visible("dialog")


def test_locations_can_be_found_filtered_and_sorted(show, forecast):
    page = show(forecast)
    page.select_option("[aria-label=Sort]", "Falling fastest")
    assert names(page)[0] == "Down" and names(page)[-1] == "Doña Ana"
    page.select_option("[aria-label=Show]", "With warnings")
    assert names(page) == ["New", "Doña Ana"]
    page.fill("input", "dona")
    assert names(page) == ["Doña Ana"]
    line = page.locator(".tile path.line").first
    before = line.get_attribute("d")
    page.select_option(".gallery > .controls [aria-label=Scale]", "Log scale")
    assert line.get_attribute("d") != before
    page.fill("input", "nowhere")
    assert page.inner_text("[role=status]") == "No location matches."


def test_names_stay_text(show, forecast):
    for result in (forecast, jaxkf.backtest(panel(), {MARKUP: "baseline"})):
        page = show(result)
        page.locator(".tile", has_text=MARKUP).click()
        assert page.inner_text("dialog h2") == MARKUP
        assert page.title().endswith(f"<i>{MARKUP}")
        assert page.locator("#bold").count() == 0


def test_simulated_states_are_labelled_mapped_and_named(show):
    codes = tuple(f"{number:02}" for number in range(15, 43))
    data = replace(jaxkf.simulate(locations=len(codes), days=60), locations=codes)
    page = show(jaxkf.forecast(data, "baseline", weekly=True, samples=20))
    assert "Simulated data" in page.inner_text(".banner")
    page.click(".map >> text=OH")
    assert page.inner_text("dialog h2") == "39 Ohio"


@pytest.mark.parametrize(
    ("values", "options"),
    [([7], {"horizon": 1}), ([0] * 30, {}), ([5, 6], {"weekly": True}), ([7] * 30, {})],
)
def test_the_smallest_and_flattest_data_draw(show, values, options):
    data = Panel(("all",), pd.date_range("2024-01-01", periods=len(values)), [values])
    page = show(jaxkf.forecast(data, "baseline", samples=20, **options))
    assert page.inner_text("h1") in (
        "Counts show no clear change ahead",
        "Counts are too few to show a direction",
    )
    assert page.locator("path.band").first.get_attribute("d").startswith("M")


def test_a_lone_location_is_shown_in_full_and_can_be_rescaled(show):
    page = show(jaxkf.forecast(panel().select(["Down"]), Steady(), samples=50))
    assert page.inner_text("h1") == "Counts in Down are very likely to fall"
    assert "Lately: −20% a week" in page.inner_text(".verdict")
    line = page.locator("path.line").first
    before = line.get_attribute("d")
    page.select_option("[aria-label=Scale]", "Log scale")
    assert line.get_attribute("d") != before


def test_thousands_of_locations_are_drawn_a_page_at_a_time(show):
    counts = np.random.default_rng(0).poisson(30, (3340, 340))
    dates = pd.date_range("2020-01-22", periods=340)
    data = Panel(tuple(f"County {row}" for row in range(3340)), dates, counts)
    page = show(jaxkf.forecast(data, "baseline", samples=4))
    assert Path(page.url.removeprefix("file://")).stat().st_size < 16e6
    assert len(names(page)) == 60
    page.click("text=Show more")
    assert len(names(page)) == 120
    page.fill("input", "3339")
    assert names(page) == ["County 3339"]


def test_a_backtest_shows_its_scores_and_past_forecasts(show, monkeypatch):
    result = jaxkf.backtest(panel().select(["Down", MARKUP]), ["baseline", Steady()], horizon=7)
    skill = result.scores_by().set_index("model").loc["steady", "relative_wis"]
    page = show(result)
    assert f"steady model scores {skill - 1:.0%} worse" in page.inner_text("h1")
    assert f"steady {skill:.2f}" in card(page, "Skill against")
    assert "Below the diagonal" in card(page, "Calibration")
    page.fill("input", "Down")
    assert page.inner_text(".tile .tone") == "1.00"
    page.select_option(".gallery > .controls [aria-label=Model]", "steady")
    local = result.scores_by("location").set_index(["model", "location"])["relative_wis"]
    assert page.inner_text(".tile .tone") == f"{local['steady', 'Down']:.2f}"

    alone = jaxkf.backtest(panel().select(["Down"]), "baseline", horizon=7)
    assert show(alone).locator("path.band").count() == 2 * len(alone.origins) > 4
    monkeypatch.setattr(backtest_page, "_MOST_FORECAST_NUMBERS", 70)
    assert show(alone).locator("path.band").count() == 4


def test_a_backtest_with_nothing_to_score_shows_its_forecasts(show):
    page = show(jaxkf.backtest(panel(), "baseline", start=panel().dates[-1]))
    assert page.inner_text("h1") == "No forecast can be scored yet"
    page.click(".tile")
    assert "baseline – –" in card(page, "Scores")
