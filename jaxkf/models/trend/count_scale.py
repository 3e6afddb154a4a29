"""A scale on which counts have nearly even noise, and outliers on that scale."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxkf.data.panel import Panel, Treatment

# Counts with variance m + m^2 / 10: Poisson when small, and noisy by a third when large.
_DISPERSION = 10.0
# The standard deviation that such counts have on the stabilised scale.
_NOISE = _DISPERSION**-0.5
# Anscombe's shift, which keeps the noise even down to counts of one or two.
_SHIFT = 3 / 8


def stabilise(counts: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Like the square root for small counts and like the logarithm for large ones."""
    return 2 * np.arcsinh(np.sqrt((np.maximum(counts, 0) + _SHIFT) / _DISPERSION))


def to_counts(stabilised: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The inverse of `stabilise`, held between 0 and about the world's population."""
    return np.maximum(_DISPERSION * np.sinh(np.clip(stabilised, 0, 22) / 2) ** 2 - _SHIFT, 0)


def mean_count(
    stabilised: Float[np.ndarray, "*shape"], variance: Float[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    """The mean of counts that scatter with `variance` around a stabilised level."""
    floor = _DISPERSION / 2 + _SHIFT
    return (to_counts(stabilised) + floor) * np.exp(np.minimum(variance, 4) / 2) - floor


def without_outliers(panel: Panel, threshold: float) -> Panel:
    """Set aside values more than `threshold` robust deviations from their neighbours."""
    outliers = _find_outliers(stabilise(panel.values), threshold, daily=panel.period_days == 1)
    rows, columns = np.nonzero(outliers)
    found = tuple(
        Treatment(panel.locations[row], date, "outlier", float(value), np.nan)
        for row, date, value in zip(rows, panel.dates[columns], panel.values[outliers], strict=True)
    )
    values = np.where(outliers, np.nan, panel.values)
    return replace(panel, values=values, treatments=panel.treatments + found)


def _find_outliers(
    values: Float[np.ndarray, "location time"], threshold: float, daily: bool
) -> Bool[np.ndarray, "location time"]:
    level = _moving_median(values, reach=3 if daily else 2)
    errors = values - level
    least = np.full(values.shape, _NOISE)
    if daily:
        errors -= _moving_median(errors, reach=2, stride=7)
        # With later days to confirm that no surge began, large counts can be held to less.
        confirmed = np.isfinite(values)[:, ::-1].cumsum(axis=1)[:, ::-1] > 3
        poisson = (to_counts(level) + _DISPERSION) ** -0.5
        least[confirmed] = np.maximum(poisson, _NOISE / 6)[confirmed]
    spread = 1.4826 * _moving_median(np.abs(errors), reach=10)
    return np.abs(errors) > threshold * np.maximum(spread, least)


def _moving_median(
    values: Float[np.ndarray, "location time"], reach: int, stride: int = 1
) -> Float[np.ndarray, "location time"]:
    """The median of the values present within `reach` strides on either side."""
    half = reach * stride
    padded = np.pad(values.astype(np.float32), ((0, 0), (half, half)), constant_values=np.nan)
    medians = np.empty(values.shape)
    for row, series in enumerate(padded):
        windows = np.sort(
            np.lib.stride_tricks.sliding_window_view(series, 2 * half + 1)[:, ::stride]
        )
        count, time = np.isfinite(windows).sum(axis=1), np.arange(len(windows))
        medians[row] = (windows[time, (count - 1) // 2] + windows[time, count // 2]) / 2
    return medians
