"""Checks that a filter's one-step errors are independent and normal.

The checks run along the last axis, so they take one series or many. NaN marks a missing value,
and a series too short or too constant to check gets NaN.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.special import chdtrc

from jaxkf.errors import InputError
from jaxkf.filters.core.types import Filtered


class Check(NamedTuple):
    """A chi-squared test. A small p-value speaks against the model."""

    statistic: Float[np.ndarray, "*series"]
    p_value: Float[np.ndarray, "*series"]


def standardised_residuals(
    filtered: Filtered, observations: ArrayLike
) -> Float[np.ndarray, "*shape"]:
    """Each one-step error over its own standard deviation: standard normal, if the model holds.

    Args:
        filtered: A filter's result, for one series or from `vmap` for many.
        observations: What it filtered, shaped (..., time) or (..., time, observed).

    Returns:
        An array in the shape of `observations`, NaN where the value is missing or its prediction
        is still diffuse.

    Raises:
        InputError: If the observations do not have the shape that was filtered.
    """
    values, mean = np.asarray(observations, float), np.asarray(filtered.predictions.mean)
    if mean.shape not in (values.shape, (*values.shape, 1)):
        raise InputError(
            f"The observations have shape {values.shape}, but the filter saw {mean.shape}. "
            "Pass the ones that were filtered."
        )
    variance = np.asarray(filtered.predictions.variance).reshape(values.shape)
    usable = np.isfinite(variance) & (variance > 0)
    return (values - mean.reshape(values.shape)) / np.sqrt(np.where(usable, variance, np.nan))


def ljung_box(residuals: ArrayLike, lags: int = 10) -> Check:
    """The test for autocorrelation up to `lags`. Across gaps, each lag counts its own pairs.

    The statistic is n (n + 2) times the sum of r_k^2 / (n - k), for autocorrelations r_k.

    Args:
        residuals: Shaped (..., time), with NaN where there is none.
        lags: The longest lag, and so the degrees of freedom.

    Returns:
        The `statistic` and `p_value` of each series, NaN for one that is constant or has under
        four values.

    Raises:
        InputError: If `lags` is below 1.

    References:
        Ljung and Box (1978), On a measure of lack of fit in time series models.
    """
    if lags < 1:
        raise InputError(f"lags must be at least 1, not {lags}.")
    centred, seen, count = _centre(residuals)
    total, freedom = np.zeros(count.shape), np.zeros(count.shape)
    for lag in range(1, min(lags + 1, centred.shape[-1])):
        pairs = (seen[..., lag:] & seen[..., :-lag]).sum(axis=-1)
        total += (centred[..., lag:] * centred[..., :-lag]).sum(axis=-1) ** 2 / np.maximum(pairs, 1)
        freedom += pairs > 0
    statistic = np.where(freedom > 0, total * (count + 2) / count, np.nan)
    return Check(statistic, np.asarray(chdtrc(freedom, statistic)))


def jarque_bera(residuals: ArrayLike) -> Check:
    """The test for skewness and kurtosis other than a normal distribution's.

    The statistic is n (S^2 + (K - 3)^2 / 4) / 6, with two degrees of freedom.

    Args:
        residuals: Shaped (..., time), with NaN where there is none.

    Returns:
        The `statistic` and `p_value` of each series, NaN for one that is constant or has under
        four values.

    References:
        Jarque and Bera (1980), Efficient tests for normality, homoscedasticity and serial
        independence of regression residuals.
    """
    centred, _, count = _centre(residuals)
    skewness, kurtosis = ((centred**power).sum(axis=-1) / count for power in (3, 4))
    statistic = np.asarray(count / 6 * (skewness**2 + (kurtosis - 3) ** 2 / 4))
    return Check(statistic, np.asarray(chdtrc(2, statistic)))


def _centre(residuals: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values of mean 0 and variance 1 with zeros in the gaps, where they were seen, how many."""
    values = np.atleast_1d(np.asarray(residuals, float))
    seen = np.isfinite(values)
    values = np.where(seen, values, 0)
    count = seen.sum(axis=-1, keepdims=True)
    count = np.where(count >= 4, count, np.nan)
    centred = np.where(seen, values - values.sum(axis=-1, keepdims=True) / count, 0)
    spread = np.sqrt((centred**2).sum(axis=-1, keepdims=True) / count)
    varies = spread > 1e-12 * np.abs(values).max(axis=-1, keepdims=True, initial=0)
    return centred / np.where(varies, spread, np.nan), seen, count[..., 0]
