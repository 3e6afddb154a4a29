"""What the counts did at the same time of other years.

A week is compared with other years only, so that none is learned from its own future.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkf.models.weekly.averages import fading_mean, lagged, running_sum, weighted_mean
from jaxkf.models.weekly.curves import Curves
from jaxkf.models.weekly.season import WEEKS_A_YEAR
from jaxkf.models.weekly.weeks import present

Ahead = Float[Array, "week ahead"]
Column = Float[Array, "week 1"]

# Widths in weeks of the windows that pick out one week, its surroundings and a part of a season.
_WEEK, _SURROUNDINGS, _SEASON = 0.5, 2.0, 3.0
# Other years are averaged with this many years in which nothing happened.
_QUIET_YEARS = 0.3
# About how much a holiday moves a log count, squared.
_HOLIDAY_VARIANCE = 0.01


class Season(NamedTuple):
    """The common level in other years. Each entry is 0 where none covers the weeks in question.

    Attributes:
        gap: How far their log level, some weeks ahead, was above today's.
        regular_gap: The same, times `regularity`.
        cover: From 0 to 1, whether another year covers the week ahead.
        regularity: That times how well the years have resembled each other, from 0 to 1.
    """

    gap: Ahead
    regular_gap: Ahead
    cover: Ahead
    regularity: Ahead


def holidays(
    curves: Curves, inside: Bool[Array, " week"], fading: Any, ahead: int
) -> tuple[Ahead, Column]:
    """The sharp, recurring part of growth: summed over the weeks ahead, and in the latest weeks."""
    common, seen = present(curves.observed.values[:, :1])
    growth = jnp.where(seen & lagged(seen), common - lagged(common), 0).clip(-0.5, 0.5)
    # In a few small locations, last year's blips are mostly noise.
    growth *= _HOLIDAY_VARIANCE / (_HOLIDAY_VARIANCE + curves.observed.noise[:, :1])
    usable, weeks = _usable(curves), len(common)
    holiday = _recurring(growth, usable, _WEEK, ahead)[0]
    holiday -= _recurring(growth, usable, _SURROUNDINGS, ahead)[0]
    running = running_sum(holiday)
    behind = fading_mean(holiday[:weeks], inside[:, None], fading)
    return _later(running, ahead) - running[:weeks], behind


def season(curves: Curves, level: Column, ahead: int) -> Season:
    """The season of the common log level."""
    usable, weeks = _usable(curves), len(level)
    level = level - weighted_mean(level, usable, 0)
    usual, years = _recurring(level, usable, _SEASON, ahead)
    cover = jnp.minimum(years, 1)
    later, weights = _later(cover, ahead), usable * cover[:weeks]
    matched = (weights * level * usual[:weeks]).sum() / jnp.sqrt(
        (weights * level**2).sum() * (weights * usual[:weeks] ** 2).sum() + 1e-9
    )
    # Half a year of weeks that did not match is added, since one wave is easily like another.
    regularity = jnp.maximum(matched, 0) * weights.sum() / (weights.sum() + WEEKS_A_YEAR / 2)
    gap = (_later(usual, ahead) - level) * later
    return Season(gap, regularity * later * gap, later, regularity * later)


def _usable(curves: Curves) -> Bool[Array, "week 1"]:
    say = curves.say.sum(axis=1, keepdims=True)
    return say > 0.25 * say.max()


def _later(series: Float[Array, "week+ahead 1"], ahead: int) -> Ahead:
    return series[jnp.arange(len(series) - ahead)[:, None] + jnp.arange(1, ahead + 1)[None, :], 0]


def _recurring(
    values: Column, usable: Bool[Array, "week 1"], width: float, ahead: int
) -> tuple[Float[Array, "week+ahead 1"], Float[Array, "week+ahead 1"]]:
    """The mean of `values` around the same date of other years, and how many years it rests on."""
    weeks = len(values)
    gaps = np.arange(1 - weeks, weeks + ahead)
    off_date = (gaps + WEEKS_A_YEAR / 2) % WEEKS_A_YEAR - WEEKS_A_YEAR / 2
    window = np.exp(-((off_date / width) ** 2) / 2) * (np.abs(gaps) > WEEKS_A_YEAR / 2)
    window /= np.exp(-((np.arange(-26, 27) / width) ** 2) / 2).sum()
    window[window < 1e-30] = 0  # Subnormal numbers are slow.
    at = jnp.arange(weeks + ahead)[:, None] - jnp.arange(weeks)[None, :] + weeks - 1
    weights = jnp.asarray(window)[at]
    years = weights @ usable.astype(values.dtype)
    return weights @ (values * usable) / (years + _QUIET_YEARS), years
