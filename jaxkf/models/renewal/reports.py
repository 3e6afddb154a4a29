"""What one report says of its log mean: as a negative binomial count, or as an outlier."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkf.filters.counts.families import NegativeBinomial
from jaxkf.models.renewal.days import Days
from jaxkf.models.renewal.dynamics import Parameters, daily_size

Values = Float[Array, "..."]

_OUTLIER_SCALE = 0.7  # An outlier's log-ratio to its mean is Cauchy, with this scale.


class Report(NamedTuple):
    """A count, or 0 where none was seen, and its log-density at a mean of count + 1/2."""

    cases: Values
    seen: Bool[Array, "..."]
    size: Values
    peak: Values

    @classmethod
    def of(cls, parameters: Parameters, days: Days) -> "Report":
        """The reports of all the days."""
        count, size = jnp.nan_to_num(days.count), days.span * daily_size(parameters, days.usual)
        peak = NegativeBinomial(size).log_density(count, jnp.log(count + 0.5))
        return cls(count, ~jnp.isnan(days.count), size, peak)

    def update(self, signal: Values, variance: Values) -> tuple[Values, Values, Values]:
        """The slope and curvature of the log-density in a Gaussian signal's mean, and its value.

        This is Laplace's approximation, in one Newton step from a conjugate update. The whole
        filter then takes under half the time that it does with `count_filter`'s quadrature.
        """
        count, size, mean = self.cases, self.size, jnp.exp(signal)
        trust = variance * size / (size + mean)
        ratio = (1 + trust * count) / (1 + trust * mean)
        shift, mean = jnp.log(ratio), mean * ratio
        share = size / (size + mean)
        slope, curvature = share * (count - mean), share * (1 - share) * (count + size)
        spread, left = 1 + variance * curvature, slope - shift / variance
        fit = self.peak + count * jnp.log(mean / (count + 0.5))
        fit -= (count + size) * jnp.log1p((mean - count - 0.5) / (size + count + 0.5))
        density = fit + (left**2 * variance / spread - shift**2 / variance - jnp.log(spread)) / 2
        return shift / variance + left / spread, curvature / spread, density

    def as_outlier(self, signal: Values) -> Values:
        """The log-density if the report is an outlier."""
        distance = jnp.log((self.cases + 1) / (jnp.exp(signal) + 1)) / _OUTLIER_SCALE
        return -jnp.log(math.pi * _OUTLIER_SCALE * (self.cases + 1) * (1 + distance**2))
