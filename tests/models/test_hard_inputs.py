"""Series on which forecasting tools are known to fail, through every model."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxkf
from jaxkf.models.registry import MODELS as ALL_MODELS
from jaxkf.models.registry import model_class

DAYS = 112
DATES = pd.date_range(end="2021-06-26", periods=DAYS)
HUB_LEVELS = [0.01, 0.025, *(np.arange(1, 20) / 20), 0.975, 0.99]
# The renewal model needs a generation time, and its own tests run these cases.
MODELS = [name for name in ALL_MODELS if name != "renewal"]
POOLING = {"auto", "pooled", "mixed-effects"}


def steady(level, changes=None):
    values = np.random.default_rng(level).poisson(level, DAYS).astype(float)
    for day, value in (changes or {}).items():
        values[day] = value
    return values


def late(values):
    return np.r_[np.full(DAYS - len(values), np.nan), values]


CASES = {
    "ordinary": steady(200),
    "zeros": np.zeros(DAYS),
    "sevens": np.full(DAYS, 7.0),
    "sevens then a rise": late([7] * 30 + [9, 12, 15, 20, 26, 33, 42]),
    "three points": late([5, 9, 6]),
    "all missing": late([]),
    "late start": late(steady(50)[:70]),
    "revision": steady(30, {-1: -4, -40: -500}),
    "weekly reports": np.resize([0.0, 0, 0, 0, 0, 0, 700], DAYS),
    "weekly reports, midweek": np.resize([0.0, 0, 0, 700, 0, 0, 0], DAYS),
    "backlog": steady(100, {-10: 3000}),
    "backlog on the last day": steady(100, {-1: 3000}),
    "spike": steady(20, {-30: 1e6}),
    "absent dates": steady(100, dict.fromkeys([-20, -3, -2], np.nan)),
    "fading": np.floor(400 * 0.93 ** np.arange(DAYS)),
    "near zero": np.random.default_rng(0).poisson(0.15, DAYS),
}


def panel_of(cases):
    values = np.array(list(cases.values()))
    return jaxkf.Panel(tuple(cases), DATES, values, population=np.full(len(cases), 5e6))


@pytest.fixture(scope="module", params=MODELS)
def forecast(request):
    # Only the baseline, which copies the hubs', leaves cleaning off by default.
    model = model_class(request.param)(clean=True)
    return jaxkf.forecast(panel_of(CASES), model, weekly=True, samples=400)


def weekly(forecast, case, level=0.5):
    """One quantile of the next four weeks' totals."""
    return forecast.quantiles[forecast.locations.index(case), :, HUB_LEVELS.index(level)]


def test_quantiles_are_finite_sorted_and_at_the_hubs_levels(forecast):
    assert set(forecast.locations) == set(CASES) - {"all missing"}
    assert np.isfinite(forecast.quantiles).all() and (forecast.quantiles >= 0).all()
    assert (np.diff(forecast.quantiles) >= 0).all()
    assert sorted(set(forecast.to_frame()["quantile"])) == HUB_LEVELS


def test_only_series_without_enough_data_are_set_aside(forecast):
    assert set(forecast.fallbacks) <= {"three points"}
    fits = forecast.fit.fits.set_index("location")
    assert fits.loc["all missing", "status"] != "ok"
    assert fits.loc["ordinary", "status"] == "ok"


@pytest.mark.parametrize(
    ("case", "per_week", "within"),
    [
        ("zeros", 0, 1),
        ("near zero", 1, 3),
        ("sevens", 49, 10),
        ("weekly reports", 700, 105),
        ("weekly reports, midweek", 700, 105),
        ("revision", 210, 70),
        ("backlog", 700, 175),
        ("backlog on the last day", 700, 175),
        ("spike", 140, 50),
        ("absent dates", 700, 175),
    ],
)
def test_a_flat_series_stays_flat(forecast, case, per_week, within):
    np.testing.assert_allclose(weekly(forecast, case), per_week, atol=within)


def test_a_rise_after_a_constant_gives_a_bounded_forecast_above_it(forecast):
    least = 200 if forecast.fit.model.name in {"auto", "pooled"} else 100
    assert least < weekly(forecast, "sevens then a rise")[0] < 2000


def test_counts_that_faded_do_not_grow_back(forecast):
    assert weekly(forecast, "fading").max() < 3
    assert weekly(forecast, "fading", 0.025).max() < 1


def test_backlogs_and_revisions_are_reported(forecast):
    found = set(forecast.fit.treatments[["location", "kind", "reported"]].itertuples(index=False))
    assert {("backlog", "backlog", 3000), ("revision", "revision", -4)} <= found


def test_a_spike_that_is_not_cleaned_leaves_the_filter_sound(forecast):
    fit = forecast.fit
    raw = jaxkf.Fit(
        fit.model, fit.data, replace(fit.panel, values=with_spike(fit.panel)), fit.estimates
    )
    row = fit.estimates.locations.index("spike")
    assert np.isfinite(raw.forecast(weekly=True, samples=400).quantiles).all()
    if raw.tracking.regimes:
        np.testing.assert_allclose(sum(raw.tracking.regimes.values())[row, -35:], 1)


def with_spike(panel):
    values = panel.values.copy()
    values[panel.locations.index("spike")] = CASES["spike"]
    return values


def test_a_padded_series_fits_as_it_does_alone(forecast):
    if forecast.fit.model.name in POOLING:
        pytest.skip("this model learns from the other locations")
    alone = jaxkf.Panel(("late start",), DATES[-70:], [CASES["late start"][-70:]], population=[5e6])
    ours = jaxkf.fit(alone, forecast.fit.model).fits["log_likelihood"].iloc[0]
    together = forecast.fit.fits.set_index("location").loc["late start", "log_likelihood"]
    np.testing.assert_allclose(ours, together, atol=1e-2)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("totals", [[100], [100, 130, 126], [100, 130, 126, 150]])
def test_a_few_points_get_a_forecast_or_the_minimum_length(model, totals):
    series = pd.Series(totals, DATES[-len(totals) :])
    try:
        result = jaxkf.forecast(series, model, cumulative=True, population=5e6, samples=400)
    except jaxkf.InputError as error:
        assert re.search(r"at least \d+ days", str(error))
    else:
        assert np.isfinite(result.quantiles).all() and (result.quantiles >= 0).all()


def test_a_saved_fit_advances_like_one_filtered_from_the_start(forecast, tmp_path):
    fit, rows = forecast.fit, forecast.fit.data.to_frame()
    earlier = fit.data.until(DATES[-4])
    jaxkf.Fit(fit.model, earlier, jaxkf.clean(earlier), fit.estimates).save(tmp_path / "fit.jaxkf")
    advanced = jaxkf.load(tmp_path / "fit.jaxkf").update(
        rows[rows["date"] > DATES[-4]], cumulative=False
    )
    again = advanced.forecast(weekly=True, samples=400)
    assert advanced.model == fit.model
    np.testing.assert_array_equal(again.quantiles, forecast.quantiles)
