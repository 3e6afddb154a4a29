from dataclasses import replace

import numpy as np
import pytest
from statsmodels.tsa.arima.model import ARIMA

import jaxkf
from jaxkf.models import Golden
from jaxkf.models.base import QUANTILE_LEVELS
from jaxkf.models.golden.spread import Spread, from_root
from tests.models.flat_and_aligned import (
    MEDIAN,
    check_hard_inputs,
    check_origins_share_their_programs,
    hard_series,
    panel,
)

A = (5**0.5 - 1) / 2
COUNTS = np.random.default_rng(0).poisson(20, 42).astype(float)


def paper_fit(values, **settings):
    return jaxkf.fit(panel({"a": values}), replace(Golden.paper(), **settings))


@pytest.fixture(scope="module")
def hard_fit():
    return jaxkf.fit(panel(hard_series()), "golden")


@pytest.mark.parametrize(
    ("name", "window", "taps"),
    [
        ("mean", 4, np.ones(4) / 4),
        ("golden-fir", 4, A ** np.array([1, 3, 5, 6])),
        ("steady-state-fir", 4, A ** np.array([1, 3, 5, 7])),
        ("steady-state", None, A ** np.arange(1, 99, 2)),
    ],
)
def test_the_papers_filters_and_error_measures(name, window, taps):
    fit = paper_fit(COUNTS, filter=name, window=window)
    expected = np.ceil(np.convolve(COUNTS, taps)[: len(COUNTS)])
    np.testing.assert_array_equal(fit.states["mean"], expected)
    errors = expected[:-1] - COUNTS[1:]
    assert fit.fits["mean_absolute_error"][0] == pytest.approx(abs(errors).mean())
    assert fit.fits["percent_bias"][0] == pytest.approx(100 * abs(errors.sum()) / COUNTS[1:].sum())
    np.testing.assert_allclose(fit.forecast(3).quantiles[0, :, MEDIAN], expected[-1])


def test_rounding_does_not_lift_the_ceiling():
    for count in range(1, 30):
        fit = paper_fit(np.full(9, float(count)), filter="mean", window=7)
        assert fit.tracking.states["trend"].mean[0, -1] == count


def test_the_time_varying_filter_survives_flat_data():
    fit = paper_fit(np.r_[np.full(30, 7.0), 9, 13, 18], filter="time-varying")
    assert (fit.states["mean"][:30] == 7).all()
    assert 7 < fit.states["mean"].iloc[-1] <= 18


@pytest.mark.parametrize(
    ("block", "window", "printed"),
    [
        (7, 7, (1.3547, 0.8196, 0.8013, 0.8192)),
        (7, 14, (1.6615, 0.8196, 0.8013, 0.8196)),
        (14, 7, (1.6159, 1.0620, 0.8615, 1.0620)),
        (14, 14, (1.4103, 1.0612, 0.8615, 1.0612)),
    ],
)
def test_table_4_on_greek_deaths(data_dir, block, window, printed):
    path = data_dir / "jhu" / "time_series_covid19_deaths_global.csv"
    deaths = jaxkf.read(path, locations="Greece", until="2020-10-11").values[0, -210:]
    filters = {
        "mean": window,
        "golden-fir": window,
        "steady-state": None,
        "steady-state-fir": window,
    }
    for (name, taps), expected in zip(filters.items(), printed, strict=True):
        fit = paper_fit(deaths, filter=name, window=taps, block=block, ceiling=False)
        assert fit.fits["mean_absolute_error"][0] == pytest.approx(expected, abs=1e-4)


def test_the_learned_gain_and_its_error_agree_with_an_arima_fit():
    random = np.random.default_rng(1)
    values = 500 + random.normal(0, 2, 600).cumsum() + random.normal(0, 4, 600)
    learned = jaxkf.fit(panel({"a": values}, 7), Golden(scale="linear", clean=False)).parameters
    # A random walk in noise is an ARIMA(0, 1, 1) whose coefficient is the gain less one.
    peer = ARIMA(values, order=(0, 1, 1)).fit(cov_type="approx")
    assert learned["estimate"][0] == pytest.approx(1 + peer.params[0], abs=0.01)
    assert learned["std_error"][0] == pytest.approx(peer.bse[0], rel=0.05)


def test_another_origin_does_not_recompile(hard_fit):
    check_origins_share_their_programs(hard_fit)


def test_hard_inputs(hard_fit):
    check_hard_inputs(hard_fit)
    assert hard_fit.parameters.set_index("location")["note"]["fading"] == "at bound"


def test_a_padded_series_is_fitted_and_forecast_as_alone(hard_fit):
    alone = jaxkf.fit(panel({"rise": hard_series()["rise"]}), "golden").forecast()
    together = hard_fit.forecast()
    row = together.locations.index("rise")
    np.testing.assert_allclose(together.quantiles[row], alone.quantiles[0], rtol=1e-4)


def test_uncertainty_grows_across_a_gap():
    fit = paper_fit(np.r_[COUNTS[:30], np.full(12, np.nan)], ceiling=False)
    assert (np.diff(fit.states["upper"][29:]) > 0).all()
    rising = np.linspace(100, 400, 30)
    late, prompt = (paper_fit(np.r_[rising, np.full(gap, np.nan)]) for gap in (5, 0))
    np.testing.assert_allclose(late.forecast(1).quantiles[0, 0], prompt.forecast(6).quantiles[0, 5])


def test_draws_have_the_stated_quantiles():
    spread, steps = Spread(np.array([0.3, 0.5, 0.2, 0.1]), 4.0), np.arange(1, 5) + 0.5
    draws = spread.draw(steps, 100_000, np.random.default_rng(0))
    below = draws[:, :, None] < spread.quantiles(steps, QUANTILE_LEVELS)[None]
    np.testing.assert_allclose(below.mean(axis=0) - QUANTILE_LEVELS[None], 0, atol=0.006)


def test_intervals_cover_trends_that_a_random_walk_would_miss():
    random = np.random.default_rng(0)
    slopes = np.array(
        [np.convolve(e, 0.8 ** np.arange(30))[:60] for e in random.normal(size=(160, 60))]
    )
    counts = random.poisson(from_root(30 + 0.2 * slopes.cumsum(axis=1))).astype(float)
    history = panel({str(row): series[:-4] for row, series in enumerate(counts)}, 7)
    quantiles = jaxkf.forecast(history, Golden(gain="golden")).quantiles
    covered = (quantiles[..., 1] <= counts[:, -4:]) & (counts[:, -4:] <= quantiles[..., -2])
    assert 0.9 < covered[:, -1].mean() < 0.995


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"filter": "goldn-fir"}, "Did you mean 'golden-fir'"),
        ({"gain": 1.5}, "gain must be"),
        ({"gain": 0.5, "filter": "mean"}, "no fixed gain"),
        ({"window": 4}, "no window"),
        ({"block": 0}, "whole number"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(jaxkf.InputError, match=message):
        Golden(**settings)


def test_a_short_series_is_told_the_minimum():
    with pytest.raises(jaxkf.InputError, match="at least 15 days"):
        jaxkf.fit(panel({"a": [3.0, 4, 5]}), "golden")
