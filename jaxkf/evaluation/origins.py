"""The dates that a backtest forecasts from, and the data known on each."""

from dataclasses import replace

import pandas as pd

from jaxkf.data.panel import Panel, vintages_of
from jaxkf.data.totals import SATURDAY
from jaxkf.data.vintages import Vintages
from jaxkf.errors import InputError

DEFAULT_ORIGINS = 20


def rolling_origins(
    panel: Panel,
    horizon: int,
    weekly: bool = False,
    start: str | pd.Timestamp | None = None,
    end: str | pd.Timestamp | None = None,
) -> dict[pd.Timestamp, Panel]:
    """Each origin, oldest first, with the data known then.

    Every vintage is an origin; of those that end on the same date the newest is used. Plain data
    have origins a week or a month apart. Without `start` they are the last `DEFAULT_ORIGINS` in
    the second half of the data, and without `end` too they stop where the whole horizon can still
    be scored.
    """
    first, last = parse_date(start, "--from"), parse_date(end, "--to")
    if first is not None and last is not None and first > last:
        raise InputError(f"--from {first:%Y-%m-%d} is after --to {last:%Y-%m-%d}. Swap them.")
    if panel.vintages:
        vintages = vintages_of(panel)
        known = dict(zip(vintages.ends, vintages.releases, strict=True))
        dates = _between(pd.DatetimeIndex(sorted(known)), first, last)
        return {date: _as_published(vintages, known[date]) for date in dates}
    saturdays = weekly and panel.period_days == 1
    periods = panel.dates[panel.dates.day_of_week == SATURDAY] if saturdays else panel.dates
    stride = 7 if panel.period_days == 1 and not saturdays else 1
    dates = _plain_origins(periods, stride, horizon, first, last)
    return {date: panel.until(date) for date in dates}


def _as_published(vintages: Vintages[Panel], day: pd.Timestamp) -> Panel:
    """One vintage, with itself and those before it as its own vintages."""
    return replace(vintages[day], vintages=vintages.keep(vintages.releases <= day))


def _plain_origins(
    periods: pd.DatetimeIndex,
    stride: int,
    horizon: int,
    first: pd.Timestamp | None,
    last: pd.Timestamp | None,
) -> pd.DatetimeIndex:
    if len(periods) < 2:
        raise InputError(
            "A backtest needs at least two periods of data, one to forecast from and one to "
            "score. Use a longer series."
        )
    if first is not None:
        # The last period has nothing to be scored against, so it is an origin only on request.
        dates = _between(periods, first, max(periods[-2], first) if last is None else last)
        return dates[::stride]
    if last is None:
        last = periods[max(len(periods) - 1 - horizon, (len(periods) - 1) // 2)]
    dates = _between(periods, None, last)
    dates = dates[(len(dates) - 1) // 2 :]
    return dates[(len(dates) - 1) % stride :: stride][-DEFAULT_ORIGINS:]


def _between(
    dates: pd.DatetimeIndex, first: pd.Timestamp | None, last: pd.Timestamp | None
) -> pd.DatetimeIndex:
    kept = dates[dates.slice_indexer(first, last)]
    if kept.empty:
        raise InputError(
            "No origin lies between --from and --to. Origins can run from "
            f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}; widen the range."
        )
    return kept


def parse_date(value: str | pd.Timestamp | None, option: str) -> pd.Timestamp | None:
    """The ISO date given for `option`, if any."""
    if value is None:
        return None
    try:
        return pd.to_datetime(str(value), format="ISO8601").tz_localize(None).normalize()
    except (ValueError, AttributeError):
        raise InputError(f"{option} {value!r} is not a date. Write it as YYYY-MM-DD.") from None
