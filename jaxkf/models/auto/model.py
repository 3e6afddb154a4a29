"""The `auto` model: the pooled filter, with a forecast learned from its own past scores."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxkf._runtime.traces import compiled_call
from jaxkf.data.panel import Panel
from jaxkf.learning.optimise import maximise
from jaxkf.learning.parameters import Prior
from jaxkf.models.auto.evidence import Inputs, evidence_of
from jaxkf.models.auto.head import filter_parameters
from jaxkf.models.auto.origin import Origin
from jaxkf.models.auto.parameters import (
    DECLARED,
    FITTED,
    SHIPPED,
    SIGNAL_TERMS,
    Priors,
    positions,
    read_priors,
    values_of,
)
from jaxkf.models.auto.revisions import Revisions
from jaxkf.models.auto.training import (
    Examples,
    examples_of,
    sandwich,
    skill_of_scores,
    weekly_derivatives,
)
from jaxkf.models.base import Estimates, Prediction, StandardErrors, Tracking
from jaxkf.models.blocks import generator
from jaxkf.models.weekly.dynamics import filtered
from jaxkf.models.weekly.model import FAST_RISE, MARKS, WeeklyModel
from jaxkf.models.weekly.tracking import track_weeks

# The names of a location's `Revisions` among the estimates, and of the priors they came from.
_REVISIONS = ("late_reports", "_late_variance")
_PRIORS = ("_prior_centre", "_prior_spread")


@dataclass(frozen=True, kw_only=True)
class Auto(WeeklyModel):
    """Common and local trends, corrected for height, season, signals and late reports.

    The filter and the corrections are learned together, by differentiating the score of the
    forecasts that they would have made from every past week. Their priors were learned in the
    same way from a library of epidemics.

    Attributes:
        clean: Whether to treat reporting artefacts first.
        warm_start: Whether a backtest starts each search from the previous origin's estimates.
            Its forecasts then equal those of `forecast` only to the search's tolerance.
    """

    name: ClassVar[str] = "auto"
    stand_in: ClassVar[str | None] = "structural"
    takes_signals: ClassVar[bool] = True
    _priors_file: ClassVar[Path] = SHIPPED
    warm_start: bool = False

    def learn(self, panel: Panel, previous: Estimates | None = None) -> Estimates:
        """Maximise the skill of the forecasts from every past week, plus the log-prior.

        Args:
            panel: The prepared data, with any signals and vintages.
            previous: Where the search starts, if `warm_start` is set.

        Returns:
            The parameters, which all locations share, and each location's late reports.
        """
        priors, revisions = read_priors(self._priors_file), Revisions.of(panel)
        zeros = start = np.zeros(len(FITTED))
        if self.warm_start and previous is not None:
            start = priors.scores(values_of(previous.shared))
        data = priors, _examples(panel, revisions)
        standard = Prior(zeros, zeros + 1, start=start)
        best = jax.device_get(
            maximise(skill_of_scores, standard, data, max_steps=300, tolerance=1e-3)
        )
        idle = set() if panel.signals else {f"effect_{name}" for name in SIGNAL_TERMS}
        shared = {
            name if name in FITTED and name not in idle else f"_{name}": np.asarray(value)
            for name, value in zip(DECLARED, priors.values(best.model.value, np), strict=True)
        }
        return Estimates(
            panel.locations,
            (str(best.status),) * len(panel.locations),
            dict(zip(_REVISIONS, revisions, strict=True)) if revisions.variance.any() else {},
            {**shared, **MARKS, **dict(zip(_PRIORS, priors, strict=True))},
        )

    def track(self, panel: Panel, estimates: Estimates) -> Tracking:
        """Filter the past, with the late reports that are expected.

        Args:
            panel: The prepared data.
            estimates: From `learn`.

        Returns:
            The trend, its weekly growth, the chances of growth, plateau and decline, and in
            `details` each signal's lead, gain and weight.
        """
        revisions, parameters = (
            _revisions(estimates),
            filter_parameters(values_of(estimates.shared)),
        )
        tracking = track_weeks(
            revisions.complete(panel), lambda _, curves: filtered(parameters, curves.observed)
        )
        if not panel.signals:
            return tracking
        inputs = Inputs.of(panel, revisions)
        links, details = jax.device_get(evidence_of(inputs).links), {}
        total = 1 + sum(link.precision for link in links.values())
        for name, link in links.items():
            details[f"{name}_weight"] = link.precision / total
            details[f"{name}_lead_weeks"] = link.lead - inputs.signals[name].offset
            details[f"{name}_gain"] = link.gain
        rows = len(panel.locations)
        return replace(tracking, details={k: np.full(rows, v) for k, v in details.items()})

    def predict(
        self, panel: Panel, estimates: Estimates, horizon: int, samples: int, key: PRNGKeyArray
    ) -> Prediction:
        """Give each week the learned distribution, and tie the weeks by the filter's own draws.

        Args:
            panel: The prepared data, with any signals.
            estimates: From `learn`.
            horizon: How many of the panel's periods to go ahead.
            samples: How many paths to draw for each location.
            key: The source of all randomness.

        Returns:
            Paths of shape (location, sample, horizon), and what moved each week's median. For
            weekly data also the quantiles and, given vintages, draws of the revised last week.
        """
        origin = Origin(panel, _revisions(estimates), values_of(estimates.shared), horizon)
        return origin.prediction(samples, generator(key), FAST_RISE in estimates.shared)

    def uncertainty(self, panel: Panel, estimates: Estimates) -> Mapping[str, StandardErrors]:
        """Sandwich standard errors, which allow for errors shared by locations and nearby weeks.

        Args:
            panel: The prepared data.
            estimates: From `learn`.

        Returns:
            Standard errors of the shared parameters; none for a fit saved by release 0.1.

        References:
            Newey and West (1987), A simple, positive semi-definite, heteroskedasticity and
            autocorrelation consistent covariance matrix, Econometrica 55.
        """
        if _PRIORS[0] not in estimates.shared:
            return {}
        priors = Priors(*(estimates.shared[name] for name in _PRIORS))
        scores, examples = (
            priors.scores(values_of(estimates.shared)),
            _examples(panel, _revisions(estimates)),
        )
        covariance = sandwich(
            *jax.device_get(compiled_call(weekly_derivatives, scores, priors, examples))
        )
        step = np.sqrt(covariance.diagonal())
        # Half of the interval one error either side, on each parameter's own scale.
        errors = (priors.values(scores + step, np) - priors.values(scores - step, np)) / 2
        return {
            name: StandardErrors(np.asarray(error), np.asarray(""))
            for name, error in zip(FITTED, errors[positions(FITTED)], strict=True)
        }


def _examples(panel: Panel, revisions: Revisions) -> Examples:
    evidence = evidence_of(Inputs.of(panel, revisions))
    return examples_of(evidence.curves, evidence.features)


def _revisions(estimates: Estimates) -> Revisions:
    none = np.zeros((len(estimates.locations), 1))
    return Revisions(*(estimates.local.get(name, none) for name in _REVISIONS))
