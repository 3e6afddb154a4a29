"""How much the newest weeks have grown once their late reports came in."""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxkf._runtime.brief import brief_call
from jaxkf.data.panel import Panel
from jaxkf.models.weekly.averages import lagged, running_sum
from jaxkf.models.weekly.weeks import are_counts, present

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

ByRelease = Float[Array, "release location lag"]


class Revisions(NamedTuple):
    """The change still to come in a week's log total, for the last week and those before it.

    Attributes:
        mean: Of the change.
        variance: Of the change.
        earlier: For the newest week of each earlier release, the oldest first: that mean and
            that variance as they stood then, and by how much the mean was too high.
    """

    mean: Float[np.ndarray, "location lag"]
    variance: Float[np.ndarray, "location lag"]
    earlier: Float[np.ndarray, "location 3 release"]

    @classmethod
    def none(cls, locations: int) -> Self:
        """Of data that are complete when first published."""
        zeros = np.zeros((locations, _LAGS))
        return cls(zeros, zeros, np.zeros((locations, 3, 0)))

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """From what earlier releases said of their newest weeks, and what the latest says."""
        locations = len(panel.locations)
        if not panel.vintages:
            return cls.none(locations)
        # Locations are added as in `Weeks`, and a last release whose changes are not yet known.
        added = (0, 0), (0, 1), (0, -locations % 8), (0, 0)
        past = np.pad(_past_revisions(panel)[:, ::-1], added, constant_values=np.nan)
        found = np.array(jax.device_get(brief_call(_expected, *past)))[:, :, :locations]
        return cls(found[0, -1], found[1, -1], found[:, :-1, :, 0].transpose(2, 0, 1))

    def latest(self) -> Self:
        """Without the earlier releases, which only learning reads."""
        return self._replace(earlier=self.earlier[:, :, :0])

    def complete(self, panel: Panel) -> Panel:
        """The panel with the reports that are still to come."""
        factors = np.repeat(np.exp(self.mean[:, ::-1]), 7 // panel.period_days, axis=1)
        values, periods = panel.values.copy(), min(factors.shape[1], len(panel.dates))
        values[:, -periods:] *= factors[:, -periods:]
        return replace(panel, values=values)


def _expected(changes: ByRelease, sizes: ByRelease) -> tuple[ByRelease, ByRelease, ByRelease]:
    """Each release's changes as foreseen from those before: mean, variance and the mean's error."""
    changes, known = present(changes)
    changes = changes.clip(-_LARGEST, _LARGEST)
    weights = present(sizes / (sizes + _SMALL))[0] * known
    powers = jnp.stack([weights, weights * changes, weights * changes**2], axis=1)
    counts, sums, squares = lagged(running_sum(powers, 1 - _FADING)).swapaxes(0, 1)

    def pooled(sums: ByRelease) -> ByRelease:
        overall = sums.sum(axis=1, keepdims=True) / (counts.sum(axis=1, keepdims=True) + _BORROWED)
        return (sums + _BORROWED * overall) / (counts + _BORROWED)

    mean = pooled(sums)
    variance = pooled(jnp.maximum(squares - 2 * mean * sums + mean**2 * counts, 0))
    return mean, variance, jnp.where(known, mean - changes, 0)


def _past_revisions(panel: Panel) -> Float[np.ndarray, "2 release location lag"]:
    """The change in each earlier release's newest log totals, or NaN, and those totals' sizes."""
    found = np.full((2, _RELEASES, len(panel.locations), _LAGS), np.nan)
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
