"""States and likelihoods given all the counts, by Laplace's approximation."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxkf.filters.core.checks import checked, whole
from jaxkf.filters.core.kernels import normalise, symmetric
from jaxkf.filters.core.timeline import map_steps, pick, scan_back
from jaxkf.filters.core.types import Gaussian, LinearModel, NonlinearModel, Regime, is_sound
from jaxkf.filters.counts.families import Family
from jaxkf.filters.counts.importance import guided_paths
from jaxkf.filters.counts.laplace import Laplace, laplace
from jaxkf.filters.counts.readings import Readings, takes_family
from jaxkf.filters.counts.results import CountDraws, CountSmoothed
from jaxkf.filters.counts.signals import part
from jaxkf.filters.gaussian.kalman import starting_state
from jaxkf.filters.gaussian.smoothers import smoother_step

_ENOUGH_DRAWS = 10


@takes_family
@checked(LinearModel, NonlinearModel)
def count_smoother(
    model: Regime,
    observations: Float[Array, "time observed"],
    family: Family,
    belief: Gaussian | None = None,
    *,
    ranges: Any = None,
) -> CountSmoothed:
    """Each state given all the counts, by Laplace's approximation.

    The model and the family's log-density are expanded about a path, a Kalman smoother gives the
    next path, and so on until it stops moving. Results are differentiated through that fixed
    point, so the search's length does not matter to a gradient.

    Args:
        model: As for `count_filter`: its `observation` gives the signal.
        observations: Shaped [time] or [time, observed]. NaN marks a missing value.
        family: A `Poisson`, `NegativeBinomial`, `Binomial` or `StudentT`.
        belief: Where to start instead of the model's initial state.
        ranges: As for `count_filter`.

    Returns:
        A `CountSmoothed`, whose means are the likeliest path. `ok` is false if the search does
        not converge in 200 passes, or a value is impossible.

    Raises:
        InputError: If a shape is wrong or a field of the family is out of its range.

    References:
        Durbin and Koopman (1997), Monte Carlo maximum likelihood estimation for non-Gaussian
        state space models.
    """
    return smoothed(laplace(_from(model, belief), Readings.of(family, observations, ranges)))


@takes_family
@checked(LinearModel, NonlinearModel)
def count_log_likelihood(
    model: Regime,
    observations: Float[Array, "time observed"],
    family: Family,
    key: PRNGKeyArray | None = None,
    *,
    ranges: Any = None,
    draws: int = 200,
) -> Float[Array, ""]:
    """The likelihood of `count_smoother`, or with a `key` that of `sample_count_posterior`.

    For a fixed key it is a smooth function of the model and the family, so either suits L-BFGS.

    Args:
        model: As for `count_filter`: its `observation` gives the signal.
        observations: Shaped [time] or [time, observed]. NaN marks a missing value.
        family: A `Poisson`, `NegativeBinomial`, `Binomial` or `StudentT`.
        key: Turns on the importance-sampling correction.
        ranges: As for `count_filter`.
        draws: How many paths the correction uses.

    Returns:
        The log-likelihood, or minus infinity where the smoother's `ok` would be false.

    Raises:
        InputError: If a shape is wrong or a field of the family is out of its range.
    """
    readings = Readings.of(family, observations, ranges)
    fit = laplace(model, readings)
    total = fit.log_likelihood
    if key is not None:
        total = _weighted(model, readings, fit, key, draws).log_likelihood
    return jnp.where(fit.ok, total, -jnp.inf)


@takes_family
@checked(LinearModel, NonlinearModel)
def sample_count_posterior(
    model: Regime,
    observations: Float[Array, "time observed"],
    family: Family,
    key: PRNGKeyArray,
    belief: Gaussian | None = None,
    *,
    ranges: Any = None,
    draws: int = 200,
) -> CountDraws:
    """Joint draws of all the states given all the counts, with importance weights.

    The draws come from Laplace's approximation, in antithetic pairs. Weighted means of them
    converge to the exact posterior's.

    Args:
        model: As for `count_filter`: its `observation` gives the signal.
        observations: Shaped [time] or [time, observed]. NaN marks a missing value.
        family: A `Poisson`, `NegativeBinomial`, `Binomial` or `StudentT`.
        key: The source of randomness.
        belief: Where to start instead of the model's initial state.
        ranges: As for `count_filter`.
        draws: How many.

    Returns:
        A `CountDraws`. Its weights grow uneven as a series grows long, and `ok` is false once
        they are worth fewer than 10 draws.

    Raises:
        InputError: If a shape is wrong or a field of the family is out of its range.

    References:
        Vihola, Helske and Franks (2020), Importance sampling type estimators based on
        approximate marginal Markov chain Monte Carlo.
    """
    model, readings = _from(model, belief), Readings.of(family, observations, ranges)
    return _weighted(model, readings, laplace(model, readings), key, draws)


def smoothed(fit: Laplace) -> CountSmoothed:
    """Add the smoothed covariances to a likeliest path."""
    linear = fit.expansion.model
    filtered = part(fit.expansion.filtered, slice(linear.initial.mean.size))
    covariance = scan_back(smoother_step, linear, pick(filtered, -1), filtered).covariance
    states = Gaussian(fit.path.states[1:], covariance)
    signals = map_steps(_signal_covariance, linear, covariance, fit.expansion.curvature)
    return CountSmoothed(
        states,
        Gaussian(fit.path.signals, signals),
        fit.log_likelihood,
        pick(states, -1),
        fit.ok & is_sound(states),
    )


def _signal_covariance(model: LinearModel, state: Array, curvature: Array) -> Array:
    """Given its state, a signal depends on no data but its own."""
    noise = model.observation_noise
    kept = jnp.linalg.inv(jnp.eye(len(noise), dtype=noise.dtype) + noise * curvature[None])
    matrix = kept @ model.observation
    return symmetric(matrix @ state @ matrix.T + kept @ noise)


def _from(model: Regime, belief: Gaussian | None) -> Regime:
    return dataclasses.replace(model, initial=starting_state(model, belief))


def _weighted(
    model: Regime, readings: Readings, fit: Laplace, key: PRNGKeyArray, draws: Any
) -> CountDraws:
    draws = whole("draws", draws, 2)
    states, signals, log_weights = guided_paths(model, readings, fit, key, draws)
    log_weights, total = normalise(log_weights)
    total = jnp.where(readings.impossible.any(), -jnp.inf, total - math.log(draws))
    enough = jnp.exp(2 * log_weights).sum() <= 1 / _ENOUGH_DRAWS
    return CountDraws(states, signals, log_weights, total, fit.ok & enough)
