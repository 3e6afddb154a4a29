"""The single steps that the filters are made of.

`propagate` is the one predict and `update` the one update of a covariance. The square-root,
diffuse, lane and online forms each say why they have their own.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from jaxkf.filters.core.audit import never
from jaxkf.filters.core.types import Gaussian

LOG_TWO_PI = math.log(2 * math.pi)
# Up to this size, eliminating is quicker than a library call for each series and step.
_MOST_BY_HAND = 3


def symmetric(matrix: Float[Array, "*stack size size"]) -> Float[Array, "*stack size size"]:
    """Remove the asymmetry that rounding leaves in a covariance."""
    return (matrix + matrix.mT) / 2


def propagate(
    covariance: Float[Array, "before before"],
    matrix: Float[Array, "after before"],
    noise: Float[Array, "after after"],
) -> tuple[Float[Array, "after after"], Float[Array, "before after"]]:
    """The covariance of `matrix` x + noise, and the covariance of x with it."""
    cross_covariance = covariance @ matrix.T
    return symmetric(matrix @ cross_covariance + noise), cross_covariance


def update(
    covariance: Float[Array, "state state"],
    spread: Float[Array, "observed observed"],
    cross_covariance: Float[Array, "state observed"],
) -> tuple[Float[Array, "state observed"], Float[Array, "state state"]]:
    """The gain of an observation whose covariance is `spread`, and the covariance it leaves."""
    gain = solve_spread(spread, cross_covariance.T)[0].T
    learned = gain * cross_covariance.T if len(spread) == 1 else gain @ cross_covariance.T
    return gain, symmetric(covariance - learned)


def riccati_step(
    filtered: Array, transition: Array, process_noise: Array, observation: Array, noise: Array
) -> tuple[Array, Array, Array, Array]:
    """A step of the covariances alone: the gain, and the predicted, observed and filtered ones."""
    predicted, _ = propagate(filtered, transition, process_noise)
    spread, cross_covariance = propagate(predicted, observation, noise)
    gain, filtered = update(predicted, spread, cross_covariance)
    return gain, predicted, spread, filtered


def solve_spread(
    spread: Float[Array, "observed observed"], right: Float[Array, "observed columns"]
) -> tuple[Float[Array, "observed columns"], Float[Array, ""]]:
    """The inverse of an observation's covariance times `right`, and its log-determinant."""
    if len(spread) == 1:  # Plain arithmetic saves a library call for each series and step.
        return right / spread, jnp.log(spread[0, 0])
    if len(spread) <= _MOST_BY_HAND:
        return _eliminate(spread, right)
    root = jnp.linalg.cholesky(spread)
    return cho_solve((root, True), right), 2 * jnp.log(jnp.diag(root)).sum()


def _eliminate(spread: Array, right: Array) -> tuple[Array, Array]:
    """`solve_spread` by Gauss-Jordan elimination. Like Cholesky's, it is NaN unless positive."""
    rest, logs = jnp.concatenate([symmetric(spread), right], axis=1), []
    for at in range(len(spread)):
        pivot = rest[at, 0] * jnp.where(rest[at, 0] > 0, 1, jnp.nan)
        row, own = rest[at, 1:] / pivot, jnp.arange(len(spread)) == at
        rest = jnp.where(own[:, None], row[None], rest[:, 1:] - rest[:, :1] * row[None])
        logs.append(jnp.log(pivot))
    return rest, sum(logs[1:], logs[0])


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
    gain, covariance = update(state.covariance, spread, jnp.where(seen[None], cross_covariance, 0))
    mean = state.mean + (gain * error[None]).sum(axis=1)
    return Gaussian(mean, covariance), log_density(prediction, value)


def log_density(prediction: Gaussian, value: Float[Array, " observed"]) -> Float[Array, ""]:
    """The log-density of the components of `value` that are not NaN."""
    seen, error, spread = innovation(prediction, value)
    weighted, log_determinant = solve_spread(spread, error[:, None])
    deviance = (error * weighted[:, 0] + seen.astype(error.dtype) * LOG_TWO_PI).sum()
    return -(deviance + log_determinant) / 2


def certain_log_density(error: Float[Array, "*shape"], size: Float[Array, "*shape"]) -> Array:
    """For a value with no variance: 0 if its error is rounding beside `size`, or else -∞."""
    close = abs(error) <= jnp.finfo(error.dtype).eps ** 0.5 * size
    return jnp.where(close, 0, -jnp.inf).astype(error.dtype)


def collapse(components: Gaussian, weights: Float[Array, " component"]) -> Gaussian:
    """The Gaussian with the same mean and covariance as a mixture."""
    mean = weights @ components.mean
    offsets = components.mean - mean[None, :]
    spread = components.covariance + offsets[:, :, None] * offsets[:, None, :]
    return Gaussian(mean, jnp.tensordot(weights, spread, axes=1))


def log_probability(probability: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A logarithm that stays finite at 0, with a finite gradient."""
    possible = probability > 0
    logarithm = jnp.log(jnp.where(possible, probability, 1))
    return jnp.where(possible, logarithm, never(probability.dtype))


def normalise(
    log_weights: Float[Array, "*shape"], axis: int | None = None
) -> tuple[Float[Array, "*shape"], Float[Array, "..."]]:
    """Log-weights that sum to one along `axis`, and the logarithm of their former sum."""
    # Subtracting the peak first keeps the sum at one even when the weights are around -1e12.
    peak = jax.lax.stop_gradient(log_weights.max(axis=axis, keepdims=True))
    shifted = log_weights - peak
    log_total = jnp.log(jnp.exp(shifted).sum(axis=axis, keepdims=True))
    return shifted - log_total, jnp.squeeze(peak + log_total, axis=axis)
