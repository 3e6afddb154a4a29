"""From a panel of counts to the daily levels that a compartment model observes."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from jaxtyping import Float

from jaxkf.data.cleaning import clean
from jaxkf.data.panel import Panel
from jaxkf.models.compartments.reports import weekday_effects, without_weekdays

Series = Float[np.ndarray, " time"]

# A series that is missing, or recoveries that stand still, for this long are no longer reported.
_STALE_DAYS = 28


@dataclass(frozen=True, eq=False)
class Outbreak:
    """One location's levels, by day from its first case to the panel's last date.

    Attributes:
        name: The location.
        population: Its people.
        start: The panel's column that is day 0.
        period_days: The days from one column to the next. Levels are NaN in between.
        levels: Active, recovered and dead. Day 0 always has the first two.
        imputed: Whether the recoveries, and so the active cases, are worked out from new cases.
        counts: The panel's values.
    """

    name: str
    population: float
    start: int
    period_days: int
    levels: Float[np.ndarray, "day 3"]
    imputed: bool
    counts: Series

    @property
    def stale(self) -> bool:
        """Whether the reports stopped too long ago to forecast from."""
        return bool(np.isnan(self.levels[-_STALE_DAYS - 1 :, 0]).all())


def outbreaks(panel: Panel, infectious_days: float, *, cleaned: bool) -> Iterator[Outbreak]:
    """Each location of a panel that has a population and at least one count for all of them.

    The panel's compartments are used where its values are their new cases. Any other count,
    such as deaths or admissions, is taken as an epidemic of its own.
    """
    assert panel.population is not None
    absent = np.full(panel.values.shape, np.nan)
    active, recovered, dead = (
        panel.compartments.get(name, absent) for name in ("active", "recovered", "dead")
    )
    died = np.nan_to_num([_carried(row) for row in dead])
    confirmed = panel.compartments.get("confirmed", active + recovered + died)
    if "recovered" not in panel.compartments:
        recovered = confirmed - active - died
    new_deaths = _increments(panel, dead, cleaned)
    period, totals = panel.period_days, panel.cumulative and not cleaned

    for row, name in enumerate(panel.locations):
        counts = panel.values[row]
        cases = _close_gaps(counts) if totals else counts
        related = _adds_up(cases, confirmed[row]) and died[row, -1] < np.nanmax(confirmed[row])
        imputed = not (related and _reported(recovered[row], confirmed[row], period))
        if imputed:
            deaths = new_deaths[row] if related else absent[row]
            if cleaned and period == 1:
                cases, deaths = (without_weekdays(x, weekday_effects(x)) for x in (cases, deaths))
            levels = _impute(cases, deaths, period, infectious_days, opens_with_total=totals)
        else:
            total = _retrace(confirmed[row], cases) if cleaned else confirmed[row]
            ill = np.maximum(total - recovered[row] - died[row], 0)
            levels = np.stack([ill, recovered[row], dead[row]], axis=1)
        begun = levels[:, 0] > 0
        # The filter needs a day after the one that it starts from.
        start = int(np.argmax(begun if begun[:-1].any() else np.isfinite(levels[:, 0])))
        daily = np.full(((len(counts) - 1 - start) * period + 1, 3), np.nan)
        daily[::period] = levels[start:]
        yield Outbreak(name, float(panel.population[row]), start, period, daily, imputed, counts)


def _increments(panel: Panel, levels: np.ndarray, cleaned: bool) -> np.ndarray:
    if not np.isfinite(levels).any():
        return levels
    steps = np.stack([np.diff(np.nan_to_num(_carried(row)), prepend=0) for row in levels])
    steps[np.isnan(levels)] = np.nan
    if not cleaned:
        return np.stack([_close_gaps(row) for row in steps])
    return clean(
        Panel(panel.locations, panel.dates, steps, panel.period_days, cumulative=True)
    ).values


def _carried(level: Series) -> Series:
    """Each missing level replaced by the last known one."""
    return level[np.maximum.accumulate(np.where(np.isfinite(level), np.arange(level.size), 0))]


def _close_gaps(steps: Series) -> Series:
    """The steps of a running total, with each one that follows a gap shared over the gap."""
    known = np.flatnonzero(np.isfinite(steps))
    if known.size == 0:
        return steps
    total = np.interp(np.arange(steps.size), known, np.cumsum(steps[known]), 0, np.nan)
    return np.where(np.arange(steps.size) < known[0], np.nan, np.diff(total, prepend=0))


def _bridged(counts: Series) -> Series:
    """Counts with every gap filled from its ends, and zeros if there are none."""
    known = np.flatnonzero(np.isfinite(counts))
    if known.size == 0:
        return np.zeros(counts.size)
    return np.interp(np.arange(counts.size), known, counts[known])


def _adds_up(counts: Series, level: Series) -> bool:
    """Whether `counts` are the steps of `level`, allowing for what cleaning changed."""
    both = np.isfinite(level) & np.isfinite(counts)
    if not both.any():
        return False
    ours, theirs = (total[both] - total[both][0] for total in (np.cumsum(_bridged(counts)), level))
    return bool(np.abs(ours - theirs).sum() <= 0.6 * np.abs(theirs).sum())


def _reported(recovered: Series, confirmed: Series, period_days: int) -> bool:
    """Whether recoveries are still being counted."""
    recent = slice(-_STALE_DAYS // period_days - 1, None)
    both = np.isfinite(recovered[recent] + confirmed[recent])
    if both.sum() < 2:
        return False
    recovered, confirmed = recovered[recent][both], confirmed[recent][both]
    return bool(recovered[-1] > recovered[0] or recovered[-1] > 0.8 * confirmed[-1])


def _retrace(reported: Series, cleaned: Series) -> Series:
    """A running total with the reported ends and the cleaned counts' shape in between."""
    known = np.flatnonzero(np.isfinite(reported))
    counted = known[np.isfinite(cleaned[known])]
    first, last = known[0], counted[-1] if counted.size else known[0]
    shape = np.cumsum(_bridged(cleaned))
    shape -= shape[first]
    if shape[last] <= 0:
        return reported
    total = reported[first] + shape * (reported[last] - reported[first]) / shape[last]
    return np.where(np.isfinite(reported) & (np.arange(total.size) <= last), total, np.nan)


def _impute(
    cases: Series, deaths: Series, period_days: int, infectious_days: float, opens_with_total: bool
) -> Float[np.ndarray, "time 3"]:
    """Levels at which a fixed share of the active recover each day."""
    first, last = np.flatnonzero(np.isfinite(cases))[[0, -1]]
    new = _bridged(cases)[first : last + 1]
    dying = _bridged(deaths)[first : last + 1]
    # The data may open in mid-epidemic, so the past is taken to have looked like the next week.
    week = new[1 : 1 + max(7 // period_days, 1)] if new.size > 1 else new
    ill = max(week.mean(), 0) / period_days * infectious_days
    if opens_with_total or new[0] <= 0:
        ill = min(ill, max(new[0], 0))
    kept = 1 - 1 / infectious_days
    arrived = (kept ** np.arange(period_days)).mean() * (new - dying)
    left = kept**period_days
    active = np.array(
        list(
            accumulate(arrived[1:].tolist(), lambda a, b: max(left * a + b, 0), initial=float(ill))
        )
    )
    dead = np.cumsum(dying)
    total = max(ill + dead[0], new[0]) + np.cumsum(new) - new[0]
    levels = np.full((cases.size, 3), np.nan)
    levels[first : last + 1] = np.stack([active, np.maximum(total - active - dead, 0), dead], 1)
    levels[np.isnan(cases)] = np.nan
    died = np.flatnonzero(np.isfinite(deaths))
    levels[died[-1] + 1 if died.size else 0 :, 2] = np.nan
    return levels
