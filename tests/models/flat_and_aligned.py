"""Panels and hard inputs that the golden and mixed-effects tests share."""

from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxkf

DAYS = 140
MEDIAN = 11


def panel(series, period_days=1, **fields):
    """Series by name, padded at the start to one length."""
    length = max(map(len, series.values()))
    values = [np.r_[np.full(length - len(s), np.nan), s] for s in series.values()]
    dates = pd.date_range(end="2021-06-05", periods=length, freq=f"{period_days}D")
    return jaxkf.Panel(tuple(series), dates, np.array(values), period_days, **fields)


def hard_series():
    random = np.random.default_rng(0)

    def tens(at=None, value=None):
        counts = random.poisson(40, DAYS).astype(float)
        if at is not None:
            counts[at] = value
        return counts

    return {
        "plain": tens(),
        "zeros": np.zeros(DAYS),
        "sevens": np.full(DAYS, 7.0),
        "rise": np.r_[np.full(30, 7.0), 9, 13, 18, 25, 33],
        "spike": tens(100, 1e6),
        "backlog": tens(-3, 900),
        "revision": tens(-1, -4),
        "gap": tens(slice(60, 90), np.nan),
        "stopped": tens(slice(-30, None), np.nan),
        "weekly": np.tile([0, 0, 0, 0, 0, 0, 700.0], DAYS // 7),
        "fading": np.floor(200 * 0.94 ** np.arange(DAYS)),
        "near zero": random.poisson(0.05, DAYS).astype(float),
        "four": np.array([3.0, 4, 5, 4]),
        "missing": np.full(DAYS, np.nan),
    }


def check_hard_inputs(fit):
    """What must hold of a fit to `hard_series`."""
    forecast = fit.forecast(weekly=True)
    daily = dict(zip(forecast.locations, forecast.quantiles / 7, strict=True))
    status = fit.fits.set_index("location")["status"]
    assert status["missing"] == "no data"
    assert status["four"] == "too short"
    assert status["stopped"] == "stale"
    assert (status.drop(["missing", "four", "stopped"]) == "ok").all()
    assert forecast.fallbacks == ("stopped", "four")
    assert np.isfinite(fit.states[["mean", "lower", "upper"]]).all(axis=None)
    assert (fit.parameters["std_error"].notna() | (fit.parameters["note"] != "")).all()
    for name in ("plain", "spike", "backlog", "revision", "gap"):
        np.testing.assert_allclose(daily[name][:, MEDIAN], 40, rtol=0.25, err_msg=name)
    assert "backlog" in set(fit.treatments.query("location == 'backlog'")["kind"])
    np.testing.assert_allclose(daily["sevens"][:, MEDIAN], 7, rtol=0.2)
    np.testing.assert_allclose(daily["weekly"][:, MEDIAN], 100, rtol=0.2)
    for name in ("zeros", "fading", "near zero"):
        assert daily[name][:, MEDIAN].max() < 0.5, name
    assert daily["rise"][0, MEDIAN] > 1.5 * 7


def check_origins_share_their_programs(fit):
    """Earlier origins of a fitted panel must compile nothing new."""
    events = []

    def listen(event, duration, **_):
        events.append(event)

    def compilations(work):
        events.clear()
        work()
        return sum("jaxpr_to_mlir" in event for event in events)

    fit.forecast()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert compilations(lambda: jax.jit(lambda x: x + 1)(1.0)) > 0
        for origin in fit.data.dates[[-2, -5]]:
            assert compilations(partial(jaxkf.forecast, fit.data.until(origin), fit.model)) == 0
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
