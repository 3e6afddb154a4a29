"""The one-regime model: a damped trend, a weekly pattern and noise."""

from dataclasses import dataclass
from typing import ClassVar

from jaxtyping import Array, Float

from jaxkf.components.trend import DampedTrend
from jaxkf.filters import LinearModel
from jaxkf.models.trend.model import Range, Region, TrendModel, step_days
from jaxkf.models.trend.series import Parameters


@dataclass(frozen=True, kw_only=True)
class Structural(TrendModel):
    """A smooth trend whose slope drifts and fades, with a weekly pattern.

    A count is level + pattern + noise, where level' = level + slope and slope' = damping * slope +
    shock. The Kalman filter gives the likelihood, which each location's variances maximise. A
    location needs 14 days or 6 longer periods.

    Attributes:
        clean: Whether to treat reporting artefacts first.
        stabilise: Work on a scale where counts' noise is even, rather than on raw counts.
        outliers: Set aside values this many robust deviations from their neighbours, as part of
            cleaning. None keeps them.
        damping: The share of the slope that is left after one day.
        harmonics: Of the weekly pattern in daily data or the yearly one in monthly data, 0 to 3.
        starts: How many points the search starts from.

    Raises:
        InputError: If a setting is out of range.

    References:
        Harvey (1989), Forecasting, Structural Time Series Models and the Kalman Filter.
    """

    name: ClassVar[str] = "structural"

    def _trend_bounds(self, period_days: int) -> dict[str, Range]:
        return {"slope_variance": (1e-9, 1.0)}

    def _regions(self, period_days: int) -> tuple[Region, ...]:
        return ((-5, -2), (-1, 0), (-4, -2)), ((-2, 0), (-2, -0.5), (-3, -1))

    def _system(
        self, parameters: Parameters, first: Float[Array, ""], period_days: int
    ) -> LinearModel:
        trend = DampedTrend(parameters["slope_variance"], self.damping ** step_days(period_days))
        return self._with_season(trend, parameters, first, period_days)
