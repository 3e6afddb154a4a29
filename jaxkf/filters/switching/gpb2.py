"""The second-order generalised pseudo-Bayesian switching filter and its predictor."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters.core.checks import checked, first_regime, prepare_model
from jaxkf.filters.core.kernels import collapse, log_probability, normalise
from jaxkf.filters.core.transforms import SigmaPoints
from jaxkf.filters.core.types import Filtered, Gaussian, Mixture, Predicted, Regime, SwitchingModel
from jaxkf.filters.gaussian.kalman import kalman_step
from jaxkf.filters.switching.regimes import components, map_regimes, switching_filter


@checked(SwitchingModel)
def gpb2_filter(
    model: SwitchingModel,
    observations: Float[Array, "time observed"],
    belief: Mixture | None = None,
    *,
    points: SigmaPoints | None = None,
) -> Filtered:
    """Filter every pair of successive regimes, then collapse to one Gaussian a regime.

    Nonlinear regimes are linearised unless `points` are given.
    """
    return switching_filter(functools.partial(_step, points=points), model, observations, belief)


def switching_predict(
    model: SwitchingModel, belief: Mixture, steps: int, *, points: SigmaPoints | None = None
) -> Predicted:
    """The next `steps` states, observations and regimes, starting from `belief`.

    Means and covariances are exact for linear regimes. Any time axis of the model covers those
    steps alone: see `time_slice`.
    """
    model, size = prepare_model(model, steps, belief)
    nothing = jnp.full((steps, size), jnp.nan, first_regime(model).initial.mean.dtype)
    result = gpb2_filter(model, nothing, belief, points=points)
    return Predicted(result.states, result.predictions, result.regimes)


def _step(
    model: SwitchingModel, belief: Mixture, value: Array, points: SigmaPoints | None
) -> tuple[Mixture, Gaussian, Array]:
    def from_each_origin(regime: Regime) -> tuple:
        return jax.vmap(lambda start: kalman_step(regime, start, value, points))(components(belief))

    # Pairs are indexed [regime now, regime before].
    pairs, predictions, log_densities = map_regimes(from_each_origin, model)
    log_prior = belief.log_weights[None, :] + log_probability(model.switching).T
    log_origins, log_joint = normalise(log_prior + log_densities, axis=1)
    log_weights, log_likelihood = normalise(log_joint)
    merged = jax.vmap(collapse)(pairs, jnp.exp(log_origins))
    flat = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), predictions)
    prediction = collapse(flat, jnp.exp(log_prior).ravel())
    return Mixture(merged.mean, merged.covariance, log_weights), prediction, log_likelihood
