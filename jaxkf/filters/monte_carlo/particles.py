"""Filters that carry a cloud of random states: the ensemble and bootstrap particle filters."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxkf.errors import InputError
from jaxkf.filters.core import kernels
from jaxkf.filters.core.checks import checked
from jaxkf.filters.core.kernels import condition, log_probability, normalise
from jaxkf.filters.core.timeline import scan_steps
from jaxkf.filters.core.types import (
    Filtered,
    Gaussian,
    LinearModel,
    Mixture,
    NonlinearModel,
    Regime,
)
from jaxkf.filters.monte_carlo.sampling import draw, draw_many, resample, starting_belief


@checked(LinearModel, NonlinearModel)
def ensemble_filter(
    model: Regime,
    observations: Float[Array, "time observed"],
    key: PRNGKeyArray,
    belief: Gaussian | Mixture | None = None,
    *,
    members: int = 100,
) -> Filtered:
    """The ensemble Kalman filter with perturbed observations. `final` holds the members."""
    cloud, keys = _start(model, belief, key, members, len(observations))
    # Dividing by one fewer than the members makes the covariances unbiased.
    unbiased = members / (members - 1)
    weights = jnp.full(members, 1 / members, cloud.dtype)

    def step(model: Regime, cloud: Array, now: tuple) -> tuple[Array, tuple]:
        value, (move_key, noise_key) = now[0], jax.random.split(now[1])
        cloud = _move(model, cloud, move_key)
        expected = jax.vmap(model.observe)(cloud)
        prior = _summary(cloud, weights, unbiased)
        spread = _summary(expected.mean, weights, unbiased)
        prediction = Gaussian(spread.mean, spread.covariance + expected.covariance.mean(axis=0))
        cross = (cloud - prior.mean[None]).T @ (expected.mean - spread.mean[None]) / (members - 1)

        def update(member: Array, key: PRNGKeyArray) -> Array:
            own = Gaussian(draw(model.observe(member), key), prediction.covariance)
            return condition(Gaussian(member, prior.covariance), own, cross, value)[0].mean

        log_density = kernels.log_density(prediction, value)
        cloud = jax.vmap(update)(cloud, jax.random.split(noise_key, members))
        return cloud, (_summary(cloud, weights, unbiased), prediction, log_density)

    cloud, (states, predictions, terms) = scan_steps(step, model, cloud, (observations, keys))
    return Filtered(states, predictions, terms, _as_mixture(cloud, jnp.log(weights)))


@checked(LinearModel, NonlinearModel)
def particle_filter(
    model: Regime,
    observations: Float[Array, "time observed"],
    key: PRNGKeyArray,
    belief: Gaussian | Mixture | None = None,
    *,
    particles: int = 1000,
    log_density: Callable[[Array, Array], Array] | None = None,
) -> Filtered:
    """The bootstrap particle filter. `final` holds the weighted particles.

    It resamples when the effective sample size falls below half. The likelihood's gradient
    allows for resampling (Ścibior and Wood), so it converges to the true one.

    Args:
        model: Its observation noise must not be singular, unless `log_density` is given.
        observations: NaN marks a missing value.
        key: The source of randomness.
        belief: Where to start instead of the model's initial state.
        particles: How many.
        log_density: Replaces the Gaussian density with independent components. It maps the
            value and the model's expected value to each component's log-density, as
            `jax.scipy.stats.poisson.logpmf` does.
    """
    cloud, keys = _start(model, belief, key, particles, len(observations))
    even = jnp.full(particles, -math.log(particles), cloud.dtype)
    impossible = log_probability(jnp.zeros((), cloud.dtype))

    def weigh(expected: Gaussian, value: Array) -> Array:
        if log_density is None:
            return kernels.log_density(expected, value)
        seen = ~jnp.isnan(value)
        terms = log_density(jnp.where(seen, value, 1), jnp.where(seen, expected.mean, 1))
        return jnp.maximum(jnp.where(seen, terms, 0).sum(), impossible)

    def step(model: Regime, carry: tuple, now: tuple) -> tuple[tuple, tuple]:
        value, (move_key, choice_key) = now[0], jax.random.split(now[1])
        cloud, log_weights = carry
        chosen = resample(jax.lax.stop_gradient(jnp.exp(log_weights)), choice_key, particles)
        # Equal weights that keep the derivative of the chance of being chosen.
        renewed = even + (log_weights - jax.lax.stop_gradient(log_weights))[chosen]
        thin = _effective(log_weights) < particles / 2
        cloud = _move(model, jnp.where(thin, cloud[chosen], cloud), move_key)
        log_weights = jnp.where(thin, renewed, log_weights)

        expected, weights = jax.vmap(model.observe)(cloud), jnp.exp(log_weights)
        spread = _summary(expected.mean, weights)
        noise = jnp.tensordot(weights, expected.covariance, axes=1)
        prediction = Gaussian(spread.mean, spread.covariance + noise)
        fits = jax.vmap(lambda state: weigh(model.observe(state), value))(cloud)
        log_weights, term = normalise(log_weights + fits)
        state = _summary(cloud, jnp.exp(log_weights))
        return (cloud, log_weights), (state, prediction, term, _effective(log_weights))

    final, outputs = scan_steps(step, model, (cloud, even), (observations, keys))
    states, predictions, terms, effective = outputs
    return Filtered(states, predictions, terms, _as_mixture(*final), None, effective)


def _start(
    model: Regime, belief: Gaussian | Mixture | None, key: PRNGKeyArray, count: int, steps: int
) -> tuple[Array, Array]:
    if count < 2:
        raise InputError(f"The filter needs at least 2 members or particles, not {count}.")
    start_key, key = jax.random.split(key)
    cloud, _ = draw_many(starting_belief(model, belief), start_key, count)
    return cloud, jax.random.split(key, steps)


def _move(model: Regime, cloud: Array, key: PRNGKeyArray) -> Array:
    keys = jax.random.split(key, len(cloud))
    return jax.vmap(lambda state, key: draw(model.advance(state), key))(cloud, keys)


def _summary(cloud: Array, weights: Array, inflation: float = 1.0) -> Gaussian:
    mean = weights @ cloud
    offsets = cloud - mean[None]
    return Gaussian(mean, inflation * (weights[:, None] * offsets).T @ offsets)


def _effective(log_weights: Array) -> Array:
    return 1 / jnp.exp(2 * log_weights).sum()


def _as_mixture(cloud: Array, log_weights: Array) -> Mixture:
    return Mixture(cloud, jnp.zeros((*cloud.shape, cloud.shape[1]), cloud.dtype), log_weights)
