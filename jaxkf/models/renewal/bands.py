"""From the model's daily logarithms to quantities with intervals, on the panel's dates."""

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, ndtr, ndtri

from jaxkf.models.base import Band
from jaxkf.models.renewal.days import Days
from jaxkf.models.renewal.lags import ByDay, growth_rate
from jaxkf.models.renewal.smoothing import AS_KNOWN, INFECTIONS, R_SO_FAR, REPORTS, Smoothed

FEW = "too few cases"

_CHAIN_ERROR = 0.001  # In log R, from the stages' slight misfit to the generation time.
_HALVINGS = 10

Grid = Float[np.ndarray, "location time"]
Drawn = Float[np.ndarray, "location time draw"]


def states(period: int, days: Days, found: Smoothed, generation: ByDay) -> dict[str, Band]:
    """For a week, R is the mean of its days', and counts are their total."""

    def by_period(daily: np.ndarray) -> np.ndarray:
        length = found.mean.shape[1]
        return daily[:, :length].reshape(len(daily), -1, period, *daily.shape[2:])

    means, variances = by_period(np.asarray(found.mean)), by_period(np.asarray(found.variance))
    variances = np.maximum(variances, 0)

    def total(which: int) -> Band:
        band = _lognormal(
            logsumexp(means[:, :, :, which], axis=2), variances[:, :, :, which].mean(axis=2)
        )
        # While transmission has lapsed, the model expects nothing but what it is shown.
        lapsed, seeds = (
            by_period(days.lapsed)[..., -1],
            by_period(days.seed * days.span).sum(axis=2),
        )
        return Band(*(np.where(lapsed, seeds, part) for part in band))

    log_r, variance = (
        means[:, :, -1, R_SO_FAR] - np.log(period),
        variances[:, :, -1, R_SO_FAR] + _CHAIN_ERROR**2,
    )
    spread = np.sqrt(variance)
    lower, upper = (_quantile(log_r, spread, level) for level in (0.025, 0.975))
    # One draw with a jump could otherwise take the mean out of a narrow interval.
    centres = (log_r + np.minimum(variance, 1) / 2).clip(lower[..., None], upper[..., None])
    above, logs = (
        ndtr(log_r / spread).mean(axis=2),
        (log_r.mean(axis=2).clip(lower, upper), lower, upper),
    )
    return {
        "trend": total(REPORTS),
        "reproduction_number": Band(np.exp(centres).mean(axis=2), np.exp(lower), np.exp(upper)),
        "real_time_r": _lognormal(
            means[:, :, -1, AS_KNOWN], variances[:, :, -1, AS_KNOWN] + _CHAIN_ERROR**2
        ),
        "probability_above_1": Band(above, above, above),
        "growth_rate": Band(*(growth_rate(generation, log) for log in logs)),
        "infections": total(INFECTIONS),
    }


def _quantile(means: Drawn, spreads: Drawn, level: float) -> Grid:
    """Of an even mixture of normals, by bisection."""
    own = means + ndtri(level) * spreads
    low, high = own.min(axis=2), own.max(axis=2)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        below = ndtr((middle[..., None] - means) / spreads).mean(axis=2) < level
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


def _lognormal(logs: Drawn, variances: Drawn) -> Band:
    """With the mean and variance of the draws' mixture."""
    log, spread = logs.mean(axis=2), np.sqrt(variances.mean(axis=2) + logs.var(axis=2))
    reach = ndtri(0.975) * spread
    # A mean would leave its own interval if that were very wide.
    return Band(*np.exp([log + np.minimum(spread, 1) ** 2 / 2, log - reach, log + reach]))
