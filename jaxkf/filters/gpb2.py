"""The second-order generalised pseudo-Bayesian switching filter and its predictor."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters.kalman import kalman_step
from jaxkf.filters.kernels import collapse, log_probability, normalise
from jaxkf.filters.types import Filtered, Gaussian, Mixture, Predicted, SwitchingModel


def gpb2_filter(
    model: SwitchingModel,
    observations: Float[Array, "time observed"],
    belief: Mixture | None = None,
) -> Filtered:
    """Filter every pair of successive regimes, then collapse to one Gaussian a regime."""
    regimes = jax.tree.map(lambda *leaves: jnp.stack(leaves), *model.regimes)
    log_switching = log_probability(model.switching)
    if belief is None:
        log_weights = log_probability(model.initial_probabilities)
        belief = Mixture(regimes.initial.mean, regimes.initial.covariance, log_weights)
    step_pairs = jax.vmap(jax.vmap(kalman_step, (0, None, None)), (None, 0, None))

    def step(belief: Mixture, value: Array) -> tuple[Mixture, tuple]:
        pairs, predictions, log_densities = step_pairs(
            regimes, Gaussian(belief.mean, belief.covariance), value
        )
        log_prior = belief.log_weights[:, None] + log_switching
        log_origins, log_joint = normalise(log_prior + log_densities, axis=0)
        log_weights, log_likelihood = normalise(log_joint)
        merged = jax.vmap(collapse, in_axes=1)(pairs, jnp.exp(log_origins))
        flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), predictions)
        belief = Mixture(merged.mean, merged.covariance, log_weights)
        state = collapse(merged, jnp.exp(log_weights))
        return belief, (state, collapse(flat, jnp.exp(log_prior).ravel()), log_likelihood, belief)

    final, (states, predictions, log_likelihoods, beliefs) = jax.lax.scan(
        step, belief, observations
    )
    return Filtered(states, predictions, log_likelihoods, final, beliefs)


def switching_predict(model: SwitchingModel, belief: Mixture, steps: int) -> Predicted:
    """The next `steps` states, observations and regimes, starting from `belief`."""
    size = model.regimes[0].observation.shape[0]
    result = gpb2_filter(model, jnp.full((steps, size), jnp.nan, belief.mean.dtype), belief)
    return Predicted(result.states, result.predictions, result.regimes)
