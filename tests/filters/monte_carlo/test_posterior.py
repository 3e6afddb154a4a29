"""Posterior draws and the particle smoother."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxkf import filters
from jaxkf.errors import InputError
from jaxkf.filters import Gaussian, LinearModel, NonlinearModel
from tests.filters.reference import (
    assert_close,
    enumerate_paths,
    random_model,
    random_switching,
    random_values,
)

KEY, DRAWS = jax.random.key(0), 20_000
KEYS = jax.random.split(KEY, DRAWS)


def assert_moments(draws, mean, covariance, tolerance=0.06):
    scale = np.sqrt(np.diag(covariance))
    assert abs((draws.mean(axis=0) - mean) / scale).max() < 0.035
    assert abs((np.cov(draws.T) - covariance) / np.outer(scale, scale)).max() < tolerance


def test_draws_of_a_diffuse_trend_are_those_of_a_smoothing_spline():
    values = np.array([np.nan, 103.0, 105, np.nan, 104, 110])
    # The third state is never seen, so nothing can be drawn for it.
    transition, shocks = np.eye(3) + np.diag([1, 0], k=1), np.diag([0, 0.5, 0])
    start = Gaussian(np.zeros(3), np.eye(3))
    model = LinearModel(transition, shocks, np.eye(1, 3), 2 * np.eye(1), start)
    sample = jax.vmap(lambda key: filters.sample_posterior(model, values, key, diffuse=True))
    draws = np.asarray(jax.jit(sample)(KEYS))
    bends = np.diff(np.eye(6), 2, axis=0)
    covariance = np.linalg.inv(bends.T @ bends / 0.5 + np.diag(np.isfinite(values)) / 2)
    assert_moments(draws[:, :, 0], covariance @ np.nan_to_num(values) / 2, covariance)
    assert np.isnan(draws[:, :, 2]).all()
    with pytest.raises(InputError, match="only one"):
        filters.sample_posterior(model, values, KEY, start, diffuse=True)


@jax.jit
def switching_draws(model, values):
    return jax.vmap(lambda key: filters.sample_switching_posterior(model, values, key))(KEYS)


@pytest.mark.parametrize("case", ["no switches", "no memory", "singular noise", "general"])
def test_switching_draws_match_a_sum_over_all_regime_paths(case):
    model, values = random_switching(4, 2), random_values(4)[:4]
    change = {"no memory": {"transition": np.zeros((3, 3))}}.get(case, {})
    regimes = [dataclasses.replace(regime, **change) for regime in model.regimes]
    if case == "singular noise":
        regimes = [random_model(seed, noise_rank=1) for seed in (1, 2)]
    chain = {"no switches": np.eye(2), "singular noise": 1 - np.eye(2)}.get(case, model.switching)
    model = dataclasses.replace(model, regimes=tuple(regimes), switching=chain)
    drawn = jax.device_get(switching_draws(model, values))
    states, probabilities, _ = enumerate_paths(model, values)
    assert_close(drawn.regimes.mean(axis=0), probabilities[:, 1], 0.015)
    for step in range(4):
        # Only in the general case has the filter merged anything, which the draws inherit.
        moments = states.mean[step], states.covariance[step]
        assert_moments(drawn.states[:, step], *moments, 0.15 if case == "general" else 0.06)
    first = drawn.regimes[:, 0] == drawn.regimes[0, 0]
    regime = regimes[drawn.regimes[0, 0]]
    noise = (drawn.observations[:, 0] - drawn.states[:, 0] @ regime.observation.T)[first]
    assert_close(
        (noise.mean(axis=0), np.cov(noise.T)),
        (regime.observation_offset, regime.observation_noise),
        0.1,
    )


def test_a_switching_draw_has_the_gradient_of_its_path():
    model, values = random_switching(4, 2), random_values(4, missing=0)[:4]

    @jax.jit
    @jax.value_and_grad
    def total(shift):
        return filters.sample_switching_posterior(model, values + shift, KEY).states.sum()

    assert_close(total(0.0)[1], (total(1e-6)[0] - total(-1e-6)[0]) / 2e-6, 1e-5)


def test_the_particle_smoother_and_its_gradient_approach_the_kalman_smoother():
    values = np.array([0.5, np.nan, 2.0, 1.0, 3.0])

    def run(smoother, shocks):
        def first_level(scale):
            start, noise = Gaussian(np.zeros(2), np.eye(2)), scale * jnp.diag(shocks)
            model = LinearModel([[0.8, 1], [0, 0.7]], noise, np.eye(1, 2), np.eye(1), start)
            result = smoother(model, values)
            return result.states.mean[0, 0], (result.states, result.filtered.states)

        return jax.grad(first_level, has_aux=True)(1.0)

    @jax.jit
    def particles(shocks):
        def one(key):
            return run(lambda *given: filters.particle_smoother(*given, key, particles=300), shocks)

        return jax.tree.map(lambda leaf: leaf.mean(axis=0), jax.vmap(one)(KEYS[:40]))

    exact = jax.jit(lambda shocks: run(filters.kalman_smoother, shocks))
    for shocks in np.array([[0.5, 0.3], [0, 0.3]]):
        (slope, (smoothed, _)), (wanted, (states, filtered)) = particles(shocks), exact(shocks)
        assert_close((slope, smoothed), (wanted, states), 0.04)
        assert abs(states.mean - filtered.mean).max() > 0.4


@jax.jit
@jax.value_and_grad
def poisson_likelihood(rate, counts):
    """About a third of the particles expect exactly no counts."""
    one = np.eye(1)
    start = Gaussian(one[0] / 2, one)
    model = NonlinearModel(lambda x: x, 0 * one, lambda x: rate * jnp.maximum(x, 0), one, start)
    density = jax.scipy.stats.poisson.logpmf
    result = filters.particle_filter(model, counts, KEY, particles=2e4, log_density=density)
    return result.log_likelihood


@pytest.mark.parametrize("counts", [[0, 0, np.nan], [0, 2, 1]])
def test_the_gradient_where_a_poisson_mean_is_zero_equals_quadrature(counts):
    grid, width = np.linspace(-6, 7, 4001, retstep=True)
    seen = np.array(counts)[np.isfinite(counts), None]

    def exact(rate):
        fits = stats.poisson.pmf(seen, rate * grid.clip(0)).prod(axis=0)
        return np.log(width * fits @ stats.norm.pdf(grid, 0.5))

    found = poisson_likelihood(2.0, np.array(counts, float))
    assert_close(found, (exact(2), (exact(2.001) - exact(1.999)) / 0.002), 0.02)


def test_counts_that_no_particle_allows_are_impossible():
    assert poisson_likelihood(0.0, np.array([0.0, 2, 1]))[0] == -np.inf
    assert poisson_likelihood(2.0, np.array([0.0, -1, 1]))[0] == -np.inf


@pytest.mark.parametrize("count", [10.5, "10", True, np.nan, np.inf, None, 1])
def test_a_bad_number_of_particles_is_refused(count):
    with pytest.raises(InputError, match="particles must be a whole number"):
        filters.particle_filter(random_model(0), random_values(0), KEY, particles=count)
