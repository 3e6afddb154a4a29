"""What the common curve did at the same time of other years."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxkf.models.weekly.averages import fading_mean, lagged
from jaxkf.models.weekly.season import WEEKS_A_YEAR
from jaxkf.models.weekly.signals import Signals

# Widths in weeks of the windows that pick out one week, its surroundings and a part of a season.
_WEEK, _SURROUNDINGS, _SEASON = 0.5, 2.0, 3.0
# Other years are averaged with this many years in which nothing happened.
_QUIET_YEARS = 0.3
# About how much a holiday moves a log count, squared.
_HOLIDAY_VARIANCE = 0.01


class Calendar(NamedTuple):
    """Each entry is 0 where no other year covers the weeks in question.

    Attributes:
        holiday_ahead: The sharp, recurring part of growth, summed over the weeks ahead.
        holiday_behind: The same, averaged over the latest weeks.
        season_gap: How far other years' log level, some weeks ahead, was above today's.
    """

    holiday_ahead: Float[np.ndarray, "ahead week"]
    holiday_behind: Float[np.ndarray, " week"]
    season_gap: Float[np.ndarray, "ahead week"]


def other_years(signals: Signals, level: Float[np.ndarray, " week"], ahead: int) -> Calendar:
    """Compare each week with other years only, so that no week is learned from its own future."""
    say = signals.say.sum(axis=1)
    usable = say > 0.25 * say.max()
    weeks = len(usable)
    later = np.arange(1, ahead + 1)[:, None] + np.arange(weeks)[None, :]

    growth = np.nan_to_num(signals.common - lagged(signals.common)).clip(-0.5, 0.5)
    # In a few small locations, last year's blips are mostly noise.
    growth *= _HOLIDAY_VARIANCE / (_HOLIDAY_VARIANCE + signals.common_noise)
    holiday = _recurring(growth, usable, _WEEK, ahead)[0]
    holiday -= _recurring(growth, usable, _SURROUNDINGS, ahead)[0]
    running = np.cumsum(holiday)

    level = level - level[usable].sum() / max(usable.sum(), 1)
    usual, years = _recurring(level, usable, _SEASON, ahead)
    return Calendar(
        running[later] - running[:weeks],
        fading_mean(holiday, 0.6)[:weeks],
        (usual[later] - level) * np.minimum(years[later], 1),
    )


def _recurring(
    values: Float[np.ndarray, " week"], usable: Bool[np.ndarray, " week"], width: float, ahead: int
) -> tuple[Float[np.ndarray, " week+ahead"], Float[np.ndarray, " week+ahead"]]:
    """The mean of `values` around the same date of other years, and how many years it rests on."""
    weeks = len(values)
    gaps = np.arange(1 - weeks, weeks + ahead)
    off_date = (gaps + WEEKS_A_YEAR / 2) % WEEKS_A_YEAR - WEEKS_A_YEAR / 2
    window = np.exp(-((off_date / width) ** 2) / 2) * (np.abs(gaps) > WEEKS_A_YEAR / 2)
    window /= np.exp(-((np.arange(-26, 27) / width) ** 2) / 2).sum()
    total, years = (np.convolve(window, part * usable, "valid") for part in (values, 1.0))
    return total / (years + _QUIET_YEARS), years
