import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

from jaxkf import filters
from jaxkf.errors import InputError
from jaxkf.learning import jarque_bera, ljung_box, standardised_residuals
from tests.filters.reference import random_model, random_values


@given(
    seed=st.integers(0, 10_000), length=st.integers(12, 80), unit=st.sampled_from([1e-6, 1, 1e6])
)
def test_padded_rows_equal_the_peers_on_each_row_alone(seed, length, unit):
    rows = unit * np.random.default_rng(seed).standard_t(5, (2, 80))
    rows[0, length:] = np.nan
    box, bera = np.array(ljung_box(rows)), np.array(jarque_bera(rows))
    for index, row in enumerate([rows[0, :length], rows[1]]):
        np.testing.assert_allclose(box[:, index], acorr_ljungbox(row, [10]).iloc[0], rtol=1e-8)
        np.testing.assert_allclose(bera[:, index], stats.jarque_bera(row), rtol=1e-8)


def test_ljung_box_keeps_its_size_and_power_across_gaps():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(4000, 301))
    gaps = np.where(rng.random((4000, 300)) < 0.3, np.nan, 0)
    assert (ljung_box(noise[:, 1:] + gaps).p_value < 0.05).mean() == pytest.approx(0.05, abs=0.015)
    assert (ljung_box(noise[:, 1:] + 0.6 * noise[:, :-1] + gaps).p_value < 0.05).mean() > 0.95


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("check", [ljung_box, jarque_bera])
def test_empty_short_and_constant_series_get_nan_quietly(check):
    rows = np.full((4, 20), np.nan)
    rows[1, :2], rows[2], rows[3] = [1, 2], 0.7, np.arange(20)
    assert np.isnan(check(rows).p_value).tolist() == [True, True, True, False]


def test_residuals_are_missing_where_the_data_are():
    values = random_values(0)
    filtered = filters.kalman_filter(random_model(0), values)
    assert (np.isnan(standardised_residuals(filtered, values)) == np.isnan(values)).all()
    with pytest.raises(InputError, match="were filtered"):
        standardised_residuals(filtered, values[1:])
