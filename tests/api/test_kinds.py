"""Shares, percentages and rates, monthly data, and locations whose data have stopped."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

import jaxkf
from jaxkf import Panel
from jaxkf.models import Baseline, Prediction

WEEKS = pd.date_range("2024-10-05", periods=20, freq="7D")
RISE = [3, 2.8, 4, 3.7, 5, 4.6, 7, 6.5, 10, 9.6, 14, 19, 18, 27, 36, 35, 50, 63, 74, 85]
PERCENT = Panel(
    ("rising", "none", "rare"),
    WEEKS,
    np.array([RISE, [0] * 20, [0.02, 0.03, 0, 0.01] * 5]),
    7,
    "positive",
    kind="percentage",
)
MONTHS = pd.date_range("2018-01-31", periods=64, freq="ME")
YEARLY = Panel(
    ("a",), MONTHS, np.round(300 + 200 * np.sin(MONTHS.month.to_numpy() * np.pi / 6))[None], 30
)


@dataclass(frozen=True, kw_only=True)
class Doubling(Baseline):
    name: ClassVar[str] = "doubling"
    totals_first: ClassVar[bool] = False

    def predict(self, panel, estimates, horizon, samples, key):
        last = pd.DataFrame(panel.values).ffill(axis=1).to_numpy()[:, -1, None, None]
        growth = np.broadcast_to(2.0 ** np.arange(1, horizon + 1), (1, samples, horizon))
        return Prediction(last * growth)


@pytest.mark.parametrize("model", ["auto", "pooled", "structural", "golden", "baseline"])
def test_percentages_stay_in_bounds_and_keep_their_digits(model):
    forecast = jaxkf.forecast(PERCENT, model)
    rising, none, rare = forecast.quantiles
    assert forecast.fallbacks == () and max(rising.max(), forecast.paths.max()) <= 100
    assert rising[0, 11] > 75 and none[0, 11] < 0.01
    assert 0.002 < rare[0, 11] < 0.04 and rare[0, -2] < 0.2
    assert "positive (%)" in forecast.summary()


def test_a_share_is_forecast_as_its_percentage_is(tmp_path):
    jaxkf.fit(replace(PERCENT, values=PERCENT.values / 100, kind="share"), "golden").save(
        tmp_path / "fit"
    )
    share, percent = jaxkf.load(tmp_path / "fit"), jaxkf.fit(PERCENT, "golden")
    assert share.data.kind == "share"
    np.testing.assert_allclose(100 * share.forecast().quantiles, percent.forecast().quantiles)
    trend = percent.tracking.states["trend"].mean
    assert 60 < trend[0, -1] < 100


@pytest.mark.parametrize("model", ["sir-grid", "seird", "mixed-effects"])
def test_models_of_people_say_that_they_need_counts(model):
    with pytest.raises(jaxkf.InputError, match="needs counts, and positive is a percentage"):
        jaxkf.fit(PERCENT, model)


@pytest.mark.parametrize("model", [Baseline(), Doubling()])
def test_a_week_of_daily_shares_is_their_mean(model):
    days = pd.date_range(end="2024-03-30", periods=56)
    panel = Panel(("a",), days, np.full((1, 56), 0.001), kind="share")
    forecast = jaxkf.forecast(panel, model, weekly=True, horizon=2)
    first = 0.001 if model.totals_first else 0.001 * np.mean(2.0 ** np.arange(1, 8))
    np.testing.assert_allclose(forecast.quantiles[0, 0, 11], first, rtol=1e-6)
    assert forecast.quantiles.max() <= 1 and "mean in the week" in forecast.summary()
    np.testing.assert_allclose(jaxkf.backtest(panel, model, weekly=True).observed, 0.001)


def test_months_follow_the_calendar_and_the_season(tmp_path):
    jaxkf.fit(YEARLY).save(tmp_path / "fit")
    forecast = jaxkf.load(tmp_path / "fit").forecast()
    assert list(forecast.dates.strftime("%m-%d")) == ["05-31", "06-30", "07-31"]
    np.testing.assert_allclose(forecast.quantiles[0, :, 11], [400, 300, 200], rtol=0.1)
    with pytest.raises(jaxkf.InputError, match="Leave out --weekly"):
        forecast.fit.forecast(weekly=True)
    with pytest.raises(jaxkf.InputError, match="--model structural"):
        jaxkf.fit(YEARLY, "seird")


def test_months_are_backtested_a_month_apart():
    result = jaxkf.backtest(YEARLY, start="2022-11-01")
    assert list(result.origins) == list(MONTHS[-6:-1])
    np.testing.assert_array_equal(result.observed[0, 0], YEARLY.values[0, -5:-2])
    assert result.scores_by()["relative_wis"].item() < 0.5


def test_a_location_that_stopped_long_ago_is_not_extrapolated(tmp_path):
    values = np.tile(np.arange(10.0, 30), (3, 1))
    values[1, -2:] = values[2, -8:] = np.nan
    forecast = jaxkf.forecast(Panel(("current", "late", "stopped"), WEEKS, values, 7), Doubling())
    assert list(forecast.quantiles[:, 0, 11]) == [58, 54, 21]
    forecast.write(tmp_path)
    fits = pd.read_csv(tmp_path / "fits.csv")
    assert list(fits.status) == ["ok", "ok", "stale"] and fits.model[2] == "baseline"
    assert "stopped long ago" in forecast.summary()


def test_a_guess_is_shown_with_every_result():
    panel = replace(PERCENT, guesses=("Gaps were taken as 0.",))
    assert "Gaps were taken as 0." in jaxkf.forecast(panel, "baseline").summary()
    assert "Gaps were taken as 0." in jaxkf.backtest(panel, "baseline").summary()
