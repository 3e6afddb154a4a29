from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from jaxkf.data.panel import Panel
from jaxkf.errors import InputError
from jaxkf.evaluation.origins import DEFAULT_ORIGINS, rolling_origins


def panel(length, period_days=1):
    """Starts on a Saturday."""
    dates = pd.date_range("2022-01-01", periods=length, freq=f"{period_days}D")
    return Panel(("a",), dates, np.ones((1, length)), period_days)


def days(origins):
    return [f"{date:%m-%d}" for date in origins]


def test_default_origins_are_a_week_apart_and_can_be_scored_in_full():
    data = panel(400)
    origins = rolling_origins(data, 28)
    assert list(origins) == list(pd.date_range(end=data.dates[-29], periods=20, freq="7D"))
    assert len(origins) == DEFAULT_ORIGINS
    assert all(known.dates[-1] == origin for origin, known in origins.items())


@pytest.mark.parametrize("length", [2, 3, 10, 30])
def test_a_short_series_still_has_an_origin_to_score(length):
    data = panel(length)
    assert max(rolling_origins(data, 28)) < data.dates[-1]


def test_origins_count_from_the_start_and_weekly_ones_are_saturdays():
    span = {"start": "2022-01-10", "end": "2022-01-29"}
    assert days(rolling_origins(panel(60), 4, **span)) == ["01-10", "01-17", "01-24"]
    assert days(rolling_origins(panel(60), 4, weekly=True, **span)) == ["01-15", "01-22", "01-29"]


def test_the_last_period_is_an_origin_only_on_request():
    data = panel(4, 7)
    assert days(rolling_origins(data, 4, start="2022-01-15")) == ["01-15"]
    assert days(rolling_origins(data, 4, start="2022-01-15", end="2030-01-01"))[-1] == "01-22"


def test_each_vintage_is_an_origin_and_the_newest_of_a_period_wins():
    early, late, revised = panel(5, 7), panel(6, 7), panel(6, 7)
    published = pd.to_datetime(["2022-02-02", "2022-02-09", "2022-02-11"])
    data = replace(revised, vintages=dict(zip(published, [early, late, revised], strict=True)))
    first, second = rolling_origins(data, 4).values()
    assert first.values is early.values and second.values is revised.values
    assert [list(first.vintages), list(second.vintages)] == [list(published[:1]), list(published)]
    assert days(rolling_origins(data, 4, end="2022-02-04")) == ["01-29"]


@pytest.mark.parametrize(
    ("length", "span", "message"),
    [
        (1, {}, "at least two periods"),
        (60, {"start": "2023-01-01"}, "2022-01-01 to 2022-03-01"),
        (60, {"end": "2020-01-01"}, "widen the range"),
        (60, {"start": "2022-02-01", "end": "2022-01-01"}, "Swap"),
        (60, {"start": "01/02/2022"}, "YYYY-MM-DD"),
        (60, {"start": ""}, "YYYY-MM-DD"),
    ],
)
def test_impossible_ranges_are_explained(length, span, message):
    with pytest.raises(InputError, match=message):
        rolling_origins(panel(length), 4, **span)
