"""The `auto` model: the pooled filter, with a forecast learned from its own past scores."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxkf.data.panel import Panel
from jaxkf.learning.priors import posterior_mode
from jaxkf.models.auto.features import Features
from jaxkf.models.auto.head import PRIORS, centre_and_spread, log_quantiles
from jaxkf.models.auto.training import Examples, skill
from jaxkf.models.base import Estimates, Model, Prediction, Tracking
from jaxkf.models.blocks import generator
from jaxkf.models.weekly.dynamics import Observed, draw_logs, filtered
from jaxkf.models.weekly.prediction import prediction
from jaxkf.models.weekly.signals import Signals
from jaxkf.models.weekly.tracking import track_weeks


@dataclass(frozen=True, kw_only=True)
class Auto(Model):
    """Common and local trends, corrected for height, depletion, season and holidays.

    The filter and the corrections are learned together, by differentiating the score of the
    forecasts that they would have made from every past week.
    """

    name: ClassVar[str] = "auto"
    takes_months: ClassVar[bool] = False
    stand_in: ClassVar[str | None] = "structural"

    def learn(self, panel: Panel, previous: Estimates | None = None) -> Estimates:
        """A fit is quick, so `previous` is not used and a backtest repeats `forecast` exactly."""
        parameters, status = posterior_mode(skill, PRIORS, Examples.of(panel))
        return Estimates(panel.locations, (status,) * len(panel.locations), shared=parameters)

    def track(self, panel: Panel, estimates: Estimates) -> Tracking:
        """The trend and its weekly growth."""
        return track_weeks(
            panel, lambda _, signals: filtered(estimates.shared, Observed.of(signals))
        )

    def predict(
        self, panel: Panel, estimates: Estimates, horizon: int, samples: int, key: PRNGKeyArray
    ) -> Prediction:
        """Each week has the learned distribution; the filter's own draws tie the weeks together."""
        rng, weeks = generator(key), -(-horizon * panel.period_days // 7)
        parameters, signals = estimates.shared, Signals.of(panel)
        observed = Observed.of(signals)
        states = filtered(parameters, observed).states
        now = jax.tree.map(lambda part: part[-1:], (observed, states))
        features = Features.of(panel, signals, weeks).take(slice(-1, None), slice(None))
        moments = centre_and_spread(parameters, now[0], now[1], features, np)
        centre, spread = (np.asarray(part)[:, 0].T for part in moments)

        def totals_at(levels: np.ndarray) -> np.ndarray:
            return signals.totals_of(log_quantiles(centre, spread, levels))

        draws = draw_logs(parameters, observed, states, weeks, samples, rng)
        return prediction(panel, totals_at, draws, horizon, rng)
