"""What a trend-and-seasonal model computes for one series, as functions for the device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxkf import filters
from jaxkf._runtime.devices import padded_length
from jaxkf.filters import Filtered, Gaussian, LinearModel, Mixture, SwitchingModel
from jaxkf.filters.likelihood import log_likelihood
from jaxkf.models.blocks import first_seen, shift

Parameters = dict[str, Float[Array, ""]]
# From the parameters and the first value to the state-space model.
Builder = Callable[[Parameters, Float[Array, ""]], LinearModel | SwitchingModel]


class Series(NamedTuple):
    """Series moved so that each starts at its own first value, which sets the initial level."""

    first: Float[Any, "*location"]
    later: Float[Any, "*location step"]
    steps: Int[Any, "*location"]  # from the first value to the panel's last date

    @classmethod
    def of(cls, values: Float[np.ndarray, "location time"]) -> "Series":
        """Align and pad the rows of a panel."""
        count, length = values.shape
        start = first_seen(values)
        later = shift(values, start + 1, padded_length(length))
        return cls(values[np.arange(count), start], later, length - 1 - start)

    def on_calendar(
        self, aligned: Float[np.ndarray, "location step"], length: int
    ) -> Float[np.ndarray, "location time"]:
        """Put a value for each later step back on the panel's `length` dates."""
        return shift(aligned, self.steps - length, length)


class History(NamedTuple):
    """One filtered series. The parts are its level, slope and seasonal effect."""

    log_likelihood: Float[Array, ""]
    means: Float[Array, "step part"]
    deviations: Float[Array, "step part"]
    scatter: Float[Array, " step"]  # the variance of the weekly pattern and the noise
    residuals: Float[Array, " step"]
    regimes: Float[Array, "step regime"] | None
    final: Gaussian | Mixture


class Likelihood(eqx.Module):
    """The objective that is learned."""

    build: Builder

    def __call__(self, parameters: Parameters, series: Series) -> Float[Array, ""]:
        return log_likelihood(self.build(parameters, series.first), series.later)


class Track(eqx.Module):
    """Filter one series, keeping only what is reported and the belief on the last date."""

    build: Builder

    def __call__(self, parameters: Parameters, series: Series) -> History:
        model = self.build(parameters, series.first)
        switching = isinstance(model, SwitchingModel)
        result: Filtered = (filters.gpb2_filter if switching else filters.kalman_filter)(
            model, series.later
        )
        regime: Any = model.regimes[0] if isinstance(model, SwitchingModel) else model
        row = regime.observation[0]
        level, slope = jnp.eye(2, len(row))
        parts = jnp.stack([level, slope, row - level])
        variances = jnp.einsum("pi,tij,pj->tp", parts, result.states.covariance, parts)
        # Each harmonic is a pair of states, the first of which is observed.
        pattern = result.states.mean**2 @ (parts[2] + jnp.roll(parts[2], 1)) / 2
        errors = series.later - result.predictions.mean[:, 0]
        beliefs = result.states if result.regimes is None else result.regimes
        return History(
            result.log_likelihood,
            result.states.mean @ parts.T,
            jnp.sqrt(jnp.maximum(variances, 0)),
            pattern + regime.observation_noise[0, 0],
            errors / jnp.sqrt(result.predictions.variance[:, 0]),
            None if result.regimes is None else result.regimes.probabilities,
            jax.tree.map(lambda leaf: leaf[series.steps - 1], beliefs),
        )


class Extrapolate(eqx.Module):
    """From the last belief: each future value's mean and deviation, and joint draws."""

    build: Builder
    horizon: int
    samples: int
    key: PRNGKeyArray

    def __call__(
        self, parameters: Parameters, belief: Gaussian | Mixture
    ) -> tuple[Float[Array, " horizon"], Float[Array, " horizon"], Float[Array, "sample horizon"]]:
        model = self.build(parameters, jnp.zeros(()))
        predict: Callable = (
            filters.switching_predict if isinstance(belief, Mixture) else filters.kalman_predict
        )
        ahead = predict(model, belief, self.horizon).observations
        # All series share the random numbers, which are then drawn once for a whole chunk.
        paths = jax.vmap(lambda key: filters.sample_path(model, key, self.horizon, belief))(
            jax.random.split(self.key, self.samples)
        )
        draws = paths.observations[..., 0].astype(jnp.float32)
        return ahead.mean[:, 0], jnp.sqrt(ahead.variance[:, 0]), draws
