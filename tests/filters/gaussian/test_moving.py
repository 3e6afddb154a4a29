import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxkf.filters.gaussian.moving import fir_filter, running_variance_filter, steady_state_taps

GOLDEN = (5**0.5 - 1) / 2
series = st.lists(st.integers(0, 50) | st.just(np.nan), min_size=12, max_size=12)
fir = jax.jit(fir_filter)
running = jax.jit(running_variance_filter, static_argnums=1)


def test_the_golden_taps_are_odd_powers_of_the_golden_section():
    np.testing.assert_allclose(steady_state_taps(GOLDEN, 5), GOLDEN ** np.arange(1, 10, 2))


@given(series)
def test_fir_is_a_convolution_of_the_values_that_are_present(values):
    values, taps = np.array([7, *values], float), np.array([0.5, 0.3, 0.1])
    seen = np.isfinite(values)
    expected = np.convolve(values[seen], taps)[seen.cumsum() - 1]
    np.testing.assert_allclose(fir(taps, values), expected, atol=1e-12)


@pytest.mark.parametrize("window", [None, 4])
@given(series)
def test_running_variances_equal_a_plain_loop(window, values):
    level, variance, past, expected = 0.0, 1.0, [], []
    for value in [7, *values]:
        if np.isfinite(value):
            past = [*past, value][-(window or 99) :]
            total = variance + np.var(past)
            gain = variance / total if total else 1
            level, variance = level + gain * (value - level), (1 - gain) * variance
        variance += np.var(np.diff(past)) if len(past) > 1 else 0
        expected.append(level)
    np.testing.assert_allclose(running(np.array([7, *values], float), window), expected, atol=1e-9)


def test_gradients_are_finite_across_gaps_and_flat_stretches():
    values = np.array([3, np.nan, 5, 5, 5, 5, 5, 9])
    for run in (lambda v: fir_filter(np.ones(3) / 3, v), lambda v: running_variance_filter(v, 3)):
        assert np.isfinite(jax.grad(lambda v, run=run: run(v).sum())(values)).all()
