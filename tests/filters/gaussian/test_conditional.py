import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy.stats import multivariate_normal

from jaxkf.filters.gaussian.conditional import conditional_model
from jaxkf.filters.gaussian.kalman import kalman_filter
from tests.filters.dense import joint_states, random_model

STEPS, SIZE = 6, 3
gaps = st.lists(st.booleans(), min_size=STEPS, max_size=STEPS)


def problem(seed):
    """A model with singular process noise and two correlated reference values, and a target."""
    random = np.random.default_rng(seed)
    shocks = random.normal(size=(SIZE, 2))
    model = dataclasses.replace(
        random_model(random, SIZE),
        process_noise=shocks @ shocks.T,
        observation=random.normal(size=(2, SIZE)),
        observation_noise=np.array([[0.5, 0.2], [0.2, 0.8]]),
    )
    target = random.normal(size=(1, SIZE)), np.array([[0.3]])
    return model, random.normal(size=(STEPS, 2)), target, random.normal(size=STEPS)


def condition_directly(model, reference, target, values):
    """All states given every value that is not NaN, and the log-density of those values."""
    mean, covariance, _ = joint_states(model, STEPS)
    each = np.vstack([model.observation, target[0]])
    noise = np.block([[model.observation_noise, np.zeros((2, 1))], [np.zeros((1, 2)), target[1]]])
    data = np.column_stack([reference, values]).ravel()
    seen = np.isfinite(data)
    rows = np.kron(np.eye(STEPS), each)[seen]
    spread = rows @ covariance @ rows.T + np.kron(np.eye(STEPS), noise)[seen][:, seen]
    gain = np.linalg.solve(spread, rows @ covariance).T
    density = multivariate_normal(rows @ mean, spread).logpdf(data[seen])
    return mean + gain @ (data[seen] - rows @ mean), covariance - gain @ rows @ covariance, density


@given(st.integers(0, 1000), gaps, gaps)
def test_filtering_a_target_equals_direct_joint_conditioning(seed, reference_gaps, target_gaps):
    model, reference, target, values = problem(seed)
    reference[reference_gaps, 0], reference[-2:], values[target_gaps] = np.nan, np.nan, np.nan
    result = kalman_filter(conditional_model(model, reference, *target), values)
    for step in range(STEPS):
        so_far = np.where(np.arange(STEPS) <= step, values, np.nan)
        mean, covariance, both = condition_directly(model, reference, target, so_far)
        now = slice(step * SIZE, (step + 1) * SIZE)
        np.testing.assert_allclose(result.states.mean[step], mean[now], atol=1e-9)
        np.testing.assert_allclose(result.states.covariance[step], covariance[now, now], atol=1e-9)
    alone = condition_directly(model, reference, target, np.nan * values)[2]
    assert result.log_likelihood == pytest.approx(both - alone, abs=1e-9)


def test_offsets_only_move_the_states():
    model, reference, target, values = problem(0)
    centre = np.array([1.0, -2.0, 3.0])
    moved = dataclasses.replace(
        model,
        initial=dataclasses.replace(model.initial, mean=model.initial.mean + centre),
        transition_offset=centre - model.transition @ centre,
        observation_offset=-model.observation @ centre,
    )
    plain = kalman_filter(conditional_model(model, reference, *target), values)
    result = kalman_filter(
        conditional_model(moved, reference, *target), values + target[0] @ centre
    )
    np.testing.assert_allclose(result.states.mean, plain.states.mean + centre[None], atol=1e-10)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_rescaled_data_give_the_rescaled_result(scale):
    model, reference, target, values = problem(1)
    scaled = jax.tree.map(lambda leaf: leaf * scale**leaf.ndim, model)
    scaled = dataclasses.replace(scaled, transition=model.transition, observation=model.observation)
    plain = kalman_filter(conditional_model(model, reference, *target), values)
    prior = conditional_model(scaled, scale * reference, target[0], scale**2 * target[1])
    result = kalman_filter(prior, scale * values)
    np.testing.assert_allclose(result.states.mean / scale, plain.states.mean, rtol=1e-8)


def test_the_gradient_across_gaps_equals_finite_differences():
    model, reference, target, values = problem(2)
    reference[1], reference[3, 0], values[2] = np.nan, np.nan, np.nan

    @jax.jit
    def likelihood(transition):
        prior = dataclasses.replace(model, transition=transition)
        return kalman_filter(conditional_model(prior, reference, *target), values).log_likelihood

    check_grads(likelihood, (model.transition,), order=1, modes=["rev"])
