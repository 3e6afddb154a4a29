"""What the forecast reads besides the filter's last state, for every week of the past."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkf.models.auto.calendar import Ahead, Column, Season, holidays, season
from jaxkf.models.auto.signals import Course
from jaxkf.models.weekly.averages import fading_mean, lagged, weighted_mean
from jaxkf.models.weekly.curves import Curves
from jaxkf.models.weekly.dynamics import combined
from jaxkf.models.weekly.robust_trend import FilteredTrend
from jaxkf.models.weekly.weeks import Grid, Weeks, present

# How much real changes of growth move the log share of a week's last days, squared.
_LATE_VARIANCE = 0.003
# A history of this many weeks is half way from new to old.
_YOUNG_WEEKS = 10
# Heights beyond this count no further.
TALLEST = 3.0


class Features(NamedTuple):
    """Inputs of the forecast that a fit does not change. All but `level` are unit-free.

    Attributes:
        local: By name, a number for each location.
        holiday_ahead: The recurring sharp moves of the common curve in the weeks ahead.
        signal_holiday: What the signals show of those moves beyond that.
        season: The common level in other years.
    """

    local: dict[str, Grid]
    holiday_ahead: Ahead
    signal_holiday: Ahead
    season: Season


def features_of(
    weeks: Weeks, curves: Curves, first_pass: FilteredTrend, rates: dict[str, Any], ahead: int
) -> tuple[Features, Course]:
    """A series' features and course, from a first pass of the filter at fixed parameters."""
    states, started = first_pass.states, curves.history > 0
    inside, unit = jnp.asarray(weeks.inside), weeks.unit
    log_level = jnp.where(started, combined(states.level), 0)
    level = jnp.exp(log_level)
    say = curves.say.sum(axis=0, keepdims=True) / inside.sum()

    def overall(values: Grid) -> Column:
        return weighted_mean(values, say * started, axis=1)

    def above(usual: Grid) -> Grid:
        return jnp.where(started, log_level - jnp.log(usual), 0)

    excess = above(fading_mean(level, started, rates["usual"], unit))
    excess = jnp.where(started, excess - overall(excess), 0)

    def against(mean: Grid) -> tuple[Column, Grid, Grid]:
        """The common log level, the height and the burden of the last few months."""
        common = overall(above(mean))
        height = jnp.exp((common + excess) / 2)
        burden = fading_mean(jnp.where(started, height**2, 0), inside[:, None], rates["burden"])
        return common, height, jnp.sqrt(burden + 1e-30)

    # A week is compared with its past alone: a mean that held its future would foretell the
    # return to it. Only comparisons between years and between locations use all the weeks.
    mean_so_far = fading_mean(level, started, 0, unit)
    _, height, burden = against(mean_so_far)
    common_level, final_height, final_burden = against(mean_so_far[-1:])
    deviation = states.level[:, 1:]
    recent = fading_mean(deviation, started, rates["recent"])
    growth = jnp.where(curves.history > 3, states.slope[:, 1:], 0)
    seen = ~jnp.isnan(curves.observed.values)
    squares = first_pass.errors**2
    common_errors = fading_mean(
        jnp.minimum(squares[:, :1], 0.25), seen[:, :1], rates["common_errors"], 0.01, 1
    )
    others = 1 - 1 / jnp.maximum(started[-1].sum(), 1)
    holiday_ahead, holiday_behind = holidays(curves, inside, rates["holiday"], ahead)
    late_days = _late_days(weeks, rates["weekdays"])
    local = {
        "level": jnp.where(started, level, 0),
        "height": height,
        "neighbours_growth": _neighbours_growth(growth, overall(final_height), say, curves.sample),
        "deviation": jnp.where(started, deviation - recent, 0).clip(-1.5, 1.5),
        "local_height": height - overall(height),
        "common_height": overall(height) - 1,
        "depletion": final_burden - overall(final_burden),
        # What all locations share here is mostly the calendar of reporting.
        "late_days": late_days - overall(late_days) * others,
        "noise": curves.observed.noise[:, 1:],
        "level_variance": combined(states.level_variance),
        "counting": jnp.where(started, jnp.minimum(unit / level, 1), 1),
        "local_errors": fading_mean(
            jnp.minimum(squares[:, 1:], 1), seen[:, 1:], rates["local_errors"], 0.04, 1
        ),
        "common_errors": common_errors,
        "holiday_behind": holiday_behind,
        "youth": _YOUNG_WEEKS / (_YOUNG_WEEKS + curves.history),
        "burden": jnp.minimum(overall(burden), TALLEST) - 1,
    }
    local = {name: jnp.broadcast_to(grid, level.shape) for name, grid in local.items()}
    course = Course(log_level, combined(states.slope), jnp.where(curves.history > 1, curves.say, 0))
    from_signals = jnp.zeros_like(holiday_ahead)
    return Features(local, holiday_ahead, from_signals, season(curves, common_level, ahead)), course


def _neighbours_growth(
    growth: Grid,
    height: Column,
    say: Float[Array, "1 location"],
    others: Int[Array, " chosen"],
) -> Grid:
    """The mean local growth of the locations whose own has been most alike. It needs no map."""
    history = growth.clip(-0.4, 0.4) * jnp.sqrt(height + 1e-30)
    history /= jnp.sqrt((history**2).sum(axis=0, keepdims=True) + 1e-18)
    # Comparing with a bounded sample of locations keeps the cost linear.
    likeness = jnp.maximum(history[:, others].T @ history, 0) ** 2 * say.T[others]
    likeness *= others[:, None] != jnp.arange(growth.shape[1])[None, :]
    # The constant keeps a location that is like no other from following the least unlike.
    return growth[:, others] @ likeness / (likeness.sum(axis=0, keepdims=True) + 0.3)


def _late_days(weeks: Weeks, fading: Any) -> Grid:
    """How much more of its count than usual a week had in its last three days."""
    if weeks.days.shape[1] == 1:
        return jnp.zeros_like(weeks.days[:, 0])
    (counts, seen), inside, unit = present(weeks.days), jnp.asarray(weeks.inside), weeks.unit
    total, whole = counts.sum(axis=1), seen.all(axis=1)
    share = jnp.log((counts[:, 4:].sum(axis=1) + 3 * unit) / (total + 7 * unit))
    change = share - lagged(fading_mean(share, whole, fading, jnp.log(3 / 7)))
    change = jnp.where(whole & lagged(inside)[:, None], change, 0).clip(-0.4, 0.4)
    # Where reports are erratic, the change says little.
    erratic = lagged(fading_mean(change**2, inside[:, None], 0.15))
    return change * _LATE_VARIANCE / (_LATE_VARIANCE + jnp.maximum(erratic, unit / (total + unit)))
