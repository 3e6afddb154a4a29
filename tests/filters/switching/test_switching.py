import dataclasses

import jax
import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

from jaxkf import filters
from jaxkf.filters import Gaussian, LinearModel, SwitchingModel
from tests.filters.reference import (
    OBSERVED,
    STEPS,
    as_nonlinear,
    assert_close,
    at,
    enumerate_paths,
    loop_gpb2,
    loop_step,
    merged,
    random_model,
    random_switching,
    random_values,
)

seeds = st.integers(0, 10_000)
FILTERS = [filters.gpb2_filter, filters.imm_filter, filters.gpb1_filter]


def with_regimes(model, **changes):
    regimes = tuple(dataclasses.replace(regime, **changes) for regime in model.regimes)
    return dataclasses.replace(model, regimes=regimes)


@given(seeds)
def test_gpb2_equals_a_plain_loop(seed):
    model, values = random_switching(seed), random_values(seed)
    result = jax.device_get(filters.gpb2_filter(model, values))
    for step, (beliefs, weights, log_likelihood) in enumerate(loop_gpb2(model, values)):
        assert_close(result.log_likelihoods[step], log_likelihood)
        assert_close(np.exp(result.regimes.log_weights[step]), weights)
        assert_close(result.regimes.mean[step], np.stack([belief.mean for belief in beliefs]))
        assert_close(at(result.states, step), merged(weights, beliefs))


def test_gpb1_equals_a_plain_loop():
    model, values = random_switching(0), random_values(0)
    result = filters.gpb1_filter(model, values)
    weights = model.initial_probabilities
    belief = merged(weights, [regime.initial for regime in model.regimes])
    for step, value in enumerate(values):
        beliefs, fits = zip(*(loop_step(now, belief, value) for now in model.regimes), strict=True)
        mass = weights @ model.switching * fits
        belief, weights = merged(mass, beliefs), mass / mass.sum()
        assert_close(at(result.states, step), belief)
        assert_close(result.log_likelihoods[step], np.log(mass.sum()))


def test_imm_equals_filterpy():
    model, values = random_switching(1), random_values(1, missing=0)
    model = with_regimes(model, transition_offset=np.zeros(3), observation_offset=np.zeros(2))
    bank = [KalmanFilter(3, OBSERVED) for _ in model.regimes]
    for peer, regime in zip(bank, model.regimes, strict=True):
        peer.F, peer.Q = regime.transition, regime.process_noise
        peer.H, peer.R = regime.observation, regime.observation_noise
        peer.x, peer.P = regime.initial.mean, regime.initial.covariance
    peer = IMMEstimator(bank, model.initial_probabilities, model.switching)
    result = filters.imm_filter(model, values)
    for step, value in enumerate(values):
        peer.predict()
        prior = peer.cbar
        peer.update(value)
        assert_close(at(result.states, step), (peer.x, peer.P))
        assert_close(result.regimes.probabilities[step], peer.mu)
        assert_close(result.log_likelihoods[step], np.log(prior @ peer.likelihood))


@pytest.mark.parametrize("run", FILTERS)
def test_identical_regimes_give_the_kalman_filter(run):
    regime, values = random_model(2), random_values(2)
    result = run(dataclasses.replace(random_switching(2), regimes=(regime,) * 3), values)
    plain = filters.kalman_filter(regime, values)
    for name in ("states", "predictions", "log_likelihoods"):
        assert_close(getattr(result, name), getattr(plain, name))


def test_identical_time_varying_regimes_give_the_kalman_smoother():
    regime, values = random_model(3, varying=True), random_values(3)
    switching = np.random.default_rng(3).dirichlet([1, 1], (STEPS, 2))
    result = filters.kim_smoother(SwitchingModel((regime,) * 2, switching, [0.3, 0.7]), values)
    assert_close(result.states, filters.kalman_smoother(regime, values).states)
    chain = np.array([0.3, 0.7])
    for step in range(STEPS):
        chain = chain @ switching[step]
        assert_close(result.regimes.probabilities[step], chain)


@pytest.mark.parametrize("case", ["no switches", "no memory"])
def test_filter_and_smoother_equal_enumeration_where_they_are_exact(case):
    model, values = random_switching(4), random_values(4)[:4]
    if case == "no switches":
        model = dataclasses.replace(model, switching=np.eye(3))
    else:
        model = with_regimes(model, transition=np.zeros((3, 3)))
    result = filters.kim_smoother(model, values)
    states, probabilities, log_likelihood = enumerate_paths(model, values)
    assert_close(result.log_likelihood, log_likelihood)
    assert_close(result.states, states)
    assert_close(result.regimes.probabilities, probabilities)


def test_gpb2_is_exact_for_two_steps_from_a_shared_start_and_then_is_not():
    model = with_regimes(random_switching(5), initial=random_model(5).initial)
    values = random_values(5, missing=0)
    result = filters.gpb2_filter(model, values)
    states, probabilities, log_likelihood = enumerate_paths(model, values[:2])
    assert_close(result.log_likelihoods[:2].sum(), log_likelihood)
    assert_close(at(result.states, 1), at(states, 1))
    assert_close(result.regimes.probabilities[1], probabilities[1])
    assert abs(result.log_likelihoods[:3].sum() - enumerate_paths(model, values[:3])[2]) > 1e-6


def test_the_predictor_equals_enumeration():
    model = random_switching(6)
    belief = jax.device_get(filters.gpb2_filter(model, random_values(6)).final)
    predicted = filters.switching_predict(model, belief, 3)
    regimes = tuple(
        dataclasses.replace(regime, initial=Gaussian(belief.mean[index], belief.covariance[index]))
        for index, regime in enumerate(model.regimes)
    )
    restarted = SwitchingModel(regimes, model.switching, np.exp(belief.log_weights))
    states, probabilities, _ = enumerate_paths(restarted, np.full((3, OBSERVED), np.nan))
    assert_close(predicted.states, states)
    assert_close(predicted.regimes.probabilities, probabilities)
    last = at(predicted.regimes, -1)
    outputs = [
        Gaussian(
            regime.observation @ mean + regime.observation_offset,
            regime.observation @ spread @ regime.observation.T + regime.observation_noise,
        )
        for regime, mean, spread in zip(regimes, last.mean, last.covariance, strict=True)
    ]
    assert_close(at(predicted.observations, -1), merged(probabilities[-1], outputs))


@pytest.mark.parametrize("points", [None, filters.SigmaPoints()])
def test_linear_and_nonlinear_regimes_mix(points):
    model, values = random_switching(7), random_values(7)[:4]
    mixed = dataclasses.replace(model, regimes=(as_nonlinear(model.regimes[0]), *model.regimes[1:]))
    result = jax.jit(filters.kim_smoother)(mixed, values, points=points)
    assert_close(result, filters.kim_smoother(model, values))


def test_without_a_continuous_state_it_is_statsmodels_markov_regression():
    rng = np.random.default_rng(8)
    covariate, values = rng.normal(size=60), rng.normal(size=60) + np.repeat([0, 3, 0], 20)
    peer = MarkovRegression(values, 2, exog=covariate, switching_variance=True)
    peer = peer.smooth([0.9, 0.2, 0.1, 2.5, 0.4, -0.3, 1.0, 2.0])
    empty = np.zeros((0, 0))
    regimes = tuple(
        LinearModel(
            empty,
            empty,
            np.zeros((1, 0)),
            [[variance]],
            Gaussian(np.zeros(0), empty),
            observation_offset=(intercept + slope * covariate)[:, None],
        )
        for intercept, slope, variance in [(0.1, 0.4, 1.0), (2.5, -0.3, 2.0)]
    )
    model = SwitchingModel(regimes, [[0.9, 0.1], [0.2, 0.8]], [2 / 3, 1 / 3])
    result = filters.kim_smoother(model, values)
    assert_close(result.filtered.log_likelihoods, peer.llf_obs)
    assert_close(result.filtered.regimes.probabilities, peer.filtered_marginal_probabilities)
    assert_close(result.regimes.probabilities, peer.smoothed_marginal_probabilities)
    assert result.ok
