"""Switching filters that merge before they predict, so that each regime takes one step."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters.core.checks import checked
from jaxkf.filters.core.kernels import collapse, log_probability, normalise
from jaxkf.filters.core.transforms import SigmaPoints
from jaxkf.filters.core.types import Filtered, Gaussian, Mixture, SwitchingModel
from jaxkf.filters.gaussian.kalman import kalman_step
from jaxkf.filters.switching.regimes import components, map_regimes, switching_filter


@checked(SwitchingModel)
def imm_filter(
    model: SwitchingModel,
    observations: Float[Array, "time observed"],
    belief: Mixture | None = None,
    *,
    points: SigmaPoints | None = None,
) -> Filtered:
    """The interacting multiple model filter: each regime starts from its own blend of the last."""
    step = functools.partial(_step, points=points, interacting=True)
    return switching_filter(step, model, observations, belief)


@checked(SwitchingModel)
def gpb1_filter(
    model: SwitchingModel,
    observations: Float[Array, "time observed"],
    belief: Mixture | None = None,
    *,
    points: SigmaPoints | None = None,
) -> Filtered:
    """The first-order generalised pseudo-Bayesian filter: all regimes start from one Gaussian."""
    step = functools.partial(_step, points=points, interacting=False)
    return switching_filter(step, model, observations, belief)


def _step(
    model: SwitchingModel,
    belief: Mixture,
    value: Array,
    points: SigmaPoints | None,
    interacting: bool,
) -> tuple[Mixture, Gaussian, Array]:
    log_pairs = belief.log_weights[None, :] + log_probability(model.switching).T
    log_origins, log_prior = normalise(log_pairs, axis=1)
    if not interacting:
        log_origins = jnp.broadcast_to(belief.log_weights[None, :], log_origins.shape)
    starts = jax.vmap(collapse, (None, 0))(components(belief), jnp.exp(log_origins))
    states, predictions, log_densities = map_regimes(
        lambda regime, start: kalman_step(regime, start, value, points), model, starts
    )
    log_weights, log_likelihood = normalise(log_prior + log_densities)
    prediction = collapse(predictions, jnp.exp(log_prior))
    return Mixture(states.mean, states.covariance, log_weights), prediction, log_likelihood
