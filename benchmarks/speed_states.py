"""Filtering, smoothing and gradients for every state, with scalar and vector observations.

Each function takes a model and one series, and returns a number to compare and what it keeps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from jaxkf import filters
from jaxkf.components import DampedTrend, Seasonal


def scalar_model(logs):
    """A trend and two weekly harmonics: 6 states."""
    variances = jnp.exp(logs)
    parts = DampedTrend(variances[0], 1.0, 1e-4) + Seasonal(7, variances[2:], harmonics=2)
    return parts.model(variances[1], 0.0, 1.0)


def vector_model(logs):
    """A trend each for cases and deaths, whose noises are correlated: 4 states."""
    variances, trend = jnp.exp(logs), np.array([[1.0, 1], [0, 1]])
    return filters.LinearModel(
        block_diag(trend, trend),
        jnp.diag(jnp.stack([variances[2], variances[0], variances[3], variances[0]])),
        np.eye(4)[::2],
        variances[1] * np.array([[1, 0.5], [0.5, 1]]),
        filters.Gaussian(np.zeros(4), np.eye(4)),
    )


def our_filter(model, values):
    result = filters.kalman_filter(model, values)
    return result.log_likelihood, result.states


def our_smoother(model, values):
    states = filters.kalman_smoother(model, values).states
    return states.mean[:, 0].mean(), states


def cuthbert_filter(model, values, smooth=False):
    import cuthbert
    from cuthbert.gaussian import kalman

    roots = [
        jnp.linalg.cholesky(matrix)
        for matrix in (model.initial.covariance, model.process_noise, model.observation_noise)
    ]

    def dynamics(_):
        return jnp.asarray(model.transition), jnp.zeros(len(roots[1])), roots[1]

    def observing(value):
        return jnp.asarray(model.observation), jnp.zeros(len(roots[2])), roots[2], value

    forward = kalman.build_filter(model.initial.mean, roots[0], dynamics, observing)
    states = cuthbert.filter(forward, values, forward.init_prepare())
    if not smooth:
        return states.log_normalizing_constant[-1], (states.mean, states.chol_cov)
    states = cuthbert.smoother(kalman.build_smoother(dynamics), states)
    return states.mean[1:, 0].mean(), (states.mean, states.chol_cov)


def cuthbert_smoother(model, values):
    return cuthbert_filter(model, values, smooth=True)


def _for_dynamax(model):
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

    model = jax.tree.map(jnp.asarray, model)
    move, noise, start = model.transition, model.process_noise, model.initial
    # dynamax starts from the state at its first observation, one step after ours.
    first = move @ start.mean, move @ start.covariance @ move.T + noise
    return make_lgssm_params(*first, move, noise, model.observation, model.observation_noise)


def dynamax_likelihood(model, values):
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter

    return lgssm_filter(_for_dynamax(model), values).marginal_loglik


def dynamax_smoother(model, values):
    from dynamax.linear_gaussian_ssm.inference import lgssm_smoother

    result = lgssm_smoother(_for_dynamax(model), values)
    means = result.smoothed_means
    return means[:, 0].mean(), (means, result.smoothed_covariances)
