import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from jaxkf.evaluation.scores import INTERVALS, average_scores, covered, interval_score, score_tasks
from jaxkf.models.base import QUANTILE_LEVELS

counts = st.floats(0, 1e6)


@given(st.lists(counts, min_size=23, max_size=23), counts)
def test_wis_is_twice_the_mean_pinball_loss(quantiles, observed):
    quantiles = sorted(quantiles)
    losses = [
        level * (observed - q) if observed > q else (1 - level) * (q - observed)
        for level, q in zip(QUANTILE_LEVELS, quantiles, strict=True)
    ]
    scores = interval_score(np.array([quantiles]), np.array([observed]))
    assert scores["wis"][0] == pytest.approx(2 * np.mean(losses), abs=1e-6)
    assert all(part[0] >= 0 for part in scores.values())


def test_a_point_forecast_scores_its_absolute_error_on_the_right_side():
    scores = interval_score(np.full((2, 23), 10.0), np.array([14.0, 7.0]))
    np.testing.assert_allclose(scores["underprediction"], [4, 0])
    np.testing.assert_allclose(scores["overprediction"], [0, 3])
    np.testing.assert_allclose(scores["dispersion"], 0)
    np.testing.assert_allclose(scores["absolute_error"], [4, 3])


def test_true_quantiles_cover_at_their_nominal_rates():
    observed = np.random.default_rng(0).normal(size=20_000)
    quantiles = np.tile(norm.ppf(QUANTILE_LEVELS), (len(observed), 1))
    np.testing.assert_allclose(100 * covered(quantiles, observed).mean(0), INTERVALS, atol=1)


def test_an_unknown_observation_is_not_a_miss():
    assert np.isnan(covered(np.ones((1, 23)), np.array([np.nan]))).all()


def test_relative_wis_is_a_ratio_of_sums_on_both_scales():
    def points(*values):
        return np.repeat(np.array(values, float)[:, None], 23, axis=1)

    tasks = score_tasks(points(1, 99, 0), points(3, 199, 0), np.array([0.0, 49, 0]))
    table = average_scores(tasks.assign(group=pd.Series(["a", "a", "b"])), ["group"])
    assert table["tasks"].tolist() == [2, 1]
    assert table["relative_wis"].tolist() == pytest.approx([51 / 153, 1])
    assert table["log_relative_wis"].tolist() == pytest.approx([0.5, 1])
    assert table["coverage_95"].tolist() == [0, 1]
