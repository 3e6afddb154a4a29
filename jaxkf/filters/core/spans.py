"""Stretches of a linear model's data, which join in any grouping.

The parallel filter joins them as a tree, the steady state joins one to itself, and the
conditional model joins them from the end.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters.core.kernels import condition, propagate
from jaxkf.filters.core.transforms import predict_observation
from jaxkf.filters.core.types import Gaussian, LinearModel


class Span(NamedTuple):
    """What a stretch of data says, given the state x just before it.

    The state at its end is normal about `matrix` x + `offset`, and the data's log-likelihood is
    `evidence` x - xᵀ `information` x / 2 plus a constant.
    """

    matrix: Float[Array, "*stack state state"]
    offset: Float[Array, "*stack state"]
    covariance: Float[Array, "*stack state state"]
    evidence: Float[Array, "*stack state"]
    information: Float[Array, "*stack state state"]


def start_span(start: Gaussian) -> Span:
    """The span that holds no data and leads to `start` from anywhere."""
    nothing = jnp.zeros_like(start.covariance)
    return Span(nothing, start.mean, start.covariance, jnp.zeros_like(start.mean), nothing)


def step_span(model: LinearModel, value: Float[Array, " observed"]) -> Span:
    """The span of one step."""
    zero = jnp.zeros_like(model.initial.mean)
    prior, size = model.advance(zero), zero.size
    prediction, cross_covariance = predict_observation(model, prior)
    # Bordered like this, one update of the state gives all five parts.
    border = [[prior.covariance, model.transition], [model.transition.T, jnp.diag(zero)]]
    both = Gaussian(jnp.concatenate([prior.mean, zero]), jnp.block(border))
    cross_covariance = jnp.vstack([cross_covariance, (model.observation @ model.transition).T])
    both, _ = condition(both, prediction, cross_covariance, value)
    now, before = both.covariance[:size], both.covariance[size:]
    return Span(now[:, size:], both.mean[:size], now[:, :size], both.mean[size:], -before[:, size:])


def join(first: Span, second: Span) -> Span:
    """The span of `first` followed by `second`."""
    both = jnp.eye(len(first.matrix), dtype=first.matrix.dtype)
    both += first.covariance @ second.information
    # A division avoids a LAPACK call for each series of a batch.
    shrink = 1 / both if len(both) == 1 else jnp.linalg.inv(both)
    forward, backward = second.matrix @ shrink, (shrink @ first.matrix).T
    return Span(
        forward @ first.matrix,
        forward @ (first.offset + first.covariance @ second.evidence) + second.offset,
        propagate(shrink @ first.covariance, second.matrix, second.covariance)[0],
        backward @ (second.evidence - second.information @ first.offset) + first.evidence,
        propagate(shrink.T @ second.information, first.matrix.T, first.information)[0],
    )
