"""The Kalman filter and smoother as associative scans (Särkkä and García-Fernández).

Their depth grows with the logarithm of the series' length, at several times the arithmetic.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters.core.checks import checked
from jaxkf.filters.core.kernels import propagate
from jaxkf.filters.core.results import audited
from jaxkf.filters.core.spans import join, start_span, step_span
from jaxkf.filters.core.timeline import concatenate, map_steps, pick, time_slice
from jaxkf.filters.core.types import Filtered, Gaussian, LinearModel, Smoothed
from jaxkf.filters.gaussian.kalman import kalman_step, starting_state
from jaxkf.filters.gaussian.smoothers import smoother_gain, smoother_step


@checked(LinearModel)
def parallel_filter(
    model: LinearModel, observations: Float[Array, "time observed"], belief: Gaussian | None = None
) -> Filtered:
    """The result of `kalman_filter` by an associative scan, in parallel over time.

    Args:
        model: A linear model. Each observation must be uncertain even when the state one step
            earlier is known, or `ok` is false.
        observations: [time] or [time, observed]. NaN marks a missing value.
        belief: The state one step before the first observation, such as an earlier result's
            `final`, in place of `model.initial`.

    Returns:
        The states given the data so far, the one-step predictions and the likelihood. See
        `Filtered.ok` for when it fails.

    Raises:
        InputError: If the model or the data are malformed.

    References:
        Särkkä and García-Fernández (2021), Temporal parallelization of Bayesian smoothers, IEEE
        Transactions on Automatic Control 66.
    """
    spans = pick(map_steps(step_span, model, observations), slice(-1))
    spans = concatenate(pick(start_span(starting_state(model, belief)), None), spans)
    totals = jax.lax.associative_scan(jax.vmap(join), spans)
    before = Gaussian(totals.offset, totals.covariance)
    states, predictions, terms = map_steps(kalman_step, model, before, observations)
    return audited(Filtered(states, predictions, terms, pick(states, -1)), model, observations)


@checked(LinearModel)
def parallel_smoother(
    model: LinearModel, observations: Float[Array, "time observed"], belief: Gaussian | None = None
) -> Smoothed:
    """The result of `kalman_smoother` by two associative scans, in parallel over time.

    Args:
        model: A linear model. Each observation must be uncertain even when the state one step
            earlier is known, or `ok` is false.
        observations: [time] or [time, observed]. NaN marks a missing value.
        belief: The state one step before the first observation, such as an earlier result's
            `final`, in place of `model.initial`.

    Returns:
        The states given all the data, and the filter's result. See `Smoothed.ok` for when it fails.

    Raises:
        InputError: If the model or the data are malformed.

    References:
        Särkkä and García-Fernández (2021), Temporal parallelization of Bayesian smoothers, IEEE
        Transactions on Automatic Control 66.
    """
    filtered = parallel_filter(model, observations, belief)
    last = pick(filtered.states, slice(-1, None))
    links = map_steps(_link, time_slice(model, 1), pick(filtered.states, slice(-1)))
    links = concatenate(links, (jnp.zeros_like(last.covariance), last))
    _, states = jax.lax.associative_scan(jax.vmap(_chain_back), links, reverse=True)
    return Smoothed(states, filtered)


def _link(model: LinearModel, state: Gaussian) -> tuple[Array, Gaussian]:
    """A state as a gain times the next state, plus an independent Gaussian."""
    nothing = jax.tree.map(jnp.zeros_like, state)
    return smoother_gain(model, state)[1], smoother_step(model, nothing, state)


def _chain_back(later: tuple, earlier: tuple) -> tuple[Array, Gaussian]:
    (later_gain, later_rest), (gain, rest) = later, earlier
    covariance, _ = propagate(later_rest.covariance, gain, rest.covariance)
    return gain @ later_gain, Gaussian(gain @ later_rest.mean + rest.mean, covariance)
