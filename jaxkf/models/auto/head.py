"""The forecast distribution of log counts, as a function of the filter's state and the features."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float
from scipy import stats

from jaxkf.learning.parameters import Prior
from jaxkf.models.auto.features import Features
from jaxkf.models.weekly.dynamics import TREND_PRIORS, Observed, Parameters, combined
from jaxkf.models.weekly.robust_trend import TrendState

# How many weeks ahead are learned. Further weeks extend the same curves.
WEEKS_AHEAD = 4

# The share of a term's weekly effect that is added again in each further week.
_ONCE, _MOMENTUM, _DRIFT = 0.0, 0.85, 0.95

# name: (prior of the effect on next week's log count, how it builds up)
MEDIAN_TERMS = {
    "local_growth": (Prior(0.65, 0.3), _MOMENTUM),
    "neighbours_growth": (Prior(0.2, 0.2), _MOMENTUM),
    "common_growth": (Prior(0.7, 0.1), _MOMENTUM),
    "common_rise": (Prior(0.3, 0.1), _MOMENTUM),
    "growth_at_height": (Prior(-0.15, 0.05), _MOMENTUM),
    "late_days": (Prior(1.0, 0.4), _MOMENTUM),
    "confirmed_error": (Prior(0.5, 0.3), _MOMENTUM),
    "last_error": (Prior(0.3, 0.3), _ONCE),
    "deviation": (Prior(-0.02, 0.04), _DRIFT),
    "local_height": (Prior(-0.07, 0.05), _DRIFT),
    "common_height": (Prior(-0.03, 0.015), _DRIFT),
    "depletion": (Prior(-0.03, 0.05), _DRIFT),
    "season_gap": (Prior(0.025, 0.01), _DRIFT),
    "holiday_ahead": (Prior(0.9, 0.15), _ONCE),
    "holiday_behind": (Prior(-0.8, 0.15), _ONCE),
}
# name: (prior weight in next week's variance, the power of the horizon that it grows with)
VARIANCE_TERMS = {
    "noise": (0.5, 0.0),
    "level": (1.0, 0.5),
    "counting": (0.3, 0.5),
    "local_errors": (0.2, 1.4),
    "common_errors": (0.35, 1.5),
    "floor": (0.005, 1.7),
}
PRIORS = {
    **TREND_PRIORS,
    **{f"effect_{name}": prior for name, (prior, _) in MEDIAN_TERMS.items()},
    **{f"variance_{name}": Prior(term[0], 0.7, "log") for name, term in VARIANCE_TERMS.items()},
    "variance_growth": Prior(0.0, 0.2),
}

# Student's t. At this scale its standard deviation is 1.24 times the learned one, since the
# errors that were learned from understate those of new weeks.
_DEGREES_OF_FREEDOM, _SCALE = 5, 0.96
# Errors are symmetric on this power of the counts, which shortens the upper tail.
_POWER = 0.12


def centre_and_spread(
    parameters: Parameters,
    observed: Observed,
    states: TrendState,
    features: Features,
    xp: Any,
) -> tuple[Float[Array, "ahead week location"], Float[Array, "ahead week location"]]:
    """The median and standard deviation of log counts, for each origin and number of weeks ahead.

    `xp` is `jax.numpy` while learning, and NumPy for a forecast, which then compiles nothing.
    """
    ahead = np.arange(1.0, features.common["season_gap"].shape[1] + 1)
    errors = xp.where(xp.isnan(observed.values), 0, xp.nan_to_num(observed.values) - states.level)
    error = combined(errors)
    # A surprise that builds up through the week's days is a turn, not an outlier.
    confirmed = xp.clip(10 * features.local["late_days"] * xp.sign(error), 0, 1)
    local = {
        **features.local,
        "local_growth": states.slope[:, 1:],
        "growth_at_height": combined(states.slope) * (xp.minimum(features.height, 3) - 1),
        "confirmed_error": confirmed * xp.clip(error, -1, 1),
        "last_error": xp.clip(errors[:, 1:], -0.5, 0.5),
    }
    growth = states.slope[:, :1]
    common = {**features.common, "common_growth": growth, "common_rise": xp.maximum(growth, 0)}

    def effect(name: str) -> Float[Array, " ahead"]:
        lasting = MEDIAN_TERMS[name][1]
        return parameters[f"effect_{name}"] * ((1 - lasting**ahead) / (1 - lasting))

    def total(weights: list, grids: Any) -> Float[Array, "ahead week location"]:
        return xp.tensordot(xp.stack(weights, axis=1), xp.stack(list(grids)), axes=1)

    shared: Any = sum(effect(name)[None, :] * terms for name, terms in common.items())
    centre = total([effect(name) for name in local], local.values())
    centre += combined(states.level)[None] + shared.T[:, :, None]

    # Past the learned weeks, variance grows no faster than a random walk's.
    learned = np.minimum(ahead, WEEKS_AHEAD)
    faster = learned ** parameters["variance_growth"]
    weights = [
        parameters[f"variance_{name}"]
        * faster
        * (learned**power * (ahead / learned) ** min(power, 1))
        for name, (_, power) in VARIANCE_TERMS.items()
    ]
    return centre, xp.sqrt(total(weights, (features.variances[name] for name in VARIANCE_TERMS)))


def log_quantiles(
    centre: Float[np.ndarray, "*shape"],
    spread: Float[np.ndarray, "*shape"],
    levels: Float[np.ndarray, " level"],
) -> Float[np.ndarray, "*shape level"]:
    """The quantiles of the log counts."""
    errors = spread[..., None] * (_SCALE * stats.t.ppf(levels, _DEGREES_OF_FREEDOM))
    return centre[..., None] + np.log(np.maximum(1 + _POWER * errors, 1e-9)) / _POWER
