"""Treat reporting artefacts, and record each change."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from jaxkf.data.panel import MONTH, Panel, Treatment, is_log
from jaxkf.data.reports import Grid, PerReport, Reports, awaited, covered

KINDS = ("silent days", "revision", "backlog", "opening total", "not yet reported")
_SILENT, _REVISION, _BACKLOG, _OPENING, _AWAITED = range(len(KINDS))


def clean(panel: Panel) -> Panel:
    """The panel with its reporting artefacts treated, on the same locations and dates.

    A report after silent days is shared evenly among them. Negative revisions, backlogs, the
    opening value of a running total and the silent days at the end become missing. Each change
    is listed in `treatments`. Only this panel is used, so nothing later than its last date is.

    Shares, percentages and rates are left as they are, since no report of them covers another
    period's. Suppressed counts are kept, and the zeros of logs and of sparse counts are real.

    Args:
        panel: The data as read. One that is cleaned already is returned as it is.

    Returns:
        A panel of the same shape, whose counts may be fractional and omit what was set aside.
    """
    if panel.treatments or panel.kind != "count":
        return panel
    reports = Reports(panel)
    member = covered(reports)
    opening = _is_opening_value(reports)
    periods = np.bincount(reports.following[member], minlength=len(opening)).astype(float)

    # A first report has no earlier one to date it, so it is taken to cover as much as the second.
    first = np.isnan(reports.span) & ~opening & (reports.neighbour(periods, 1) >= 5)
    first &= reports.size >= 0.5 * reports.neighbour(reports.size, 1)
    periods = np.where(first, reports.neighbour(periods, 1), periods)
    start = np.append(reports.at[1] - periods, 0)[reports.following]
    member |= reports.on_grid(first) & reports.seen & (np.arange(len(panel.dates))[None] > start)

    totals = np.bincount(reports.following[member], reports.counts[member], len(opening))
    rate = np.where(reports.size < 0, np.nan, totals / periods)
    outsized = _is_outsized(reports, rate, periods, opening)
    kind = np.select(
        [reports.size < 0, outsized & opening, outsized], [_REVISION, _OPENING, _BACKLOG], _SILENT
    )
    late = awaited(reports, member & reports.quiet)

    values, kinds = panel.values.copy(), np.full(member.shape, _AWAITED)
    values[member] = np.where(kind == _SILENT, rate, np.nan)[reports.following[member]]
    kinds[member] = kind[reports.following[member]]
    values[late] = np.nan
    values[reports.suppressed] = panel.values[reports.suppressed]
    treatments = _changes(panel, panel.values, values, kinds, KINDS)

    compartments = dict(panel.compartments)
    for name in sorted(compartments.keys() - {"active"}):
        # A running total cannot return to zero: some publishers write 0 for "not known".
        levels = compartments[name]
        lapsed = (levels == 0) & (np.fmax.accumulate(levels, axis=1) >= 10)
        if lapsed.any():
            compartments[name] = np.where(lapsed, np.nan, levels)
            label = (f"{name} total missing",)
            treatments += _changes(panel, levels, compartments[name], np.zeros_like(kinds), label)
    return replace(panel, values=values, compartments=compartments, treatments=treatments)


def _is_opening_value(reports: Reports) -> Bool[np.ndarray, " report"]:
    """The first value of a running total, which holds everything before the file starts."""
    rows, columns = reports.at
    return (columns == reports.seen.argmax(axis=1)[rows]) & reports.panel.cumulative


def _is_outsized(
    reports: Reports, rate: PerReport, periods: PerReport, opening: Bool[np.ndarray, " report"]
) -> Bool[np.ndarray, " report"]:
    """Whether each report towers over those around it. A surge does not: its successors match."""
    period_days = reports.panel.period_days
    daily, day = period_days == 1, reports.at[1] * period_days
    highest, second = np.zeros_like(rate), np.zeros_like(rate)
    earlier, later = np.zeros(len(rate), dtype=int), np.zeros(len(rate), dtype=int)
    for offset in (*range(-14, 0), *range(1, 8)) if daily else (-3, -2, -1, 1, 2, 3):
        other = reports.neighbour(rate, offset)
        near = np.isfinite(other)
        if abs(offset) > 2:
            near &= np.abs(reports.neighbour(day, offset) - day) <= max(21, 3 * period_days)
        other = np.where(near, other, 0)
        second, highest = np.maximum(second, np.minimum(highest, other)), np.maximum(highest, other)
        count = later if offset > 0 else earlier
        count += near

    # With many neighbours the highest is passed over, as it may be a second backlog.
    usual = np.where((later >= 3) & (earlier + later >= 8), second, highest)
    # The newest report has no successor to vouch for it. A week of growth can bring a real leap,
    # so more is allowed where the reports before it were rising.
    growth = reports.neighbour(rate, -1) / np.maximum(reports.neighbour(rate, -2), 1 / periods)
    weekly = periods * period_days >= 5
    leap = np.where(weekly, np.fmin(np.fmax(growth, 1) ** 2, 3), 1) * (3.5 if daily else 5.0)
    factor = np.where(later > 0, 2.5 if daily else 4.0, leap)
    noise = 3 * np.sqrt(usual * periods) + np.where(daily | (later > 0), 10, 100)
    towering = (rate - factor * usual) * periods > noise
    # One month can hold a whole outbreak, and one day of a log a whole cluster.
    towering &= period_days != MONTH and not is_log(reports.panel)
    # An opening total needs less proof, since it is rarely one period's count.
    carried_over = opening & (later > 0) & (rate > 1.5 * highest + 5)
    return (towering & (earlier + later >= 2)) | carried_over


def _changes(
    panel: Panel,
    before: Grid,
    after: Grid,
    kinds: Int[np.ndarray, "location time"],
    names: tuple[str, ...],
) -> tuple[Treatment, ...]:
    at = np.nonzero((before != after) & ~(np.isnan(before) & np.isnan(after)))
    fields = (
        np.array(panel.locations, dtype=object)[at[0]],
        panel.dates.astype(object).to_numpy()[at[1]],
        np.array(names, dtype=object)[kinds[at]],
        before[at],
        after[at],
    )
    return tuple(map(Treatment._make, zip(*(field.tolist() for field in fields), strict=True)))
