"""Fitting a Gaussian forecast with one noise for all locations to each location's own errors."""

import numpy as np
from jaxtyping import Float

_HALF_LIFE_STEPS = 13
_DEGREES_OF_FREEDOM = 5


def error_sizes(residuals: Float[np.ndarray, "location step"]) -> Float[np.ndarray, " location"]:
    """The recent root mean square of standardised errors, drawn towards the model's own 1."""
    seen = np.isfinite(residuals)
    age = seen[:, ::-1].cumsum(axis=1)[:, ::-1] - 1
    weights = np.where(seen, 0.5 ** (age / _HALF_LIFE_STEPS), 0)
    return np.sqrt(((weights * np.nan_to_num(residuals) ** 2).sum(1) + 3) / (weights.sum(1) + 3))


def has_died_out(counts: Float[np.ndarray, " time"], period_days: int) -> bool:
    """Whether the last two weeks of known counts are all zero."""
    return not counts[np.isfinite(counts)][-(14 // period_days) :].any()


def heavy_tailed(
    errors: Float[np.ndarray, "sample step"], random: np.random.Generator
) -> Float[np.ndarray, "sample step"]:
    """Gaussian errors in log counts as Student-t errors in the counts' fourth root.

    On the log scale itself, a t distribution's upper quantiles would be absurd counts.
    """
    mixing = random.chisquare(_DEGREES_OF_FREEDOM, (len(errors), 1)) / _DEGREES_OF_FREEDOM
    return 4 * np.log(np.maximum(1 + errors / np.sqrt(mixing) / 4, 1e-9))
