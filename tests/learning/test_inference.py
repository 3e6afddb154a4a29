import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

from jaxkf import filters
from jaxkf.components import LocalLevel
from jaxkf.errors import InputError
from jaxkf.learning import (
    Bounded,
    Fixed,
    Positive,
    Simplex,
    information_criteria,
    maximise,
    maximise_batch,
    parameter_names,
    resolve,
    standard_errors,
    standardised_residuals,
    summarise,
)
from jaxkf.learning.inference import batch_errors, count_parameters

SAMPLE = np.random.default_rng(0).normal(3, 2, 200)
errors_of = eqx.filter_jit(standard_errors)


def fitted(objective, model, data):
    return jax.device_get(errors_of(objective, maximise(objective, model, data).model, data))


def normal(model, values):
    return norm.logpdf(values, model["mean"], model["variance"] ** 0.5).sum()


def test_nile_estimates_errors_and_checks_equal_statsmodels():
    def run(model, flow):
        return filters.diffuse_filter(model["level"].model(model["noise"]), flow)

    def likelihood(model, flow):
        return run(model, flow).log_likelihood

    flow = nile.load().data["volume"].to_numpy(float)
    peer = UnobservedComponents(flow, "llevel", use_exact_diffuse=True)
    peer = peer.fit(disp=False, method="nm", xtol=1e-8, ftol=1e-12, maxiter=999, cov_type="approx")
    start = {"level": LocalLevel(Positive(100.0)), "noise": Positive(100.0)}
    model = maximise(likelihood, start, flow, tolerance=1e-9).model
    residuals = standardised_residuals(run(resolve(model), flow), flow)
    summary = summarise(likelihood, model, flow, residuals)

    np.testing.assert_allclose(summary.uncertainty.estimates, peer.params[::-1], rtol=1e-4)
    np.testing.assert_allclose(summary.uncertainty.errors, peer.bse[::-1], rtol=1e-4)
    assert summary.log_likelihood == pytest.approx(peer.llf, abs=1e-7)
    # statsmodels also counts the diffuse state as a parameter.
    assert (summary.aic + 2, summary.bic + np.log(100)) == pytest.approx((peer.aic, peer.bic))
    assert np.isnan(residuals[0])
    np.testing.assert_allclose(residuals[1:], peer.standardized_forecasts_error[0, 1:], atol=1e-4)
    box = peer.test_serial_correlation("ljungbox", lags=10)[0, :, -1]
    np.testing.assert_allclose(summary.autocorrelation, box, rtol=1e-3)
    np.testing.assert_allclose(summary.normality, peer.test_normality(None)[0, :2], rtol=1e-3)
    assert "level.variance" in str(summary) and "1280" in str(summary)
    assert f"(Ljung-Box)  p = {box[1]:.3f}" in str(summary)


def test_a_batch_in_any_units_with_one_broken_series():
    units = np.array([1e-6, 1, 1e6, 1])
    data = units[:, None] * SAMPLE
    model = {"mean": data.mean(axis=1), "variance": Positive(data.var(axis=1))}
    data[3] = np.nan
    result = jax.jit(jax.vmap(lambda *row: standard_errors(normal, *row)))(model, data)
    mean_error, variance_error = SAMPLE.std() / 200**0.5, SAMPLE.var() * (2 / 200) ** 0.5
    expected = np.column_stack([mean_error * units, variance_error * units**2])
    np.testing.assert_allclose(result.errors[:3], expected[:3], rtol=1e-9)
    assert result.notes.tolist() == [["", ""]] * 3 + [["no finite curvature"] * 2]


@pytest.mark.parametrize("extra", [Positive(1.0), Positive(1.0, 1e-3), Bounded(0.5, 0, 1)])
def test_a_variance_at_its_bound_is_named_and_the_rest_keep_their_errors(extra):
    def objective(model, values):
        return norm.logpdf(values, model["mean"], (9 + model["extra"]) ** 0.5).sum()

    model = maximise(objective, {"extra": extra, "mean": np.zeros(())}, SAMPLE).model
    summary = summarise(objective, model, SAMPLE)
    assert summary.uncertainty.notes.tolist() == ["at bound", ""]
    assert summary.uncertainty.errors[1] == pytest.approx(3 / 200**0.5, rel=1e-3)
    assert "at bound" in str(summary) and "nan" not in str(summary)


def test_probabilities_get_multinomial_errors_even_beside_an_empty_category():
    def objective(chances, counts):
        return (counts * jnp.log(chances)).sum()

    counts = np.array([[20, 30, 50], [10, 90, 0], [0, 40, 60], [0, 0, 100]])
    result = fitted(objective, Simplex(np.full((4, 3), 1 / 3)), counts)
    shares = counts.ravel() / 100
    inside = (shares > 0) & (shares < 1)
    assert result.notes.tolist() == np.where(inside, "", "at bound").tolist()
    expected = (shares * (1 - shares) / 100) ** 0.5
    np.testing.assert_allclose(result.errors[inside], expected[inside], rtol=1e-2)


def test_only_the_parameters_that_cannot_be_told_apart_are_not_identified():
    def objective(model, values):
        return normal({"mean": model["mean"], "variance": model["a"] + model["b"]}, values)

    start = {"a": Positive(1.0), "b": Positive(2.0), "mean": np.zeros(()), "unused": np.ones(())}
    result = fitted(objective, start, SAMPLE)
    assert result.notes.tolist() == ["not identified", "not identified", "", "not identified"]
    assert result.errors[2] == pytest.approx(SAMPLE.std() / 200**0.5, rel=1e-3)


def test_strongly_correlated_estimates_are_still_identified():
    design = np.column_stack([np.ones(200), np.linspace(2000, 2020, 200)])

    def objective(weights, values):
        return -((values - design @ weights) ** 2).sum() / 2

    result = errors_of(objective, np.linalg.lstsq(design, SAMPLE)[0], SAMPLE)
    np.testing.assert_allclose(result.covariance, np.linalg.inv(design.T @ design), rtol=1e-6)


def test_away_from_a_maximum_there_are_no_errors():
    result = errors_of(normal, {"mean": np.array(2.5), "variance": Positive(2.0)}, SAMPLE)
    assert set(result.notes) == {"not at a maximum"}
    saddle = errors_of(lambda point, _: point[0] ** 2 - point[1] ** 2, np.zeros(2), None)
    assert saddle.notes.tolist() == ["not at a maximum", ""]


def test_names_and_counts_skip_what_is_not_learned():
    model = {"chain": Simplex([[0.5, 0.5]]), "f": jnp.exp, "k": Fixed(np.ones(3)), "n": 2.0}
    model["parts"] = (LocalLevel(Positive(1.0)), np.zeros(1))
    assert parameter_names(model) == ["chain[0,0]", "chain[0,1]", "parts.0.variance", "parts.1[0]"]
    assert count_parameters(model) == 3
    assert information_criteria(-10, 3, np.e**2) == pytest.approx((26, 26))


def test_mistakes_name_the_next_step():
    with pytest.raises(InputError, match="nothing to learn"):
        standard_errors(normal, {"mean": 0.0, "variance": 1.0}, SAMPLE)
    with pytest.raises(InputError, match="observations="):
        summarise(normal, {"mean": np.zeros(())}, (SAMPLE, SAMPLE))


def test_errors_from_differences_equal_those_from_second_derivatives():
    def objective(model, row):
        values, tied = row
        # In a tied series only the sum of the variances matters. Otherwise "b" is worth nothing.
        variance = model["a"] + jnp.where(tied, model["b"], 0)
        return norm.logpdf(values, model["mean"], variance**0.5).sum() - ~tied * model["b"]

    rows = np.stack([SAMPLE, SAMPLE, np.nan * SAMPLE]), np.array([False, True, False])
    ones = np.ones((3, 1))
    starts = {"a": Positive(ones), "b": Positive(ones), "mean": Bounded(ones, -10, 10)}
    best = maximise_batch(objective, starts, rows, tolerance=1e-9).model
    ours = batch_errors(objective, best, rows, starts=1)
    exact = eqx.filter_vmap(lambda model, row: standard_errors(objective, model, row))(best, rows)
    assert ours.notes[:, 1].tolist() == ["at bound", "not identified", "no finite curvature"]
    np.testing.assert_array_equal(ours.notes, exact.notes)
    np.testing.assert_allclose(ours.errors, exact.errors, rtol=1e-6)
