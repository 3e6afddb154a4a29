"""Join newer data to a panel."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxkf.data.files import Source
from jaxkf.data.grids import Values, differences, running_totals
from jaxkf.data.panel import Panel
from jaxkf.data.reader import read
from jaxkf.errors import InputError

LONGEST_GAP_DAYS = 3653


def extend(panel: Panel, newer: Panel | Source, **options: Any) -> Panel:
    """`panel` with the periods of `newer`, which may be a whole updated file or only new rows.

    `panel` is as read, before cleaning. Where both have a value, the newer one wins. The
    locations stay those of `panel`. A source is read the way `panel` was, except for `options`.
    """
    if not isinstance(newer, Panel):
        newer = _read_alike(panel, newer, options)
    dates = _joint_dates(panel, newer)
    shared = set(panel.locations) & set(newer.locations)
    if not shared:
        raise InputError(
            f"The new data have none of the fit's locations, such as {panel.locations[0]!r}. "
            "Read them with the same options as before."
        )

    def place(source: Panel, values: Values) -> Values:
        table = pd.DataFrame(values, list(source.locations), source.dates)
        return table.reindex(index=list(panel.locations), columns=dates).to_numpy()

    def merge(old: Values, new: Values) -> Values:
        placed = place(newer, new)
        return np.where(np.isnan(placed), place(panel, old), placed)

    if newer.cumulative:
        # The first value of a file of running totals holds everything before it.
        totals = running_totals(newer.values)
        if panel.cumulative:
            values = differences(merge(running_totals(panel.values), totals))
            if np.nansum(values) < 0.5 * np.nansum(panel.values):
                raise InputError(
                    "The new running totals are far below the earlier ones. If they are new "
                    "counts, pass cumulative=False."
                )
        else:
            opening = np.isfinite(totals).cumsum(axis=1) == 1
            values = merge(panel.values, np.where(opening, np.nan, newer.values))
    else:
        values = merge(panel.values, newer.values)

    unknown = np.full_like(newer.values, np.nan)
    compartments = {
        name: merge(levels, newer.compartments.get(name, unknown))
        for name, levels in panel.compartments.items()
    }
    if panel.cumulative and "confirmed" in compartments and "confirmed" not in newer.compartments:
        compartments["confirmed"] = running_totals(values)
    notes = newer.notes
    for name in sorted(compartments.keys() - {"confirmed", *newer.compartments}):
        notes += (f"The new data have no {name}, so those stop early. Give them with --{name}.",)
    if others := len(newer.locations) - len(shared):
        notes += (f"The new data have {others} more location(s), which were left out.",)
    return replace(
        panel,
        dates=dates,
        values=values,
        compartments=compartments,
        notes=notes,
        simulated=panel.simulated or newer.simulated,
        vintages={},
    )


def _read_alike(panel: Panel, source: Source, options: dict[str, Any]) -> Panel:
    # A few new rows cannot show whether they are running totals, so the earlier reading decides.
    try:
        return read(source, **{**panel.read_options, **options})
    except InputError as error:
        try:
            newer = read(source, **options)
        except InputError:
            raise error from None
        if newer.name not in ("value", panel.name) and "value" not in options:
            raise
        return newer


def _joint_dates(panel: Panel, newer: Panel) -> pd.DatetimeIndex:
    # A single date cannot show whether it ends a day or a week.
    if newer.period_days != panel.period_days and len(newer.dates) > 1:
        raise InputError(
            f"The fit has a value each {panel.unit} and the new data one each {newer.unit}. "
            "Give data of the same kind, or fit again."
        )
    if (newer.dates[0] - panel.dates[0]).days % panel.period_days:
        raise InputError(
            f"The fit's weeks end on {panel.dates[0]:%A}, but the new data's on "
            f"{newer.dates[0]:%A}. Give weeks that end on the same day."
        )
    if newer.dates[-1] < panel.dates[-1]:
        raise InputError(
            f"The new data end on {newer.dates[-1]:%Y-%m-%d}, before the fit's data do "
            f"({panel.dates[-1]:%Y-%m-%d}). Give newer data."
        )
    if (newer.dates[0] - panel.dates[-1]).days > LONGEST_GAP_DAYS:
        raise InputError(
            f"The new data start on {newer.dates[0]:%Y-%m-%d}, over ten years after the fit's "
            "data end. Check the year."
        )
    return pd.date_range(panel.dates[0], newer.dates[-1], freq=f"{panel.period_days}D")
