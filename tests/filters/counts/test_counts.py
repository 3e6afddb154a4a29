import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from jaxkf import InputError
from jaxkf.filters import Gaussian, LinearModel, NonlinearModel
from jaxkf.filters.counts.families import Binomial, NegativeBinomial, Poisson, StudentT
from jaxkf.filters.counts.filter import count_filter
from jaxkf.filters.counts.ranges import log_mass
from jaxkf.filters.counts.simulation import sample_counts
from jaxkf.filters.counts.smoother import (
    count_log_likelihood,
    count_smoother,
    sample_count_posterior,
)
from tests.filters.counts.grid import distribution, exact, mass

STEPS, ONE, KEY = 12, np.eye(1), jax.random.key(0)
MEANS = [0.1, 3, 100, 1e5]
# An exposure for each step, so that all the Poisson tests share their compiled code.
ONCE, TWICE = Poisson(np.ones(STEPS)), Poisson(np.full(STEPS, 2.0))


def reverting(centre, noise, start):
    initial = Gaussian(np.array([centre]), start * ONE)
    return LinearModel(0.9 * ONE, noise * ONE, ONE, 0 * ONE, initial, np.array([0.1 * centre]))


def case(family, centre, noise=0.04, ranges=None):
    """A model, values with a gap, and the exact answers."""
    random = np.random.default_rng(1)
    signal = centre + 0.7 * noise**0.5 * random.normal(size=STEPS).cumsum()
    values = distribution(family, signal).rvs(random_state=random).astype(float)
    values[4] = np.nan
    grid = centre + 16 * noise**0.5 * np.linspace(-1, 1, 1500)
    start = centre, 4 * noise
    answer = exact(grid, start, lambda x: 0.9 * x + 0.1 * centre, noise, family, values, ranges)
    return reverting(centre, noise, 4 * noise), values, answer


def poisson_case(mean):
    return case(Poisson(2.0), np.log(mean / 2), 0.04 if mean < 1e4 else 0.0025)


def assert_filtered(result, answer, tolerance):
    assert result.ok and result.likelihood_error < 2 * tolerance
    assert abs(result.log_likelihood - answer.log_likelihood) < tolerance
    assert abs((result.states.mean[:, 0] - answer.filtered_mean) / answer.filtered_sd).max() < 0.1
    np.testing.assert_allclose(result.states.variance[:, 0] ** 0.5, answer.filtered_sd, rtol=0.05)


@pytest.mark.parametrize("mean", MEANS)
def test_poisson_counts_of_any_size_match_quadrature(mean):
    model, values, answer = poisson_case(mean)
    assert_filtered(count_filter(model, values, TWICE), answer, 0.03)
    result = count_smoother(model, values, TWICE)
    assert result.ok
    assert abs(result.log_likelihood - answer.log_likelihood) < 0.02
    assert abs((result.states.mean[:, 0] - answer.mean) / answer.sd).max() < 0.15
    np.testing.assert_allclose(result.states.variance[:, 0] ** 0.5, answer.sd, rtol=0.02)


@pytest.mark.parametrize("mean", MEANS)
def test_float32_is_as_good_at_any_size(mean):
    model, values, answer = poisson_case(mean)
    with jax.enable_x64(False):
        result = count_smoother(model, values, TWICE)
    assert result.ok and result.log_likelihood.dtype == np.float32
    assert abs(float(result.log_likelihood) - answer.log_likelihood) < 0.02


def test_float32_is_right_or_flagged():
    flags = []
    for mean in (1e2, 1e5, 1e8, 1e11):
        for vague in (1e-2, 1.0, 1e3, 1e6):
            noise = 1 / mean
            model = reverting(np.log(mean), noise, vague)
            values = np.random.default_rng(0).poisson(mean, STEPS).astype(float)
            right = count_smoother(model, values, ONCE).log_likelihood
            with jax.enable_x64(False):
                result = count_smoother(model, values, ONCE)
            flags.append(bool(result.ok))
            assert not result.ok or abs(float(result.log_likelihood) - float(right)) < 0.3
    assert any(flags) and not all(flags)


def test_suppressed_and_top_coded_counts_match_quadrature():
    ranges = np.full((STEPS, 2), np.nan)
    ranges[[1, 2, 7, 9]] = [1, 4], [0, 9], [6, np.inf], [0, np.inf]
    family = NegativeBinomial(5.0)
    model, values, answer = case(family, np.log(4), ranges=ranges)
    assert_filtered(count_filter(model, values, family, ranges=ranges), answer, 0.03)


def test_student_t_sets_an_outlier_aside():
    family = StudentT(0.2, 3.0)
    model, values, _ = case(family, 0.0)
    values[7] += 50
    answer = exact(np.linspace(-4, 4, 1500), (0, 0.16), lambda x: 0.9 * x, 0.04, family, values)
    assert_filtered(count_filter(model, values, family), answer, 0.1)


FAMILIES = [Poisson(), NegativeBinomial(0.3), NegativeBinomial(1e5), Binomial(2e5), StudentT(2.0)]
_log_mass = jax.jit(log_mass)
_log_density = jax.jit(lambda family, value, signal: family.log_density(value, signal))


@pytest.mark.parametrize("family", FAMILIES)
@given(st.floats(-2, 11), st.floats(0.001, 0.999), st.sampled_from([1, 4, 40, 3000, 2e5]))
def test_densities_and_ranges_match_scipy(family, signal, level, width):
    signal -= 12 * isinstance(family, Binomial)
    law = distribution(family, signal)
    value = float(law.ppf(level))
    expected = law.logpmf(value) if family.discrete else law.logpdf(value)
    assert _log_density(family, value, signal) == pytest.approx(expected, abs=1e-7)
    upper = min(value + width, 2e5) if isinstance(family, Binomial) else value + width
    expected = np.log(mass(family, signal, value, upper))
    assert _log_mass(family, value, upper, signal) == pytest.approx(expected, abs=1e-3)


def test_several_noisy_signals_match_a_dense_laplace_approximation():
    transition, noise = np.array([[1.0, 1.0], [0.0, 0.8]]), np.diag([0.0, 0.02])
    rows, blur = np.array([[1.0, 0.0], [0.5, 2.0]]), np.array([[0.1, 0.05], [0.05, 0.2]])
    model = LinearModel(transition, noise, rows, blur, Gaussian(np.zeros(2), np.eye(2)))
    trials = np.array([[5.0, 40], [0, 30], [8, 1000], [3, 20]])
    values = np.array([[5, 22], [0, np.nan], [2, 410], [0, 7]])
    result = count_smoother(model, values, Binomial(trials))

    shocks, signals = np.eye(2, 6), []
    for step in range(4):
        shocks = transition @ shocks + np.outer([0, 0.02**0.5], np.eye(6)[2 + step])
        signals.append(rows @ shocks)
    prior = np.concatenate(signals) @ np.concatenate(signals).T + np.kron(np.eye(4), blur)
    counts, trials = np.nan_to_num(values).ravel(), np.where(np.isnan(values), 0, trials).ravel()

    def gradient(signal):
        return counts - trials * stats.logistic.cdf(signal) - np.linalg.solve(prior, signal)

    mode = optimize.fsolve(gradient, np.zeros(8), xtol=1e-12)
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(trials * stats.logistic.pdf(mode)))
    expected = stats.binom.logpmf(counts, trials, stats.logistic.cdf(mode)).sum()
    expected += stats.multivariate_normal.logpdf(mode, cov=prior)
    expected += np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    assert result.ok
    np.testing.assert_allclose(result.signals.mean.ravel(), mode, atol=1e-7)
    np.testing.assert_allclose(result.signals.variance.ravel(), np.diag(covariance), rtol=1e-6)
    assert result.log_likelihood == pytest.approx(expected, abs=1e-6)


def ricker(growth, noise):
    def move(state):
        return state + growth * (1 - jnp.exp(state) / 20)

    start = Gaussian(jnp.array([1.0]), 0.2 * ONE)
    return NonlinearModel(move, noise * ONE, lambda state: state, 0 * ONE, start)


POPULATION = np.array([4, 3, 9, 11, np.nan, 25, 17, 22, 14, 30, 19, 21])


def test_weighted_draws_of_a_nonlinear_model_match_quadrature():
    family, grid = NegativeBinomial(8.0), np.linspace(-2.5, 5, 800)
    answer = exact(
        grid, (1, 0.2), lambda x: x + 0.7 * (1 - np.exp(x) / 20), 0.05, family, POPULATION
    )
    draws = sample_count_posterior(ricker(0.7, 0.05), POPULATION, family, KEY, draws=4000)
    assert draws.ok and draws.effective_draws > 2000
    assert abs(draws.log_likelihood - answer.log_likelihood) < 0.03
    mean = np.exp(draws.log_weights) @ draws.states[:, :, 0]
    assert abs((mean - answer.mean) / answer.sd).max() < 0.05


def test_gradients_go_through_the_mode_of_a_nonlinear_model():
    @jax.jit
    @jax.value_and_grad
    def likelihood(point):
        return count_log_likelihood(ricker(*point[:2]), POPULATION, NegativeBinomial(point[2]))

    point = np.array([0.7, 0.05, 8.0])
    differences = [
        (likelihood(point + step)[0] - likelihood(point - step)[0]) / (2 * step.sum())
        for step in np.diag(1e-4 * point)
    ]
    np.testing.assert_allclose(likelihood(point)[1], differences, rtol=1e-4)


@pytest.mark.parametrize(("value", "exposure"), [(-1, 1), (2.5, 1), (3, 0), (3, np.nan)])
@pytest.mark.parametrize("run", [count_filter, count_smoother])
def test_impossible_counts_get_minus_infinity(run, value, exposure):
    model, values, _ = poisson_case(3)
    values[2] = value
    result = run(model, values, Poisson(np.where(np.arange(STEPS) == 2, exposure, 1)))
    assert result.log_likelihood == -np.inf and not result.ok
    assert np.isfinite(result.states.mean).all()


@pytest.mark.parametrize("run", [count_filter, count_smoother])
def test_no_exposure_is_the_same_as_a_gap(run):
    model, values, _ = poisson_case(3)
    exposure = np.where(np.isnan(values), np.nan, 2.0)
    gap = run(model, values, Poisson(exposure))
    idle = run(model, np.nan_to_num(values), Poisson(np.nan_to_num(exposure)))
    assert gap.ok and idle.log_likelihood == gap.log_likelihood


@pytest.mark.parametrize("start", [100.0, 1e6])
def test_a_leap_from_zeros_is_followed(start):
    model, values = reverting(0.0, 1.0, start), np.r_[np.zeros(STEPS - 1), 1e6]
    filtered, smoothed = count_filter(model, values, ONCE), count_smoother(model, values, ONCE)
    for result in (filtered, smoothed):
        assert result.final.mean[0] == pytest.approx(np.log(1e6), abs=0.01)
    # The filter's likelihood is far out, and it says so.
    assert abs(filtered.log_likelihood - smoothed.log_likelihood) > 5
    assert smoothed.ok and not filtered.ok and "vague start" in filtered.advice


def test_the_filters_likelihood_after_zeros_is_right_or_flagged():
    errors, estimates, flags = [], [], []
    for start, zeros, level in itertools.product((0.3, 4, 100), (1, 4, 9), (1, 8)):
        values = np.where(np.arange(STEPS) < zeros, 0.0, level)
        grid = np.linspace(-50, 30, 500)
        answer = exact(grid, (0, start), lambda x: 0.9 * x, 0.2, Poisson(), values)
        result = count_filter(reverting(0.0, 0.2, start), values, ONCE)
        errors.append(abs(result.log_likelihood - answer.log_likelihood))
        estimates.append(result.likelihood_error)
        flags.append(result.ok)
        assert bool(result.advice) != result.ok
    errors, estimates, flags = np.array(errors), np.array(estimates), np.array(flags)
    assert errors[flags].max() < 0.5 and errors[~flags].max() > 2
    assert flags[errors < 0.1].all()
    assert (estimates[flags] > errors[flags] - 0.05).all()


def test_the_error_is_also_found_between_the_values_of_one_step():
    values, grid = np.array([0.0, 6]), np.linspace(-8, 8, 400)
    fits = stats.poisson.pmf(values[:, None], np.exp(grid)[None]).prod(axis=0)
    right = np.log(np.trapezoid(fits * stats.norm.pdf(grid), grid))
    model = LinearModel(ONE, 0 * ONE, np.ones((2, 1)), np.zeros((2, 2)), Gaussian(np.zeros(1), ONE))
    result = count_filter(model, values[None], Poisson())
    assert 0.3 < abs(result.log_likelihood - right) < result.likelihood_error < 0.8


def test_predictions_have_the_moments_of_simulated_counts():
    model, _, _ = poisson_case(100)
    predicted = count_filter(model, np.full(STEPS, np.nan), TWICE).predictions
    keys = jax.random.split(KEY, 20_000)
    draws = jax.jit(jax.vmap(lambda key: sample_counts(model, Poisson(2.0), key, STEPS)))(keys)
    np.testing.assert_allclose(draws.observations.mean(axis=0), predicted.mean, rtol=0.02)
    np.testing.assert_allclose(draws.observations.var(axis=0), predicted.variance, rtol=0.08)


def test_other_numbers_compile_nothing(caplog):
    model, values, _ = poisson_case(3)
    count_smoother(model, values, TWICE)
    with jax.log_compiles():
        count_smoother(reverting(1.0, 0.3, 2.0), values + 1, ONCE)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("family", "ranges", "words"),
    [
        (Poisson, None, "must be Poisson()"),
        (Poisson(-1), None, "exposure of 0 or more"),
        (NegativeBinomial(0), None, "size above 0"),
        (Binomial(2.5), None, "whole numbers"),
        (Poisson(np.ones(5)), None, "exposure has shape"),
        (Poisson(), np.ones(STEPS), "ranges has shape"),
    ],
)
def test_bad_input_is_named(family, ranges, words):
    with pytest.raises(InputError, match=words):
        count_filter(reverting(0.0, 1.0, 1.0), np.ones(STEPS), family, ranges=ranges)
