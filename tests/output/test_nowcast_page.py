"""The nowcast's page, opened in headless Chromium."""

from dataclasses import replace

import numpy as np

import jaxkf
from benchmarks.reporting import as_vintages, simulate_reports
from jaxkf.output.report.nowcast_page import write_nowcast_report

MARKUP = "</script><b id=bold>A & $data</b>"


def panel():
    """A small location, a large one with markup for a name, and one that has no data."""
    plain = as_vintages(simulate_reports([30, 900, 1], 40, 7, 1.5, 6), 7)
    vintages = {
        day: replace(
            v, locations=("Doña Ana", MARKUP, "Empty"), values=v.values * [[1], [1], [np.nan]]
        )
        for day, v in plain.vintages.items()
    }
    return replace(vintages[max(vintages)], vintages=vintages)


def test_a_replay_shows_scores_and_each_release(show):
    data = panel()
    result = jaxkf.nowcast(data, start=data.dates[26], end=data.dates[28])
    page = show(result, write_nowcast_report)
    assert "Simulated data" in page.inner_text(".banner")
    assert f"{result.scores_by()['relative_wis'].item():.2f}" in page.inner_text("table")
    largest, _, empty = page.locator(".tile").all_inner_texts()
    reported = [data.vintages[day].values[1, -1] for day in result.releases]
    assert MARKUP in largest
    assert f"{reported[-1]:,.0f} so far, {result.quantiles[1, -1, 11]:,.0f} expected" in largest
    assert "no data" in empty
    assert page.locator("#bold").count() == 0

    page.locator(".tile").last.click()
    assert "Status: no data" in page.inner_text("dialog")
    page.get_by_label("Close").click()
    page.locator(".tile").first.click()
    page.locator("dialog").get_by_label("Release").select_option(index=2)
    assert page.locator("dialog tbody td").nth(1).inner_text() == f"{reported[0]:,.0f}"
    chart = page.locator("dialog .chart").first
    chart.locator("svg").first.wait_for()
    chart.hover(position={"x": chart.bounding_box()["width"] - 7, "y": 100})
    assert f"As of Sep 30: {data.values[1, 26]:,.0f}" in page.inner_text(".tip")


def test_one_location_is_shown_in_full_under_its_completeness(show):
    result = jaxkf.nowcast(panel(), locations=[MARKUP])
    page = show(result, write_nowcast_report)
    newest = result.table.iloc[-1]
    assert f"about {newest['reported'] / newest['median']:.0%} complete" in page.inner_text("h1")
    assert f"{newest['lower']:,.0f} to {newest['upper']:,.0f}" in page.inner_text("table")
    assert "Relative WIS" not in page.inner_text("main")
