"""From a panel of counts to the daily levels that a compartment model observes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
from jaxtyping import Float

from jaxkf.data.cleaning import clean
from jaxkf.data.panel import Panel
from jaxkf.models.compartment_reports import weekday_effects, without_weekdays

Series = Float[np.ndarray, " time"]

# Recoveries that have stood still for this long are no longer being reported.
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
        counts_deaths: Whether the panel's values are the deaths, not the new cases.
        counts: The panel's values.
    """

    name: str
    population: float
    start: int
    period_days: int
    levels: Float[np.ndarray, "day 3"]
    imputed: bool
    counts_deaths: bool
    counts: Series


def outbreaks(
    panel: Panel, infectious_days: float, *, cleaned: bool, with_deaths: bool
) -> Iterator[Outbreak]:
    """Each location of a panel that has a population and at least one count for all of them.

    The panel's compartments are used where its values are their new cases or, if `with_deaths`,
    their deaths. Any other count, such as admissions, is taken as an epidemic of its own.
    """
    assert panel.population is not None
    absent = np.full(panel.values.shape, np.nan)
    active, recovered, dead = (
        panel.compartments.get(name, absent) for name in ("active", "recovered", "dead")
    )
    confirmed = panel.compartments.get("confirmed", active + recovered + np.nan_to_num(dead))
    if "recovered" not in panel.compartments:
        recovered = confirmed - active - np.nan_to_num(dead)
    new_cases, new_deaths = (_increments(panel, level, cleaned) for level in (confirmed, dead))

    for row, name in enumerate(panel.locations):
        counts = panel.values[row]
        own = _close_gaps(counts) if panel.cumulative and not cleaned else counts
        kind = _counted(own, cases=confirmed[row], deaths=dead[row], other=recovered[row])
        counts_deaths = with_deaths and kind == "deaths" and np.isfinite(new_cases[row]).any()
        related = kind == "cases" or counts_deaths
        cases = new_cases[row] if counts_deaths else own
        deaths = own if counts_deaths else new_deaths[row] if related and with_deaths else absent[0]
        imputed = not (related and _reported(recovered[row], confirmed[row], panel.period_days))
        if imputed:
            if cleaned and panel.period_days == 1:
                cases, deaths = (without_weekdays(x, weekday_effects(x)) for x in (cases, deaths))
            opening = cases[np.isfinite(cases)][0] if panel.cumulative and not cleaned else None
            levels = _impute(cases, deaths, panel.period_days, infectious_days, opening)
        else:
            total = _retrace(confirmed[row], cases) if cleaned else confirmed[row]
            ill = np.maximum(total - recovered[row] - np.nan_to_num(_carried(dead[row])), 0)
            levels = np.stack([ill, recovered[row], dead[row]], axis=1)
        start = int(np.argmax(levels[:, 0] > 0 if (levels[:, 0] > 0).any() else levels[:, 0] == 0))
        daily = np.full(((len(counts) - 1 - start) * panel.period_days + 1, 3), np.nan)
        daily[:: panel.period_days] = levels[start:]
        population = float(panel.population[row])
        yield Outbreak(
            name, population, start, panel.period_days, daily, imputed, counts_deaths, counts
        )


def _increments(panel: Panel, levels: np.ndarray, cleaned: bool) -> np.ndarray:
    if not np.isfinite(levels).any():
        return levels
    steps = np.stack([np.diff(np.nan_to_num(_carried(row)), prepend=0) for row in levels])
    steps[np.isnan(levels)] = np.nan
    if not cleaned:
        return np.stack([_close_gaps(row) for row in steps])
    return clean(replace(panel, values=steps, cumulative=True, treatments=(), vintages={})).values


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


def _counted(counts: Series, **levels: Series) -> str | None:
    """The name of the level that `counts` add up to, allowing for what cleaning changed."""
    total, misfits = np.cumsum(_bridged(counts)), {}
    for name, level in levels.items():
        both = np.isfinite(level) & np.isfinite(counts)
        if both.any():
            ours, theirs = total[both] - total[both][0], level[both] - level[both][0]
            misfits[name] = np.abs(ours - theirs).sum() / (np.abs(theirs).sum() + 1)
    return min((name for name in misfits if misfits[name] < 0.6), key=misfits.get, default=None)  # type: ignore[arg-type]


def _reported(recovered: Series, confirmed: Series, period_days: int) -> bool:
    """Whether recoveries are still being counted."""
    recent = slice(-_STALE_DAYS // period_days - 1, None)
    both = np.isfinite(recovered[recent] + confirmed[recent])
    if not both.any():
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
    cases: Series, deaths: Series, period_days: int, infectious_days: float, opening: float | None
) -> Float[np.ndarray, "time 3"]:
    """Levels at which a fixed share of the active recover each day.

    `opening` is the first count, if that is a total so far and not one period's cases.
    """
    first, last = np.flatnonzero(np.isfinite(cases))[[0, -1]]
    new = _bridged(cases)[first : last + 1]
    dying = _bridged(deaths)[first : last + 1]
    # The data may open in mid-epidemic, so the past is taken to have looked like the next week.
    week = new[1 : 1 + max(7 // period_days, 1)] if new.size > 1 else new
    ill = max(week.mean(), 0) / period_days * infectious_days
    if opening is not None:
        ill = min(ill, max(opening, 0))
    elif new[0] <= 0:
        ill = 0.0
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
