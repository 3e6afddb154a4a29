import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from jaxkf.filters.online.newton import minimise, positive_inverse


@given(st.integers(0, 10_000))
def test_the_inverse_is_exact_if_it_can_be_and_positive_definite_anyway(seed):
    matrix = np.random.default_rng(seed).normal(size=(3, 3))
    definite = matrix @ matrix.T + np.eye(3) / 10
    np.testing.assert_allclose(positive_inverse(definite), np.linalg.inv(definite), atol=1e-9)
    assert np.linalg.eigvalsh(positive_inverse(matrix + matrix.T)).min() > 0


@pytest.mark.parametrize("top", [5.0, 0.5])
def test_it_agrees_with_scipy_from_where_the_hessian_is_indefinite(top):
    def valley(x):
        return 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    start, lower, upper = jnp.array([0.0, 2.0]), jnp.full(2, -5.0), jnp.array([top, 5.0])
    expected = minimize(valley, np.array(start), bounds=np.c_[lower, upper], tol=1e-14).x
    np.testing.assert_allclose(minimise(valley, start, lower, upper, 1e-7)[0], expected, atol=1e-5)


def test_a_step_that_overflows_is_taken_back():
    def cliff(x):
        return jnp.sqrt(1e-2 + (x[0] - 0.3) ** 2) + jnp.where(x[0] > 0.4, jnp.nan, 0)

    found = minimise(cliff, jnp.zeros(1), jnp.full(1, -9.0), jnp.full(1, 9.0), 1e-6)[0]
    np.testing.assert_allclose(found, 0.3, atol=1e-6)
