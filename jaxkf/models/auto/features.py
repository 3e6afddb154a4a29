"""What the forecast reads besides the filter's last state, for every week of the past."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxkf.data.panel import Panel
from jaxkf.learning.priors import medians
from jaxkf.models.auto.calendar import other_years
from jaxkf.models.weekly.averages import fading_mean, lagged, weighted_mean
from jaxkf.models.weekly.dynamics import TREND_PRIORS, Observed, combined, filtered
from jaxkf.models.weekly.signals import Grid, Signals, padded
from jaxkf.models.weekly.weeks import days_by_week

# How much real changes of growth move the log share of a week's last days, squared.
_LATE_VARIANCE = 0.003


class Features(NamedTuple):
    """Inputs of the forecast that no learned parameter changes. All are free of units.

    Attributes:
        local: Terms of the median for each location.
        common: Terms of the median for all locations, by weeks ahead.
        variances: Terms of the variance.
        height: The square root of the level over the location's usual level.
        level: In counts a week; 0 before a location's first observation.
    """

    local: dict[str, Grid]
    common: dict[str, Float[np.ndarray, "week ahead"]]
    variances: dict[str, Grid]
    height: Grid
    level: Grid

    @classmethod
    def of(cls, panel: Panel, signals: Signals, ahead: int) -> Self:
        """The features, from a first pass of the filter at its prior parameters."""
        observed = Observed.of(signals)
        first_pass = filtered(medians(TREND_PRIORS), observed)
        started = signals.history > 0
        level = np.where(started, np.exp(combined(first_pass.states.level)), np.nan)
        say = signals.say.mean(axis=0, keepdims=True)

        def overall(values: Grid) -> Float[np.ndarray, "week 1"]:
            return weighted_mean(np.where(started, values, np.nan), say, axis=1)[:, None]

        common_level = overall(np.log(level / fading_mean(level, 0, signals.unit)[-1]))
        # A location is compared with its past alone: its future would foretell the return to it.
        excess = np.log(level / fading_mean(level, 0.01, signals.unit))
        excess = np.nan_to_num(excess - overall(excess))
        height = np.exp((common_level + excess) / 2)
        burden = np.sqrt(fading_mean(np.where(started, height**2, 0), 0.1))
        late_days = _late_days(panel, signals.unit)
        deviation = np.where(started, first_pass.states.level[:, 1:], np.nan)
        growth = np.where(signals.history > 3, first_pass.states.slope[:, 1:], 0)
        local = {
            "neighbours_growth": _neighbours_growth(growth, overall(height), signals),
            "deviation": np.nan_to_num(deviation - fading_mean(deviation, 0.1)).clip(-1.5, 1.5),
            "local_height": height - overall(height),
            "depletion": burden - overall(burden),
            # What all locations share here is mostly the calendar of reporting.
            "late_days": late_days - overall(late_days) * (1 - 1 / len(panel.locations)),
        }

        calendar = other_years(signals, common_level[:, 0], ahead)
        common = {
            "common_height": np.tile(overall(height) - 1, ahead),
            "holiday_behind": np.tile(calendar.holiday_behind[:, None], ahead),
            "holiday_ahead": calendar.holiday_ahead.T,
            "season_gap": calendar.season_gap.T,
        }

        squares = np.where(np.isfinite(observed.values), first_pass.errors**2, np.nan)
        common_errors = fading_mean(np.minimum(squares[:, :1], 0.25), 0.25, 0.01, 1)
        variances = {
            "noise": signals.noise,
            "level": combined(first_pass.states.level_variance),
            "counting": np.nan_to_num(signals.unit / level, nan=1).clip(0, 1),
            "local_errors": fading_mean(np.minimum(squares[:, 1:], 1), 0.2, 0.04, 1),
            "common_errors": np.broadcast_to(common_errors, level.shape),
            "floor": np.ones(level.shape),
        }
        return cls(local, common, variances, height, np.nan_to_num(level))

    def take(self, weeks: slice, locations: np.ndarray | slice) -> Self:
        """Some weeks of some locations."""
        return self._map(lambda grid: grid[weeks][:, locations], lambda terms: terms[weeks])

    def padded(self) -> Self:
        """Padded as the filter's input is, with values that keep the forecast finite."""
        return self._map(lambda grid: padded(grid, 1), lambda terms: padded(terms, 0, False))

    def _map(self, on_grid: Callable, on_common: Callable) -> Self:
        return type(self)(
            {name: on_grid(grid) for name, grid in self.local.items()},
            {name: on_common(terms) for name, terms in self.common.items()},
            {name: on_grid(grid) for name, grid in self.variances.items()},
            on_grid(self.height),
            on_grid(self.level),
        )


def _neighbours_growth(growth: Grid, height: Float[np.ndarray, "week 1"], signals: Signals) -> Grid:
    """The mean local growth of the locations whose own has been most alike. It needs no map."""
    # Comparing with a bounded sample of locations keeps the cost linear.
    others = signals.learning_sample()[1]
    history = growth.clip(-0.4, 0.4) * np.sqrt(height)
    history /= np.maximum(np.linalg.norm(history, axis=0), 1e-9)
    likeness = np.maximum(history[:, others].T @ history, 0) ** 2
    likeness[np.arange(len(others)), others] = 0
    likeness *= signals.say.mean(axis=0)[others, None]
    # The constant keeps a location that is like no other from following the least unlike.
    return growth[:, others] @ likeness / (likeness.sum(axis=0) + 0.3)


def _late_days(panel: Panel, unit: float) -> Grid:
    """How much more of its count than usual a week had in its last three days."""
    days = days_by_week(panel)
    if panel.period_days == 7:
        return np.zeros_like(days[:, 0])
    share = np.log((days[:, 4:].sum(axis=1) + 3 * unit) / (days.sum(axis=1) + 7 * unit))
    change = np.nan_to_num(share - lagged(fading_mean(share, 0.4, np.log(3 / 7)))).clip(-0.4, 0.4)
    # Where reports are erratic, the change says little.
    erratic = np.nan_to_num(lagged(fading_mean(change**2, 0.15)))
    counting = unit / (np.nansum(days, axis=1) + unit)
    return change * _LATE_VARIANCE / (_LATE_VARIANCE + np.maximum(erratic, counting))
