import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxkf.data.extend import extend
from jaxkf.data.reader import read
from jaxkf.errors import InputError
from tests.data.samples import (
    COUNTS,
    DATES,
    WAVE,
    WEEKS,
    assert_sample,
    column,
    long_frame,
    text_table,
)

TOTALS = long_frame(COUNTS.cumsum(axis=1))


@given(st.integers(8, 19), st.integers(0, 8), st.booleans())
def test_extending_equals_reading_the_whole(split, overlap, cumulative):
    frame = (TOTALS if cumulative else long_frame()).assign(deaths=np.tile(np.arange(20), 3))
    earlier = read(frame, value="cases", until=DATES[split - 1])
    joined = extend(earlier, frame[frame["date"] >= DATES[split - overlap]])
    assert_sample(joined)
    assert_array_equal(joined.compartments["dead"][0], np.arange(20))


def test_one_new_row_of_totals_is_not_a_days_count():
    assert_sample(extend(read(TOTALS, until=DATES[-2]), TOTALS[TOTALS["date"] == DATES[-1]]))


def test_new_counts_can_follow_totals():
    earlier, rows = read(TOTALS, until=DATES[-2]), long_frame(COUNTS[:, -1:], dates=DATES[-1:])
    with pytest.raises(InputError, match="cumulative=False"):
        extend(earlier, rows)
    joined = extend(earlier, rows, cumulative=False)
    assert_sample(joined)
    assert_array_equal(joined.compartments["confirmed"], COUNTS.cumsum(axis=1))


def test_revisions_win_and_the_locations_stay():
    newer = long_frame(COUNTS + 1, names=("Nordmark", "Other", "Third"))
    joined = extend(read(long_frame(), until=DATES[9]), newer)
    assert_array_equal(joined.values[0], COUNTS[0] + 1)
    assert_array_equal(joined.values[1], np.r_[COUNTS[1, :10], [np.nan] * 10])
    assert "2 more location(s)" in joined.notes[-1]


@pytest.mark.parametrize(
    ("newer", "message"),
    [
        (long_frame(names=("x", "y", "z")), "none of the fit's locations"),
        (long_frame(dates=DATES - pd.Timedelta(days=5)), "before the fit's data"),
        (long_frame(dates=pd.date_range("2021-03-01", periods=20, freq="7D")), "each week"),
        (long_frame(dates=DATES + pd.DateOffset(years=100)), "Check the year"),
        (long_frame(column="deaths"), "No column is called 'cases'"),
    ],
)
def test_data_that_do_not_follow_are_refused(newer, message):
    with pytest.raises(InputError, match=message):
        extend(read(long_frame()), newer)


@pytest.mark.parametrize("split", [9, 13, 15])
def test_totals_that_restart_extend_across_the_new_year(split):
    table = column("cumulative_ytd", pd.Series(WAVE).groupby(WEEKS.year).cumsum())
    joined = read(table[:split])
    for row in range(split, 20):
        joined = extend(joined, table[row : row + 1])
    assert_array_equal(joined.values, [WAVE])
    assert_array_equal(joined.compartments["confirmed"], [WAVE.cumsum()])


def test_a_month_of_shares_follows_in_the_same_kind():
    table = column(
        "value", [*WAVE[:-1] / 1000, 1], pd.date_range("2022-01-01", periods=20, freq="MS")
    )
    joined = extend(read(table[:-1]), table[-1:])
    assert (joined.kind, joined.values[0, -1], joined.dates[-1].day) == ("share", 1, 31)
    with pytest.raises(InputError, match="of shares and the new data are counts"):
        extend(joined, read(column("cases", WAVE)))


def test_a_log_has_zeros_up_to_its_new_rows():
    days = pd.date_range("2024-03-01", periods=12)
    rows = [(days[at], place, 1) for at, place in zip((0, 2, 3, 5, 6, 11), "ABABAB", strict=True)]
    table = text_table("date,county,new_cases", rows)
    assert_array_equal(extend(read(table[:-1]), table[-1:]).values, read(table).values)


def test_a_revision_replaces_a_range():
    joined = extend(
        read(column("new_cases", [9, "<5", "<5"])), column("new_cases", [6, "1-4"], WEEKS[2:])
    )
    assert_array_equal(joined.ranges[0, :, 1], [np.nan, 4, np.nan, 4])
