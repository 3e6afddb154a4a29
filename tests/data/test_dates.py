import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxkf.data.cells.dates import parse_dates
from jaxkf.data.notes import Notes
from jaxkf.data.reader import read
from jaxkf.data.tables import calendar
from jaxkf.errors import InputError
from tests.data.samples import DATES, assert_sample, long_frame

PATTERNS = [
    "%d/%m/%Y",
    "%m/%d/%y",
    "%d.%m.%Y",
    "%Y%m%d",
    "%Y/%m/%d 0:00",
    "%Y-%m-%dT23:30:00-08:00",
    "%d-%b-%y",
    "%d%b%Y",
    "%A, %B %d, %Y",
    "%m/%d/%Y 12:00:00 AM",
    "%Y年%m月%d日",
]


def series(dates, name="date", **columns):
    return pd.DataFrame({name: dates, **columns, "new_cases": np.arange(len(dates)) % 3})


@pytest.mark.parametrize("pattern", PATTERNS)
def test_formats(pattern):
    frame = long_frame()
    assert_sample(read(frame.assign(date=[day.strftime(pattern) for day in frame["date"]])))


def test_typed_and_numbered_dates():
    frame = long_frame()
    days = frame["date"]
    for dates in (
        days.dt.date,
        days.dt.to_period("D"),
        (days + pd.Timedelta(hours=23)).dt.tz_localize("America/New_York"),
        days.dt.strftime("%Y%m%d").astype(int),
        (days - pd.Timestamp("1899-12-30")).dt.days,
        (days - pd.Timestamp("1970-01-01")).dt.days * 86400,
    ):
        assert_sample(read(frame.assign(date=dates)))
    parts = frame.assign(Year=days.dt.year, Month=days.dt.month, Day=days.dt.day)
    assert_sample(read(parts.drop(columns="date")))


@given(st.dates(dt.date(1975, 1, 1), dt.date(2060, 1, 1)), st.sampled_from(PATTERNS))
def test_any_month_of_days_round_trips(start, pattern):
    days = pd.date_range(start, periods=31)
    cells = pd.Series([day.strftime(pattern) for day in days], name="date")
    assert list(pd.DatetimeIndex(parse_dates(cells, None, Notes()).days)) == list(days)


def test_month_names_in_other_languages():
    cells = pd.Series(["mardi 2 février 2021", "3. März 2021", "4 de agosto de 2021"], name="date")
    assert list(map(str, parse_dates(cells, None, Notes()).days)) == [
        "2021-02-02",
        "2021-03-03",
        "2021-08-04",
    ]


def test_an_order_settled_only_by_the_calendar_is_reported():
    panel = read(series([f"0{day}/03/2021" for day in range(1, 9)]))
    assert panel.dates[0] == pd.Timestamp("2021-03-01")
    assert "ambiguous" in " ".join(panel.notes)


def test_truly_ambiguous_dates_are_refused():
    frame = series([f"0{n}/01/2021" for n in range(1, 9)])
    with pytest.raises(InputError, match=r"ambiguous.*--date-format"):
        read(frame)
    assert read(frame, date_format="day-first").dates[-1] == pd.Timestamp("2021-01-08")
    assert read(frame, date_format="%d/%m/%Y").dates[-1] == pd.Timestamp("2021-01-08")
    assert read(frame, date_format="month-first").dates[-1] == pd.Timestamp("2021-08-31")


def test_one_column_has_one_format():
    with pytest.raises(InputError, match="not a date like the others"):
        read(series(["13/01/2021", "14/01/2021", "01/15/2021"]))


@pytest.mark.parametrize(
    ("frame", "last"),
    [
        (series([202052, 202053, 202101], "epiweek"), "2021-01-09"),
        (pd.DataFrame([["a", 4, 1, 3]], columns=["region", 202052, 202053, 202101]), "2021-01-09"),
        (series([52, 53, 1], "MMWR week", year=[2014, 2014, 2015]), "2015-01-10"),
        (series(["2020-W52", "2020-W53", "2021-W01"], "week"), "2021-01-10"),
        (series(["52/2020", "53/2020", "KW 1/2021"], "KW"), "2021-01-10"),
        (series(pd.period_range("2020-12-20", periods=3, freq="W-SAT").astype(str)), "2021-01-09"),
        (series(["2020-52", "2020-53", "2021-01"], "year_week"), "2021-01-10"),
        (series(["2020-12-20", "2020-12-27", "2021-01-03"], "week_start"), "2021-01-09"),
        (series(pd.period_range("2020-12-20", periods=3, freq="W-SAT")), "2021-01-09"),
    ],
)
def test_weeks_are_named_by_their_last_day(frame, last):
    panel = read(frame)
    assert (panel.period_days, len(panel.dates), panel.dates[-1]) == (7, 3, pd.Timestamp(last))


def test_a_week_that_the_year_lacks_is_refused():
    with pytest.raises(InputError, match="202353"):
        read(series([202352, 202353], "epiweek"))


def test_a_weekly_report_moved_by_a_holiday_keeps_its_week():
    weeks = pd.date_range("2021-01-04", periods=8, freq="7D")
    panel = read(series(weeks + pd.to_timedelta([0, 0, 1, 0, 0, 0, 0, 0], "D")))
    assert list(panel.dates) == list(weeks)


@pytest.mark.parametrize("typo", ["2201-02-14", "0202-02-14", "2012-02-14", "2022-02-14"])
def test_a_mistyped_year_is_refused(typo):
    with pytest.raises(InputError, match=rf"{typo} \(row 21\)"):
        read(series([*DATES.strftime("%Y-%m-%d"), typo]))


def test_too_large_a_panel_is_refused(monkeypatch):
    monkeypatch.setattr(calendar, "MOST_CELLS", 59)
    with pytest.raises(InputError, match="limit of 59"):
        read(long_frame())


@pytest.mark.parametrize("until", ["yesterday", "03/02/2021", "2021-02-30"])
def test_until_must_be_a_plain_date(until):
    with pytest.raises(InputError, match="--until needs a date"):
        read(long_frame(), until=until)
