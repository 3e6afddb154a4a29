"""The score of past forecasts, which is differentiated through the filter."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.data.panel import Panel
from jaxkf.models.auto.features import Features
from jaxkf.models.auto.head import WEEKS_AHEAD, centre_and_spread
from jaxkf.models.weekly.dynamics import Observed, Parameters, run_filter
from jaxkf.models.weekly.signals import Signals, padded

# Forecasts overlap in time and share their errors across locations. So against the priors, one
# counts as 1 / (_OVERLAP + _SHARING * locations) of an independent observation.
_OVERLAP, _SHARING = 10.0, 1.2
# The filter needs this many weeks before its forecasts are worth learning from.
_WARM_UP = 4


class Examples(NamedTuple):
    """Every past week as a forecast origin, with what came after it."""

    observed: Observed
    features: Features
    outcomes: Float[np.ndarray, "ahead week location"]
    weights: Float[np.ndarray, "ahead week location"]

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """The examples in a panel, padded so that the next origin seldom recompiles."""
        signals = Signals.of(panel)
        weeks, locations = signals.learning_sample()
        features = Features.of(panel, signals, WEEKS_AHEAD).take(weeks, locations)
        logs = signals.logs[weeks][:, locations]
        ahead = np.arange(1, WEEKS_AHEAD + 1)
        extended = np.pad(logs, ((0, WEEKS_AHEAD), (0, 0)), constant_values=np.nan)
        outcomes = np.stack([extended[step : step + len(logs)] for step in ahead])
        usable = np.isfinite(outcomes) & (signals.history[weeks][:, locations] >= _WARM_UP)

        # The interval score on counts weighs a log error by the level. The root of the level is
        # a compromise, since a few peaks would otherwise decide everything.
        weights = np.where(usable, np.sqrt(features.level), 0)
        weights *= usable.sum() / max(weights.sum(), 1e-300)
        typical = np.sqrt(features.variances["noise"] / 2 + features.variances["level"] + 0.02)
        weights /= typical * ahead[:, None, None] ** 0.6 * (_OVERLAP + _SHARING * len(locations))
        return cls(
            Observed.of(signals).take(weeks, locations).padded(),
            features.padded(),
            np.stack([padded(grid, 0) for grid in np.nan_to_num(outcomes)]),
            np.stack([padded(grid, 0) for grid in weights]),
        )


def skill(parameters: Parameters, examples: Examples) -> Float[Array, ""]:
    """Minus the weighted score of the forecasts from every past week."""
    states = run_filter(parameters, examples.observed).states
    centre, spread = centre_and_spread(
        parameters, examples.observed, states, examples.features, jnp
    )
    scores = ranked_probability_score(jnp.subtract(examples.outcomes, centre), spread)
    return -(scores * examples.weights).sum()


def ranked_probability_score(
    error: Float[Array, "*shape"], spread: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The CRPS of a logistic distribution: the smooth limit of the weighted interval score."""
    scale = spread * (np.sqrt(3) / np.pi)
    distance = jnp.abs(error)
    return distance + scale * (2 * jnp.log1p(jnp.exp(-distance / scale)) - 1)
