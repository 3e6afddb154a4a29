"""The Kalman filter and its multi-step predictor."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters.kernels import condition, propagate
from jaxkf.filters.types import Filtered, Gaussian, LinearModel, Predicted


def kalman_step(
    model: LinearModel, belief: Gaussian, value: Float[Array, " observed"]
) -> tuple[Gaussian, Gaussian, Float[Array, ""]]:
    """Predict and update: the new belief, the predicted observation and its log-density."""
    prior = propagate(belief, model.transition, model.process_noise)
    prediction = propagate(prior, model.observation, model.observation_noise)
    posterior, log_density = condition(
        prior, prediction, prior.covariance @ model.observation.T, value
    )
    return posterior, prediction, log_density


def kalman_filter(model: LinearModel, observations: Float[Array, "time observed"]) -> Filtered:
    """Filter a series. NaN marks a missing component."""

    def step(belief: Gaussian, value: Array) -> tuple[Gaussian, tuple]:
        output = kalman_step(model, belief, value)
        return output[0], output

    final, (states, predictions, log_likelihoods) = jax.lax.scan(step, model.initial, observations)
    return Filtered(states, predictions, log_likelihoods, final)


def kalman_predict(model: LinearModel, belief: Gaussian, steps: int) -> Predicted:
    """The next `steps` states and observations, starting from `belief`."""
    nothing = jnp.full((steps, model.observation.shape[0]), jnp.nan, belief.mean.dtype)
    restarted = LinearModel(
        model.transition, model.process_noise, model.observation, model.observation_noise, belief
    )
    result = kalman_filter(restarted, nothing)
    return Predicted(result.states, result.predictions)
