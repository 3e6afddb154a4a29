import numpy as np
import pytest

from jaxkf.evaluation.outlook import outlook


@pytest.mark.parametrize(
    ("period_days", "horizon"), [(1, 1), (1, 5), (1, 10), (1, 28), (7, 1), (7, 4)]
)
def test_growth_is_per_week_whatever_the_period_and_weekday_pattern(period_days, horizon):
    days = np.arange(60 + horizon) * period_days
    counts = 1e5 * 1.2 ** (days / 7) * np.array([1, 3, 2, 2, 1, 0.2, 0.1])[days % 7]
    found = outlook(counts[None, :60], counts[None, None, 60:], period_days)
    assert found.growth[0] == pytest.approx(0.2, abs=1e-4)
    assert found.so_far[0] == pytest.approx(0.2, abs=1e-4)
    assert found.direction[0] == "rising"


def test_the_share_of_rising_paths_sets_the_direction():
    rising = np.array([95, 80, 50, 20, 5])
    paths = np.where(np.arange(100)[None, :] < rising[:, None], 110.0, 90.0)[:, :, None]
    found = outlook(np.full((5, 3), 100.0), paths, 7)
    np.testing.assert_allclose(found.chance, rising / 100)
    assert list(found.direction) == [
        "rising",
        "likely-rising",
        "unclear",
        "likely-falling",
        "falling",
    ]


def test_constants_tiny_counts_and_gaps_claim_no_direction():
    counts = np.array([[70.1, 70.1], [0, 1], [np.nan, np.nan], [np.nan, 50]])
    paths = np.float32([70.1, 3, 50, 50])[:, None, None] * np.ones((4, 10, 2), np.float32)
    assert list(outlook(counts, paths, 7).direction) == ["unclear", "few", "few", "unclear"]
