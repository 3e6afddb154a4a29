import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm
from statsmodels.tsa.statespace.structural import UnobservedComponents

from jaxkf import filters
from jaxkf.components import (
    ConstantAcceleration,
    ConstantVelocity,
    DampedTrend,
    LocalLevel,
    Seasonal,
)
from jaxkf.errors import InputError
from jaxkf.learning import Positive


@pytest.mark.parametrize(("trend", "size"), [(ConstantVelocity, 2), (ConstantAcceleration, 3)])
def test_polynomial_trends_integrate_white_noise(trend, size):
    drift = np.eye(size, k=1)
    noise, _ = quad_vec(lambda t: 3 * np.outer(*[expm(drift * t)[:, -1]] * 2), 0, 1)
    block = trend(3).block()
    np.testing.assert_allclose(block.transition, expm(drift), atol=1e-12)
    np.testing.assert_allclose(block.process_noise, noise, atol=1e-12)


def test_a_sum_has_the_matrices_of_statsmodels():
    trend = DampedTrend(Positive(0.2), 1.0, level_variance=0.1)
    model = (trend + Seasonal(7, 0.3, harmonics=2) + Seasonal(52.2, 0.4)).model(0.5)
    seasons = [{"period": 7, "harmonics": 2}, {"period": 52.2, "harmonics": 1}]
    peer = UnobservedComponents(np.zeros(9), "local linear trend", freq_seasonal=seasons)
    peer.update([0.5, 0.1, 0.2, 0.3, 0.4])
    noise = peer["selection"] @ peer["state_cov"] @ peer["selection"].T
    np.testing.assert_allclose(model.transition, peer["transition"], atol=1e-12)
    np.testing.assert_allclose(model.process_noise, noise, atol=1e-12)
    np.testing.assert_allclose(model.observation, peer["design"])
    np.testing.assert_allclose(model.observation_noise, peer["obs_cov"])


def test_a_damped_slope_adds_up_to_a_geometric_series():
    transition = np.asarray(DampedTrend(1.0, 0.8).block().transition)
    np.testing.assert_allclose(np.linalg.matrix_power(transition, 200) @ [0, 1], [5, 0], atol=1e-9)


def test_wrong_sizes_are_explained():
    with pytest.raises(InputError, match="half the period"):
        Seasonal(7, 1.0, harmonics=4)
    with pytest.raises(InputError, match="2 states"):
        ConstantVelocity(1.0).model(1.0, initial_mean=np.zeros(3))


def test_all_the_harmonics_of_an_even_period_have_one_state_fewer_than_it():
    period = 4
    parts = LocalLevel(0.0) + Seasonal(period, 0.0, period // 2)
    model = parts.model(1.0, initial_variance=np.ones(1 + period // 2 * 2))
    assert len(model.transition) == period
    values = np.random.default_rng(0).normal(size=(5, period))
    smoothed = filters.diffuse_smoother(model, values.ravel())
    assert smoothed.ok and np.isfinite(smoothed.states.variance).all()
    fitted = smoothed.states.mean[:period] @ model.observation[0]
    np.testing.assert_allclose(fitted, values.mean(axis=0), atol=1e-9)
