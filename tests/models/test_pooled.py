from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxkf
from jaxkf.learning.parameters import Prior
from jaxkf.learning.priors import medians, posterior_mode
from jaxkf.models.weekly import dynamics
from jaxkf.models.weekly.averages import fading_mean
from jaxkf.models.weekly.curves import curves_of
from jaxkf.models.weekly.days import paths_by_period
from jaxkf.models.weekly.robust_trend import TrendState, advance
from jaxkf.models.weekly.season import TERMS, yearly_terms
from jaxkf.models.weekly.weeks import Weeks, weekly_totals
from tests.models.waves import DATES, WEEKS, waves, weekly_panel, yearly

WEEKDAYS = np.array([0.3, 0.8, 1.3, 1.4, 1.3, 1.2, 0.7])


def daily_panel(values):
    names = tuple(map(str, range(len(values))))
    return jaxkf.Panel(names, pd.date_range(end="2021-06-26", periods=values.shape[1]), values)


def curves(panel):
    return jax.device_get(curves_of(Weeks.of(panel)))


compiled_fading_mean = jax.jit(fading_mean)


@given(st.integers(0, 1000), st.floats(0.01, 0.9))
def test_the_fading_mean_is_pandas_exponential_mean(seed, rate):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((20, 3)) < 0.2, np.nan, rng.normal(size=(20, 3)))
    expected, seen = pd.DataFrame(values).ewm(alpha=rate).mean().to_numpy(), np.isfinite(values)
    ours = np.asarray(compiled_fading_mean(values, seen, rate))
    np.testing.assert_allclose(ours[seen], expected[seen], atol=1e-7)


def test_missing_days_count_for_their_usual_share_of_the_week():
    values = np.tile(100 * WEEKDAYS, (1, 12))
    values[0, -7] = values[0, -1] = np.nan
    values[0, -21:-14] = np.nan
    totals = np.asarray(weekly_totals(Weeks.of(daily_panel(values)).days))[:, 0]
    np.testing.assert_allclose(totals[-4:], [700, np.nan, 700, 700], rtol=0.01)


def test_days_add_up_to_their_week_and_scatter_like_the_past():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(40, np.tile(200 * WEEKDAYS, (30, 21)) / 40)).astype(float)
    past, future = counts[:, :-7], counts[:, -7:]
    totals = np.tile(future.sum(axis=1)[:, None, None], (1, 400, 1))
    paths = paths_by_period(daily_panel(past), totals, 7, rng)
    np.testing.assert_array_equal(paths.sum(axis=2), totals[:, :, 0])
    np.testing.assert_allclose(paths.mean(axis=(0, 1)) / 200, WEEKDAYS, rtol=0.06)
    low, high = np.quantile(paths, [0.1, 0.9], axis=1)
    assert 0.7 < np.mean((low <= future) & (future <= high)) < 0.9


def test_the_common_curve_does_not_jump_when_locations_join_or_leave():
    curve = np.sin(np.arange(40) / 5)
    values = np.exp(curve + np.array([[8.0], [12], [16]]))
    values[2, :15] = values[0, 30:] = values[:, 20] = np.nan
    common = curves(weekly_panel(values)).observed.values[-40:, 0]
    np.testing.assert_allclose(common, np.where(np.arange(40) == 20, np.nan, curve), atol=1e-3)


def test_noise_is_measured_for_each_location():
    deviations = np.repeat([0.1, 0.3], 8)
    noise = deviations[:, None] * np.random.default_rng(0).normal(size=(16, WEEKS))
    measured = np.sqrt(curves(weekly_panel(np.round(1e4 * np.exp(noise)))).observed.noise[40:, 1:])
    np.testing.assert_allclose(
        measured.mean(axis=0).reshape(2, 8).mean(axis=1), [0.1, 0.3], rtol=0.25
    )


def test_learning_reads_a_bounded_sample_that_spans_the_sizes():
    values = np.tile(np.arange(1.0, 1001)[:, None], (1, 6))
    locations = curves(weekly_panel(values)).sample
    assert len(set(locations)) == 192 and {0, 999} <= set(locations)


def normal_mean(parameters, values):
    return -((values - parameters["mean"]) ** 2).sum() / 2


def test_the_posterior_mode_is_the_conjugate_one():
    found, status = posterior_mode(normal_mean, {"mean": Prior(1.0, 0.5)}, np.array([3.0, 5.0]))
    assert status == "ok" and found["mean"] == pytest.approx((4 * 1 + 8) / (4 + 2), abs=0.01)


def test_the_future_is_the_last_state_advanced_week_by_week():
    parameters = {**medians(dynamics.TREND_PRIORS), "local_persistence": 0.9}
    observed = curves(waves()).observed
    result = dynamics.filtered(medians(dynamics.TREND_PRIORS), observed)
    mean, covariance = dynamics.future(parameters, observed, result, 5)
    trend, state = dynamics.trends(parameters, 17, np), TrendState(*(p[-1] for p in result.states))
    noise = observed.noise[-1] * np.r_[1, np.full(16, 0.5)]
    for week in range(5):
        before, state = state, advance(trend, state)
        np.testing.assert_allclose(mean[:, week], state.level)
        np.testing.assert_allclose(covariance[:, week, week], state.level_variance + noise)
    carried = trend.persistence * before.level_variance + trend.damping * before.covariance
    np.testing.assert_allclose(covariance[:, 3, 4], carried)


def test_draws_have_the_filters_predictive_distribution():
    parameters, observed = medians(dynamics.TREND_PRIORS), curves(waves()).observed
    _, covariance = dynamics.future(
        parameters, observed, dynamics.filtered(parameters, observed), 3
    )
    draws = dynamics.draw_errors(covariance, 50_000, np.random.default_rng(0))
    scale = np.sqrt((covariance[:1] + covariance[1:]).diagonal(axis1=1, axis2=2))
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    found = np.quantile(draws, levels, axis=1) / scale
    assert np.abs(found - stats.t.ppf(levels, 4)[:, None, None]).max() < 0.1


@pytest.fixture(scope="module")
def fit():
    return jaxkf.fit(waves(), "pooled")


def test_the_simulated_dynamics_are_recovered(fit):
    found = fit.estimates.shared
    assert set(fit.estimates.status) == {"ok"}
    assert found["local_damping"] == pytest.approx(0.8, abs=0.1)
    # The scale of Student's t that best fits normal shocks is about 0.7 of their variance.
    assert 0.5 < found["local_slope_noise"] / (0.7 * 0.05**2) < 1.5
    assert 0.5 < found["common_slope_noise"] / (0.7 * 0.1**2) < 1.5


def test_a_yearly_cycle_is_learned_only_from_a_long_history():
    panel = waves(common=0.01, shape=yearly(1.0))
    cycles = [
        yearly_terms(DATES[-1], WEEKS)
        @ [jaxkf.fit(data, "pooled").estimates.shared[n] for n in TERMS]
        for data in (panel, panel.until(DATES[70]))
    ]
    np.testing.assert_allclose(cycles[0], yearly(1.0), atol=0.25)
    assert not cycles[1].any()


def test_the_trend_follows_the_counts_and_the_residuals_are_standard(fit):
    trend, residuals = fit.tracking.states["trend"], fit.tracking.residuals
    assert np.median(np.abs(trend.mean / fit.panel.values - 1)) < 0.05
    assert (trend.lower <= trend.mean).all() and (trend.mean <= trend.upper).all()
    assert 0.6 < stats.iqr(residuals, nan_policy="omit", scale="normal") < 1.3


def test_locations_move_together_in_the_paths(fit):
    paths = np.log(fit.forecast().paths[-2:, :, -1])
    assert 0.4 < np.corrcoef(paths)[0, 1] < 0.95


def test_daily_tracking_gives_the_rate_and_growth_of_each_day(fit):
    rate = 50 * 1.1 ** (np.arange(490) / 7)
    panel = daily_panel(np.round(np.tile(rate * np.resize(WEEKDAYS, 490), (16, 1))))
    random_walks = {"common_persistence": 1.0, "local_persistence": 1.0, "common_damping": 0.999}
    shared = {**fit.estimates.shared, **random_walks, **dict.fromkeys(TERMS, 0.0)}
    states = fit.model.track(panel, replace(fit.estimates, shared=shared)).states
    np.testing.assert_allclose(states["trend"].mean[0, -14:], rate[-14:], rtol=0.03)
    np.testing.assert_allclose(states["weekly growth"].mean[0, -14:], 0.1, atol=0.02)
