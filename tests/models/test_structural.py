import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxkf
from jaxkf.models import Structural
from jaxkf.models.trend.count_scale import stabilise, to_counts


@pytest.fixture(scope="module")
def fit_and_peer():
    random = np.random.default_rng(0)
    values = 1e4 + random.normal(0, 1, 120).cumsum().cumsum() + random.normal(0, 10, 120)
    values[[30, 31, 77]] = np.nan
    panel = jaxkf.Panel(("a",), pd.date_range("2021-01-01", periods=120), values[None])
    fit = jaxkf.fit(panel, Structural(clean=False, stabilise=False, damping=1.0, harmonics=0))
    peer = UnobservedComponents(values[1:], "smooth trend", loglikelihood_burn=0)
    ours = [fit.estimates.local[name][0] for name in ("noise_variance", "slope_variance")]
    # statsmodels starts from the state at its first observation, one step after ours.
    peer.ssm.initialize_known(np.array([values[0], 0]), np.array([[2, 1], [1, 1 + ours[1]]]))
    return fit, peer.smooth(ours, cov_type="approx")


def test_likelihood_and_standard_errors_equal_statsmodels(fit_and_peer):
    fit, peer = fit_and_peer
    assert fit.fits["log_likelihood"][0] == pytest.approx(peer.llf, abs=1e-6)
    np.testing.assert_allclose(fit.parameters["std_error"], peer.bse, rtol=0.05)


def test_forecast_equals_statsmodels(fit_and_peer):
    fit, peer = fit_and_peer
    forecast, expected = fit.forecast(10, samples=4000), peer.get_forecast(10)
    np.testing.assert_allclose(forecast.quantiles[0][:, [1, 21]], expected.conf_int(), rtol=1e-8)
    np.testing.assert_allclose(forecast.paths[0].std(axis=0), expected.se_mean, rtol=0.05)


@given(st.floats(0, 1e9))
def test_the_stabilised_scale_inverts(count):
    assert to_counts(stabilise(np.array(count))) == pytest.approx(count, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("mean", [3, 30, 3e3, 3e5])
def test_the_stabilised_scale_evens_out_noise(mean):
    counts = np.random.default_rng(0).negative_binomial(10, 10 / (10 + mean), 5000)
    assert stabilise(counts).std() == pytest.approx(10**-0.5, rel=0.1)
