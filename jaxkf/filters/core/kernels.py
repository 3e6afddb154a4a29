"""The single steps that the filters are made of."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from jaxkf.filters.core.types import Gaussian

LOG_TWO_PI = math.log(2 * math.pi)


def symmetric(matrix: Float[Array, "*stack size size"]) -> Float[Array, "*stack size size"]:
    """Remove the asymmetry that rounding leaves in a covariance."""
    return (matrix + matrix.mT) / 2


def propagate(
    belief: Gaussian, matrix: Float[Array, "after before"], noise: Float[Array, "after after"]
) -> Gaussian:
    """The distribution of `matrix` x + noise."""
    return Gaussian(matrix @ belief.mean, symmetric(matrix @ belief.covariance @ matrix.T + noise))


def innovation(
    prediction: Gaussian, value: Float[Array, " observed"]
) -> tuple[Bool[Array, " observed"], Float[Array, " observed"], Float[Array, "observed observed"]]:
    """Which components were seen, the prediction's error, and that error's covariance."""
    seen = ~jnp.isnan(value)
    # A missing component gets no error, no covariance and unit variance, so it drops out.
    error = jnp.where(seen, jnp.where(seen, value, 0) - prediction.mean, 0)
    identity = jnp.eye(seen.size, dtype=error.dtype)
    return seen, error, jnp.where(seen[:, None] & seen[None, :], prediction.covariance, identity)


def condition(
    state: Gaussian,
    prediction: Gaussian,
    cross_covariance: Float[Array, "state observed"],
    value: Float[Array, " observed"],
) -> tuple[Gaussian, Float[Array, ""]]:
    """The state given the components of `value` that are not NaN, and their log-density."""
    seen, error, spread = innovation(prediction, value)
    cross_covariance = jnp.where(seen[None, :], cross_covariance, 0)
    if seen.size == 1:
        gain, weighted = cross_covariance / spread, error / spread[0]
        log_determinant = jnp.log(spread[0, 0])
    else:
        root = jnp.linalg.cholesky(spread)
        gain = cho_solve((root, True), cross_covariance.T).T
        weighted = cho_solve((root, True), error)
        log_determinant = 2 * jnp.log(jnp.diag(root)).sum()
    posterior = Gaussian(
        state.mean + gain @ error, symmetric(state.covariance - gain @ cross_covariance.T)
    )
    count = seen.astype(error.dtype).sum()
    return posterior, -(error @ weighted + log_determinant + count * LOG_TWO_PI) / 2


def collapse(components: Gaussian, weights: Float[Array, " component"]) -> Gaussian:
    """The Gaussian with the same mean and covariance as a mixture."""
    mean = weights @ components.mean
    offsets = components.mean - mean[None, :]
    spread = components.covariance + offsets[:, :, None] * offsets[:, None, :]
    return Gaussian(mean, jnp.tensordot(weights, spread, axes=1))


def log_probability(probability: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A logarithm that stays finite at 0, with a finite gradient.

    The floor is so low that no likelihood revives an impossible event, yet it can be summed.
    """
    possible = probability > 0
    floor = -math.sqrt(jnp.finfo(probability.dtype).max)
    return jnp.where(possible, jnp.log(jnp.where(possible, probability, 1)), floor)


def normalise(
    log_weights: Float[Array, "*shape"], axis: int | None = None
) -> tuple[Float[Array, "*shape"], Float[Array, "..."]]:
    """Log-weights that sum to one along `axis`, and the logarithm of their former sum."""
    # Subtracting the peak first keeps the sum at one even when the weights are around -1e12.
    peak = jax.lax.stop_gradient(log_weights.max(axis=axis, keepdims=True))
    shifted = log_weights - peak
    log_total = jnp.log(jnp.exp(shifted).sum(axis=axis, keepdims=True))
    return shifted - log_total, jnp.squeeze(peak + log_total, axis=axis)
