import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

from jaxkf import InputError, filters
from jaxkf.components import LocalLevel
from jaxkf.learning import Positive, Prior, WithPrior, maximise, maximise_batch, resolve

VALUES = np.array([1.0, 2, 4, 9])


def test_a_batch_of_normal_fits_has_the_closed_forms_derivatives():
    def fitted(values):
        def likelihood(model, values):
            return norm.logpdf(values, model["mean"], (4 + model["extra"]) ** 0.5).sum()

        start = {"mean": values[0], "extra": Positive(1.0), "unused": np.ones(())}
        best = maximise(likelihood, start, values, tolerance=1e-12)
        return jnp.stack([best.model["mean"], best.model["extra"].value, best.log_likelihood])

    def exact(values):
        variance = jnp.maximum(values.var(), 4)
        peak = norm.logpdf(values, values.mean(), variance**0.5).sum()
        return jnp.stack([values.mean(), variance - 4, peak])

    # In the second, the variance is on its bound. In the third it is of another order.
    batch = np.array([1, 0.1, 1e3])[:, None] * VALUES[None, :]
    found = jax.jit(jax.vmap(jax.jacrev(fitted)))(batch)
    np.testing.assert_allclose(found, jax.jit(jax.vmap(jax.jacrev(exact)))(batch), 1e-4, 1e-6)


def test_a_prior_can_be_learned_through_a_filters_fit():
    random = np.random.default_rng(0)
    values = random.normal(size=30).cumsum() + random.normal(size=30)

    def likelihood(variances, values):
        return filters.log_likelihood(LocalLevel(variances[0]).model(variances[1]), values)

    def fitted(settings):
        objective = WithPrior(likelihood, lambda variances: -settings[2] * variances[1])
        start = Prior(settings[0], settings[1], "log"), Positive(1.0)
        return sum(resolve(maximise(objective, start, values, tolerance=1e-13).model))

    run, settings = jax.jit(jax.value_and_grad(fitted)), np.array([0.3, 0.5, 2.0])
    # A maximum is placed only to the root of the tolerance, which a shorter step would magnify.
    differences = [(run(settings + h)[0] - run(settings - h)[0]) / 2e-2 for h in 1e-2 * np.eye(3)]
    np.testing.assert_allclose(run(settings)[1], differences, rtol=2e-3)


def test_the_host_driven_batch_says_what_to_use_instead():
    def fitted(data):
        return maximise_batch(lambda x, y: -((x - y) ** 2), np.zeros((4, 1)), data).model.sum()

    with pytest.raises(InputError, match="vmap of maximise"):
        jax.grad(fitted)(VALUES)
