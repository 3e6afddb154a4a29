import numpy as np
import pandas as pd
import pytest

import jaxkf
from jaxkf.models.weekly.fast_rise import believe_fast_rise
from jaxkf.models.weekly.weeks import Weeks


def next_week(values):
    """What becomes of a forecast of 100 for each row of daily counts."""
    values = np.atleast_2d(values)
    dates = pd.date_range(end="2021-06-26", periods=values.shape[1])
    weeks = Weeks.of(jaxkf.Panel(tuple(map(str, range(len(values)))), dates, values))
    centre = np.full((len(values), 1), np.log(100))
    return np.exp(believe_fast_rise(weeks, centre, centre / 20)[0][:, 0])


def test_a_steady_rise_goes_on_at_its_last_days_rate():
    assert next_week([7] * 30 + [9, 12, 15, 20, 26, 33, 42]) == pytest.approx(7 * 42, rel=0.05)


@pytest.mark.parametrize(
    "values",
    [
        [14] * 34 + [300],
        [14] * 33 + [200, 300],
        [9, 12, 15, 20, 26, 33, 42] * 5,
        [9, 12, 15, 20, 26, 33, 42],
        np.random.default_rng(0).poisson(20, (500, 35)),
    ],
    ids=["backlog", "two backlogs", "weekday pattern", "no earlier week", "noise"],
)
def test_other_high_days_are_not_a_rise(values):
    np.testing.assert_allclose(next_week(values), 100)
