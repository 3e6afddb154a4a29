"""Samplers, and the filters that use them."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxkf import filters
from jaxkf.filters import Gaussian, LinearModel, NonlinearModel
from tests.filters.reference import (
    STEPS,
    assert_close,
    each_step,
    joint,
    posterior,
    random_model,
    random_switching,
    random_values,
)

KEY = jax.random.key(0)
DRAWS = 20_000
CLOUDS = {
    "ensemble": lambda size: functools.partial(filters.ensemble_filter, key=KEY, members=size),
    "particle": lambda size: functools.partial(filters.particle_filter, key=KEY, particles=size),
}


def many(sample):
    return jax.device_get(jax.jit(jax.vmap(sample))(jax.random.split(KEY, DRAWS)))


def assert_moments(draws, mean, covariance):
    scale = np.sqrt(np.diag(covariance))
    assert abs((draws.mean(axis=0) - mean) / scale).max() < 0.035
    assert abs((np.cov(draws.T) - covariance) / np.outer(scale, scale)).max() < 0.06


def test_paths_have_the_joint_distribution_even_with_singular_noise():
    model, belief = random_model(0, varying=True, noise_rank=1), random_model(1).initial
    paths = many(lambda key: filters.sample_path(model, key, STEPS, belief))
    draws = np.hstack([paths.states.reshape(DRAWS, -1), paths.observations.reshape(DRAWS, -1)])
    assert_moments(draws, *joint(each_step(model), belief))


def test_switching_paths_match_the_predictor_and_the_chain():
    model = random_switching(6)
    belief = filters.gpb2_filter(model, random_values(6)).final
    paths = many(lambda key: filters.sample_path(model, key, 3, belief))
    predicted = jax.device_get(filters.switching_predict(model, belief, 3))
    for step in range(3):
        expected = predicted.observations
        assert_moments(paths.observations[:, step], expected.mean[step], expected.covariance[step])
    pairs = np.bincount(3 * paths.regimes[:, 0] + paths.regimes[:, 1]).reshape(3, 3) / DRAWS
    first = np.exp(predicted.regimes.log_weights[0])
    assert_close(pairs, first[:, None] * model.switching, 0.01)


def test_posterior_draws_have_the_joint_posterior():
    model, values = random_model(2, varying=True, noise_rank=2), random_values(2)
    draws = many(lambda key: filters.sample_posterior(model, values, key))
    mean, spread, _ = posterior(each_step(model), model.initial, values)
    assert_moments(draws.reshape(DRAWS, -1), mean, spread)


@pytest.fixture(scope="module")
def linear():
    model = random_model(3, varying=True)
    model = dataclasses.replace(model, observation_noise=model.observation_noise + np.eye(2))
    values = np.array(filters.sample_path(model, jax.random.key(1), STEPS).observations)
    values[1], values[3, 0] = np.nan, np.nan
    return model, values


@pytest.mark.parametrize("name", CLOUDS)
def test_clouds_converge_to_the_kalman_filter_and_its_gradient(name, linear):
    model, values = linear

    def run(method):
        def likelihood(scale):
            result = method(
                dataclasses.replace(model, process_noise=scale * model.process_noise), values
            )
            return result.log_likelihood, result

        slope, result = jax.jit(jax.jacfwd(likelihood, has_aux=True))(3.0)
        return slope, result.states, result.predictions, result.log_likelihoods

    exact, few, plenty = run(filters.kalman_filter), *map(run, map(CLOUDS[name], (100, 40_000)))
    assert_close(plenty, exact, 0.08)
    assert_close(plenty[0], exact[0], 0.01)
    errors = [abs(result[1].mean - exact[1].mean).mean() for result in (few, plenty)]
    assert errors[1] < errors[0] / 6


@pytest.mark.parametrize("name", CLOUDS)
def test_a_cloud_resumes_from_its_final_belief(name, linear):
    model, values = linear
    first = CLOUDS[name](DRAWS)(filters.time_slice(model, 0, 3), values[:3])
    rest = filters.time_slice(model, 3)
    second = CLOUDS[name](DRAWS)(rest, values[3:], key=jax.random.key(2), belief=first.final)
    assert_close(second.states.mean, filters.kalman_filter(model, values).states.mean[3:], 0.06)


def test_poisson_particles_equal_quadrature():
    start = Gaussian(np.ones(1), 0.25 * np.eye(1))
    model = NonlinearModel(lambda x: x, np.zeros((1, 1)), jnp.exp, jnp.diag, start)
    counts = np.array([3, np.nan, 5, 0])
    result = filters.particle_filter(
        model, counts, KEY, particles=DRAWS, log_density=jax.scipy.stats.poisson.logpmf
    )
    grid, width = np.linspace(-3, 5, 2001, retstep=True)
    mass = stats.norm.pdf(grid, 1, 0.5) * stats.poisson.pmf([[3], [5], [0]], np.exp(grid)).prod(0)
    assert_close(result.log_likelihood, np.log(mass.sum() * width), 0.005)
    assert_close(result.states.mean[-1], grid @ mass / mass.sum(), 0.005)
    assert 0.3 * DRAWS < result.effective_particles[-1] < 0.9 * DRAWS


def test_a_path_follows_float32():
    one = np.ones((1, 1), np.float32)
    model = LinearModel(one, one, one, one, Gaussian(one[0], one))
    path = jax.eval_shape(lambda: filters.sample_path(model, KEY, 4))
    assert path.states.dtype == path.observations.dtype == np.float32
