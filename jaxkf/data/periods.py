"""The regular calendar that a table's dates lie on."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxkf.data.layout import Records
from jaxkf.errors import InputError

MOST_YEARS = 150
MOST_CELLS = 50_000_000


class Calendar(NamedTuple):
    """The last day of each period, the period's length, and each record's period."""

    dates: pd.DatetimeIndex
    period_days: int
    period: Int[np.ndarray, " row"]


def find_calendar(records: Records, notes: list[str]) -> Calendar:
    """Daily or weekly periods from the first record to the last."""
    days = records.days.astype(np.int64)
    distinct = np.sort(pd.unique(days))
    _check_span(records, distinct)
    steps = np.diff(distinct)
    usual = np.median(steps) if steps.size else 1
    if usual > 8 and steps.size >= 2 and steps.min() > 8:
        raise InputError(
            f"The dates are about {usual:.0f} days apart, but only daily and weekly data can be "
            "read. If day and month are swapped, use --date-format."
        )
    weekdays = np.bincount(days % 7, minlength=7)
    weekly = steps.size > 0 and weekdays.max() == len(days)
    if not weekly and steps.size and steps.min() >= 4 and weekdays.max() >= 0.75 * len(days):
        # A holiday moves a weekly report by a day or two.
        shift = (weekdays.argmax() - days + 3) % 7 - 3
        if len(pd.unique(days + shift)) == len(distinct):
            notes.append(f"Moved {np.count_nonzero(shift)} row(s) to their week's usual day.")
            days, weekly = days + shift, True
    length = 7 if weekly else 1
    period = (days - days.min()) // length
    start = np.datetime64(int(days.min()), "D").astype("datetime64[ns]")
    return Calendar(
        pd.date_range(start, periods=period.max() + 1, freq=f"{length}D"), length, period
    )


def check_size(series: int, periods: int) -> None:
    """Refuse a panel that would not fit in an ordinary computer's memory."""
    if series * periods > MOST_CELLS:
        raise InputError(
            f"{series:,} series of {periods:,} periods pass the limit of {MOST_CELLS:,} values. "
            "Check --location-column, or use part of the data."
        )


def _check_span(records: Records, distinct: np.ndarray) -> None:
    """Refuse dates that lie far from the rest, as a mistyped year does."""
    steps = np.diff(distinct)
    before = np.arange(1, len(distinct))
    fewer = np.minimum(before, len(distinct) - before)
    lone = (steps > 300) & (fewer <= 2) & (np.median(steps) < 300 if steps.size > 1 else False)
    stray = np.flatnonzero(lone | (steps > 3653))
    earliest, latest = np.array(["1700-01-01", "2250-01-01"], dtype="datetime64[D]").astype(int)
    if stray.size:
        gap = stray[0]
        day = distinct[gap if before[gap] < len(distinct) / 2 else gap + 1]
        cause = f"{steps[gap]:,} days from the other dates"
    elif distinct[0] < earliest or distinct[-1] > latest:
        day, cause = distinct[0 if distinct[0] < earliest else -1], "outside the years 1700 to 2249"
    elif distinct[-1] - distinct[0] > MOST_YEARS * 365.25:
        day, cause = distinct[-1], f"past the limit of {MOST_YEARS} years after the first date"
    else:
        return
    row = int(np.argmax(records.days.astype(np.int64) == day))
    raise InputError(
        f"The date {records.days[row]} (row {records.cells.index[row]}) is {cause}. Correct its "
        "year, or remove it."
    )
