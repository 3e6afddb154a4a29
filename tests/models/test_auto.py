from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxkf
from jaxkf.learning.priors import medians
from jaxkf.models.auto.calendar import other_years
from jaxkf.models.auto.head import PRIORS
from jaxkf.models.auto.training import Examples, ranked_probability_score, skill
from jaxkf.models.weekly.signals import Signals
from tests.models.waves import DATES, WEEKS, waves, weekly_panel


@pytest.fixture(scope="module")
def fit():
    return jaxkf.fit(waves())


@pytest.fixture(scope="module")
def backtest():
    return jaxkf.backtest(waves(), start=DATES[70], end=DATES[-5])


def test_the_training_score_is_the_mean_pinball_loss_over_all_levels():
    levels, errors = (np.arange(20_000) + 0.5) / 20_000, np.array([-3, -0.2, 0, 0.7])
    misses = errors[:, None] - stats.logistic(scale=0.5 * np.sqrt(3) / np.pi).ppf(levels)
    pinball = 2 * np.maximum(levels * misses, (levels - 1) * misses).mean(axis=1)
    np.testing.assert_allclose(ranked_probability_score(errors, 0.5), pinball, rtol=1e-3)


def test_the_gradient_through_the_filter_matches_finite_differences():
    values = waves().values
    values[0, :20] = values[1, 50:53] = values[:, 80] = np.nan
    examples, point = Examples.of(weekly_panel(values)), medians(PRIORS)
    with_gradient = jax.jit(jax.value_and_grad(skill))
    for name, slope in with_gradient(point, examples)[1].items():
        up, down = (
            with_gradient({**point, name: np.asarray(point[name] + step)}, examples)[0]
            for step in (1e-8, -1e-8)
        )
        assert float(slope) == pytest.approx(float(up - down) / 2e-8, rel=1e-3, abs=1e-3), name


def test_learning_improves_the_score_it_is_given(fit):
    examples, score = Examples.of(fit.panel), jax.jit(skill)
    assert set(fit.estimates.status) == {"ok"}
    assert score(dict(fit.estimates.shared), examples) > score(medians(PRIORS), examples) + 1


def test_it_beats_the_baseline_with_calibrated_intervals(backtest):
    scores = backtest.scores_by().set_index("model").loc["auto"]
    assert scores["relative_wis"] < 0.85
    assert 0.4 < scores["coverage_50"] < 0.65 and 0.9 < scores["coverage_95"] < 0.995


def test_a_forecast_agrees_with_the_backtest_at_its_origin(backtest):
    origin = backtest.origins[20]
    alone = jaxkf.forecast(waves().until(origin))
    np.testing.assert_array_equal(backtest.quantiles["auto"][:, 20], alone.quantiles)


def test_data_after_an_origin_do_not_change_its_forecast(backtest):
    panel, origin = waves(), backtest.origins[20]
    panel.values[:, panel.dates > origin] *= 5
    changed = jaxkf.backtest(panel, start=origin, end=backtest.origins[21]).quantiles["auto"]
    np.testing.assert_array_equal(changed[:, 0], backtest.quantiles["auto"][:, 20])
    assert not np.allclose(changed[:, 1], backtest.quantiles["auto"][:, 21])


def test_another_origin_compiles_nothing(fit, caplog):
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text
        fit.forecast()
        caplog.clear()
        jaxkf.forecast(waves(seed=1).until(DATES[100]))
    assert "Compiling" not in caplog.text


def test_paths_have_the_forecasts_quantiles_and_hang_together(fit):
    forecast = fit.forecast(horizon=8)
    drawn = np.quantile(forecast.paths, forecast.levels, axis=1).transpose(1, 2, 0)
    np.testing.assert_allclose(drawn, forecast.quantiles, rtol=0.06, atol=0.5)
    assert stats.spearmanr(forecast.paths[-1, :, 2], forecast.paths[-1, :, 3]).statistic > 0.8
    assert (np.diff(np.log(forecast.quantiles[:, :, 21] / forecast.quantiles[:, :, 1])) > 0).all()


def test_a_dip_in_the_same_week_of_earlier_years_is_foreseen():
    dips = np.where(np.isin(np.arange(WEEKS), [20, 72, 124]), -0.4, 0)
    medians = [
        jaxkf.forecast(waves(common=0.02, shape=shape).until(DATES[122])).quantiles[:, :, 11]
        for shape in (dips, 0.0)
    ]
    change = np.log(medians[0] / medians[1]).mean(axis=0)
    assert change[1] < -0.1 and change[1] < min(change[0], change[3]) - 0.1


def test_the_calendar_of_a_week_ignores_its_own_year():
    signals = Signals.of(waves())
    nudged = signals._replace(common=signals.common + 0.1 * (np.arange(WEEKS) == 62))
    before, after = (other_years(s, signals.common, 4).holiday_ahead for s in (signals, nudged))
    np.testing.assert_allclose(after[:, 50:70], before[:, 50:70], atol=1e-12)
    assert np.abs(after - before)[:, 110:114].max() > 0.01


def test_a_small_location_borrows_the_growth_of_the_others():
    values = np.full((16, 70), 200.0)
    values[0] = 5
    flat = jaxkf.forecast(weekly_panel(values)).quantiles[0, 0, 11]
    values[1:, -3:] = np.round(200 * 1.5 ** np.arange(1, 4))
    assert flat == pytest.approx(5, abs=0.5)
    assert jaxkf.forecast(weekly_panel(values)).quantiles[0, 0, 11] > 1.15 * flat


def test_data_that_are_not_counts_give_the_same_forecast_in_any_unit():
    shares = [replace(waves(), values=waves().values * np.pi * scale) for scale in (1e-5, 1e-8)]
    large, small = (jaxkf.forecast(panel).quantiles for panel in shares)
    np.testing.assert_allclose(large, 1000 * small, rtol=1e-3)


def test_one_location_is_forecast_from_one_week_up():
    growing = np.round(100 * 1.2 ** np.arange(10))[None, :]
    first, later = (jaxkf.forecast(weekly_panel(growing[:, :n])).quantiles[0, 0] for n in (1, 10))
    assert first[1] < 80 and first[11] == pytest.approx(100, rel=0.05) and first[21] > 125
    assert growing[0, -1] < later[11] < 1.3 * growing[0, -1]


def test_the_longest_horizon_stays_finite(fit):
    forecast = fit.forecast(horizon=104, samples=100)
    assert not forecast.fallbacks
    assert (forecast.quantiles[:, :, 11] < 20 * fit.panel.values.max(axis=1)[:, None]).all()


def test_a_flu_vintage_alone_gives_the_backtests_forecast(data_dir):
    rows = pd.read_csv(data_dir / "flusight" / "vintages.csv.gz", dtype={"location": str})
    rows = rows[rows["location"] <= "19"]
    backtest = jaxkf.backtest(rows, start="2023-12-16", end="2023-12-30")
    alone = jaxkf.forecast(rows[rows["as_of"] == "2024-01-03"].drop(columns="as_of"))
    np.testing.assert_array_equal(backtest.quantiles["auto"][:, -1], alone.quantiles)
