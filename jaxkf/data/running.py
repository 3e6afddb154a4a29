"""Running totals and new counts, each from the other."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

Values = Float[np.ndarray, "*series time"]


def carry_forward(values: Values) -> Values:
    """Fill each gap with the value before it."""
    periods = np.broadcast_to(np.arange(values.shape[-1]), values.shape)
    latest = np.maximum.accumulate(np.where(np.isfinite(values), periods, 0), axis=-1)
    return np.take_along_axis(values, latest, axis=-1)


def previous(totals: Values) -> Values:
    """The last total before each period, and 0 before the first."""
    earlier = np.zeros_like(totals)
    earlier[..., 1:] = np.nan_to_num(carry_forward(totals))[..., :-1]
    return earlier


def differences(totals: Values) -> Values:
    """New counts from running totals: the first is the total, and one after a gap covers it."""
    return totals - previous(totals)


def running_totals(counts: Values, restarts: Sequence[int] = ()) -> Values:
    """The inverse of `differences`, starting again from 0 at each of the periods `restarts`."""
    spans = [np.nancumsum(span, axis=-1) for span in np.split(counts, list(restarts), axis=-1)]
    return np.where(np.isfinite(counts), np.concatenate(spans, axis=-1), np.nan)


def without_restarts(totals: Values, restarts: Sequence[int]) -> Values:
    """Totals that run on, from totals that start again at each of the periods `restarts`."""
    if not len(restarts):
        return totals
    spans = [differences(span) for span in np.split(totals, list(restarts), axis=-1) if span.size]
    return running_totals(np.concatenate(spans, axis=-1))


def find_restarts(
    totals: Float[np.ndarray, "series time"], dates: pd.DatetimeIndex, expected: bool = False
) -> list[int]:
    """The periods at which most totals collapse and climb anew, as a year or a season begins.

    Daily totals are often revised, so unless restarts are `expected`, they must keep the calendar.
    """
    daily = len(dates) > 1 and (dates[1] - dates[0]).days == 1
    new_year = (dates.month == 1) & ((dates.day <= 14) | (not daily))
    before = previous(totals)
    running = np.isfinite(totals) & (before > 0)
    collapsed = running & (totals < np.where(new_year & expected, 0.9, 0.5)[None] * before)
    found = []
    for period in np.flatnonzero(collapsed.sum(axis=0) > 0.6 * running.sum(axis=0)).tolist():
        rows = collapsed[:, period]
        later = carry_forward(totals[rows, period:]).sum(axis=0)
        # A slip is mended in the next report, and a total that has lapsed stays at 0.
        mended = len(later) > 1 and later[1] >= before[rows, period].sum()
        lapsed = len(later) >= 5 and later[:60].max() <= later[0]
        if (expected and new_year[period]) or not (mended or lapsed):
            found.append(period)
    restarts = []
    for period in found:
        apart = np.abs((dates[found] - dates[period]).days.to_numpy())
        yearly = (np.abs(apart - 365) < 22).any()
        alone = not ((apart > 0) & (apart < 150)).any()
        if alone and (expected or yearly or new_year[period] or not daily):
            restarts.append(period)
    return restarts
