import numpy as np
import pandas as pd

from jaxkf.data.panel import Panel
from jaxkf.data.totals import period_totals

NAN = np.nan


def panel(values, cumulative):
    """Starts on a Friday."""
    dates = pd.date_range("2021-12-31", periods=len(values))
    return Panel(("a",), dates, [values], cumulative=cumulative)


def test_only_whole_weeks_of_new_counts_have_a_total():
    weeks = period_totals(panel([9, 9, *range(7), 1, 1, NAN, 1, 1, 1, 1, 5], False), weekly=True)
    assert list(weeks.dates.strftime("%a %d")) == ["Sat 01", "Sat 08", "Sat 15"]
    np.testing.assert_array_equal(weeks.values, [[NAN, 21, NAN]])


def test_a_running_total_needs_only_the_ends_of_the_week():
    weeks = period_totals(panel([500, 9, *[NAN] * 6, 70, *[1] * 6, NAN, *[2] * 7], True), True)
    np.testing.assert_array_equal(weeks.values, [[NAN, 70, NAN, NAN]])


def test_a_total_so_far_and_a_value_that_covers_a_gap_are_not_one_days_count():
    days = period_totals(panel([500, 3, NAN, 8, 4], True))
    np.testing.assert_array_equal(days.values, [[NAN, 3, NAN, NAN, 4]])
