"""Running averages along the first axis, which is time."""

import numpy as np
from jaxtyping import Float

Series = Float[np.ndarray, "time *series"]


def fading_mean(values: Series, rate: float, prior: float = 0.0, weight: float = 1e-9) -> Series:
    """The mean so far, each value's weight fading by `rate` a step. NaN values are skipped.

    `prior` counts as `weight` values that never fade.
    """
    seen = np.isfinite(values)
    sums = np.stack([np.where(seen, values, 0), seen], axis=1)
    for step in range(1, len(sums)):
        sums[step] += (1 - rate) * sums[step - 1]
    return (sums[:, 0] + prior * weight) / (sums[:, 1] + weight)


def lagged(values: Series, steps: int = 1) -> Series:
    """The values `steps` earlier, NaN at the start."""
    earlier = np.full(values.shape, np.nan)
    earlier[steps:] = values[:-steps]
    return earlier


def weighted_mean(values: Series, weights: Series, axis: int) -> Series:
    """The weighted mean of the values that are not NaN, or 0 if there are none."""
    weights = np.where(np.isfinite(values), weights, 0)
    return (weights * np.nan_to_num(values)).sum(axis) / np.maximum(weights.sum(axis), 1e-300)
