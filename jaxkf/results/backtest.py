"""The forecasts of a backtest beside the truth, and the tables made from them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from jaxkf.data.panel import MONTH, Panel
from jaxkf.evaluation.scores import INTERVALS, average_scores, covered, grouping, score_tasks
from jaxkf.models.base import QUANTILE_LEVELS

Tasks = tuple[np.ndarray, ...]

_TASKS_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False, repr=False)
class BacktestRecord:
    """The numbers and tables of a `Backtest`, which describes the fields."""

    truth: Panel
    locations: tuple[str, ...]
    origins: pd.DatetimeIndex
    quantiles: Mapping[str, Float[np.ndarray, "location origin horizon level"]]
    baseline: Float[np.ndarray, "location origin horizon level"]
    warnings: tuple[str, ...] = ()

    @property
    def horizon(self) -> int:
        """How many periods ahead each forecast reaches."""
        return self.baseline.shape[2]

    @cached_property
    def dates(self) -> Shaped[np.ndarray, "origin horizon"]:
        """The last day of each period forecast. From midweek, the first is that week's."""
        ended = self.origins
        if self.truth.period_days != MONTH:
            ended -= (ended - self.truth.dates[0]) % pd.Timedelta(days=self.truth.period_days)
        ahead = range(1, self.horizon + 1)
        return np.stack([(ended + periods * self.truth.step).to_numpy() for periods in ahead], 1)

    @cached_property
    def observed(self) -> Float[np.ndarray, "location origin horizon"]:
        """What happened in each task, NaN where it is not known."""
        return self.counts_on(pd.DatetimeIndex(self.dates.ravel())).reshape(self.baseline.shape[:3])

    def counts_on(self, dates: pd.DatetimeIndex) -> Float[np.ndarray, "location date"]:
        """The truth on any dates.

        Args:
            dates: The last days of periods.

        Returns:
            An array of shape (location, date), NaN where the truth is not known.
        """
        table = pd.DataFrame(self.truth.values, list(self.truth.locations), self.truth.dates)
        return table.reindex(index=list(self.locations), columns=dates).to_numpy()

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """`model, location, origin, date, horizon, quantile, value`, scored or not."""
        return pd.concat(self._forecast_frames(), ignore_index=True)

    @cached_property
    def task_scores(self) -> pd.DataFrame:
        """Every score of each model in each task whose truth is known."""
        frames = []
        for model, quantiles in self.quantiles.items():
            for tasks in _blocks(self._scored):
                observed = self.observed[tasks]
                labels = self._labels(model, tasks).assign(observed=observed)
                frames.append(
                    labels.join(score_tasks(quantiles[tasks], self.baseline[tasks], observed))
                )
        return pd.concat(frames, ignore_index=True)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """Mean scores by model and horizon."""
        return self.scores_by("horizon")

    def scores_by(self, *columns: str) -> pd.DataFrame:
        """Mean scores by model and by other columns.

        Args:
            columns: Any of "horizon", "location", "origin" and "date".

        Returns:
            One row for each group, with WIS, relative WIS, their parts and coverage.
        """
        by = grouping(("model", *columns), ("horizon", "location", "origin", "date", "model"))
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
                hits = np.sum(
                    [covered(quantiles[t], self.observed[t]).sum(0) for t in _blocks(self._scored)],
                    axis=0,
                )
                rates = hits / self._scored.sum()
                rows += [(model, w / 100, rate) for w, rate in zip(INTERVALS, rates, strict=True)]
        return pd.DataFrame(rows, columns=["model", "nominal", "coverage"])

    @cached_property
    def _scored(self) -> Bool[np.ndarray, "location origin horizon"]:
        """The tasks with a truth and every model's forecast, so that all face the same ones."""
        made = [np.isfinite(q).all(axis=-1) for q in (self.baseline, *self.quantiles.values())]
        return np.all([np.isfinite(self.observed), *made], axis=0)

    def _forecast_frames(self) -> Iterator[pd.DataFrame]:
        """`forecasts` in parts. For thousands of locations the whole takes gigabytes."""
        for model, quantiles in self.quantiles.items():
            for tasks in _blocks(np.isfinite(quantiles).all(axis=-1)):
                frame = self._labels(model, tuple(i.repeat(len(QUANTILE_LEVELS)) for i in tasks))
                frame["quantile"] = np.tile(QUANTILE_LEVELS, len(tasks[0]))
                yield frame.assign(value=quantiles[tasks].ravel())

    def _labels(self, model: str, tasks: Tasks) -> pd.DataFrame:
        location, origin, step = tasks
        return pd.DataFrame(
            {
                "model": model,
                "location": pd.Index(self.locations).take(location),
                "origin": self.origins[origin],
                "date": self.dates[origin, step],
                "horizon": step + 1,
            }
        )


def _blocks(chosen: Bool[np.ndarray, "location origin horizon"]) -> Iterator[Tasks]:
    """The chosen tasks' indices, a bounded number at a time. There is always one block."""
    indices = np.nonzero(chosen)
    for first in range(0, max(len(indices[0]), 1), _TASKS_AT_ONCE):
        yield tuple(index[first : first + _TASKS_AT_ONCE] for index in indices)
