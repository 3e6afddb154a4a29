import jax
import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from jaxkf import filters
from jaxkf.errors import InputError
from jaxkf.filters import Gaussian, LinearModel
from tests.filters.reference import assert_close, random_model

TIMES = np.array([0.3, 0.3, 0.301, 2.0, 3.5, 7.0])


@pytest.mark.parametrize("unit", [1, 1e12])
@pytest.mark.parametrize("kind", ["random", "singular", "stiff"])
def test_it_equals_the_integrals_in_any_units(kind, unit):
    model, units = random_model(0), np.array([1, unit, 1 / unit])
    drift = {
        "random": model.transition,
        "singular": np.eye(3, k=1),
        "stiff": np.diag([-500, -1, 0]) + np.eye(3, k=-1),
    }[kind]
    noise, offset, squares = model.process_noise, model.transition_offset, np.outer(units, units)
    parts = drift * units[:, None] / units, noise * squares, model.observation, np.eye(2)
    found = filters.discretise(LinearModel(*parts, model.initial, offset * units), TIMES, 0.0)

    def added(time):
        move = expm(drift * time)
        return np.vstack([move @ offset, move @ noise @ move.T])

    for step, gap in enumerate(np.diff(TIMES, prepend=0)):
        total = quad_vec(added, 0, gap, epsabs=1e-12, epsrel=1e-12)[0] + np.zeros((4, 3))
        assert_close(np.asarray(found.transition[step]) / units[:, None] * units, expm(drift * gap))
        assert_close(np.asarray(found.transition_offset[step]) / units, total[0])
        assert_close(np.asarray(found.process_noise[step]) / squares, total[1:])


def reverting(rate):
    """The stationary Ornstein-Uhlenbeck process of variance 1, seen with noise."""
    one = np.ones((1, 1), np.float32)
    return LinearModel(-rate * one, 2 * rate * one, one, one / 2, Gaussian(0 * one[0], one))


def test_the_likelihood_and_its_gradient_equal_a_gaussian_process():
    values, rates = np.random.default_rng(0).normal(size=6), np.array([0.2, 3.0])

    def ours(rate, times):
        return filters.log_likelihood(filters.discretise(reverting(rate), times), values)

    def dense(rate):
        kernel = np.exp(-rate * abs(TIMES[:, None] - TIMES))
        return multivariate_normal.logpdf(values, cov=kernel + np.eye(6) / 2)

    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours), (0, None)))(rates, TIMES)
    assert_close(found, np.array([dense(rate) for rate in rates]))
    expected = [(dense(rate + 1e-6) - dense(rate - 1e-6)) / 2e-6 for rate in rates]
    assert_close(slopes, np.array(expected), 1e-6)


def test_seconds_since_1970_keep_their_gaps_in_float32():
    with jax.enable_x64(False):
        found = filters.discretise(reverting(0.5), 1.7e9 + TIMES)
    decay = np.exp(-0.5 * np.diff(TIMES, prepend=TIMES[0]))
    assert found.transition.dtype == np.float32
    assert_close(
        (found.transition[:, 0, 0], found.process_noise[:, 0, 0]), (decay, 1 - decay**2), 1e-5
    )


@pytest.mark.parametrize(
    ("times", "start", "message"),
    [
        (TIMES[::-1], None, "Sort them"),
        (TIMES, 1.0, "before start"),
        ([0, np.nan], None, "finite"),
        (np.array(["2020-03-01"], "datetime64[D]"), None, "days since"),
        ([[1.0]], None, "shaped"),
    ],
)
def test_bad_times_are_refused(times, start, message):
    with pytest.raises(InputError, match=message):
        filters.discretise(reverting(1.0), times, start)
