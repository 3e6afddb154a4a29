"""The files, figure and page of R, from a stand-in model that compiles nothing."""

from dataclasses import dataclass

import matplotlib
import numpy as np
import pandas as pd
import pytest

import jaxkf
from jaxkf.api.rt import Rt
from jaxkf.models.base import Band, Estimates, Tracking
from jaxkf.models.renewal import Renewal
from jaxkf.output.report.rt_page import write_rt_report

MARKUP = "</script><b id=bold>A & $data</b><!--"
LEVELS = {"Doña Ana": 1.4, "Down": 0.7, MARKUP: 1.0, "Few": 1.2}


@dataclass(frozen=True, kw_only=True)
class Known(Renewal):
    def learn(self, panel, previous=None):
        return Estimates(panel.locations, ("ok",) * len(panel.locations))

    def uncertainty(self, panel, estimates):
        return {}

    def track(self, panel, estimates):
        r = np.array([[LEVELS[name]] * len(panel.dates) for name in panel.locations])
        counts, above = np.nan_to_num(panel.values), np.clip(2 * r - 1.5, 0, 1)
        states = {
            **dict.fromkeys(["reproduction_number", "real_time_r"], Band(r, r - 0.1, r + 0.1)),
            **dict.fromkeys(["trend", "infections"], Band(counts, 0.9 * counts, 1.1 * counts)),
            "growth_rate": Band(*(np.log(r + step) / 5 for step in (0, -0.1, 0.1))),
            "probability_above_1": Band(above, above, above),
        }
        return Tracking(np.zeros(len(r)), states, notes=(("Down", f"Mind {MARKUP}."),))


def result(*names):
    values = np.array([[500.0], [300], [100], [0], [np.nan]]).repeat(60, axis=1)
    values[1, :10] = values[1, -3:] = np.nan
    panel = jaxkf.Panel((*LEVELS, "Empty"), pd.date_range("2024-01-01", periods=60), values)
    model = Known(generation_time=(5, 2), delay=(4, 2), clean=False)
    return Rt(jaxkf.fit(panel.select(names or panel.locations), model))


def test_the_files_hold_each_locations_own_dates(tmp_path):
    written = result().write(tmp_path)
    assert {"rt.csv", "fits.csv", "report.html"} <= {path.name for path in written}
    table = pd.read_csv(tmp_path / "rt.csv").groupby("location", sort=False)
    assert table.size().to_dict() == {"Doña Ana": 60, "Down": 47, MARKUP: 60, "Few": 60}
    last = table.last()
    assert last.loc["Down", "date"] == "2024-02-26"
    assert last.loc["Down", "doubling_time"] == pytest.approx(5 * np.log(2) / np.log(0.7))
    assert list(last["status"]) == ["ok", "ok", "ok", "too few cases"]


def test_the_summary_gives_the_latest_r_and_what_it_assumes():
    text = result().summary()
    assert "likely above 1 in 1 of 4 locations, and likely below in 1" in text
    assert "generation time of 5.0 days, and a mean delay of 4.0 days" in text
    assert "R in Down is 0.70, between 0.60 and 0.80" in result("Down").summary()


def test_the_figure_has_a_band_for_each_location():
    matplotlib.use("Agg")
    assert [len(axes.collections) for axes in result().plot().axes] == [1] * 4
    top, _ = result().plot("Down").axes
    assert np.nanmax(top.lines[1].get_ydata()) == 0.7
    with pytest.raises(jaxkf.InputError, match="Did you mean 'Down'"):
        result().plot("Dawn")


def test_the_page_shows_every_band_and_opens_a_location(show):
    page = show(result(), write_rt_report)
    page.wait_for_function("document.querySelectorAll('.tile path.band').length == 4")
    assert page.locator(".tile .tone").all_inner_texts() == ["1.40", "0.70", "1.00", ""]
    assert "Too few values for any estimate: Empty." in page.inner_text("main")
    assert page.locator("#bold").count() == 0
    page.select_option("select[aria-label=Show]", "Below 1")
    page.click(".tile")
    verdict = page.inner_text("dialog .verdict")
    assert "On Feb 26, 2024 R was 0.70 (95% interval 0.60 to 0.80)" in verdict
    assert "halve every 10 days" in verdict
    assert page.inner_text("dialog .warning") == f"Mind {MARKUP}."
    page.wait_for_function("document.querySelectorAll('dialog path.band').length == 3")


def test_a_lone_location_is_shown_in_full(show):
    page = show(result("Few"), write_rt_report)
    assert page.inner_text("h1") == "There are too few cases in Few to tell the latest R"
    assert page.locator("dialog").count() == 0
