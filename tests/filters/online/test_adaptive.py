import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from jaxkf.filters.core.types import Gaussian
from jaxkf.filters.online.adaptive import AdaptiveModel, adaptive_filter, adaptive_start

WINDOW, UPPER, STIFFNESS, FIRST = 3, np.array([5.0, 0.22]), 2.0, np.array([0.5, 0.2])
NOISE = np.array([[0.02, 0.005], [0.005, 0.01]])
VALUES = np.array([[1.0, 0.5]]) + np.cumsum(np.random.default_rng(2).normal(0, 0.15, (8, 2)), 0)
VALUES[2], VALUES[4, 0] = np.nan, np.nan


class Pendulum(AdaptiveModel):
    reading: jax.Array

    def transition(self, state, parameters):
        pull = parameters[0] * jnp.sin(state[0]) + parameters[1] * state[1]
        return state + jnp.stack([state[1] / 4, 0.5 - pull])

    def process_noise(self, state, parameters):
        return NOISE * (1 + parameters[0] * state[0] ** 2)

    def observation_noise(self, value):
        return jnp.full(2, self.reading)


def pendulum(reading):
    return Pendulum(jnp.full(2, 1e-3), UPPER, jnp.full(2, STIFFNESS), (0, 1), 1e-7, reading)


START = adaptive_start(pendulum(0), Gaussian(jnp.array([1.0, 0.5]), jnp.eye(2) / 10), FIRST, WINDOW)
compiled = jax.jit(adaptive_filter)


def run(reading, values, live=None, belief=START):
    return compiled(pendulum(reading), belief, values, np.ones(8, bool) if live is None else live)


def plain_step(mean, cov, rates, noise, value):
    jacobian = np.array([[1, 0.25], [-rates[0] * np.cos(mean[0]), 1 - rates[1]]])
    mean = mean + np.array([mean[1] / 4, 0.5 - rates[0] * np.sin(mean[0]) - rates[1] * mean[1]])
    cov, seen = jacobian @ cov @ jacobian.T + noise, np.isfinite(value)
    if not seen.any():
        return mean, cov, 0
    spread = (cov + 0.05 * np.eye(2))[np.ix_(seen, seen)]
    gain = cov[:, seen] @ np.linalg.inv(spread)
    log_density = multivariate_normal.logpdf(value[seen], mean[seen], spread)
    return mean + gain @ (value - mean)[seen], cov - gain @ cov[seen], log_density


def plain_cost(logs, previous, history):
    (mean, cov, _, _), cost = history[0], STIFFNESS * ((logs - previous) ** 2).sum() / 2
    for _, _, noise, value in history:
        mean, cov, log_density = plain_step(mean, cov, np.exp(logs), noise, value)
        cost -= log_density
    return cost


def test_it_equals_a_plain_loop_with_scipys_optimiser():
    mean, cov, logs = np.array([1.0, 0.5]), np.eye(2) / 10, np.log(FIRST)
    result, history = run(0.05, VALUES), []
    bounds = np.log(np.c_[np.full(2, 1e-3), UPPER])
    for day, value in enumerate(VALUES):
        noise = NOISE * (1 + np.exp(logs[0]) * mean[0] ** 2)
        log_density = plain_step(mean, cov, np.exp(logs), noise, value)[2]
        history.append((mean, cov, noise, value))
        if np.isfinite(value).any():
            logs = minimize(plain_cost, logs, (logs, history[-WINDOW:]), bounds=bounds, tol=1e-13).x
        mean, cov, _ = plain_step(mean, cov, np.exp(logs), noise, value)
        np.testing.assert_allclose(result.log_parameters.mean[day], logs, atol=1e-5)
        np.testing.assert_allclose(result.states.mean[day], mean, atol=1e-5)
        np.testing.assert_allclose(result.states.covariance[day], cov, atol=1e-6)
        np.testing.assert_allclose(result.log_likelihoods[day], log_density, atol=1e-4)
    at_bound = np.isclose(result.log_parameters.mean[:, 1], np.log(UPPER[1]))
    assert at_bound.any() and not at_bound.all()


def test_padding_is_skipped_and_the_final_belief_continues():
    first = run(0.05, VALUES)
    head = run(0.05, VALUES, np.arange(8) < 5)
    tail = run(0.05, VALUES, np.arange(8) >= 5, head.final)
    np.testing.assert_allclose(head.log_likelihood + tail.log_likelihood, first.log_likelihood)


def test_the_gradient_passes_through_the_estimates():
    def likelihood(reading):
        return run(reading, VALUES).log_likelihood

    readings = np.array([0.05, 0.2])
    expected = [
        (likelihood(float(r) + 1e-6) - likelihood(float(r) - 1e-6)) / 2e-6 for r in readings
    ]
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.grad(likelihood)))(readings), expected, rtol=1e-5
    )
