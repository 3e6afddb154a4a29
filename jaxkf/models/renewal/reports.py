"""What one report says of its log mean: as a negative binomial count, or as an outlier.

The count filters' quadrature and exact densities would take several times as long as all the
rest of a step. These forms keep to a few logarithms.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters._lanes.algebra import stored

Values = Float[Array, "..."]

_OUTLIER_SCALE = 0.7  # An outlier's log-ratio to its mean is Cauchy, with this scale.


class Report(NamedTuple):
    """A count, the negative binomial's size, and the part of its log-density without the mean."""

    cases: Values
    size: Values
    constant: Values

    @classmethod
    def of(cls, count: Values, size: Values) -> "Report":
        """By Stirling's formula, to within 0.0003."""
        constant = (size + 0.5) * jnp.log1p(count / (size + 1)) + 1 - math.log(2 * math.pi) / 2
        constant += count * jnp.log((count + size + 1) / (size * (count + 1)))
        constant -= jnp.log((1 + count / size) * jnp.sqrt(count + 1))
        constant += _remainder(count + size + 1) - _remainder(size + 1) - _remainder(count + 1)
        return cls(count, size, stored(constant))

    def update(
        self, signal: Values, mean: Values, variance: Values
    ) -> tuple[Values, Values, Values]:
        """The slope and curvature of the log-density in a Gaussian signal's mean, and the density.

        This is Laplace's approximation, in one Newton step from a conjugate update. `mean` is
        the signal's exponential.
        """
        count, size = self.cases, self.size
        trust = variance * size / (size + mean)
        ratio = (1 + trust * count) / (1 + trust * mean)
        shift, mean = jnp.log(ratio), mean * ratio
        share = size / (size + mean)
        slope, curvature = share * (count - mean), share * (1 - share) * (count + size)
        spread, left = 1 + variance * curvature, slope - shift / variance
        fit = self.constant + count * (signal + shift) - (count + size) * jnp.log1p(mean / size)
        fit += (left**2 * variance / spread - shift**2 / variance) / 2
        density = jnp.exp(jnp.minimum(fit, 0)) / jnp.sqrt(spread)
        return stored(shift / variance + left / spread), curvature / spread, density

    def as_outlier(self, mean: Values) -> Values:
        """The density if the report is an outlier."""
        distance = jnp.log((self.cases + 1) / (mean + 1)) / _OUTLIER_SCALE
        return 1 / (math.pi * _OUTLIER_SCALE * (self.cases + 1) * (1 + distance**2))


def _remainder(value: Values) -> Values:
    """What Stirling's formula leaves out of log Γ, as a continued fraction."""
    return 1 / (12 * value + 84 * value / (210 * value**2 + 53))
