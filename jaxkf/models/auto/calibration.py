"""Intervals stretched or shrunk until they would have held their share of the past outcomes.

The score that a fit minimises says little of the tails, and most of the peaks.
"""

import numpy as np
from jaxtyping import Float

from jaxkf.models.auto.head import Distribution, later_share, standard_quantiles
from jaxkf.models.auto.parameters import INDEX, Values
from jaxkf.models.auto.training import Examples, independent_share

Stretch = Float[np.ndarray, " 2"]

# The central intervals that are matched.
_COVERAGE = np.array([0.5, 0.95])
_BOUNDS = standard_quantiles((1 + _COVERAGE) / 2)
# No stretch at all counts as this many independent forecasts.
_PRIOR_FORECASTS = 30
# Within these limits the quantiles cannot cross.
_LEAST, _MOST = 0.7, 1.25
# Past the outer interval, the stretch goes on changing for this share of the way between the two.
_BEYOND = 0.3
# Counts smaller than this move in steps, which say little of the width that others need.
_SMALLEST = 5


def stretch_of(values: Values, forecast: Distribution, examples: Examples) -> Stretch:
    """The factors by which to widen the 50% and the 95% interval, from the past forecasts."""
    outcomes, weights, level = map(
        np.asarray, (examples.outcomes, examples.weights, examples.features.local["level"])
    )
    counted = (weights > 0) & (level > _SMALLEST)
    if not counted.any():
        return np.ones(len(_COVERAGE))
    skew = values[INDEX["skew"]]
    errors = np.expm1(skew * (outcomes - forecast.centre)) / (skew * forecast.spread)
    needed = np.quantile(np.abs(errors[counted]), _COVERAGE) / _BOUNDS
    forecasts = counted.sum() * independent_share(counted.any(axis=(0, 1)).sum())
    return needed.clip(_LEAST, _MOST) ** (forecasts / (forecasts + _PRIOR_FORECASTS))


def stretched_quantiles(
    stretch: Stretch, levels: Float[np.ndarray, " level"], weeks: int
) -> Float[np.ndarray, "week level"]:
    """`standard_quantiles` for each week ahead. The stretch fades after the weeks it came from."""
    standard = standard_quantiles(levels)
    outwards = ((np.abs(standard) - _BOUNDS[0]) / np.ptp(_BOUNDS)).clip(0, 1 + _BEYOND)
    factors = stretch[0] * (stretch[1] / stretch[0]) ** outwards
    return standard * factors ** (1 - later_share(np.arange(1, weeks + 1)[:, None], np))
