"""The `pooled` model: a common trend around a yearly cycle, and a local trend for each location."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import stats

from jaxkf.data.panel import Panel
from jaxkf.learning.parameters import Prior
from jaxkf.learning.priors import posterior_mode
from jaxkf.models.base import Estimates, Model, Prediction, Tracking
from jaxkf.models.blocks import generator
from jaxkf.models.weekly.averages import weighted_mean
from jaxkf.models.weekly.dynamics import (
    TAIL,
    TREND_PRIORS,
    Observed,
    Parameters,
    combined,
    draw_logs,
    filtered,
    predictive_moments,
    run_filter,
)
from jaxkf.models.weekly.prediction import prediction
from jaxkf.models.weekly.robust_trend import FilteredTrend
from jaxkf.models.weekly.season import HARMONICS, TERMS, WEEKS_A_YEAR, yearly_terms
from jaxkf.models.weekly.signals import Signals, padded
from jaxkf.models.weekly.tracking import track_weeks

PRIORS = {
    **TREND_PRIORS,
    "common_level_noise": Prior(0.003, 0.5, "log"),
    "common_burst": Prior(0.001, 0.3, "log"),
    "common_persistence": Prior(0.93, 0.3, "logit"),
    "local_persistence": Prior(0.95, 0.7, "logit"),
    **{name: Prior(0.0, 0.5 / (1 + n % HARMONICS) ** 2) for n, name in enumerate(TERMS)},
}
# A cycle cannot be told from a wave until part of it has come round again.
_SEASONAL_WEEKS = 1.5 * WEEKS_A_YEAR


@dataclass(frozen=True, kw_only=True)
class Pooled(Model):
    """Weekly log counts as a common damped trend plus a local one, by penalised likelihood.

    All locations share the parameters. A yearly cycle is learned from 18 months of history.
    """

    name: ClassVar[str] = "pooled"
    takes_months: ClassVar[bool] = False

    def learn(self, panel: Panel, previous: Estimates | None = None) -> Estimates:
        """A fit is quick, so `previous` is not used and a backtest repeats `forecast` exactly."""
        signals = Signals.of(panel)
        weeks, locations = signals.learning_sample()
        observed = _centred(signals)[0].take(weeks, locations)
        terms = yearly_terms(panel.dates[-1], len(observed.values))
        terms *= np.isfinite(signals.common).sum() >= _SEASONAL_WEEKS
        data = observed.padded(), padded(terms, 0, locations=False)
        parameters, status = posterior_mode(log_likelihood, PRIORS, data)
        return Estimates(panel.locations, (status,) * len(panel.locations), shared=parameters)

    def track(self, panel: Panel, estimates: Estimates) -> Tracking:
        """The trend and its weekly growth."""

        def run(part: Panel, signals: Signals) -> FilteredTrend:
            observed, means, cycle = _adjusted(part, signals, estimates.shared, future=0)
            result = filtered(estimates.shared, observed)
            level, slope = result.states.level + means, result.states.slope.copy()
            level[:, 0] += cycle
            slope[1:, 0] += np.diff(cycle)
            return result._replace(states=result.states._replace(level=level, slope=slope))

        return track_weeks(panel, run)

    def predict(
        self, panel: Panel, estimates: Estimates, horizon: int, samples: int, key: PRNGKeyArray
    ) -> Prediction:
        """The filter's predictive distribution, with Student's tails."""
        rng, weeks = generator(key), -(-horizon * panel.period_days // 7)
        signals = Signals.of(panel)
        observed, means, cycle = _adjusted(panel, signals, estimates.shared, weeks)
        states = filtered(estimates.shared, observed).states
        centre, scale = predictive_moments(estimates.shared, observed, states, weeks)
        centre += combined(means)[:, None] + cycle[-weeks:]

        def totals_at(levels: np.ndarray) -> np.ndarray:
            errors = scale[..., None] * stats.t.ppf(levels, TAIL)
            return signals.totals_of(centre[..., None] + errors)

        draws = draw_logs(estimates.shared, observed, states, weeks, samples, rng)
        return prediction(panel, totals_at, draws, horizon, rng)


def log_likelihood(
    parameters: Parameters, data: tuple[Observed, Float[Array, "week term"]]
) -> Float[Array, ""]:
    """Of the one-step errors under Student's t, up to a constant."""
    observed, terms = data
    cycle = terms @ jnp.stack([parameters[name] for name in TERMS])
    values: Any = jnp.asarray(observed.values).at[:, 0].add(-cycle)
    result = run_filter(parameters, observed._replace(values=values))
    surprise = (TAIL + 1) * jnp.log1p(result.errors**2 / (TAIL * result.variances))
    return -jnp.where(jnp.isnan(values), 0, surprise + jnp.log(result.variances)).sum() / 2


def _centred(signals: Signals) -> tuple[Observed, Float[np.ndarray, " column"]]:
    """The columns less their means, which their levels return to."""
    observed = Observed.of(signals)
    weights = np.column_stack([signals.say.sum(axis=1), signals.say])
    means = weighted_mean(observed.values, weights, axis=0)
    return observed._replace(values=observed.values - means), means


def _adjusted(
    panel: Panel, signals: Signals, parameters: Parameters, future: int
) -> tuple[Observed, Float[np.ndarray, " column"], Float[np.ndarray, " week"]]:
    """The columns less their means and the yearly cycle, then those means and that cycle."""
    observed, means = _centred(signals)
    past = len(observed.values)
    cycle = yearly_terms(panel.dates[-1], past, future) @ np.array([parameters[n] for n in TERMS])
    observed.values[:, 0] -= cycle[:past]
    return observed, means, cycle
