"""From the model's daily logarithms to quantities with intervals, on the panel's dates."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, ndtr, ndtri

from jaxkf.data.panel import Panel
from jaxkf.models.base import Band
from jaxkf.models.renewal.days import Days
from jaxkf.models.renewal.lags import ByDay, growth_rate
from jaxkf.models.renewal.posterior import AsKnown
from jaxkf.models.renewal.smoothing import Hindsight

FEW = "too few cases"

Grid = Float[np.ndarray, "location time"]


def states(
    panel: Panel, days: Days, known: AsKnown, hindsight: Hindsight, generation: ByDay
) -> dict[str, Band]:
    """For a week, R is the geometric mean of its days', and counts are their total."""
    period, length = panel.period_days, len(panel.dates)

    def by_period(daily: Any) -> np.ndarray:
        return np.asarray(daily)[:, : period * length].reshape(-1, length, period)

    def total(which: int) -> Band:
        spread = np.sqrt(np.maximum(by_period(hindsight.variance[..., which]).mean(axis=2), 0))
        band = _lognormal(logsumexp(by_period(hindsight.mean[..., which]), axis=2), spread)
        # While transmission has lapsed, the model expects nothing but what it is shown.
        lapsed, seeds = (
            by_period(days.lapsed)[..., -1],
            by_period(days.seed * days.span).sum(axis=2),
        )
        return Band(*(np.where(lapsed, seeds, part) for part in band))

    log_r = by_period(hindsight.mean[..., 0]).mean(axis=2)
    spread = np.sqrt(by_period(hindsight.variance[..., 0]).mean(axis=2))
    r, above = _lognormal(log_r, spread), ndtr(log_r / spread)
    logs = log_r, np.log(r.lower), np.log(r.upper)
    return {
        "trend": total(2),
        "reproduction_number": r,
        "real_time_r": _lognormal(
            by_period(known.mean)[..., -1], np.sqrt(by_period(known.variance)[..., -1])
        ),
        "probability_above_1": Band(above, above, above),
        "growth_rate": Band(*(growth_rate(generation, log) for log in logs)),
        "infections": total(1),
    }


def _lognormal(log: Grid, spread: Grid) -> Band:
    reach = ndtri(0.975) * spread
    # A mean would leave its own interval if that were very wide.
    return Band(*np.exp([log + np.minimum(spread, 1) ** 2 / 2, log - reach, log + reach]))
