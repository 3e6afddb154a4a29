from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxkf
from jaxkf import filters
from jaxkf.api.fit import fit_panel
from jaxkf.learning import map_series, maximise_batch
from jaxkf.models import Estimates, Switching
from jaxkf.models.trend import model as trend_model
from jaxkf.models.trend.model import _Build
from jaxkf.models.trend.series import Draws, Extrapolate, Likelihood, Track

NAMES = (
    "acceleration_variance",
    "velocity_variance",
    "noise_variance",
    "seasonal_variance_1",
    "seasonal_variance_2",
)
# The paper's Table 1 as powers of ten, and the log-likelihood there by a separate NumPy program.
TABLE_1 = {
    "US": (4.0, -2.1, 6.3, 5.0, 3.7, -1635.2560),
    "California": (2.7, 2.0, 5.2, 3.7, 2.9, -1351.3377),
    "New York": (2.7, -3.8, 5.8, 4.2, -6.8, -1169.6824),
    "Florida": (2.5, 1.5, 5.5, 4.0, 4.0, -1156.1389),
    "Texas": (2.2, -7.0, 5.3, 4.0, 2.5, -1243.7084),
    "North Carolina": (1.3, 0.1, 4.3, 2.2, -6.5, -906.5249),
    "Georgia": (0.6, 1.1, 4.9, 2.6, 2.8, -1026.9621),
    "Alabama": (-1.5, 0.1, 4.5, 1.6, 1.3, -867.2407),
}
TABLE = np.array(list(TABLE_1.values()))
PRINTED = Estimates(tuple(TABLE_1), ("ok",) * 8, dict(zip(NAMES, 10 ** TABLE.T[:5], strict=True)))


@pytest.fixture(scope="module")
def july(data_dir):
    states = pd.read_csv(data_dir / "nyt" / "us-states-2020-07.csv")
    nation = states.groupby("date", as_index=False)["cases"].sum().assign(state="US")
    return jaxkf.read(pd.concat([states, nation])[["date", "state", "cases"]], until="2020-07-20")


def test_likelihoods_at_the_papers_values(july):
    tracking = Switching.paper().track(july.select(TABLE_1), PRINTED)
    np.testing.assert_allclose(tracking.log_likelihood, TABLE[:, 5], atol=1e-3, rtol=0)


def test_a_local_fit_from_georgias_values_stays_there(july):
    fit = fit_panel(july.select("Georgia"), replace(Switching.paper(), starts=1), PRINTED)
    found = [np.log10(fit.estimates.local[name][0]) for name in NAMES]
    np.testing.assert_allclose(found, TABLE_1["Georgia"][:5], atol=0.06)


def ours_and_the_best_of_48(panel):
    model, random = Switching.paper(), np.random.default_rng(0)
    scale = np.nanvar(np.diff(panel.values), axis=1)[:, None]
    ranges = zip(NAMES, [(-6, 1), (-6, 1), (-2.5, 0), (-4, -1), (-4, -1)], strict=True)
    starts = {n: np.clip(scale * 10 ** random.uniform(*r, (55, 48)), 2e-7, 5e6) for n, r in ranges}
    with jax.enable_x64(True):
        reference = maximise_batch(
            Likelihood(_Build(model, 1)),
            model._constrained(starts, 1),
            model._series(panel),
            tolerance=1e-3,
            prune=False,
        )
    return jaxkf.fit(panel, model).fits["log_likelihood"], np.asarray(reference.log_likelihood)


def test_the_search_matches_48_random_starts(july, with_jax_defaults):
    """So many searches need optimised code, which this suite's own process does not make."""
    panel = july.select(name for name in july.locations if name != "US")
    ours, reference = with_jax_defaults(ours_and_the_best_of_48, panel)
    assert (ours > reference - 0.5).sum() >= 48


def daily(**series):
    values = np.array(list(series.values()), float)
    return jaxkf.Panel(tuple(series), pd.date_range("2021-01-01", periods=values.shape[1]), values)


@pytest.fixture(scope="module")
def turning():
    """Flat for 70 days, then a wave; once as it is and once with three lone spikes."""
    days = np.arange(120)
    mean = 2000 * np.exp(1.5 * (1 - np.cos(np.maximum(days - 70, 0) / 8)))
    weekday = np.array([1.2, 1.1, 1.1, 1, 1, 0.8, 0.8])[days % 7]
    plain = np.random.default_rng(0).poisson(mean * weekday).astype(float)
    spiked = plain.copy()
    spiked[[20, 35, 50]] *= [40, 0.01, 500]
    fit = jaxkf.fit(daily(plain=plain, spiked=spiked), Switching(learn_switching=True))
    return fit, mean


def test_finds_the_trend_and_the_date_of_the_turn(turning):
    fit, mean = turning
    np.testing.assert_allclose(fit.tracking.states["trend"].mean[0, 21:], mean[21:], rtol=0.1)
    switches = fit.switches.query("location == 'plain' and to == 'accelerating'")
    days = (switches["date"] - fit.data.dates[0]).dt.days
    assert days.between(70, 80).any() and not days.between(20, 69).any()


def test_outliers_do_not_capture_a_regime(turning):
    fit, _ = turning
    assert set(fit.treatments["location"]) == {"spiked"}
    plain, spiked = fit.tracking.regimes["accelerating"]
    assert spiked[15:68].max() < 0.5
    assert np.nanmean(abs(plain - spiked)) < 0.05


def test_transition_probabilities_are_learned(turning):
    stays = turning[0].parameters.query("parameter.str.startswith('stay')")["estimate"]
    assert len(stays) == 4 and stays.between(0.9, 1).all() and (abs(stays - 0.99) > 1e-4).all()


@pytest.mark.parametrize(
    "setting", [{"damping": 1.5}, {"stay": 0}, {"harmonics": 4}, {"starts": 0}]
)
def test_impossible_settings_are_named(setting):
    with pytest.raises(jaxkf.InputError, match=next(iter(setting))):
        Switching(**setting)


def test_paths_have_the_exact_mixtures_moments_and_the_simulators_correlation():
    build = _Build(Switching(stay=0.7, damping=0.8, harmonics=0), 1)
    parameters = {"acceleration_variance": 0.3, "velocity_variance": 0.01, "noise_variance": 0.2}
    means, spread = np.array([[1.0, 0.5, 0.2], [3, -1, 0]]), np.diag([0.3, 0.1, 0.0])
    belief = filters.Mixture(means, np.stack([spread + 0.05, spread]), np.log([0.3, 0.7]))
    draws = Draws.of(np.random.default_rng(0), 5, 3, 40_000)
    mean, deviation, paths = jax.jit(lambda: Extrapolate(build, draws)(parameters, belief))()
    np.testing.assert_allclose((paths.mean(axis=0) - mean) / deviation, 0, atol=0.02)
    np.testing.assert_allclose(paths.std(axis=0), deviation, rtol=0.02)
    model, keys = build(parameters, np.zeros(())), jax.random.split(jax.random.key(0), 40_000)
    peer = jax.vmap(lambda key: filters.sample_path(model, key, 5, belief))(keys).observations
    np.testing.assert_allclose(np.corrcoef(paths.T), np.corrcoef(peer[..., 0].T), atol=0.02)


def test_tracking_and_forecasting_share_one_pass_but_not_with_other_estimates(turning, monkeypatch):
    fit, passes = turning[0].apply(turning[0].data), []

    def counting(function, *rows):
        passes.append(isinstance(function, Track))
        return map_series(function, *rows)

    monkeypatch.setattr(trend_model, "map_series", counting)
    fit.forecast()
    likelihood = fit.tracking.log_likelihood
    assert sum(passes) == 1
    fit.forecast()
    other = replace(fit.estimates, local={k: 2 * x for k, x in fit.estimates.local.items()})
    assert (fit.model.track(fit._modelled, other).log_likelihood != likelihood).all()
