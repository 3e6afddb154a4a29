"""The sequential, square-root and parallel forms against one dense Gaussian and statsmodels."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents

from jaxkf import filters
from jaxkf.filters import Gaussian, LinearModel
from tests.filters.reference import (
    OBSERVED,
    STATE,
    STEPS,
    assert_close,
    at,
    each_step,
    joint,
    marginals,
    posterior,
    random_model,
    random_values,
)

seeds = st.integers(0, 10_000)
SMOOTHERS = [filters.kalman_smoother, filters.square_root_smoother, filters.parallel_smoother]


@pytest.mark.parametrize("smoother", SMOOTHERS)
@given(seed=seeds, missing=st.sampled_from([0, 0.3, 0.8]), rank=st.sampled_from([None, 1, 0]))
def test_equals_dense_conditioning(smoother, seed, missing, rank):
    model, values = random_model(seed, True, rank), random_values(seed, missing)
    result, steps = smoother(model, values), each_step(model)
    mean, spread, log_likelihood = posterior(steps, model.initial, values)
    assert_close(result.log_likelihood, log_likelihood)
    assert_close(result.states, marginals(mean, spread), 1e-7)
    assert result.ok
    for step in range(STEPS):
        mean, spread, _ = posterior(steps[: step + 1], model.initial, values[: step + 1])
        assert_close(at(result.filtered.states, step), at(marginals(mean, spread), step))


@pytest.mark.parametrize("smoother", SMOOTHERS[1:])
def test_forms_agree_on_every_output(smoother):
    model, values = random_model(1, True), random_values(1)
    assert_close(smoother(model, values), filters.kalman_smoother(model, values), 1e-10)


@pytest.mark.parametrize("smoother", [*SMOOTHERS, filters.diffuse_smoother])
def test_a_single_step(smoother):
    result = smoother(random_model(2), np.ones((1, OBSERVED)))
    assert_close(result.states, result.filtered.states)


def test_resuming_and_predicting_with_time_varying_matrices():
    model, values = random_model(3, True), random_values(3)
    past, future = filters.time_slice(model, 0, 3), filters.time_slice(model, 3)
    belief = filters.kalman_filter(past, values[:3]).final
    whole = filters.kalman_smoother(model, values).filtered
    assert_close(filters.kalman_filter(future, values[3:], belief).final, whole.final)

    predicted = filters.kalman_predict(future, belief, 3)
    mean, spread = joint(each_step(model)[3:], jax.device_get(belief))
    cut = 3 * STATE
    assert_close(predicted.states, marginals(mean[:cut], spread[:cut, :cut]))
    assert_close(predicted.observations, marginals(mean[cut:], spread[cut:, cut:], OBSERVED))


def test_square_root_hessian_with_a_singular_model():
    def likelihood(run, variances):
        noise = jnp.diag(jnp.array([0, variances[0], 0]))
        start = Gaussian(np.ones(3), np.diag([1.0, 1, 0]))
        transition = np.array([[1.0, 1, 0], [0, 1, 1], [0, 0, 0]])
        model = LinearModel(transition, noise, np.eye(1, 3), variances[1:, None], start)
        return run(model, np.array([3, np.nan, 5, 4])).log_likelihood

    hessian = jax.jit(jax.jacfwd(jax.jacfwd(likelihood, 1), 1), static_argnums=0)
    point = np.array([0.5, 2.0])
    assert_close(hessian(filters.square_root_filter, point), hessian(filters.kalman_filter, point))


def statsmodels_smooth(model, values, diffuse):
    """statsmodels starts at the first observation, and its entry t leads out of step t."""
    steps = each_step(model)
    peer = MLEModel(values, k_states=STATE)
    peer["selection"] = np.eye(STATE)
    for name, field, shift in [
        ("design", model.observation, 0),
        ("obs_cov", model.observation_noise, 0),
        ("obs_intercept", model.observation_offset, 0),
        ("transition", model.transition, -1),
        ("state_cov", model.process_noise, -1),
        ("state_intercept", model.transition_offset, -1),
    ]:
        peer[name] = np.moveaxis(np.roll(field, shift, axis=0), 0, -1).copy()
    mean, spread = joint(steps[:1], model.initial)
    peer.ssm.initialize("diffuse")
    if diffuse < STATE:
        known = slice(diffuse, STATE)
        peer.ssm.initialization.unset(None)
        if diffuse:
            peer.ssm.initialization.set((0, diffuse), "diffuse")
        peer.ssm.initialization.set(
            (diffuse, STATE), "known", constant=mean[known], stationary_cov=spread[known, known]
        )
    return peer.ssm.smooth()


def gaussians(mean, covariance):
    return Gaussian(mean.T, np.moveaxis(covariance, -1, 0))


def test_multivariate_with_gaps_equals_statsmodels():
    model, values = random_model(4, True), random_values(4)
    ours, peer = filters.kalman_smoother(model, values), statsmodels_smooth(model, values, 0)
    assert np.isnan(values).any()
    assert_close(ours.filtered.log_likelihoods, peer.llf_obs)
    assert_close(ours.filtered.states, gaussians(peer.filtered_state, peer.filtered_state_cov))
    assert_close(ours.filtered.predictions, gaussians(peer.forecasts, peer.forecasts_error_cov))
    assert_close(ours.states, gaussians(peer.smoothed_state, peer.smoothed_state_cov))


@given(seed=seeds, diffuse=st.integers(1, STATE))
def test_diffuse_smoother_is_generalised_least_squares(seed, diffuse):
    model, values = random_model(seed, True), random_values(seed, missing=0.15)
    steps, count = each_step(model), STEPS * STATE
    mean, spread = joint(steps, model.initial)
    # How the states and values move with each diffuse state at the first step.
    shifts = [steps[0].transition_offset + unit for unit in np.eye(STATE)[:diffuse]]
    moved = [[dataclasses.replace(steps[0], transition_offset=to), *steps[1:]] for to in shifts]
    design = np.array([joint(other, model.initial)[0] - mean for other in moved]).T
    seen = count + np.flatnonzero(~np.isnan(values))
    system = np.block(
        [[spread[np.ix_(seen, seen)], design[seen]], [design[seen].T, np.zeros((diffuse,) * 2)]]
    )
    right = np.vstack([spread[seen, :count], design[:count].T])
    weights = np.linalg.solve(system, right).T
    mean = mean[:count] + weights[:, : len(seen)] @ (values[~np.isnan(values)] - mean[seen])
    ours = filters.diffuse_smoother(model, values, np.arange(STATE) < diffuse)
    assert_close(ours.states, marginals(mean, spread[:count, :count] - weights @ right), 1e-6)


@pytest.mark.filterwarnings("ignore:The univariate filtering approach")
@pytest.mark.parametrize("diffuse", range(STATE + 1))
@pytest.mark.parametrize("seed", range(3))
def test_diffuse_multivariate_with_gaps_equals_statsmodels(seed, diffuse):
    model, values = random_model(seed, True), random_values(seed)
    # statsmodels' smoother departs from least squares if the transition changes while diffuse.
    model = dataclasses.replace(model, transition=model.transition[[0] * STEPS])
    ours = filters.diffuse_smoother(model, values, np.arange(STATE) < diffuse)
    peer = statsmodels_smooth(model, values, diffuse)
    assert_close(ours.filtered.log_likelihoods, peer.llf_obs, 1e-8)
    assert_close(ours.states, gaussians(peer.smoothed_state, peer.smoothed_state_cov), 1e-7)
    settled, theirs = slice(peer.nobs_diffuse, None), (peer.filtered_state, peer.filtered_state_cov)
    assert_close(at(ours.filtered.states, settled), at(gaussians(*theirs), settled), 1e-8)


@pytest.mark.parametrize("level_variance", [1469.1, 0.0])
def test_diffuse_trend_on_the_nile_equals_statsmodels(level_variance):
    flow = nile.load().data["volume"].to_numpy(copy=True)
    flow[[1, 20, 21]] = np.nan
    peer = UnobservedComponents(flow, "lltrend", use_exact_diffuse=True)
    peer = peer.smooth([15099.0, level_variance, 3.0])
    start = Gaussian(np.zeros(2), np.eye(2))
    model = LinearModel([[1, 1], [0, 1]], np.diag([level_variance, 3]), [[1, 0]], [[15099]], start)
    ours = filters.diffuse_smoother(model, flow)
    assert_close(ours.log_likelihood, peer.llf)
    assert_close(ours.states, gaussians(peer.smoothed_state, peer.smoothed_state_cov), 1e-8)
    assert_close(ours.filtered.states.mean[2:], peer.filtered_state.T[2:], 1e-8)
    unknown = np.isinf(ours.filtered.states.variance[:3])
    assert unknown.tolist() == [[False, True], [True, True], [False, False]]
    assert np.isinf(ours.filtered.predictions.variance[:4, 0]).tolist() == [True] * 3 + [False]
    assert ours.ok


@pytest.mark.parametrize("unit", [1e-30, 1e-12, 1, 1e12, 1e30])
def test_diffuse_regression_is_least_squares_and_names_what_it_cannot_know(unit):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(12), unit * rng.normal(size=12), np.zeros(12)])
    values = rng.normal(size=12)
    start = Gaussian(np.zeros(3), np.eye(3))
    model = LinearModel(np.eye(3), np.zeros((3, 3)), design[:, None], np.eye(1), start)
    states = filters.diffuse_smoother(model, values).states
    known, units = design[:, :2] / [1, unit], np.array([1, unit])
    for step in (0, 11):
        assert_close(states.mean[step, :2] * units, np.linalg.lstsq(known, values)[0], 1e-7)
        variances = np.diag(np.linalg.inv(known.T @ known))
        assert_close(states.variance[step, :2] * units**2, variances, 1e-7)
    assert np.isinf(states.variance[:, 2]).all()


@pytest.mark.parametrize("smoother", [*SMOOTHERS, filters.diffuse_smoother])
def test_observations_without_noise_are_reproduced(smoother):
    model = dataclasses.replace(random_model(5, True), observation_noise=np.zeros((STEPS, 2, 2)))
    values = random_values(5, missing=0)
    arguments = (np.ones(STATE, bool),) if smoother is filters.diffuse_smoother else ()
    result = smoother(model, values, *arguments)
    assert result.ok and result.states.variance.min() >= 0
    means = result.states.mean
    fitted = np.einsum("toj,tj->to", model.observation, means) + model.observation_offset
    assert_close(fitted, values, 1e-7)
