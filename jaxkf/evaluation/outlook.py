"""Where counts are heading, how fast and how surely, read off any model's sample paths."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxkf.data.panel import MONTH

WINDOW_DAYS = 14
# A direction means little where fewer than this many are counted in both windows together.
FEWEST = 10
_AS_COUNTS = 1e5


class Outlook(NamedTuple):
    """The forecast's first days against the same weekdays just before it.

    Attributes:
        days: The length of each of the two windows.
        recent: The count in the earlier window, NaN if it has no data.
        so_far: The change into that window from the one before, as a fraction.
        growth: The median change, as a fraction.
        lower: The 10% quantile of that change.
        upper: Its 90% quantile.
        chance: The probability that the later window's count is the larger.
        direction: "rising", "likely-rising", "unclear", "likely-falling", "falling" or "few".
        pace: "week", or "month" for monthly data: the time that each change is given for.
    """

    days: int
    recent: Float[np.ndarray, " location"]
    so_far: Float[np.ndarray, " location"]
    growth: Float[np.ndarray, " location"]
    lower: Float[np.ndarray, " location"]
    upper: Float[np.ndarray, " location"]
    chance: Float[np.ndarray, " location"]
    direction: np.ndarray
    pace: str


def outlook(
    counts: Float[np.ndarray, "location time"],
    paths: Float[np.ndarray, "location sample horizon"],
    period_days: int,
    counted: bool = True,
) -> Outlook:
    """Compare `paths` with the `counts` that lead up to them. Missing counts take the mean.

    Values that are not `counted` are too few to show a direction only if they are all zero.
    """
    if not counted:
        typical = np.ma.masked_invalid(counts).mean(axis=1).filled(0)
        units = np.where(typical > 0, typical / _AS_COUNTS, 1.0)
        found = outlook(counts / units[:, None], paths / units[:, None, None], period_days)
        return found._replace(recent=found.recent * units)
    per_week = max(7 // period_days, 1)
    periods = min(max(WINDOW_DAYS // period_days, 1), paths.shape[2], counts.shape[1])
    periods = periods if periods < per_week else periods - periods % per_week
    lag = min(max(periods, per_week), counts.shape[1])
    padded = np.pad(counts, ((0, 0), (2 * lag, 0)), constant_values=np.nan)
    windows = np.ma.masked_invalid(padded[:, -2 * lag :].reshape(-1, 2, lag)[..., :periods])
    earlier, recent = np.maximum(windows.mean(axis=2).filled(np.nan) * periods, 0).T
    so_far = ((recent + 0.5) / (earlier + 0.5)) ** (per_week / lag) - 1
    so_far = np.where(earlier + recent >= FEWEST, so_far, np.nan)
    coming = paths[:, :, :periods].sum(axis=2, dtype=float)
    change = (coming + 0.5) / (recent[:, None] + 0.5)
    lower, growth, upper = np.quantile(change, [0.1, 0.5, 0.9], axis=1) ** (per_week / lag) - 1
    # Ties count half, and allow for the paths' single precision.
    chance = ((change > 1 + 1e-4).mean(axis=1) + (change > 1 - 1e-4).mean(axis=1)) / 2
    enough = recent + np.median(coming, axis=1) >= FEWEST
    direction = np.select(
        [~enough, chance >= 0.9, chance >= 0.75, chance > 0.25, chance > 0.1],
        ["few", "rising", "likely-rising", "unclear", "likely-falling"],
        "falling",
    )
    pace = "month" if period_days == MONTH else "week"
    return Outlook(
        periods * period_days, recent, so_far, growth, lower, upper, chance, direction, pace
    )
