"""What sir-grid and seird share. test_hard_inputs.py runs both on awkward series too."""

import logging
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxkf
from jaxkf.models import Seird, SirGrid, forecast_compartments
from jaxkf.models.compartments.data import outbreaks

both = pytest.mark.parametrize(
    "model", [SirGrid(members=500), Seird(members=500)], ids=["sir-grid", "seird"]
)


def panel_of(*series, period_days=1, people=5e6, **more):
    dates = pd.date_range(end="2021-06-26", periods=len(series[0]), freq=f"{period_days}D")
    population = None if people is None else np.broadcast_to(people, len(series))
    names = tuple("abcdef"[: len(series)])
    return jaxkf.Panel(names, dates, np.array(series), period_days, population=population, **more)


def only(panel, cleaned=False):
    (outbreak,) = outbreaks(panel, 14, cleaned=cleaned)
    return outbreak


def steady(level, days=100):
    return np.random.default_rng(level).poisson(level, days).astype(float)


@given(st.lists(st.integers(1, 1000), min_size=3, max_size=40))
def test_imputed_levels_keep_every_case_and_lose_a_fixed_share_a_day(counts):
    active, recovered, _ = only(panel_of(counts, cumulative=True)).levels.T
    np.testing.assert_allclose(active + recovered, np.cumsum(counts))
    np.testing.assert_allclose(np.diff(recovered), active[:-1] / 14)


def test_weekly_counts_give_the_levels_of_the_same_counts_by_day():
    weeks = np.array([700.0, 700, 1400, 2100, 700])
    weekly = only(panel_of(weeks, period_days=7)).levels
    daily = only(panel_of(np.repeat(weeks / 7, 7)[6:])).levels
    np.testing.assert_allclose(weekly[::7, 0], daily[::7, 0])
    assert np.isnan(weekly[1:7]).all()


def test_a_total_after_a_gap_is_shared_over_the_gap():
    gap = only(panel_of([5, 10, 10, np.nan, np.nan, 30, 10, 10, 10.0], cumulative=True))
    np.testing.assert_allclose(gap.levels, only(panel_of([5] + [10.0] * 8, cumulative=True)).levels)


@pytest.mark.parametrize(
    ("change", "imputed"),
    [
        (lambda recovered: recovered, False),
        (lambda recovered: 0 * recovered, True),
        (lambda recovered: np.minimum(recovered, 900), True),
        (lambda recovered: np.where(recovered > 900, np.nan, recovered), True),
    ],
)
def test_recoveries_are_used_only_while_they_are_reported(change, imputed):
    total = np.cumsum(steady(100))
    levels = {"confirmed": total[None], "recovered": change(np.maximum(total - 1000, 0))[None]}
    outbreak = only(panel_of(steady(100), cumulative=True, compartments=levels), cleaned=True)
    assert outbreak.imputed == imputed
    if not imputed:
        np.testing.assert_allclose(outbreak.levels[20:, 0], 1000)


def test_compartments_of_another_count_are_not_used():
    total = np.cumsum(steady(100))[None]
    levels = {"confirmed": total, "recovered": 0.7 * total, "dead": 0.02 * total}
    outbreak = only(panel_of(steady(5), compartments=levels))
    assert outbreak.imputed and np.isnan(outbreak.levels[:, 2]).all()


@both
def test_imputing_is_said(model):
    assert "Recoveries are imputed" in jaxkf.fit(panel_of(steady(100)), model).tracking.notes[0][1]


@both
def test_a_missing_or_impossible_population_is_named(model):
    with pytest.raises(jaxkf.InputError, match="--population"):
        jaxkf.fit(panel_of(steady(100), people=None), model)
    panel = panel_of(*[steady(100)] * 3, people=[5e6, np.nan, 5000])
    forecast = jaxkf.forecast(panel, model, samples=100)
    status = forecast.fit.fits.status.tolist()
    assert status[0] == "ok" and "no population" in status[1] and "more cases" in status[2]
    assert set(forecast.fallbacks) == {"b", "c"}
    assert set(forecast_compartments(forecast.fit, 2).location) == {"a"}


@both
def test_a_location_gets_the_same_draws_alone_and_another_seed_changes_them(model):
    panel = panel_of(steady(30), steady(100))
    paths = jaxkf.forecast(panel, model, samples=100).paths[1]
    alone = jaxkf.fit(panel.select("b"), model)
    np.testing.assert_array_equal(alone.forecast(samples=100).paths[0], paths)
    assert (alone.forecast(samples=100, seed=1).paths[0] != paths).any()


@both
def test_the_weekday_pattern_is_forecast_and_is_not_read_as_growth(model):
    week = np.array([400, 900, 1300, 1400, 1300, 1100, 600.0])
    forecast = jaxkf.forecast(panel_of(np.resize(week, 101)), model, horizon=7)
    np.testing.assert_allclose(forecast.quantiles[0, :, 11], np.roll(week, -3), rtol=0.1)
    np.testing.assert_allclose(forecast.fit.tracking.states["trend"].mean[0, -7:], 1000, rtol=0.1)


@both
def test_weekly_data_are_forecast_by_the_week(model):
    fit = jaxkf.fit(panel_of(steady(700, 30), period_days=7), model)
    np.testing.assert_allclose(fit.forecast().quantiles[0, :, 11], 700, rtol=0.2)
    active = forecast_compartments(fit).query("state == 'active'")
    assert active.date.tolist() == list(pd.date_range("2021-07-03", periods=4, freq="7D"))
    np.testing.assert_allclose(active["median"], 1400, rtol=0.2)


@both
@pytest.mark.parametrize("length", [20, 300])
def test_uncertainty_grows_over_a_gap_and_the_filter_recovers(model, length):
    rise = np.round(20 * 1.08 ** np.arange(40))
    counts = np.r_[rise, np.full(length, np.nan), steady(400, 120)]
    fit = jaxkf.fit(panel_of(counts), model)
    width = np.subtract(*fit.tracking.states["active"][:0:-1])[0]
    assert np.isfinite(width[1:]).all() and width[59] > 10 * width[39]
    np.testing.assert_allclose(fit.forecast(7).quantiles[0, :, 11], 400, rtol=0.25)


@both
def test_a_series_that_stopped_months_ago_is_not_extrapolated(model):
    forecast = jaxkf.forecast(panel_of(np.r_[steady(100), np.full(150, np.nan)]), model)
    assert set(forecast.fallbacks) == {"a"}
    assert forecast.fit.warnings.warning.str.contains("stopped too long ago").any()


@both
def test_no_origin_or_number_of_locations_recompiles(model, caplog):
    panel = panel_of(*[steady(50, 1158)] * 5)
    jaxkf.forecast(panel.select("a").until(panel.dates[20]), model, samples=10)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        jaxkf.forecast(panel, model, horizon=3, samples=20)
        jax.jit(lambda x: x + 1)(np.ones(3))
    assert sum("Finished XLA compilation" in line for line in caplog.messages) == 1


@both
def test_intervals_cover_a_simulated_epidemic(model):
    result = jaxkf.backtest(jaxkf.simulate(4, 200), model, weekly=True)
    quantiles, observed = result.quantiles[model.name], result.observed
    known = np.isfinite(observed) & np.isfinite(quantiles[..., 0])
    inside = [
        ((quantiles[..., k] <= observed) & (observed <= quantiles[..., 22 - k]))[known].mean()
        for k in (1, 6)
    ]
    assert inside[0] > 0.88 and 0.35 < inside[1] < 0.65


def test_compartments_need_a_compartment_model():
    with pytest.raises(jaxkf.InputError, match="no compartments"):
        forecast_compartments(jaxkf.fit(panel_of(steady(5)), "baseline"))


@pytest.mark.parametrize(
    ("model", "setting", "value"),
    [
        (SirGrid(), "infection_grid", (0, 1, 20)),
        (SirGrid(), "recovery_grid", (0.1, 0.2)),
        (SirGrid(), "infection_move", 1.5),
        (SirGrid(), "infectious_days", 0),
        (Seird(), "window", 1),
        (Seird(), "initial_rates", (9, 0.1, 0.1)),
        (Seird(), "growth_limit", 0),
    ],
)
def test_a_bad_setting_is_named(model, setting, value):
    with pytest.raises(jaxkf.InputError, match=setting):
        replace(model, **{setting: value})
