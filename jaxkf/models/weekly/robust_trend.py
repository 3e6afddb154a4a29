"""An outlier-resistant Kalman filter for a damped trend, over many series at once.

It is written out entry by entry because the gradient, which is most of a fit's time, takes
about 1.7 times as long through the shared `propagate` and `condition` under `vmap`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# A number, or a JAX or NumPy array with one for each series.
Coefficient = Any
Series = Float[Array, "time series"]

# The variance of a first level, in units of the first observation's noise.
_DIFFUSE = 1e6
# Past this surprise the slope's noise grows no further, so a wild value counts as an outlier.
_WILD = 20.0


class Trend(NamedTuple):
    """slope' = damping slope + noise, and level' = persistence level + slope' + noise.

    Attributes:
        damping: The share of the slope that lasts a step. Below 1.
        persistence: The share of the level that lasts a step.
        level_noise: A variance.
        slope_noise: A variance.
        burst: The variance that the slope gains for each unit of surprise.
        tail: The degrees of freedom of the noise. Infinity gives the Kalman filter.
    """

    damping: Coefficient
    persistence: Coefficient
    level_noise: Coefficient
    slope_noise: Coefficient
    burst: Coefficient
    tail: Coefficient


class TrendState(NamedTuple):
    """The mean and covariance of level and slope."""

    level: Float[Any, "*time series"]
    slope: Float[Any, "*time series"]
    level_variance: Float[Any, "*time series"]
    covariance: Float[Any, "*time series"]
    slope_variance: Float[Any, "*time series"]


class FilteredTrend(NamedTuple):
    """The states after each step, and the one-step errors (0 if missing) with their variances."""

    states: TrendState
    errors: Float[Array, "time series"]
    variances: Float[Array, "time series"]


def advance(trend: Trend, state: TrendState) -> TrendState:
    """The state one step later."""
    slope = trend.damping * state.slope
    slope_variance = trend.damping**2 * state.slope_variance + trend.slope_noise
    carried = trend.persistence * trend.damping * state.covariance
    level_variance = trend.persistence**2 * state.level_variance + trend.level_noise
    return TrendState(
        trend.persistence * state.level + slope,
        slope,
        level_variance + 2 * carried + slope_variance,
        carried + slope_variance,
        slope_variance,
    )


def robust_trend_filter(
    trend: Trend,
    observations: Series,
    noise: Series,
    provisional: tuple[Series, Series] | None = None,
) -> FilteredTrend:
    """Filter each column, given its observations' noise variances. NaN marks a missing value.

    A surprise, the squared standardised error over `tail`, may be an outlier or a turn. It raises
    the observation's noise as under Student's t, and the slope's noise by `burst`. A series
    starts at its first observation, with an unknown level and a stationary slope.

    Given `provisional` values and noise, each step reports what it would have found from those,
    but the next step starts from the final ones.
    """
    seen = ~jnp.isnan(observations)
    first = seen & (jnp.cumsum(seen, axis=0) == 1)
    zeros = jnp.zeros(observations.shape[1], observations.dtype)
    stationary = zeros + trend.slope_noise / (1 - trend.damping**2)

    def update(
        state: TrendState, seen: Array, first: Array, value: Array, noise: Array
    ) -> FilteredTrend:
        value = jnp.where(seen, value, 0)
        start = TrendState(value, zeros, _DIFFUSE * noise, zeros, stationary)
        prior = jax.tree.map(lambda a, b: jnp.where(first, a, b), start, advance(trend, state))
        error = jnp.where(seen, value - prior.level, 0)
        variance = prior.level_variance + noise
        surprise = error**2 / (variance * trend.tail)
        noise = noise * (1 + surprise)
        turn = trend.burst * surprise**2 / (1 + surprise)
        turn /= 1 + surprise / _WILD
        prior = TrendState(prior.level, prior.slope, *(part + turn for part in prior[2:]))
        precision = seen / (prior.level_variance + noise)
        kept = jnp.where(seen, noise * precision, 1)
        state = TrendState(
            prior.level + prior.level_variance * precision * error,
            prior.slope + prior.covariance * precision * error,
            prior.level_variance * kept,
            prior.covariance * kept,
            prior.slope_variance - prior.covariance**2 * precision,
        )
        return FilteredTrend(state, error, variance)

    def step(state: TrendState, row: tuple) -> tuple[TrendState, FilteredTrend]:
        masks, final, provisional = row
        result = update(state, *masks, *final)
        return result.states, update(state, *masks, *provisional) if provisional else result

    rows = (seen, first), (observations, noise), provisional
    return jax.lax.scan(step, TrendState(zeros, zeros, zeros, zeros, stationary), rows)[1]
