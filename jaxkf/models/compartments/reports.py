"""How reported counts scatter around an epidemic: by day of the week, and at random."""

import numpy as np
from jaxtyping import Float

Series = Float[np.ndarray, " time"]

_WEEKS = 6
# Counts added to both sides of a weekday's ratio, so that a few cases show no pattern.
_PRIOR_COUNTS = 30


def weekday_effects(counts: Series) -> Float[np.ndarray, " time+7"]:
    """Each day's usual multiple of the week around it, from the weeks before, to a week ahead."""
    level = _window_mean(counts, before=3, after=3)
    known = np.isfinite(counts)
    pair = np.where(known[None, :], np.maximum([counts, level], 0), 0)
    sums = np.full((2, counts.size + 7 * _WEEKS), float(_PRIOR_COUNTS))
    for lag in range(7, 7 * _WEEKS + 1, 7):
        sums[:, lag : lag + counts.size] += pair
    effects = (sums[0] / sums[1])[: counts.size + 7]
    return effects / _window_mean(effects, before=6, after=0)


def without_weekdays(counts: Series, effects: Series) -> Series:
    """Counts with the pattern subtracted, which unlike dividing cannot inflate a quiet day."""
    level = _window_mean(counts, before=6, after=0)
    return np.maximum(counts + (1 - effects[: counts.size]) * level, 0)


def report(
    expected: Float[np.ndarray, "member period"],
    counts: Series,
    period_days: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "member period"]:
    """Negative binomial counts around `expected`, with the pattern and scatter of `counts`."""
    if period_days == 1:
        effects = weekday_effects(counts)
        expected = expected * np.resize(effects[-7:], expected.shape[1])[None, :]
        counts = without_weekdays(counts, effects)
    excess = _dispersion(counts[-max(56 // period_days, 12) :])
    return rng.poisson(expected * rng.gamma(1 / excess, excess, expected.shape)).astype(float)


def _dispersion(counts: Series) -> float:
    """The squared relative noise beyond Poisson, from each count's gap to its neighbours."""
    level = (counts[:-2] + counts[1:-1] + counts[2:]) / 3
    variance = (counts[1:-1] - (counts[:-2] + counts[2:]) / 2) ** 2 / 1.5
    excess = np.nansum(variance - level) / (np.nansum(level**2) + 1)
    return float(np.clip(excess, 1e-3, 4))


def _window_mean(values: Series, before: int, after: int) -> Series:
    known = np.isfinite(values)
    window, kept = np.ones(before + after + 1), slice(after, after + values.size)
    total = np.convolve(np.where(known, values, 0), window)[kept]
    return total / np.maximum(np.convolve(known, window)[kept], 1)
