"""Weekly counts on the log scale, split into a common curve and local deviations."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxkf._runtime.devices import padded_length
from jaxkf.data.panel import Panel
from jaxkf.models.weekly.averages import fading_mean, lagged, weighted_mean
from jaxkf.models.weekly.weeks import are_counts, days_by_week, weekly_totals

Grid = Float[np.ndarray, "week location"]

# Learning reads at most this much, so that its cost is bounded. Filtering reads everything.
_MOST_LOCATIONS, _MOST_WEEKS = 192, 320
# Variances of a week's log count: what no size of count removes, and a location's own growth.
_NOISE_FLOOR, _LOCAL_GROWTH = 0.01, 0.02
# Locations with more than a few counts a week have about an equal say in the common curve.
_EQUAL_SAY = 0.2


class Signals(NamedTuple):
    """What the filters read. Weeks end on the panel's last date.

    Attributes:
        logs: The logarithm of each weekly total plus `unit`.
        noise: Its variance about the trend, judged from the weeks up to it.
        counting: The part of a variance that Poisson counts would have.
        say: Each location's weight in the common curve; 0 where it is missing.
        common: The common curve, up to a constant. NaN where no location has data.
        unit: One count, or a small amount for data that are not counts.
    """

    logs: Grid
    noise: Grid
    counting: Grid
    say: Grid
    common: Float[np.ndarray, " week"]
    unit: float

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """The signals of a daily or weekly panel."""
        totals = weekly_totals(days_by_week(panel))
        positive = totals[totals > 0]
        unit = 1.0 if are_counts(panel) or not positive.size else min(1.0, positive.mean() / 100)
        logs = np.log(totals + unit)
        counting = unit / (fading_mean(totals, 0.5) + unit)
        common, say = _common_curve(logs, counting)
        return cls(logs, _noise(logs, counting, say), counting, say, common, unit)

    @property
    def common_noise(self) -> Float[np.ndarray, " week"]:
        """The variance that the locations' noise leaves in the common curve."""
        share = self.say / np.maximum(self.say.sum(axis=1, keepdims=True), 1e-9)
        return (share**2 * self.noise).sum(axis=1) + 1e-3

    @property
    def history(self) -> Int[np.ndarray, "week location"]:
        """How many weeks have been observed so far."""
        return np.isfinite(self.logs).cumsum(axis=0)

    def totals_of(self, logs: np.ndarray) -> np.ndarray:
        """Undo the logarithm. The ceiling keeps a far horizon's tail finite in float32."""
        return np.maximum(np.exp(np.minimum(logs, 60)) - self.unit, 0)

    def learning_sample(self) -> tuple[slice, Int[np.ndarray, " chosen"]]:
        """The weeks and locations to learn from: the latest, and an even spread of sizes."""
        by_size = np.argsort(weighted_mean(self.logs, self.say, axis=0), kind="stable")
        picks = np.linspace(0, len(by_size) - 1, min(len(by_size), _MOST_LOCATIONS))
        return slice(-_MOST_WEEKS, None), np.sort(by_size[picks.round().astype(int)])


def padded(values: np.ndarray, fill: float, locations: bool = True) -> np.ndarray:
    """Add weeks at the start and locations at the end, up to sizes that seldom change."""
    widths = [(padded_length(len(values)) - len(values), 0)] + [(0, 0)] * (values.ndim - 1)
    if locations:
        widths[1] = (0, -values.shape[1] % 8)
    return np.pad(values, widths, constant_values=fill)


def _common_curve(logs: Grid, counting: Grid) -> tuple[Float[np.ndarray, " week"], Grid]:
    """Chain the locations' mean growth, so that one joining or leaving causes no jump."""
    common = np.full(len(logs), np.nan)
    say = np.where(np.isfinite(logs), 1 / (counting + _EQUAL_SAY), 0)
    offsets, level = np.full(logs.shape[1], np.nan), 0.0
    for week in np.flatnonzero(say.any(axis=1)):
        implied = logs[week] - offsets
        known = np.isfinite(implied)
        if known.any():
            implied, weights = implied[known], say[week, known]
            usual = 8 * (counting[week, known] + _LOCAL_GROWTH)
            level = implied @ weights / weights.sum()
            for _ in range(2):
                robust = weights / (1 + (implied - level) ** 2 / usual)
                level = implied @ robust / robust.sum()
        common[week] = level
        offsets = np.where(np.isfinite(logs[week]), logs[week] - level, offsets)
    return common, say


def _noise(logs: Grid, counting: Grid, say: Grid) -> Grid:
    """Noise as a multiple of counting noise, from how much a series bends when others do not."""
    bends = logs - 2 * lagged(logs) + lagged(logs, 2)
    weights = np.where(np.isfinite(bends), say, 0)
    parts = weights * np.nan_to_num(bends).clip(-1, 1)
    others = parts.sum(axis=1, keepdims=True) - parts
    others /= weights.sum(axis=1, keepdims=True) - weights + 1 / _EQUAL_SAY
    expected = counting + _NOISE_FLOOR
    size = np.minimum(np.abs(bends - others) / np.sqrt(expected), 10)
    # White noise of variance 1 has second differences of mean size sqrt(12 / pi).
    return fading_mean(size, 0.08, prior=2.0, weight=2.0) ** 2 * np.pi / 12 * expected
