"""The filtered trend and growth, on a panel's own dates."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import stats

from jaxkf.data.panel import Panel
from jaxkf.models.base import Band, Tracking
from jaxkf.models.weekly.dynamics import TAIL, combined
from jaxkf.models.weekly.robust_trend import FilteredTrend, TrendState
from jaxkf.models.weekly.signals import Signals

_Z = stats.norm.ppf(0.975)


def track_weeks(panel: Panel, run: Callable[[Panel, Signals], FilteredTrend]) -> Tracking:
    """Track with a weekly filter. Daily data are filtered once for each weekday a week can end on.

    The likelihood and residuals are those of the weeks that end on the last date's weekday.
    """
    periods, length = 7 // panel.period_days, len(panel.dates)
    trend, growth = np.full((2, 3, *panel.values.shape), np.nan)
    residuals = np.full(panel.values.shape, np.nan)
    for end in range(length, max(length - periods, 0), -1):
        part = Panel(panel.locations, panel.dates[:end], panel.values[:, :end], panel.period_days)
        signals = Signals.of(part)
        result = run(part, signals)
        dates = slice((end - 1) % periods, end, periods)
        trend[:, :, dates], growth[:, :, dates] = _bands(signals, result.states, periods)
        if end == length:
            scale = np.sqrt(combined(result.variances))
            scored = np.isfinite(signals.logs) & (signals.history > 1)
            errors = np.where(scored, combined(result.errors) / scale, np.nan)
            residuals[:, dates] = errors.T
            log_likelihood = np.nansum(stats.t.logpdf(errors, TAIL) - np.log(scale), axis=0)
    states = {"trend": Band(*trend), "weekly growth": Band(*growth)}
    return Tracking(log_likelihood, states, residuals=residuals)


def _bands(
    signals: Signals, states: TrendState, periods: int
) -> Float[np.ndarray, "2 3 location week"]:
    """Counts per period and their relative growth in a week, each with its interval."""
    level, slope, level_variance, covariance, slope_variance = (
        np.where(signals.history > 0, combined(part), np.nan).T for part in states
    )
    # A week's total describes its middle day, which is this many weeks before its last.
    lead = (periods - 1) / 14
    level = level + lead * slope
    level_variance = level_variance + 2 * lead * covariance + lead**2 * slope_variance
    sides = np.array([0, -_Z, _Z])[:, None, None]
    trend = signals.totals_of(level + sides * np.sqrt(level_variance)) / periods
    return np.stack([trend, np.expm1(slope + sides * np.sqrt(slope_variance))])
