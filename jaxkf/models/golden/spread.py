"""Forecast intervals for a flat forecast, sized by that forecast's own past errors.

A random walk's variance is too small for an epidemic, whose trends last for weeks. So the errors
at several horizons are measured, and described as four independent parts.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.optimize import nnls
from scipy.special import stdtrit

POWER = 0.25
_DEGREES_OF_FREEDOM = 4.0
# 0.71 would give the t distribution the measured variance. Backtests on COVID and flu need this
# much more to cover, as the next errors are not drawn from the past ones.
_T_SCALE = 0.85
_HALF_LIFE_DAYS = 365
_LONGEST_ERROR_DAYS = 28
_SIMILAR_LOG_LEVEL = 0.5


def to_root(counts: np.ndarray) -> np.ndarray:
    """A scale on which errors depend little on the size of the counts."""
    return ((np.maximum(counts, 0) + 1) ** POWER - 1) / POWER


def from_root(roots: np.ndarray) -> np.ndarray:
    """The inverse of `to_root`."""
    return (np.maximum(roots, 0) * POWER + 1) ** (1 / POWER) - 1


@dataclass(frozen=True)
class Spread:
    """Student-t errors on the root scale, h steps ahead.

    Attributes:
        variances: Of an error in the level, of noise at each step, of each step of a random walk,
            and of a steady drift. They add up as 1, 1, h and h squared.
        degrees_of_freedom: Fewer for a short history, which says little about the variances.
    """

    variances: Float[np.ndarray, " 4"]
    degrees_of_freedom: float

    @classmethod
    def measure(
        cls,
        totals: Float[np.ndarray, " time"],
        forecasts: Float[np.ndarray, " time"],
        block: int,
        period_days: int,
    ) -> "Spread":
        """From the total of the block that ends at each date, and the forecast made then."""
        steps = np.arange(1, max(_LONGEST_ERROR_DAYS // (block * period_days), 2) + 1)
        origins = np.flatnonzero(np.isfinite(totals))
        later = np.r_[to_root(totals), np.full(steps[-1] * block, np.nan)]
        errors = later[origins[:, None] + block * steps] - to_root(forecasts[origins, None])
        seen, errors = np.isfinite(errors), np.nan_to_num(errors)
        weights = 0.5 ** ((origins[-1] - origins[:, None]) * period_days / _HALF_LIFE_DAYS)
        # Errors made at a like level count most: those of a quiet summer say little about a peak.
        distance = np.log1p(forecasts[origins, None]) - np.log1p(forecasts[-1])
        weights /= 1 + (distance / _SIMILAR_LOG_LEVEL) ** 2
        mass = (weights * seen).T @ seen
        products = (weights * errors).T @ errors / np.where(mass > 0, mass, 1)

        # Fit relative to each horizon's size, or the longest would decide everything.
        sizes = np.sqrt(np.outer(products.diagonal(), products.diagonal()))
        usable = (mass > 0) & (sizes > 0)
        parts = _covariances(steps)[:, usable].T / sizes[usable, None]
        variances = (
            nnls(parts, products[usable] / sizes[usable])[0] if usable.any() else np.zeros(4)
        )
        if mass[-1, -1] == 0:
            # Too short to have seen how errors grow: assume at least a random walk.
            variances[2] = max(variances[2], products[0, 0])
        latest = np.maximum(forecasts[-1], 0)
        counting = (to_root(latest + np.sqrt(latest + 0.25)) - to_root(latest)) ** 2
        variances[1] += max(counting - variances.sum(), 0)
        return cls(variances, float(np.clip(seen[:, 0].sum() / block, 2, _DEGREES_OF_FREEDOM)))

    def quantiles(
        self, steps: Float[np.ndarray, " step"], levels: Float[np.ndarray, " level"]
    ) -> Float[np.ndarray, "step level"]:
        """Of the error at each of `steps`."""
        variance = self.variances @ np.stack([steps**0, steps**0, steps, steps**2])
        return np.outer(np.sqrt(variance) * _T_SCALE, stdtrit(self.degrees_of_freedom, levels))

    def draw(
        self, steps: Float[np.ndarray, " step"], samples: int, random: np.random.Generator
    ) -> Float[np.ndarray, "sample step"]:
        """Joint errors at `steps`, which rise by one."""
        level, noise, walk, drift = np.sqrt(self.variances)
        once, each = (
            random.normal(size=(2, samples, 1)),
            random.normal(size=(2, samples, len(steps))),
        )
        walked = (each[1] * np.sqrt(np.diff(steps, prepend=0))).cumsum(axis=1)
        normal = level * once[0] + noise * each[0] + walk * walked + drift * once[1] * steps
        mixing = random.chisquare(self.degrees_of_freedom, (samples, 1)) / self.degrees_of_freedom
        return _T_SCALE * normal / np.sqrt(mixing)


def _covariances(steps: np.ndarray) -> Float[np.ndarray, "4 step step"]:
    size = len(steps)
    return np.stack(
        [
            np.ones((size, size)),
            np.eye(size),
            np.minimum.outer(steps, steps),
            np.outer(steps, steps),
        ]
    )
