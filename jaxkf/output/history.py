"""The past that leads up to a forecast, in the forecast's own periods."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxkf.data.panel import period_name, period_step
from jaxkf.data.totals import period_totals
from jaxkf.results.forecast import ForecastRecord


class History(NamedTuple):
    """Counts for the forecast's locations, up to the period before its first.

    Attributes:
        unit: "day", "week" or "month".
        dates: The last day of each period.
        reported: As read.
        used: After cleaning. The model's trend fills in for values that were set aside.
        trend: None if the model has none.
    """

    unit: str
    dates: pd.DatetimeIndex
    reported: Float[np.ndarray, "location time"]
    used: Float[np.ndarray, "location time"]
    trend: Float[np.ndarray, "location time"] | None


def history(forecast: ForecastRecord) -> History:
    """The data and the trend behind `forecast`, as weekly totals if that is what it forecasts."""
    fit, step = forecast.fit, period_step(forecast.period_days)
    reported, used = fit.data.select(forecast.locations), fit.panel.select(forecast.locations)
    band = fit.tracking.states.get("trend")
    trend = np.full(used.values.shape, np.nan)
    if band is not None:
        trend = rows_for(forecast.locations, fit.estimates.locations, band.mean)
    filled = np.where(np.isfinite(used.values), used.values, trend)
    last = forecast.dates[0] - step
    dates = pd.date_range(last, min(used.dates[0], last), freq=-step)[::-1]

    def totals(values: np.ndarray, cumulative: bool = False) -> np.ndarray:
        if last < used.dates[0]:  # Not one week has ended yet.
            return np.full((len(values), 1), np.nan)
        panel = replace(used, values=values, cumulative=cumulative)
        return period_totals(panel, weekly=forecast.period_days == 7).values

    return History(
        period_name(forecast.period_days),
        dates,
        totals(reported.values, reported.cumulative and forecast.period_days > used.period_days),
        totals(filled),
        None if band is None else totals(trend),
    )


def rows_for(wanted: Sequence[str], held: Sequence[str], values: np.ndarray) -> np.ndarray:
    """The rows of `values` for the `wanted` locations, NaN for those that are not `held`."""
    rows = pd.Index(held).get_indexer(pd.Index(wanted))
    return np.where(rows[:, None] >= 0, values[rows], np.nan)
