"""The recent slope of the infection rate, over the longest stretch in which it held."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri


class Slope(NamedTuple):
    """A daily change, its standard error, and the days that it was measured over."""

    change: float
    std_error: float
    days: int


def adaptive_slope(
    rates: Float[np.ndarray, " day"],
    shortest: int = 5,
    longest: int = 14,
    false_alarm: float = 0.05,
) -> Slope:
    """The least-squares slope over the longest stretch whose line the newest change agrees with.

    If no stretch passes that chi-square test the shortest is used, and with fewer days than the
    shortest the slope is zero.
    """
    slope = Slope(0.0, 0.0, 0)
    for days in range(min(longest, rates.size - 1), shortest - 1, -1):
        recent, centred = rates[-days - 1 :], np.arange(days + 1) - days / 2
        change = centred @ recent / (centred @ centred)
        errors = np.diff(recent) - change
        variance = errors @ errors / (days - 1)
        slope = Slope(float(change), float(np.sqrt(variance / (centred @ centred))), days)
        if errors[-1] ** 2 <= chdtri(1, false_alarm) * variance:
            break
    return slope
