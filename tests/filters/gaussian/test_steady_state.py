import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy.linalg import solve_discrete_are
from scipy.stats import multivariate_normal

from jaxkf.errors import InputError
from jaxkf.filters.core.types import Gaussian, LinearModel
from jaxkf.filters.gaussian.kalman import kalman_filter
from jaxkf.filters.gaussian.steady_state import solve_riccati, steady_state_filter

solve = jax.jit(solve_riccati)
run = jax.jit(steady_state_filter)


def level(process=1.0, noise=1.0, observation=1.0, dtype=float):
    one = jnp.ones((1, 1), dtype)
    return LinearModel(
        one, process * one, observation * one, noise * one, Gaussian(0 * one[0], one)
    )


def random_model(seed, scale=1.0):
    """Three states, often unstable, with process noise of rank two, and two observations."""
    random = np.random.default_rng(seed)
    shocks, errors = scale * random.normal(size=(3, 2)), scale * random.normal(size=(2, 4))
    return LinearModel(
        0.7 * random.normal(size=(3, 3)),
        shocks @ shocks.T,
        random.normal(size=(2, 3)),
        errors @ errors.T,
        Gaussian(scale * random.normal(size=3), np.eye(3)),
    )


def scipy_solution(model):
    return solve_discrete_are(
        model.transition.T, model.observation.T, model.process_noise, model.observation_noise
    )


@given(st.integers(0, 10_000))
def test_the_solution_equals_scipys(seed):
    model = random_model(seed)
    steady = solve(model)
    assert steady.stable
    np.testing.assert_allclose(steady.predicted, scipy_solution(model), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("block", [1, 7, 14])
def test_a_random_walk_has_the_papers_gains(block):
    gain = solve(level(float(block))).gain[0, 0]
    assert gain == pytest.approx((np.sqrt(block**2 + 4 * block) - block) / 2, abs=1e-13)


def test_extreme_ratios_of_the_noises():
    assert solve(level(1e-14)).gain[0, 0] == pytest.approx(1e-7, rel=1e-6)
    assert solve(level(noise=0.0)).gain[0, 0] == 1


def test_first_and_second_derivatives_equal_finite_differences():
    base = random_model(1)

    @jax.jit
    def gain(transition, shocks, observation, errors):
        noises = shocks @ shocks.T, errors @ errors.T
        model = LinearModel(transition, noises[0], observation, noises[1], base.initial)
        return solve_riccati(model).gain

    arguments = (base.transition, base.process_noise, base.observation, base.observation_noise)
    check_grads(gain, arguments, order=1, eps=1e-6)
    curvature = jax.jit(jax.grad(jax.grad(lambda q: solve_riccati(level(q)).gain[0, 0])))(1.0)
    assert curvature == pytest.approx(-2 / 5**1.5, rel=1e-10)


def test_it_is_a_kalman_filter_that_has_settled():
    model, values = random_model(2), np.random.default_rng(0).normal(size=(12, 2))
    settled = eqx.tree_at(lambda m: m.initial.covariance, model, solve(model).filtered)
    ours, theirs = run(model, values), kalman_filter(settled, values)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


def test_uncertainty_grows_across_a_gap_and_settles_again():
    values = np.ones((30, 1))
    values[3:7] = np.nan
    variance = run(level(), values).states.covariance[:, 0, 0]
    golden = (5**0.5 - 1) / 2
    np.testing.assert_allclose(variance[:7], golden + np.array([0, 0, 0, 1, 2, 3, 4]))
    assert variance[-1] == pytest.approx(golden)


def test_a_gap_has_the_gradient_of_finite_differences_in_a_batch():
    values = jnp.array([[3, np.nan, 5], [3, 4, 5]])[:, :, None]

    @jax.jit
    def total(process):
        batch = jax.vmap(lambda series: steady_state_filter(level(process), series))(values)
        return batch.log_likelihood.sum()

    slope = float(total(0.7 + 1e-6) - total(0.7 - 1e-6)) / 2e-6
    assert jax.grad(total)(0.7) == pytest.approx(slope, rel=1e-6)


def test_a_missing_component_gives_the_reduced_likelihood():
    model, values = random_model(3), np.full((12, 2), np.nan)
    values[0, 1] = 0.4
    row = model.observation[1]
    variance = row @ scipy_solution(model) @ row + model.observation_noise[1, 1]
    expected = multivariate_normal(row @ model.transition @ model.initial.mean, variance)
    assert run(model, values).log_likelihood == pytest.approx(expected.logpdf(0.4))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_rescaled_data_give_the_rescaled_result(scale):
    values = np.random.default_rng(0).normal(size=(12, 2))
    plain, scaled = run(random_model(4), values), run(random_model(4, scale), scale * values)
    np.testing.assert_allclose(scaled.states.mean / scale, plain.states.mean, rtol=1e-8)


def test_float32_stays_float32_and_positive():
    values = jnp.ones((1000, 1), jnp.float32).at[500].set(jnp.nan)
    covariance = run(level(1e-8, dtype=jnp.float32), values).states.covariance
    assert covariance.dtype == jnp.float32
    np.testing.assert_allclose(covariance, 1e-4, rtol=1e-2)


def test_a_model_with_no_steady_state_says_so():
    unobserved = level(observation=0.0)
    assert not solve(unobserved).stable
    assert np.isnan(run(unobserved, np.ones((30, 1))).log_likelihood)
    with pytest.raises(InputError, match="no steady state"):
        steady_state_filter(unobserved, np.ones((30, 1)))
