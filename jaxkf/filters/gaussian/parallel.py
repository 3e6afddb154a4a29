"""The Kalman filter and smoother as associative scans (Särkkä and García-Fernández).

Their depth grows with the logarithm of the series' length, at several times the arithmetic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree

from jaxkf.filters.core.checks import checked
from jaxkf.filters.core.kernels import innovation, symmetric
from jaxkf.filters.core.timeline import map_steps, pick, time_slice
from jaxkf.filters.core.transforms import predict_observation
from jaxkf.filters.core.types import Filtered, Gaussian, LinearModel, Smoothed
from jaxkf.filters.gaussian.kalman import kalman_step, starting_state
from jaxkf.filters.gaussian.smoothers import smoother_gain


class _Span(NamedTuple):
    """What a stretch of data says, given the state x just before it.

    The state at its end is normal about `matrix` x + `offset`, and the data's log-likelihood is
    `evidence` x - xᵀ `information` x / 2 plus a constant.
    """

    matrix: Array
    offset: Array
    covariance: Array
    evidence: Array
    information: Array


@checked(LinearModel)
def parallel_filter(
    model: LinearModel, observations: Float[Array, "time observed"], belief: Gaussian | None = None
) -> Filtered:
    """The result of `kalman_filter`, in parallel over time.

    Each observation must have some noise even when the state one step earlier is known.
    """
    start = starting_state(model, belief)
    nothing = jnp.zeros_like(start.covariance)
    first = _Span(nothing, start.mean, start.covariance, jnp.zeros_like(start.mean), nothing)
    spans = _join(pick(first, None), pick(map_steps(_span, model, observations), slice(-1)))
    totals = jax.lax.associative_scan(jax.vmap(_chain), spans)
    before = Gaussian(totals.offset, totals.covariance)
    states, predictions, terms = map_steps(kalman_step, model, before, observations)
    return Filtered(states, predictions, terms, pick(states, -1))


@checked(LinearModel)
def parallel_smoother(
    model: LinearModel, observations: Float[Array, "time observed"], belief: Gaussian | None = None
) -> Smoothed:
    """The result of `kalman_smoother`, in parallel over time."""
    filtered = parallel_filter(model, observations, belief)
    last = pick(filtered.states, slice(-1, None))
    links = map_steps(_link, time_slice(model, 1), pick(filtered.states, slice(-1)))
    links = _join(links, (jnp.zeros_like(last.covariance), last))
    _, states = jax.lax.associative_scan(jax.vmap(_chain_back), links, reverse=True)
    return Smoothed(states, filtered)


def _span(model: LinearModel, value: Array) -> _Span:
    prior = model.advance(jnp.zeros_like(model.initial.mean))
    seen, error, spread = innovation(predict_observation(model, prior)[0], value)
    root = jnp.linalg.cholesky(spread)
    error = solve_triangular(root, error, lower=True)
    view = solve_triangular(root, jnp.where(seen[:, None], model.observation, 0), lower=True)
    gain, earlier_view = prior.covariance @ view.T, view @ model.transition
    return _Span(
        model.transition - gain @ earlier_view,
        prior.mean + gain @ error,
        prior.covariance - gain @ gain.T,
        earlier_view.T @ error,
        earlier_view.T @ earlier_view,
    )


def _chain(first: _Span, second: _Span) -> _Span:
    identity = jnp.eye(len(first.matrix), dtype=first.matrix.dtype)
    shrink = jnp.linalg.inv(identity + first.covariance @ second.information)
    forward, backward = second.matrix @ shrink, (shrink @ first.matrix).T
    return _Span(
        forward @ first.matrix,
        forward @ (first.offset + first.covariance @ second.evidence) + second.offset,
        symmetric(forward @ first.covariance @ second.matrix.T + second.covariance),
        backward @ (second.evidence - second.information @ first.offset) + first.evidence,
        symmetric(backward @ second.information @ first.matrix + first.information),
    )


def _link(model: LinearModel, state: Gaussian) -> tuple[Array, Gaussian]:
    """A state as a gain times the next state, plus an independent Gaussian."""
    prior, gain = smoother_gain(model, state)
    covariance = symmetric(state.covariance - gain @ prior.covariance @ gain.T)
    return gain, Gaussian(state.mean - gain @ prior.mean, covariance)


def _chain_back(later: tuple, earlier: tuple) -> tuple[Array, Gaussian]:
    (later_gain, later_rest), (gain, rest) = later, earlier
    covariance = symmetric(gain @ later_rest.covariance @ gain.T + rest.covariance)
    return gain @ later_gain, Gaussian(gain @ later_rest.mean + rest.mean, covariance)


def _join(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)
