"""The Kalman filter, its extended and unscented forms, and their multi-step predictor."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters._lanes.batching import suits_lanes
from jaxkf.filters._lanes.kalman import lanes_under_vmap
from jaxkf.filters.core.checks import checked, prepare_belief, prepare_model
from jaxkf.filters.core.kernels import condition
from jaxkf.filters.core.timeline import scan_steps
from jaxkf.filters.core.transforms import SigmaPoints, predict_observation, predict_state
from jaxkf.filters.core.types import (
    Filtered,
    Gaussian,
    LinearModel,
    NonlinearModel,
    Predicted,
    Regime,
)


def kalman_step(
    model: Regime,
    belief: Gaussian,
    value: Float[Array, " observed"],
    points: SigmaPoints | None = None,
) -> tuple[Gaussian, Gaussian, Float[Array, ""]]:
    """Predict and update: the new belief, the predicted observation and its log-density.

    `model` is that of one step, with no time axes. For a nonlinear model this is the extended
    filter's step, or with `points` the unscented filter's.
    """
    prior, _ = predict_state(model, belief, points)
    prediction, cross_covariance = predict_observation(model, prior, points)
    posterior, log_density = condition(prior, prediction, cross_covariance, value)
    return posterior, prediction, log_density


@checked(LinearModel)
def kalman_filter(
    model: LinearModel, observations: Float[Array, "time observed"], belief: Gaussian | None = None
) -> Filtered:
    """Filter a series, from `belief` or the model's initial state. NaN marks a missing value."""
    if belief is None and suits_lanes(model, observations):
        return lanes_under_vmap(gaussian_filter, model, observations)
    return gaussian_filter(model, observations, belief)


@checked(LinearModel, NonlinearModel)
def extended_filter(
    model: Regime, observations: Float[Array, "time observed"], belief: Gaussian | None = None
) -> Filtered:
    """The extended Kalman filter, with Jacobians by automatic differentiation."""
    return gaussian_filter(model, observations, belief)


@checked(LinearModel, NonlinearModel)
def unscented_filter(
    model: Regime,
    observations: Float[Array, "time observed"],
    belief: Gaussian | None = None,
    *,
    points: SigmaPoints | None = None,
) -> Filtered:
    """The unscented Kalman filter. Points are drawn afresh after the process noise is added."""
    return gaussian_filter(model, observations, belief, points or SigmaPoints())


def kalman_predict(
    model: Regime, belief: Gaussian, steps: int, *, points: SigmaPoints | None = None
) -> Predicted:
    """The next `steps` states and observations, starting from `belief`.

    Any time axis of the model covers those steps alone: see `time_slice`. A nonlinear model is
    linearised unless `points` are given.
    """
    model, size = prepare_model(model, steps, belief)
    nothing = jnp.full((steps, size), jnp.nan, model.initial.mean.dtype)
    if points is None:
        result = extended_filter(model, nothing, belief)
    else:
        result = unscented_filter(model, nothing, belief, points=points)
    return Predicted(result.states, result.predictions)


def gaussian_filter(
    model: Regime,
    observations: Float[Array, "time observed"],
    belief: Gaussian | None = None,
    points: SigmaPoints | None = None,
) -> Filtered:
    """Scan `kalman_step` over a model and observations that have been checked."""

    def step(model: Regime, belief: Gaussian, value: Array) -> tuple[Gaussian, tuple]:
        output = kalman_step(model, belief, value, points)
        return output[0], output

    final, outputs = scan_steps(step, model, starting_state(model, belief), observations)
    states, predictions, log_likelihoods = outputs
    return Filtered(states, predictions, log_likelihoods, final)


def starting_state(model: Regime, belief: Gaussian | None) -> Gaussian:
    """`belief` if there is one, or else the model's initial state."""
    return model.initial if belief is None else prepare_belief(model, belief, Gaussian)
