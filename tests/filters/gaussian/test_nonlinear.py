import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

from jaxkf import filters
from jaxkf.filters import Gaussian, NonlinearModel, SigmaPoints
from tests.filters.reference import assert_close, at, random_model, random_values

PROCESS, NOISE = np.array([[0.02, 0.01], [0.01, 0.05]]), np.array([[0.1, 0.02], [0.02, 0.2]])
START = Gaussian(np.array([1.0, 0.0]), np.array([[0.3, 0.1], [0.1, 0.4]]))
VALUES = np.random.default_rng(0).normal(0.5, 0.4, (15, 2))


def swing(state, xp=jnp):
    return xp.array([state[0] + 0.2 * state[1], state[1] - 0.6 * xp.sin(state[0])])


def sense(state, xp=jnp):
    return xp.array([xp.sin(state[0]), state[0] * state[1]])


PENDULUM = NonlinearModel(swing, PROCESS, sense, NOISE, START)


def test_extended_filter_equals_filterpy():
    class Peer(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            self.x = swing(self.x, np)

    peer = Peer(2, 2)
    peer.x, peer.P, peer.Q, peer.R = START.mean, START.covariance, PROCESS, NOISE
    result = filters.extended_filter(PENDULUM, VALUES)
    for step, value in enumerate(VALUES):
        peer.F = np.array([[1, 0.2], [-0.6 * np.cos(peer.x[0]), 1]])
        peer.predict()
        peer.update(value, lambda x: np.array([[np.cos(x[0]), 0], x[::-1]]), lambda x: sense(x, np))
        assert_close(at(result.states, step), (peer.x, peer.P))
        assert_close(result.log_likelihoods[step], peer.log_likelihood)


@pytest.mark.parametrize("settings", [(1.0, 2.0, 0.0), (0.1, 2.0, 1.0)])
def test_unscented_filter_and_smoother_equal_filterpy(settings):
    points = MerweScaledSigmaPoints(2, *settings)
    peer = UnscentedKalmanFilter(2, 2, 1, lambda x: sense(x, np), lambda x, _: swing(x, np), points)
    peer.x, peer.P, peer.Q, peer.R = START.mean, START.covariance, PROCESS, NOISE
    history = []
    for value in VALUES:
        peer.predict()
        # Releases of filterpy before 2.0 reuse points that lack the process noise.
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(value)
        history.append((peer.x, peer.P, peer.log_likelihood))
    means, covariances, log_likelihoods = map(np.array, zip(*history, strict=True))
    result = filters.unscented_smoother(PENDULUM, VALUES, points=SigmaPoints(*settings))
    assert_close(result.filtered.states, (means, covariances))
    assert_close(result.filtered.log_likelihoods, log_likelihoods)
    assert_close(result.states, peer.rts_smoother(means, covariances)[:2])


@pytest.mark.parametrize("smoother", [filters.extended_smoother, filters.unscented_smoother])
def test_inputs_reach_every_function_at_the_right_step(smoother):
    linear, values = random_model(1, varying=True, noise_rank=1), random_values(1)
    names = ("transition", "transition_offset", "process_noise", "observation")
    model = NonlinearModel(
        lambda state, now: now["transition"] @ state + now["transition_offset"],
        lambda state, now: now["process_noise"],
        lambda state, now: now["observation"] @ state + now["offset"],
        linear.observation_noise,
        linear.initial,
        inputs={name: getattr(linear, name) for name in names}
        | {"offset": linear.observation_offset},
    )
    assert_close(jax.jit(smoother)(model, values), filters.kalman_smoother(linear, values), 1e-8)


def test_the_unscented_predictor_gets_the_moments_of_a_square():
    start = Gaussian(np.array([3.0]), np.array([[0.5]]))
    model = NonlinearModel(jnp.square, np.zeros((1, 1)), lambda x: x[0], lambda x: x[None], start)
    linearised = filters.kalman_predict(model, start, 1)
    assert_close(linearised.observations, (9, 18 + 9))
    exact = filters.kalman_predict(model, start, 1, points=SigmaPoints())
    assert_close(exact.states, (9.5, 18.5))


def test_a_change_to_a_variable_that_the_function_reads_is_not_missed():
    rate = 1.0
    start = Gaussian(np.ones(1), np.eye(1))
    model = NonlinearModel(lambda x: rate * x, np.eye(1), jnp.negative, np.eye(1), start)
    assert filters.extended_filter(model, [np.nan]).final.mean == 1
    rate = 2.0
    assert filters.extended_filter(model, [np.nan]).final.mean == 2


@pytest.mark.parametrize("name", ["extended_smoother", "unscented_smoother", "particle_filter"])
def test_a_bearing_that_crosses_pi_is_tracked_as_if_the_compass_were_turned(name):
    def radar(side, residual):
        def sense(place):
            return jnp.array([jnp.arctan2(side * place[1], side * place[0]), jnp.hypot(*place)])

        start = Gaussian(np.array([-10.0, 1.0]), np.eye(2))
        noise = np.diag([0.01, 4.0])
        return NonlinearModel(lambda x: x, 0.3 * np.eye(2), sense, noise, start, residual=residual)

    # Seen from the other side the bearings stay near 0. The last range is more than π off.
    turned = np.array([[-0.1, 10], [0.05, 11], [np.nan, 9], [-0.02, np.nan], [0.1, 10], [0.2, 14]])
    values = turned - np.sign(turned) * [np.pi, 0]
    wrapped = functools.partial(filters.angle_residual, angles=np.array([True, False]))

    def run(model, values):
        def score(values):
            key = [jax.random.key(0)] * (name == "particle_filter")
            result = getattr(filters, name)(model, values, *key)
            return result.log_likelihood, (result.states, result.ok)

        return jax.jit(jax.value_and_grad(score, has_aux=True))(values)

    found = run(radar(1, wrapped), values)
    assert_close(found, run(radar(-1, None), turned), 1e-8)
    assert found[0][1][1]
