import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.statespace.structural import UnobservedComponents

from jaxkf import filters
from jaxkf.components import Autoregression, LocalLevel, Regression, Stationary
from jaxkf.errors import InputError
from jaxkf.learning import Positive, parameter_names

RNG = np.random.default_rng(0)
COVARIATES = RNG.normal(size=(40, 2))
VALUES = RNG.normal(size=40).cumsum() + COVARIATES @ [2, -1]


def test_their_sum_equals_statsmodels():
    def smooth(values):
        parts = (
            LocalLevel(0.3) + Autoregression(np.array([0.5, -0.2]), 0.7) + Regression(COVARIATES)
        )
        return filters.diffuse_smoother(parts.model(0.4), values, [True, False, False, True, True])

    values = np.where(np.arange(40) % 9 == 4, np.nan, VALUES)
    peer = UnobservedComponents(
        values,
        "llevel",
        autoregressive=2,
        exog=COVARIATES,
        mle_regression=False,
        use_exact_diffuse=True,
    ).smooth([0.4, 0.3, 0.7, 0.5, -0.2])
    ours = jax.jit(smooth)(values)
    assert ours.log_likelihood == pytest.approx(peer.llf, abs=1e-8)
    # The second lag is held in another form there.
    shared = [0, 1, 3, 4]
    np.testing.assert_allclose(
        ours.states.mean[:, shared], peer.smoothed_state[shared].T, atol=1e-8
    )


@given(st.lists(st.floats(-0.95, 0.95), min_size=3, max_size=3))
def test_stationary_holds_any_stable_autoregression(roots):
    coefficients = -np.poly(roots)[1:]
    np.testing.assert_allclose(Stationary(coefficients).value, coefficients, atol=1e-9)


def test_a_unit_root_starts_from_the_given_variance_with_a_finite_gradient():
    def start(coefficients):
        return Autoregression(coefficients, 3.0).model(1.0, initial_variance=50).initial.variance[0]

    run = jax.jit(jax.value_and_grad(start))
    assert run(np.array([1.0, 0])) == (50, pytest.approx([0, 0]))
    assert run(np.array([0.5, 0]))[0] == pytest.approx(4)


def test_covariates_are_not_learned():
    assert parameter_names(Regression(COVARIATES, Positive(1.0))) == ["variance"]


def test_mistakes_name_the_next_step():
    for message, call in {
        "not stationary": lambda: Stationary([0.7, 0.4]),
        "Fill it in": lambda: Regression([1.0, np.nan]),
        "one a covariate": lambda: Regression(COVARIATES, np.ones(3)).model(1.0),
        "each lag": lambda: Autoregression(np.eye(2), 1.0).model(1.0),
        "one variance": lambda: LocalLevel(np.ones(2)).model(1.0),
    }.items():
        with pytest.raises(InputError, match=message):
            call()
