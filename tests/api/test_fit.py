from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxkf
from jaxkf.models import Estimates, Model, Prediction, Structural, Tracking


@pytest.fixture(scope="module")
def panel():
    data = jaxkf.simulate(4, days=110, artefacts=False)
    values = data.values.copy()
    values[1, :40], values[2, :-5], values[3] = np.nan, np.nan, np.nan
    names = ("whole", "late", "short", "empty")
    return jaxkf.Panel(names, data.dates, values)


@pytest.fixture(scope="module")
def fit(panel):
    return jaxkf.fit(panel, "structural")


def test_every_location_gets_a_status_and_any_with_data_a_forecast(fit):
    assert list(fit.fits["status"]) == ["ok", "ok", "too short", "no data"]
    assert list(fit.fits.columns[:5]) == [
        "location",
        "model",
        "status",
        "log_likelihood",
        "observations",
    ]
    forecast = fit.forecast()
    assert forecast.locations == ("whole", "late", "short") and forecast.fallbacks == ("short",)
    assert (np.diff(forecast.quantiles) >= 0).all() and (forecast.quantiles >= 0).all()
    assert set(fit.warnings["location"]) == {"short", "empty"}
    assert "1 too short" in forecast.summary() and "noise_variance" in fit.summary("late")


def test_a_padded_series_has_the_same_fit_as_alone(fit, panel):
    alone = jaxkf.Panel(("late",), panel.dates[40:], panel.values[1:2, 40:])
    np.testing.assert_allclose(
        jaxkf.forecast(alone, "structural").quantiles[0], fit.forecast().quantiles[1], rtol=1e-6
    )


def test_models_run_in_float64_and_leave_the_callers_setting(fit, panel):
    with jax.enable_x64(False):
        quantiles = jaxkf.forecast(panel, "structural").quantiles
        assert jax.numpy.ones(1).dtype == np.float32
    np.testing.assert_array_equal(quantiles, fit.forecast().quantiles)


def test_a_new_day_compiles_nothing(fit, panel, caplog):
    jaxkf.forecast(panel.until(panel.dates[-2]), "structural")
    with jax.log_compiles():
        jaxkf.forecast(panel.until(panel.dates[-3]), "structural")
        jax.jit(lambda x: x + 1)(1.0)  # Shows that a compilation would be seen.
    assert sum("Compiling" in record.message for record in caplog.records) == 1


def test_parameters_apply_to_another_location(fit, panel):
    renamed = replace(panel.select(["late", "whole"]), locations=("x", "y"))
    borrowed = fit.apply(renamed, like="whole").fits["log_likelihood"]
    own = fit.fits["log_likelihood"]
    assert borrowed[1] == pytest.approx(own[0]) and borrowed[0] < own[1]
    with pytest.raises(jaxkf.InputError, match="like="):
        fit.apply(renamed)


def test_a_saved_fit_advances_as_if_filtered_from_the_start(panel, tmp_path):
    early = jaxkf.fit(panel.until(panel.dates[90]), "structural")
    early.save(tmp_path / "fit.zip")
    new_rows = replace(panel, dates=panel.dates[91:], values=panel.values[:, 91:])
    advanced = jaxkf.load(tmp_path / "fit.zip").update(new_rows)
    assert advanced.forecast().origin == panel.dates[-1]
    pd.testing.assert_frame_equal(advanced.states, early.apply(panel).states)


def test_a_series_that_is_too_short_names_the_minimum(panel):
    with pytest.raises(jaxkf.InputError, match="at least 14 days"):
        jaxkf.fit(panel, Structural(), locations=["short"])


@dataclass(frozen=True, kw_only=True)
class Rigid(Model):
    """Each path stays at its own number; the second location's are not finite."""

    name = "rigid"
    clean: bool = False

    def learn(self, panel, previous=None):
        return Estimates(panel.locations, ("ok",) * len(panel.locations))

    def track(self, panel, estimates):
        return Tracking(np.zeros(len(panel.locations)))

    def predict(self, panel, estimates, horizon, samples, key):
        paths = np.ones((len(panel.locations), 1, horizon)) * np.arange(samples)[None, :, None]
        paths[1] = np.inf
        return Prediction(paths)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_weekly_totals_join_known_days_to_each_path(tmp_path):
    dates = pd.date_range(end="2021-03-02", periods=30)  # A Tuesday.
    values = np.full((2, 30), 10.0)
    values[0, -1] = np.nan
    forecast = jaxkf.forecast(
        jaxkf.Panel(("a", "b"), dates, values), Rigid(), weekly=True, samples=101
    )
    assert list(forecast.dates.strftime("%m-%d")) == ["03-06", "03-13", "03-20", "03-27"]
    np.testing.assert_allclose(forecast.quantiles[0, 0], 20 + 5 * 100 * forecast.levels)
    np.testing.assert_allclose(forecast.quantiles[0, 1], 7 * 100 * forecast.levels)
    assert forecast.fallbacks == ("b",) and forecast.quantiles[1, 0, 11] == 70
    forecast.write(tmp_path)
    assert list(pd.read_csv(tmp_path / "fits.csv")["status"]) == ["ok", "forecast not finite"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forecast(0), "from 1 to"),
        (lambda fit: fit.forecast(samples=1), "from 2 to"),
        (lambda fit: fit.summary("nowhere"), "nowhere"),
        (lambda fit: jaxkf.fit(fit.data, "swiching"), "Did you mean 'switching'"),
        (lambda fit: jaxkf.fit(fit.data, Structural), "instance"),
        (lambda fit: jaxkf.fit(fit.data, "structural", preset="paper"), "no paper preset"),
        (lambda fit: jaxkf.fit(fit.data, value="cases"), "jaxkf.read"),
    ],
)
def test_bad_arguments_are_explained(fit, call, message):
    with pytest.raises(jaxkf.InputError, match=message):
        call(fit)
