"""A likelihood is right or says that it is not, and harmless rounding is let pass."""

import dataclasses

import jax
import numpy as np
import pytest

from jaxkf import filters
from jaxkf.filters import Gaussian, LinearModel, SwitchingModel

STEPS, COUNT = 120, 400


def in_float32(tree):
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), tree)


def problem(seed):
    """A trend or an ARMA model with its data, over many sizes of start, level, noise and unit."""
    rng = np.random.default_rng(seed)
    vague, level, noise, slope, unit = 10 ** rng.uniform([0, 0, -2, -6, -4], [10, 7, 1, 0, 4])
    transition, row = np.array([[1.0, 1], [0, 1]]), np.array([1.0, 0])
    shocks, start = np.array([rng.choice([0, 0.1]), slope]), np.array([level * (seed % 2), 0])
    if seed % 4 == 0:
        transition, row = np.array([[0.6, -0.3], [1, 0]]), np.array([1, rng.uniform(-0.9, 0.9)])
        shocks, noise = np.array([1.0, 0]), 0
    state, values = start, np.empty(STEPS)
    for step in range(STEPS):
        state = transition @ state + shocks**0.5 * rng.normal(size=2)
        values[step] = row @ state + noise**0.5 * rng.normal()
    values[rng.random(STEPS) < 0.1] = np.nan
    initial = Gaussian(unit * start, unit**2 * vague * np.eye(2))
    noises = unit**2 * np.diag(shocks), unit**2 * noise * np.eye(1)
    return LinearModel(transition, noises[0], row[None], noises[1], initial), unit * values


PROBLEMS = jax.tree.map(lambda *leaves: np.stack(leaves), *map(problem, range(COUNT)))


def twice(model):
    chain = np.full((2, 2), 0.5, model.transition.dtype)
    return SwitchingModel((model, model), chain, chain[0])


def with_ok(run):
    return lambda model, values: ((result := run(model, values)).log_likelihood, result.ok)


def alone(change):
    def run(model, values):
        total = filters.log_likelihood(change(model), values)
        return total, jax.numpy.isfinite(total)

    return run


ROUTES = {
    "kalman": with_ok(filters.kalman_filter),
    "square root": with_ok(filters.square_root_filter),
    "diffuse": with_ok(lambda model, values: filters.diffuse_filter(model, values, False)),
    "imm": with_ok(lambda model, values: filters.imm_filter(twice(model), values)),
    "likelihood": alone(lambda model: model),
    "switching likelihood": alone(twice),
}


@pytest.fixture(scope="module")
def exact():
    total, ok = jax.jit(jax.vmap(ROUTES["square root"]))(*PROBLEMS)
    assert ok.all()
    return np.asarray(total)


@pytest.mark.parametrize("name", ROUTES)
def test_a_float32_likelihood_is_right_or_says_not(name, exact):
    total, ok = jax.device_get(jax.jit(jax.vmap(ROUTES[name]))(*in_float32(PROBLEMS)))
    error = np.nan_to_num(abs(total - exact), nan=np.inf)
    assert (error > 0.5).sum() > 20, "The problems must include hard ones."
    assert error[ok].max() < 0.5
    assert ok[error < 0.01].mean() > 0.8
    easy = PROBLEMS[0].initial.variance[:, 0] < 1e3 * np.nanvar(np.diff(PROBLEMS[1], 2), axis=1)
    assert ok[easy & (PROBLEMS[0].initial.mean[:, 0] == 0)].all()


def trend(vague, noise=1e-7, shocks=(1e-6, 1e-9)):
    start = Gaussian(np.zeros(2), vague * np.eye(2))
    return LinearModel(np.triu(np.ones((2, 2))), np.diag(shocks), np.eye(1, 2), [[noise]], start)


WALK = 1e-3 * np.random.default_rng(0).normal(size=STEPS).cumsum()


def test_a_failure_comes_with_advice():
    assert filters.kalman_filter(trend(1e4), WALK).advice == ""
    lost = filters.kalman_filter(trend(1e13), WALK)
    assert not lost.ok and "jax_enable_x64" in lost.advice and "diffuse_filter" in lost.advice
    with pytest.warns(RuntimeWarning, match="diffuse_filter"):
        assert np.isnan(filters.log_likelihood(trend(1e13), WALK))


@pytest.mark.parametrize("vague", [0, 0.3, 1, 1e6])
def test_data_that_the_model_rules_out(vague):
    still = trend(vague, 0.0, (0.0, 0.0))
    result = filters.kalman_filter(still, WALK)
    assert not result.ok and "rules out" in result.advice
    assert filters.log_likelihood(still, WALK) == -np.inf
    for run in (filters.diffuse_filter, filters.square_root_filter):
        result = run(still, WALK)
        assert result.log_likelihood < -1e6 and not result.ok


def test_one_impossible_series_leaves_the_other_lanes_alone():
    models, values = in_float32(PROBLEMS)
    for noise in (models.process_noise, models.observation_noise):
        noise[1:40:2] = 0
    for name in ("kalman", "likelihood", "switching likelihood"):
        run = jax.jit(jax.vmap(ROUTES[name]))
        (total, ok), (before, _) = run(models, values), run(*in_float32(PROBLEMS))
        assert not ok[1:40:2].any()
        np.testing.assert_array_equal(total[::2], before[::2])


def test_an_exact_line_is_possible():
    line = 0.3 + 0.1 * np.arange(STEPS)
    result = filters.diffuse_filter(trend(1.0, 0.0, (0.0, 0.0)), line)
    assert result.ok and (result.log_likelihoods[2:] == 0).all()


@pytest.mark.parametrize("vague", [0, 1, 1e6])
@pytest.mark.parametrize("average", [0, 0.7])
@pytest.mark.parametrize("values", [WALK, 0 * WALK])
def test_an_arma_model_without_observation_noise_is_ok(vague, average, values):
    start = Gaussian(np.zeros(2), vague * np.eye(2))
    for first, shock in [(0.3, 0.07), (0.6, 0.3), (0.9, 1.7)]:
        transition, shocks = [[first, -0.3], [1.0, 0]], np.diag([shock, 0])
        model = LinearModel(transition, shocks, [[1.0, average]], [[0.0]], start)
        result = filters.kalman_smoother(model, values)
        assert result.ok and result.states.variance.min() >= 0


def test_a_negative_variance_that_no_check_could_see_is_not_ok():
    model = dataclasses.replace(trend(1.0, 1.0, (-0.2, 0.0)), transition=np.zeros((2, 2)))
    result = jax.jit(filters.kalman_filter)(model, WALK)
    assert np.isfinite(result.log_likelihood) and not result.ok
