"""R as known on each day: a filter that switches between a calm day, a jump and an outlier."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.filters.core.kernels import normalise
from jaxkf.filters.core.timeline import scan_steps
from jaxkf.filters.core.transforms import predict_state
from jaxkf.filters.core.types import Gaussian, NonlinearModel
from jaxkf.models.renewal.days import Days
from jaxkf.models.renewal.dynamics import JUMP, Lags, Parameters, system
from jaxkf.models.renewal.reports import Report

# Of a calm day, a jump and an outlier: the variance that each adds to log R, and which is read.
_ADDED, _READ = np.array([0, JUMP**2, 0]), np.array([True, True, False])
_NUDGE = 1e-6


class Known(NamedTuple):
    """One location's filtered days."""

    states: Gaussian
    signals: Float[Array, " day"]  # the log of each report's mean, given those before it
    signal_variance: Float[Array, " day"]
    regimes: Float[Array, "day 3"]  # the chances of a calm day, a jump and an outlier
    log_likelihoods: Float[Array, " day"]


def filter_days(lags: Lags, parameters: Parameters, days: Days) -> Known:
    """Each day is tried in each regime, and the three beliefs are merged, as in GPB1."""
    model, first = system(lags, parameters, days, jnp.zeros_like(days.span)), np.eye(lags.size)[0]
    jump, outlier = parameters.jump_chance, parameters.outlier_chance
    chances = jnp.log(jnp.array([(1 - jump) * (1 - outlier), jump * (1 - outlier), outlier]))

    def step(model: NonlinearModel, belief: Gaussian, now: tuple) -> tuple[Gaussian, tuple]:
        (report, lapsed), (prior, _) = now, predict_state(model, belief)
        signal, row = jax.value_and_grad(lambda x: model.observe(x).mean[0])(prior.mean)
        # A jump widens log R alone, so the regimes share all the work on matrices.
        added = jnp.where(lapsed, 0, _ADDED)
        calm = (prior.covariance * row[None]).sum(axis=1)
        cross = calm[None] + (added * row[0])[:, None] * first[None]
        variance = jnp.where(report.seen, (cross * row[None]).sum(axis=1), 1)
        pull, stiffness, terms = report.update(signal, variance)
        terms = jnp.where(report.seen, jnp.where(_READ, terms, report.as_outlier(signal)), 0)
        log_weights, term = normalise(chances + terms)
        weights = jnp.exp(log_weights)
        read = jnp.where(report.seen & _READ, weights, 0)
        move = ((read * pull)[:, None] * cross).sum(axis=0)
        covariance = prior.covariance + weights[1] * added[1] * np.diag(first)
        covariance -= jnp.outer(move, move)
        for regime in range(2):
            change = (read * (pull**2 - stiffness))[regime]
            covariance += change * jnp.outer(cross[regime], cross[regime])
        belief = Gaussian(prior.mean + move, covariance)
        return belief, (belief, signal, variance[0], weights, term)

    series = Report.of(parameters, days), days.lapsed
    return Known(*scan_steps(step, model, model.initial, series)[1])


class Likelihood(eqx.Module):
    """The objective. The days just after a first case say more of its past than of R's ways.

    Attributes:
        by_differences: Whether its gradient is by finite differences. That runs about a third
            slower than automatic differentiation, but compiles in a fraction of the time.
    """

    lags: Lags
    by_differences: bool = eqx.field(static=True)

    def __call__(self, parameters: Parameters, days: Days) -> Float[Array, ""]:
        def total(values: Float[Array, " parameter"]) -> Float[Array, ""]:
            terms = filter_days(self.lags, Parameters(*values), days).log_likelihoods
            return jnp.where(days.settled, terms, 0).sum()

        values = jnp.array(parameters)
        if not self.by_differences:
            return total(values)
        held = jax.lax.stop_gradient(values)
        totals = jax.vmap(total)(held[None] * (1 - _NUDGE * np.eye(held.size + 1, held.size, -1)))
        # The second term is 0, and carries the gradient.
        return totals[0] + (totals[0] - totals[1:]) / (_NUDGE * held) @ (values - held)
