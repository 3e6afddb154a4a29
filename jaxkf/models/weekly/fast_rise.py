"""A rise through the days of the last week, which its total understates."""

import numpy as np
from jaxtyping import Float

from jaxkf.models.weekly.weeks import Weeks

# The weekdays are compared with their medians over this many earlier weeks.
_EARLIER_WEEKS = 3
# Belief goes from none to full between these t statistics of the rise, and between these rates
# of growth a day. Slower rises are left to the filter.
_STEADY, _FAST = (5.0, 6.0), (0.1, 0.15)
# And between these log ratios of the week's first day to its usual count. A week that starts
# lower is catching up after a holiday.
_NO_DIP = (-0.3, -0.1)

ByWeek = Float[np.ndarray, "location week"]


def believe_fast_rise(weeks: Weeks, centre: ByWeek, spread: ByWeek) -> tuple[ByWeek, ByWeek]:
    """Lift a forecast of log totals until its first week goes on at the last day's rate.

    Only where a straight line rises fast and steadily through the logarithms of the last seven
    days, less their weekday pattern. A backlog is no straight line.
    """
    days = weeks.days[-1 - _EARLIER_WEEKS :, :, : len(centre)] + weeks.unit / 7
    if days.shape[1] == 1:
        return centre, spread
    usual = np.ma.median(np.ma.masked_invalid(days[:-1]), axis=0).filled(np.nan)
    logs, time = np.log(days[-1] / usual), np.arange(-3, 4)[:, None]
    growth = (time * logs).sum(axis=0) / (time**2).sum()
    line = logs.mean(axis=0) + time * growth
    noise = np.maximum(((logs - line) ** 2).sum(axis=0) / 5, weeks.unit / days[-1].mean(axis=0))
    steadiness = growth * np.sqrt((time**2).sum() / noise)
    belief = np.interp(steadiness, _STEADY, (0, 1)) * np.interp(growth, _FAST, (0, 1))
    belief *= np.interp(line[0], _NO_DIP, (0, 1))
    floor = line[-1] + np.log(usual.sum(axis=0))
    lift = np.nan_to_num(belief * np.maximum(floor - centre[:, 0], 0))[:, None]
    # The two readings of the week disagree, so the forecast is less sure.
    return centre + lift, np.hypot(spread, lift / 3)
