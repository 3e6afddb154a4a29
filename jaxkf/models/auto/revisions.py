"""How much the newest weeks have grown once their late reports came in."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxkf.data.panel import Panel
from jaxkf.models.weekly.weeks import are_counts

# How many of the newest weeks are completed, and how many earlier weeks' releases are read.
_LAGS, _RELEASES = 3, 26
# This many weeks are compared. A change that the older ones share is a restatement of the series.
_WEEKS_READ = 12
# How fast old releases are forgotten.
_FADING = 0.12
# A revision of a log count beyond this is taken for an accident, not a habit.
_LARGEST = 0.6
# The revision of a count this small has half the weight.
_SMALL = 10.0
# A location's revisions are averaged with this many like those of all locations.
_BORROWED = 2.0


class Revisions(NamedTuple):
    """The change still to come in a week's log total, for the last week and those before it."""

    mean: Float[np.ndarray, "location lag"]
    variance: Float[np.ndarray, "location lag"]

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """From what earlier releases said of their newest weeks, and what the latest says.

        Both are 0 without earlier releases.
        """
        changes, sizes = _past_revisions(panel)
        weights = (1 - _FADING) ** np.arange(_RELEASES)[:, None, None] * sizes / (sizes + _SMALL)
        weights = np.where(np.isfinite(changes), weights, 0)
        changes = np.nan_to_num(changes).clip(-_LARGEST, _LARGEST)

        def pooled(values: np.ndarray) -> np.ndarray:
            sums, counts = (weights * values).sum(axis=0), weights.sum(axis=0)
            overall = sums.sum(axis=0) / (counts.sum(axis=0) + _BORROWED)
            return (sums + _BORROWED * overall) / (counts + _BORROWED)

        mean = pooled(changes)
        return cls(mean, pooled((changes - mean) ** 2))

    def complete(self, panel: Panel) -> Panel:
        """The panel with the reports that are still to come."""
        factors = np.repeat(np.exp(self.mean[:, ::-1]), 7 // panel.period_days, axis=1)
        values, periods = panel.values.copy(), min(factors.shape[1], len(panel.dates))
        values[:, -periods:] *= factors[:, -periods:]
        return replace(panel, values=values)


def _past_revisions(panel: Panel) -> Float[np.ndarray, "2 release location lag"]:
    """The change in each earlier release's newest log totals, or NaN, and those totals' sizes."""
    found = np.full((2, _RELEASES, len(panel.locations), _LAGS), np.nan)
    if not panel.vintages:
        return found
    *earlier, newest = panel.vintages
    latest = panel.vintages[newest]
    positive = latest.values[latest.values > 0]
    unit = 1.0 if are_counts(latest) else min(1.0, positive.mean() / 100)
    for day in reversed(earlier):
        release = panel.vintages[day]
        age, days = divmod((latest.dates[-1] - release.dates[-1]).days, 7)
        if age > _RELEASES:
            break
        # Only releases that end on the same weekday are alike, and of those the last is used.
        if age > 0 and not days and np.isnan(found[0, age - 1]).all():
            then, now = (
                _newest_weeks(each, panel.locations, release.dates[-1]) + unit
                for each in (release, latest)
            )
            changes = np.log(now / then)
            older = np.ma.masked_invalid(changes[:, _LAGS + 1 :])
            restated = np.ma.median(older, axis=1).filled(0)[:, None]
            found[:, age - 1] = changes[:, :_LAGS] - restated, now[:, :_LAGS] / unit
    return found


def _newest_weeks(
    release: Panel, locations: tuple[str, ...], end: pd.Timestamp
) -> Float[np.ndarray, "location week"]:
    """A release's totals of the weeks up to `end`, the newest first. NaN if incomplete."""
    periods = 7 // release.period_days
    row_of = {name: row for row, name in enumerate(release.locations)}
    rows = np.array([row_of.get(name, -1) for name in locations])[:, None]
    last = (end - release.dates[0]).days // release.period_days
    columns = last - np.arange(_WEEKS_READ * periods)
    values = np.where((rows >= 0) & (columns >= 0), release.values[rows, columns.clip(0)], np.nan)
    return np.maximum(values.reshape(len(rows), _WEEKS_READ, periods).sum(axis=2), 0)
