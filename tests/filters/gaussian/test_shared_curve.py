import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

from jaxkf.filters.gaussian.shared_curve import shared_curve_log_likelihood
from tests.filters.dense import joint_observations, random_model

STEPS = 8
likelihood = jax.jit(shared_curve_log_likelihood)


def problem(seed, lengths):
    random = np.random.default_rng(seed)
    values = random.normal(size=(len(lengths), STEPS))
    values[np.arange(STEPS)[None, :] >= np.array(lengths)[:, None]] = np.nan
    return random_model(random, 2), random_model(random, 3), values


def dense_likelihood(shared, deviation, values):
    """Generalised least squares for the diffuse start, on the covariance of all the values."""
    count, seen = len(values), np.isfinite(values).ravel()
    shared = eqx.tree_at(lambda m: m.initial.covariance, shared, np.zeros((2, 2)))
    _, common, design = joint_observations(shared, STEPS)
    mean, own, _ = joint_observations(deviation, STEPS)
    covariance = np.kron(np.ones((count, count)), common) + np.kron(np.eye(count), own)
    root = np.linalg.cholesky(covariance[seen][:, seen])
    design = np.linalg.solve(root, np.tile(design, (count, 1))[seen])
    errors = np.linalg.solve(root, (values - mean).ravel()[seen])
    errors -= design @ np.linalg.lstsq(design, errors)[0]
    volume = 2 * np.log(root.diagonal()).sum() + np.linalg.slogdet(design.T @ design)[1]
    return -(errors @ errors + volume + seen.sum() * np.log(2 * np.pi)) / 2


@given(st.integers(0, 1000), st.lists(st.integers(0, STEPS), min_size=4, max_size=4))
def test_ragged_series_equal_the_dense_gaussian(seed, lengths):
    arguments = problem(seed, [*lengths, 4])
    assert likelihood(*arguments) == pytest.approx(dense_likelihood(*arguments), abs=1e-7)


def test_a_series_ends_at_its_first_gap():
    shared, deviation, values = problem(0, [8, 8, 8, 8, 8])
    values[1, 3] = np.nan
    cut = problem(0, [8, 3, 8, 8, 8])[2]
    assert likelihood(shared, deviation, values) == likelihood(shared, deviation, cut)


def test_the_gradient_equals_finite_differences():
    shared, deviation, values = problem(1, [6, 0, 3, 6, 5])

    @jax.jit
    def scaled(factors):
        models = (
            eqx.tree_at(lambda m: m.process_noise, shared, factors[0] * shared.process_noise),
            eqx.tree_at(lambda m: m.transition, deviation, factors[1] * deviation.transition),
        )
        return shared_curve_log_likelihood(*models, values + factors[2] * np.arange(5)[:, None])

    check_grads(scaled, (np.ones(3),), order=1, modes=["rev"])
