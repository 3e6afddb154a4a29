import jax
import jax.numpy as jnp
import numpy as np
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st

from jaxkf.models.weekly.robust_trend import Trend, robust_trend_filter

STEPS = 30
TREND = Trend(
    damping=0.8, persistence=0.95, level_noise=0.02, slope_noise=0.01, burst=0.02, tail=4.0
)
run = jax.jit(robust_trend_filter)


def series(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(0, 0.2, (STEPS, 2)).cumsum(axis=0)
    values[rng.random(values.shape) < 0.2] = np.nan
    return values, rng.uniform(0.01, 0.1, values.shape)


@given(st.integers(0, 1000), st.floats(0, 0.98), st.floats(0.5, 1))
def test_with_normal_tails_it_is_filterpys_kalman_filter(seed, damping, persistence):
    trend = Trend(damping, persistence, 0.02, 0.01, 0.02, np.inf)
    values, noise = series(seed)
    ours = run(trend, values, noise).states
    for column in range(2):
        first = np.isfinite(values[:, column]).argmax()
        peer = KalmanFilter(2, 1)
        peer.F, peer.H = np.array([[persistence, damping], [0, damping]]), np.array([[1.0, 0]])
        peer.Q = 0.01 + np.diag([0.02, 0])
        peer.x = np.array([values[first, column], 0])
        peer.P = np.diag([noise[first, column], 0.01 / (1 - damping**2)])
        for step in range(first + 1, STEPS):
            peer.predict()
            if np.isfinite(values[step, column]):
                peer.update(values[step, column], noise[step, column])
            expected = [*peer.x, peer.P[0, 0], peer.P[0, 1], peer.P[1, 1]]
            np.testing.assert_allclose([part[step, column] for part in ours], expected, atol=1e-6)


def test_a_provisional_value_moves_its_own_step_and_no_later_one():
    (values, noise), (shifts, more) = series(3), series(4)
    provisional = values + np.nan_to_num(shifts), noise + more
    found = run(TREND, values, noise, provisional).states
    for step in (0, 7, STEPS - 1):
        then = np.arange(STEPS)[:, None] == step
        known = run(TREND, *np.where(then, provisional, (values, noise))).states
        np.testing.assert_allclose(np.array(found)[:, step], np.array(known)[:, step])


def test_an_outlier_moves_the_level_far_less_than_in_the_kalman_filter():
    values, noise = np.zeros((STEPS, 2)), np.full((STEPS, 2), 0.05)
    values[-1] = 30
    robust, normal = (
        run(TREND._replace(tail=tail), values, noise).states.level[-1, 0] for tail in (4.0, np.inf)
    )
    assert 0 < robust < 0.5 < 15 < normal


def test_a_burst_lets_the_slope_follow_a_sharp_turn():
    values, noise = np.zeros((STEPS, 2)), np.full((STEPS, 2), 0.05)
    values[-2:] = [[2], [4]]
    calm, alert = (
        run(TREND._replace(burst=b), values, noise).states.level[-1, 0] for b in (0.0, 0.02)
    )
    assert calm < 1.5 < 2.5 < alert < 4


def test_rescaled_data_give_the_rescaled_result():
    values, noise = series(1)
    scaled = TREND._replace(level_noise=0.02e12, slope_noise=0.01e12, burst=0.02e12)
    np.testing.assert_allclose(
        run(scaled, 1e6 * values, 1e12 * noise).states.level,
        1e6 * run(TREND, values, noise).states.level,
        rtol=1e-9,
    )


def test_gradients_across_gaps_and_an_empty_series_match_finite_differences():
    values, noise = series(2)
    values[:, 1] = np.nan

    def loss(parameters):
        result = run(Trend(*parameters), values, noise)
        return jnp.sum(result.errors**2 / result.variances)

    point = np.array(TREND)
    differences = [(loss(point + h) - loss(point - h)) / 2e-7 for h in 1e-7 * np.eye(6)]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(point), differences, rtol=1e-5, atol=1e-7)
