import jax
import numpy as np
import pandas as pd
import pytest

from jaxkf.data.panel import Panel
from jaxkf.models.base import QUANTILE_LEVELS
from jaxkf.models.baseline import Baseline

NAN = np.nan


def panel(*series, cumulative=False):
    dates = pd.date_range("2022-01-01", periods=len(series[0]), freq="7D")
    return Panel(tuple("abc"[: len(series)]), dates, np.array(series), 7, cumulative=cumulative)


def predict(data, samples=2000):
    model = Baseline()
    return model.predict(data, model.learn(data), 4, samples, jax.random.key(0))


def test_quantiles_match_a_plain_simulation_of_the_walk():
    random = np.random.default_rng(0)
    series = 500 + random.normal(0, 10, 300).cumsum()
    steps = random.choice(np.r_[np.diff(series), -np.diff(series)], (100_000, 4))
    expected = np.quantile(series[-1] + steps.cumsum(1), QUANTILE_LEVELS, axis=0).T
    prediction = predict(panel(series), samples=20_000)
    np.testing.assert_allclose(prediction.quantiles[0], expected, atol=1.5)
    np.testing.assert_allclose(prediction.quantiles[0, :, 11], series[-1])
    np.testing.assert_allclose(np.diff(prediction.paths[0]).std(), 10, rtol=0.1)


@pytest.mark.parametrize("samples", [1, 2, 101])
def test_one_observation_is_enough_and_none_is_nan(samples):
    paths = predict(panel([NAN, 9], [NAN, NAN]), samples).paths
    assert paths.shape == (2, samples, 4)
    assert (paths[0] >= 0).all() and np.ptp(paths[0]) > 0
    assert np.isnan(paths[1]).all()


def test_a_downward_revision_gives_no_negative_forecast():
    quantiles = predict(panel([100, 30, -4], cumulative=True)).quantiles
    assert quantiles.min() == 0 == quantiles[0, 0, 11]


def test_running_totals_lose_their_first_value_and_share_out_gaps():
    quantiles = predict(panel([9000, 7, 7, NAN, 14], cumulative=True)).quantiles
    np.testing.assert_allclose(quantiles, 7)


def test_a_series_that_stopped_early_is_less_certain():
    series = [100, 110, 95, 105, 100]
    quantiles = predict(panel([NAN] * 4 + series, series + [NAN] * 4)).quantiles
    fresh, stale = quantiles[:, 0, -2] - quantiles[:, 0, 1]
    assert stale > 1.5 * fresh


def test_a_location_does_not_depend_on_its_neighbours():
    alone, together = predict(panel([5, 9, 4])), predict(panel([1, 2, 3], [5, 9, 4]))
    np.testing.assert_array_equal(alone.quantiles[0], together.quantiles[1])


def test_the_likelihood_is_a_gaussian_walks():
    data = panel([10, 13, 10, 13], [7, 7, 7, 7])
    tracking = Baseline().track(data, Baseline().learn(data))
    assert tracking.log_likelihood[0] == pytest.approx(-1.5 * (1 + np.log(2 * np.pi * 9)))
    assert np.isfinite(tracking.log_likelihood[1])
