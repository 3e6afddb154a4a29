import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy.special import expit, logit
from scipy.stats import multivariate_normal

from jaxkf import filters
from jaxkf.components import LocalLevel
from jaxkf.errors import InputError
from jaxkf.learning import (
    Positive,
    Posterior,
    Prior,
    Simplex,
    WithPrior,
    maximise,
    maximise_batch,
    summarise,
)
from jaxkf.learning.priors import posterior_mode


def test_a_normal_prior_gives_the_conjugate_posterior():
    def likelihood(mean, values):
        return stats.norm.logpdf(values, mean, 2).sum()

    values = np.array([3.0, 5, 4, 8])
    objective = WithPrior(likelihood, lambda mean: stats.norm.logpdf(mean, 1, 1))
    summary = summarise(objective, maximise(objective, np.zeros(()), values).model, values)
    assert summary.uncertainty.estimates == pytest.approx(3, abs=1e-3)
    assert summary.uncertainty.errors == pytest.approx(0.5**0.5)
    assert summary.log_likelihood == pytest.approx(float(likelihood(3.0, values)), abs=1e-2)


def test_priors_on_each_scale_give_the_conjugate_posterior():
    def likelihood(model, seen):
        scaled = jnp.array([model["a"], jnp.log(model["b"]), jax.scipy.special.logit(model["c"])])
        return stats.norm.logpdf(seen, scaled, 1).sum()

    def priors(shape=()):
        return {
            "c": Prior(expit(1), 2, "logit", start=np.full(shape, 0.5)),
            "b": Prior(np.e, 2, "log", start=np.ones(shape)),
            "a": Prior(1, 2, start=np.zeros(shape)),
        }

    seen = np.array([3.0, -2, 0.5])
    expected = (1 + 4 * seen) / 5
    mode, status = posterior_mode(likelihood, priors(), seen)
    assert (list(mode), status) == (["c", "b", "a"], "ok")
    np.testing.assert_allclose(
        [mode["a"], np.log(mode["b"]), logit(mode["c"])], expected, atol=1e-2
    )
    batch = maximise_batch(likelihood, priors((2, 1)), np.stack([seen, -seen]))
    np.testing.assert_allclose(batch.model["a"].value, [2.6, -2.2], atol=1e-3)
    summary = summarise(likelihood, maximise(likelihood, priors(), seen).model, seen)
    assert summary.uncertainty.errors[0] == pytest.approx(0.8**0.5)
    assert Posterior(lambda *_: 0.0, Prior(3, 2, "log"), None).log_density(np.ones(1)) == -0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((1, 0), "spread is 0"), ((1, 1, "logit"), "median is 1"), ((1, 1, "ln"), "not 'ln'")],
)
def test_an_impossible_prior_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Prior(*arguments)


def test_the_density_allows_for_the_change_of_volume():
    model = {"chances": Simplex([[0.2, 0.3, 0.5], [0.1, 0.1, 0.8]]), "rate": Positive(4.0)}
    posterior = Posterior(lambda model, _: 0.0, model, None)
    volume = np.log(4 * 0.2 * 0.3 * 0.5 * 0.1 * 0.1 * 0.8)
    assert jax.jit(posterior.log_density)(posterior.start) == pytest.approx(volume)


def test_blackjax_samples_the_posterior_of_a_filters_likelihood():
    rng = np.random.default_rng(0)
    values = rng.normal(size=20).cumsum() + rng.normal(size=20)

    def likelihood(variance, values):
        model = LocalLevel(variance).model(1.0, initial_variance=4.0)
        return filters.log_likelihood(model, values)

    posterior = Posterior(WithPrior(likelihood, jnp.negative), Positive(1.0), values)
    sampler = blackjax.nuts(posterior.log_density, 0.5, np.ones(1))

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, posterior.model(state.position)

    keys = jax.random.split(jax.random.key(0), 3000)
    draws = jax.jit(lambda: jax.lax.scan(step, sampler.init(posterior.start), keys)[1])()

    grid, walk = np.linspace(0.005, 8, 400), np.minimum.outer(*[np.arange(1, 21)] * 2)
    mass = np.exp(-grid) * [
        multivariate_normal.pdf(values, cov=4 + variance * walk + np.eye(20)) for variance in grid
    ]
    mean = np.average(grid, weights=mass)
    assert draws.mean() == pytest.approx(mean, rel=0.07)
    assert draws.var() == pytest.approx(np.average((grid - mean) ** 2, weights=mass), rel=0.2)
