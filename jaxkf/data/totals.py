"""Counts over whole periods, as forecasts are scored against them."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxkf.data.panel import Panel
from jaxkf.errors import InputError

SATURDAY = 5


def last_saturday(date: pd.Timestamp) -> pd.Timestamp:
    """The Saturday on or before `date`."""
    return date - pd.Timedelta(days=(date.day_of_week - SATURDAY) % 7)


def trailing_totals(panel: Panel, periods: int) -> Float[np.ndarray, "location time"]:
    """The count over the `periods` that end on each date, NaN where the data leave it open.

    A running total needs only its two ends. New counts need every period between.
    """
    present = np.isfinite(panel.values)
    if len(panel.dates) < periods:
        return np.full(present.shape, np.nan)

    def window_sums(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, ((0, 0), (periods - 1, 0)))
        return np.lib.stride_tricks.sliding_window_view(padded, periods, axis=1).sum(axis=2)

    if panel.cumulative:
        known = present & np.pad(present, ((0, 0), (periods, 0)))[:, :-periods]
    else:
        known = window_sums(present) == periods
    return np.where(known, window_sums(np.where(present, panel.values, 0.0)), np.nan)


def period_totals(panel: Panel, weekly: bool = False) -> Panel:
    """The panel's whole periods or, with `weekly`, its whole weeks ending on Saturday.

    A week of shares, percentages or rates is the mean of its days.
    """
    periods = 7 if weekly and panel.period_days == 1 else 1
    ends = panel.dates.day_of_week == SATURDAY if periods == 7 else np.full(len(panel.dates), True)
    if not ends.any():
        raise InputError("The data hold no week that ends on a Saturday. Leave out --weekly.")
    return replace(
        panel,
        dates=panel.dates[ends],
        values=trailing_totals(panel, periods)[:, ends] / (1 if panel.kind == "count" else periods),
        period_days=panel.period_days * periods,
        cumulative=False,
        ranges=panel.ranges if periods == 1 else None,
        compartments={name: levels[:, ends] for name, levels in panel.compartments.items()},
        vintages={},
    )
