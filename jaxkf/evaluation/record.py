"""The forecasts of a backtest beside the truth, and the tables made from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from jaxkf.data.panel import Panel
from jaxkf.errors import InputError, choices
from jaxkf.evaluation.scores import INTERVALS, average_scores, covered, score_tasks
from jaxkf.models.base import QUANTILE_LEVELS


@dataclass(frozen=True, eq=False, repr=False)
class ForecastRecord:
    """Forecasts from many origins. A task is one location, origin and horizon.

    Attributes:
        truth: The counts that forecasts are scored against, per forecast period.
        locations: Every location that has data at some origin or in the truth.
        origins: The last period of the data that each forecast saw.
        quantiles: Each model's forecasts, NaN where a location had no data yet.
        baseline: The flat baseline's forecasts, which relative WIS divides by.
    """

    truth: Panel
    locations: tuple[str, ...]
    origins: pd.DatetimeIndex
    quantiles: Mapping[str, Float[np.ndarray, "location origin horizon level"]]
    baseline: Float[np.ndarray, "location origin horizon level"]

    @property
    def horizon(self) -> int:
        """How many periods ahead each forecast reaches."""
        return self.baseline.shape[2]

    @cached_property
    def dates(self) -> Shaped[np.ndarray, "origin horizon"]:
        """The last day of each period forecast. From midweek, the first is that week's."""
        step = np.timedelta64(self.truth.period_days, "D")
        origins = self.origins.to_numpy()
        ended = origins - (origins - self.truth.dates.to_numpy()[0]) % step
        return ended[:, None] + step * np.arange(1, self.horizon + 1)[None, :]

    @cached_property
    def observed(self) -> Float[np.ndarray, "location origin horizon"]:
        """What happened in each task, NaN where it is not known."""
        return self.counts_on(pd.DatetimeIndex(self.dates.ravel())).reshape(self.baseline.shape[:3])

    def counts_on(self, dates: pd.DatetimeIndex) -> Float[np.ndarray, "location date"]:
        """The truth for each of `locations` on `dates`, NaN where it is not known."""
        table = pd.DataFrame(self.truth.values, list(self.truth.locations), self.truth.dates)
        return table.reindex(index=list(self.locations), columns=dates).to_numpy()

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """`model, location, origin, date, horizon, quantile, value`, scored or not."""
        frames = []
        for model, quantiles in self.quantiles.items():
            made = np.isfinite(quantiles).all(axis=-1)
            frame = self._task_labels(model, made, repeats=len(QUANTILE_LEVELS))
            frame["quantile"] = np.tile(QUANTILE_LEVELS, made.sum())
            frames.append(frame.assign(value=quantiles[made].ravel()))
        return pd.concat(frames, ignore_index=True)

    @cached_property
    def task_scores(self) -> pd.DataFrame:
        """Every score of each model in each task whose truth is known."""
        scored, frames = self._scored, []
        for model, quantiles in self.quantiles.items():
            labels = self._task_labels(model, scored).assign(observed=self.observed[scored])
            scores = score_tasks(quantiles[scored], self.baseline[scored], self.observed[scored])
            frames.append(labels.join(scores))
        return pd.concat(frames, ignore_index=True)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """Mean scores by model and horizon."""
        return self.scores_by("horizon")

    def scores_by(self, *columns: str) -> pd.DataFrame:
        """Mean scores by model and any of "horizon", "location", "origin" and "date"."""
        allowed = ("horizon", "location", "origin", "date")
        for name in columns:
            if name not in (*allowed, "model"):
                raise InputError(f"Scores cannot be grouped by {name!r}. {choices(name, allowed)}")
        by = list(dict.fromkeys(["model", *columns]))
        order = {model: place for place, model in enumerate(self.quantiles)}
        return average_scores(self.task_scores, by).sort_values(
            by, key=lambda c: c.map(order) if c.name == "model" else c, ignore_index=True
        )

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """`model, nominal, coverage`: how often each central interval held the truth."""
        rows = []
        if self._scored.any():
            for model, quantiles in self.quantiles.items():
                rates = covered(quantiles[self._scored], self.observed[self._scored]).mean(axis=0)
                rows += [(model, w / 100, rate) for w, rate in zip(INTERVALS, rates, strict=True)]
        return pd.DataFrame(rows, columns=["model", "nominal", "coverage"])

    @cached_property
    def _scored(self) -> Bool[np.ndarray, "location origin horizon"]:
        """The tasks with a truth and every model's forecast, so that all face the same ones."""
        made = [np.isfinite(q).all(axis=-1) for q in (self.baseline, *self.quantiles.values())]
        return np.all([np.isfinite(self.observed), *made], axis=0)

    def _task_labels(
        self, model: str, chosen: Bool[np.ndarray, "location origin horizon"], repeats: int = 1
    ) -> pd.DataFrame:
        location, origin, step = (index.repeat(repeats) for index in np.nonzero(chosen))
        return pd.DataFrame(
            {
                "model": model,
                "location": pd.Index(self.locations).take(location),
                "origin": self.origins[origin],
                "date": self.dates[origin, step],
                "horizon": step + 1,
            }
        )
