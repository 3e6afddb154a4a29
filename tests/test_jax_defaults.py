"""The core as a newcomer has it: in float32, and with none of this suite's settings."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxkf
from jaxkf import components, filters, learning

NILE = nile.load().data["volume"].to_numpy()
LEVEL, NOISE, START, SPREAD = 1469.0, 15099.0, 1100.0, 1e5


def local_level():
    return components.LocalLevel(LEVEL).model(NOISE, START, SPREAD)


def settings():
    return jnp.zeros(1).dtype.name, os.environ.get("XLA_FLAGS")


def smooth(name):
    result = getattr(filters, name)(local_level(), NILE)
    return jax.device_get((result.ok, result.filtered.log_likelihood, result.states.mean[:, 0]))


def batched():
    model = local_level()
    twins = filters.SwitchingModel((model, model), jnp.full((2, 2), 0.5), jnp.full(2, 0.5))
    rows = jnp.asarray(np.stack([NILE, NILE]))
    return [
        np.asarray(jax.vmap(lambda y, m=m: filters.log_likelihood(m, y))(rows))
        for m in (model, twins)
    ]


def diffuse_likelihood(variances, values):
    level, noise = variances
    return filters.diffuse_filter(components.LocalLevel(level).model(noise), values).log_likelihood


def learn():
    start = learning.Positive(100.0), learning.Positive(100.0)
    best = learning.maximise(diffuse_likelihood, start, NILE)
    return str(best.status), np.asarray(learning.resolve(best.model))


def forecast():
    fit = jaxkf.fit(jaxkf.simulate(locations=2, days=98), "golden")
    return fit.forecast().quantiles


@pytest.fixture(scope="module")
def reference():
    model = UnobservedComponents(NILE, "llevel")
    model.ssm.initialize_known(np.array([START]), np.array([[SPREAD + LEVEL]]))
    model.loglikelihood_burn = 0
    return model.smooth([NOISE, LEVEL])


@pytest.mark.parametrize("kind", ["kalman", "square_root", "parallel", "extended", "unscented"])
def test_smoothers_match_statsmodels(with_jax_defaults, reference, kind):
    ok, log_likelihood, means = with_jax_defaults(smooth, f"{kind}_smoother")
    assert ok and means.dtype == np.float32
    np.testing.assert_allclose(log_likelihood, reference.llf, rtol=1e-5)
    np.testing.assert_allclose(means, reference.smoothed_state[0], rtol=1e-4)


def test_the_tuned_likelihoods_match_statsmodels(with_jax_defaults, reference):
    np.testing.assert_allclose(with_jax_defaults(batched), reference.llf, rtol=1e-5)


def test_the_nile_is_fitted(with_jax_defaults):
    status, variances = with_jax_defaults(learn)
    assert status == "ok"
    np.testing.assert_allclose(variances, [LEVEL, NOISE], rtol=0.05)


def test_models_run_in_float64_all_the_same(with_jax_defaults):
    np.testing.assert_allclose(with_jax_defaults(forecast), forecast(), rtol=1e-6)
    assert with_jax_defaults(settings) == ("float32", None)
