from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxkf
from jaxkf.models import MixedEffects
from jaxkf.models.mixed_effects.alignment import align
from jaxkf.models.mixed_effects.curves import Curves
from jaxkf.models.mixed_effects.references import follow
from tests.filters.dense import joint_observations
from tests.models.flat_and_aligned import (
    MEDIAN,
    check_hard_inputs,
    check_origins_share_their_programs,
    hard_series,
    panel,
)

TRUE = Curves(*np.array([0.8, 0.02, 0.3, 0.004, 0.6, 0.3, 0.1, 0.01, 0.003]))
WEEKS, AHEAD = 30, 4


def draw(model, count, random):
    state = random.multivariate_normal([0, 0], model.initial.covariance, count)
    for _ in range(WEEKS + AHEAD):
        shocks = random.multivariate_normal([0, 0], model.process_noise, count)
        state = state @ np.asarray(model.transition).T + shocks
        yield state[:, 0]


@pytest.fixture(scope="module")
def simulated():
    """Weekly counts drawn from the model, with onsets up to 15 weeks apart, and their future."""
    random, count = np.random.default_rng(3), 48
    shared, own = TRUE.models()
    shared = replace(shared, initial=own.initial)
    population = np.exp(random.normal(0, 0.7, count))
    logs = np.array(list(draw(shared, 1, random))) + np.array(list(draw(own, count, random)))
    logs += 10 + 0.8 * np.log(population) + random.normal(0, 0.003**0.5, logs.shape)
    series = {f"{row:02}": np.exp(logs[: len(logs) - row // 3, row]) - 5 for row in range(count)}
    past = panel({name: s[:-AHEAD] for name, s in series.items()}, 7, population=population)
    fit = jaxkf.fit(past, MixedEffects(clean=False))
    return fit, np.array([s[-AHEAD:] for s in series.values()])


def test_alignment_is_on_the_day_of_100_cases():
    series = {
        "early": [60.0, 40, 100, np.nan, 200],
        "late": [0.0, 0, 150, 50, 100],
        "low": [1.0, 2, 3],
    }
    aligned = align(panel(series), 100, 1, cumulative=True, spare=0)
    expected = [[100, 200, np.nan, 400], [150, 200, 300, np.nan], [1, 3, 6, np.nan]]
    np.testing.assert_allclose(np.exp(aligned.values[:, :4]), expected)
    assert aligned.reached.tolist() == [True, True, False]
    assert aligned.elapsed.tolist() == [4, 3, 3]


def test_undamped_curves_have_the_papers_matrices():
    h, w = 0.05, 2 * np.pi
    shared, own = Curves(*np.array([0, 1, 0, h**3, 0, w * h, 1, 1, 1])).models()
    np.testing.assert_allclose(shared.process_noise, [[1 / 3, 1 / 2], [1 / 2, 1]])
    per_step = np.diag([1, h])
    turn = [[np.cos(w * h), np.sin(w * h) / w], [-w * np.sin(w * h), np.cos(w * h)]]
    np.testing.assert_allclose(own.transition @ per_step, per_step @ turn)
    cross, wave = (1 - np.cos(2 * w * h)) / (16 * np.pi**2), np.sin(2 * w * h)
    noise = [
        [h / (8 * np.pi**2) - wave / (32 * np.pi**3), cross],
        [cross, h / 2 + wave / (8 * np.pi)],
    ]
    np.testing.assert_allclose(own.process_noise, per_step @ noise @ per_step)


def test_the_forecast_equals_direct_conditioning_even_past_the_reference(simulated):
    aligned = align(simulated[0].panel, 100, 1, cumulative=False, spare=32)
    future = follow(TRUE, aligned, np.zeros(48, int), 32).future
    target, steps = 9, WEEKS + 5
    common, own = (joint_observations(model, steps)[1] for model in jax.device_get(TRUE.models()))
    joint = np.kron(np.ones((2, 2)), common) + np.kron(np.eye(2), own)
    values = (aligned.values - 0.8 * aligned.log_population[:, None])[[0, target], :steps].ravel()
    seen, wanted = np.isfinite(values), np.arange(steps + aligned.elapsed[target], 2 * steps)
    gain = np.linalg.solve(joint[seen][:, seen], joint[seen][:, wanted]).T
    covariance = joint[wanted][:, wanted] - gain @ joint[seen][:, wanted] - 0.003 * np.eye(8)
    np.testing.assert_allclose(future.mean[target, :8], gain @ values[seen], atol=1e-7)
    np.testing.assert_allclose(future.covariance[target, :8, :8], covariance, atol=1e-7)


def test_known_parameters_are_recovered_within_their_errors(simulated):
    found = simulated[0].parameters.set_index("parameter")
    for name, truth in vars(TRUE).items():
        assert abs(found["estimate"][name] - truth) < 3.5 * found["std_error"][name], name
    assert found["std_error"]["noise_variance"] < 0.0005


def test_a_reference_ahead_is_chosen_and_helps(simulated):
    fit, future = simulated
    table = fit.fits.set_index("location")
    assert (table["reference"][:3] == "").all()
    assert (table["lead"][3:] > 0).all()
    ranks = fit.model.rank_references(fit.panel, fit.estimates).groupby("location")
    assert ranks["reference"].first().tolist() == table["reference"].tolist()
    np.testing.assert_allclose(ranks["log_likelihood"].max(), table["log_likelihood"], rtol=1e-6)

    guided, alone = fit.forecast(), replace(fit, model=MixedEffects(candidates=0)).forecast()
    assert not guided.fallbacks and not alone.fallbacks
    errors = [abs(np.log(f.quantiles[..., MEDIAN] / future)).mean() for f in (guided, alone)]
    assert errors[0] < 0.85 * errors[1]
    covered = (guided.quantiles[..., 1] < future) & (future < guided.quantiles[..., -2])
    assert covered.mean() > 0.9


def test_a_named_reference_is_every_other_locations_prior(simulated):
    fit = replace(simulated[0], model=MixedEffects(reference="01"))
    assert fit.fits["reference"].tolist() == ["01", "", *["01"] * 46]
    with pytest.raises(jaxkf.InputError, match="'Atlantis' is not among"):
        jaxkf.fit(fit.data, MixedEffects(reference="Atlantis"))


def test_another_origin_does_not_recompile(simulated):
    check_origins_share_their_programs(simulated[0])


def test_hard_inputs():
    fit = jaxkf.fit(panel(hard_series()), "mixed-effects")
    check_hard_inputs(fit)
    assert "population_effect" not in set(fit.parameters["parameter"])
    gap = fit.states.query("location == 'stopped' and state == 'trend'").iloc[-28::7]
    assert (np.diff(gap["upper"] / gap["mean"]) > 0).all()
    assert (
        "neither has nor is a reference" in fit.warnings.set_index("location")["warning"]["zeros"]
    )


@pytest.mark.parametrize("count", [0.0, 7.0])
def test_one_constant_location(count):
    fit = jaxkf.fit(panel({"a": np.full(20, count)}, 7), "mixed-effects")
    forecast = fit.forecast()
    assert not forecast.fallbacks
    np.testing.assert_allclose(forecast.quantiles[0, :, MEDIAN], count, atol=0.3)
    assert fit.parameters.set_index("parameter")["note"]["noise_variance"] == "at bound"


def test_the_eight_countries(data_dir):
    countries = jaxkf.read(
        data_dir / "jhu" / "time_series_covid19_confirmed_global-2020-03-26.csv",
        locations=["China", "Korea, South", "Italy", "France", "Iran", "Germany", "Spain", "US"],
        population=data_dir / "jhu" / "UID_ISO_FIPS_LookUp_Table.csv",
    )
    fit = jaxkf.fit(countries, replace(MixedEffects.paper(), reference="Italy"))
    assert 196.2 < fit.estimates.shared["diffuse_log_likelihood"] < 196.3
    table = fit.model.trajectories(fit.panel, fit.estimates, 1).set_index(["location", "date"])
    total = table["median"]["US", "2020-03-27"]
    assert table["lower"]["US", "2020-03-27"] < 105_383 < table["upper"]["US", "2020-03-27"]
    forecast = fit.forecast(1, samples=20_000)
    new = forecast.quantiles[forecast.locations.index("US"), 0, MEDIAN]
    assert new == pytest.approx(total - table["observed"]["US", "2020-03-26"], rel=0.02)


@pytest.mark.parametrize(
    "settings", [{"outcome": "totals"}, {"threshold": 0}, {"candidates": -1}, {"block": 1.5}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(jaxkf.InputError, match=next(iter(settings))):
        MixedEffects(**settings)
