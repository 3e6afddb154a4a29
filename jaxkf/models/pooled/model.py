"""The `pooled` model: a common trend around a yearly cycle, and a local trend for each location."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from jaxkf.data.panel import Panel
from jaxkf.learning.parameters import Prior
from jaxkf.learning.priors import posterior_mode
from jaxkf.models.base import Estimates, Prediction, Tracking
from jaxkf.models.blocks import generator
from jaxkf.models.weekly.curves import Curves, Observed, curves_of
from jaxkf.models.weekly.dynamics import (
    TAIL,
    TREND_PRIORS,
    Parameters,
    combined,
    draw_errors,
    filtered,
    future,
    run_filter,
)
from jaxkf.models.weekly.fast_rise import believe_fast_rise
from jaxkf.models.weekly.model import FAST_RISE, MARKS, WeeklyModel
from jaxkf.models.weekly.prediction import prediction
from jaxkf.models.weekly.robust_trend import FilteredTrend
from jaxkf.models.weekly.season import HARMONICS, TERMS, WEEKS_A_YEAR, yearly_terms
from jaxkf.models.weekly.tracking import track_weeks
from jaxkf.models.weekly.weeks import Weeks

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
class Pooled(WeeklyModel):
    """Weekly log counts as a common damped trend plus a local one, by penalised likelihood.

    All locations share the parameters. A yearly cycle is learned from 18 months of history.

    Attributes:
        clean: Whether to treat reporting artefacts first.
    """

    name: ClassVar[str] = "pooled"

    def learn(self, panel: Panel, previous: Estimates | None = None) -> Estimates:
        """Maximise the Student's t likelihood of the one-step errors, plus normal priors.

        Args:
            panel: The prepared data.
            previous: Not used: a fit is quick, and so a backtest repeats `forecast` exactly.

        Returns:
            The parameters, which all locations share.
        """
        curves = jax.device_get(curves_of(Weeks.of(panel)))
        observed = _centred(curves)[0].for_learning(curves.sample)
        terms = yearly_terms(panel.dates[-1], len(observed.values))
        terms *= curves.say.any(axis=1).sum() >= _SEASONAL_WEEKS
        parameters, status = posterior_mode(log_likelihood, PRIORS, (observed, terms))
        statuses = (status,) * len(panel.locations)
        return Estimates(panel.locations, statuses, shared={**parameters, **MARKS})

    def track(self, panel: Panel, estimates: Estimates) -> Tracking:
        """Filter the past.

        Args:
            panel: The prepared data.
            estimates: From `learn`.

        Returns:
            The trend, its weekly growth, and the chances of growth, plateau and decline.
        """

        def run(part: Panel, curves: Curves) -> FilteredTrend:
            observed, means, cycle = _adjusted(part, curves, estimates.shared, ahead=0)
            result = filtered(estimates.shared, observed)
            level, slope = result.states.level + means, np.array(result.states.slope)
            level[:, 0] += cycle
            slope[1:, 0] += np.diff(cycle)
            return result._replace(states=result.states._replace(level=level, slope=slope))

        return track_weeks(panel, run)

    def predict(
        self, panel: Panel, estimates: Estimates, horizon: int, samples: int, key: PRNGKeyArray
    ) -> Prediction:
        """Draw from the filter's predictive distribution, with Student's tails.

        Args:
            panel: The prepared data.
            estimates: From `learn`.
            horizon: How many of the panel's periods to go ahead.
            samples: How many paths to draw for each location.
            key: The source of all randomness.

        Returns:
            Paths of shape (location, sample, horizon), and for weekly data their quantiles.
        """
        rng, ahead = generator(key), -(-horizon * panel.period_days // 7)
        weeks, parameters = Weeks.of(panel), estimates.shared
        curves = jax.device_get(curves_of(weeks))
        observed, means, cycle = _adjusted(panel, curves, parameters, ahead)
        own = slice(len(panel.locations) + 1)
        mean, covariance = future(parameters, observed, filtered(parameters, observed), ahead)
        centre = combined(mean[own].T + means[own]).T + cycle[-ahead:]
        scale = np.sqrt(combined(covariance[own].diagonal(axis1=1, axis2=2).T)).T
        if FAST_RISE in parameters:
            centre, scale = believe_fast_rise(weeks, centre, scale)

        def totals_at(levels: np.ndarray) -> np.ndarray:
            return weeks.totals_of(
                centre[..., None] + scale[..., None] * special.stdtrit(TAIL, levels)
            )

        draws = draw_errors(covariance[own], samples, rng)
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


def _centred(curves: Curves) -> tuple[Observed, Float[np.ndarray, " column"]]:
    """The columns less their means, which their levels return to."""
    values = curves.observed.values
    weights = np.column_stack([curves.say.sum(axis=1), curves.say])
    means = (weights * np.nan_to_num(values)).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    return curves.observed._replace(values=values - means), means


def _adjusted(
    panel: Panel, curves: Curves, parameters: Parameters, ahead: int
) -> tuple[Observed, Float[np.ndarray, " column"], Float[np.ndarray, " week"]]:
    """The columns less their means and the yearly cycle, then those means and that cycle."""
    observed, means = _centred(curves)
    past = len(observed.values)
    cycle = yearly_terms(panel.dates[-1], past, ahead) @ np.array([parameters[n] for n in TERMS])
    observed.values[:, 0] -= cycle[:past]
    return observed, means, cycle
