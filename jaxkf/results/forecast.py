"""What a forecast holds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxkf.models.base import QUANTILE_LEVELS
from jaxkf.results.fit import FitRecord

Quantiles = Float[np.ndarray, "location horizon level"]
Paths = Float[np.ndarray, "location sample horizon"]


@dataclass(frozen=True, eq=False, repr=False)
class ForecastRecord:
    """New counts per period after the origin, for each location that has any data.

    Attributes:
        fit: The fit that it comes from.
        locations: The rows of `quantiles` and `paths`.
        dates: The last day of each period.
        period_days: 1 for days, 7 for weeks.
        quantiles: At `levels`; sorted and non-negative.
        paths: Joint draws over the horizon.
        fallbacks: Locations that the model could not forecast, which have the baseline's forecast.
    """

    fit: FitRecord
    locations: tuple[str, ...]
    dates: pd.DatetimeIndex
    period_days: int
    quantiles: Quantiles
    paths: Paths
    fallbacks: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"Forecast({self.fit.model.name!r}, {len(self.locations)} locations, "
            f"{self.dates[0]:%Y-%m-%d} to {self.dates[-1]:%Y-%m-%d})"
        )

    @property
    def origin(self) -> pd.Timestamp:
        """The last date of the data."""
        return self.fit.data.dates[-1]

    @property
    def levels(self) -> Float[np.ndarray, " level"]:
        """The hubs' 23 quantile levels."""
        return QUANTILE_LEVELS.copy()

    def to_frame(self) -> pd.DataFrame:
        """The columns `location, origin, date, horizon, quantile, value`."""
        return self._frame(self.quantiles, "quantile", QUANTILE_LEVELS)

    def paths_frame(self) -> pd.DataFrame:
        """The columns `location, origin, date, horizon, sample, value`."""
        return self._frame(self.paths.swapaxes(1, 2), "sample", np.arange(self.paths.shape[1]) + 1)

    def _frame(self, values: np.ndarray, name: str, labels: np.ndarray) -> pd.DataFrame:
        row, step, label = (index.ravel() for index in np.indices(values.shape, np.int32))
        return pd.DataFrame(
            {
                "location": pd.Index(self.locations)[row],
                "origin": self.origin,
                "date": self.dates[step],
                "horizon": step.astype(int) + 1,
                name: labels[label],
                "value": values.ravel(),
            }
        )
