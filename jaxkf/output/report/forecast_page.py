"""The report of a forecast."""

import os
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxkf.evaluation.outlook import FEWEST, Outlook, outlook
from jaxkf.evaluation.scores import FAN_LEVELS
from jaxkf.output.history import history, rows_for
from jaxkf.output.report.page import pack, write_page
from jaxkf.output.words import location_labels, long_date, measure, plural, postal_codes

if TYPE_CHECKING:
    from jaxkf.api.forecast import Forecast

# Large panels show less of their past. Each number takes a little over 5 bytes of the page.
_MOST_COUNTS = 400_000
_MOST_STATE_NUMBERS = 1_000_000
_MOST_TREATMENTS = 30_000
_FEWEST_PERIODS = 28
_RECENT = pd.Timedelta(weeks=4)


def write_forecast_report(forecast: "Forecast", path: str | os.PathLike[str]) -> Path:
    """Write one page of the outlook, fan charts, and each location's states and warnings."""
    fit, past = forecast.fit, history(forecast)
    heading = outlook(past.used, forecast.paths, forecast.period_days)
    shown = max(_MOST_COUNTS // len(forecast.locations), _FEWEST_PERIODS)
    data = {
        "name": measure(fit.data.name),
        "unit": past.unit,
        "step": forecast.period_days,
        "origin": past.dates[-1],
        "locations": location_labels(forecast.locations),
        "postal_codes": postal_codes(forecast.locations),
        "counts": pack(past.reported[:, -shown:]),
        "used": pack(past.used[:, -shown:]),
        "trend": None if past.trend is None else pack(past.trend[:, -shown:]),
        "quantiles": pack(forecast.quantiles[..., FAN_LEVELS].swapaxes(1, 2)),
        "outlook": heading._asdict(),
        "method": _method(heading),
        "notes": fit.data.notes,
        **_states(forecast),
        **_tables(forecast),
    }
    return write_page(
        path,
        "forecast.js",
        data,
        title=f"Forecast of {measure(fit.data.name)}",
        headline=_headline(forecast, heading),
        subtitle=(
            f"Data to {long_date(forecast.origin)}. Forecast to {long_date(forecast.dates[-1])}, "
            f"{plural(len(forecast.dates), past.unit)} ahead, by the {fit.model.name} model."
        ),
        simulated=fit.data.simulated,
    )


def _headline(forecast: "Forecast", heading: Outlook) -> str:
    if len(forecast.locations) == 1:
        words = {"unclear": "show no clear change", "few": "are too few to show a direction"}
        (direction,), (location,) = heading.direction, forecast.locations
        place = "" if location == "all" else f" in {location}"
        return f"Counts{place} {words.get(direction, 'are ' + direction.replace('-', ' '))}"
    rising, falling = (np.char.endswith(heading.direction, w).sum() for w in ("rising", "falling"))
    total = plural(len(forecast.locations), "location")
    if not rising + falling:
        return f"None of {total} shows a clear rise or fall"
    (most, way), (rest, other) = sorted([(rising, "rising"), (falling, "falling")], reverse=True)
    return f"Counts are likely {way} in {most:,} of {total}, and {other} in " + (
        f"{rest:,}" if rest else "none"
    )


def _method(heading: Outlook) -> str:
    return (
        f"Direction compares the forecast's first {plural(heading.days, 'day')} with the same "
        "weekdays just before, after cleaning. Rising and falling mean a chance of at least 90%, "
        f"and likely at least 75%. Too few means under {FEWEST} in both spans together, or no "
        "recent data."
    )


def _states(forecast: "Forecast") -> dict[str, Any]:
    fit, tracking = forecast.fit, forecast.fit.tracking
    each = len(forecast.locations) * (3 * len(tracking.states) + len(tracking.regimes))
    shown = max(_MOST_STATE_NUMBERS // max(each, 1), _FEWEST_PERIODS)

    def recent(values: np.ndarray) -> np.ndarray:
        return rows_for(forecast.locations, fit.estimates.locations, values[:, -shown:])

    return {
        "fit_step": fit.panel.period_days,
        "fit_end": fit.panel.dates[-1],
        "states": [
            (name.replace("_", " "), pack(np.stack([recent(part) for part in band], axis=1)))
            for name, band in tracking.states.items()
        ],
        "regimes": [(name, pack(recent(chances))) for name, chances in tracking.regimes.items()],
    }


def _tables(forecast: "Forecast") -> dict[str, Any]:
    fit = forecast.fit
    row_of = {name: row for row, name in enumerate(forecast.locations)}

    def by_row(table: pd.DataFrame, *columns: str) -> dict[int, list[Any]]:
        """The table's records for each location. Row -1 has those for all locations."""
        grouped = defaultdict(list)
        for location, *cells in table[["location", *columns]].itertuples(index=False):
            if location in row_of or not location:
                grouped[row_of.get(location, -1)].append(cells if len(cells) > 1 else cells[0])
        return grouped

    warnings = by_row(fit.warnings, "warning")
    for name in set(forecast.fallbacks) & set(fit.estimates.locations):
        warnings[row_of[name]].append("The model's forecast failed; this one is the baseline's.")
    if absent := [name for name in fit.data.locations if name not in row_of]:
        warnings[-1].append(f"No usable values, and so no forecast: {', '.join(absent)}.")
    treated = fit.treatments.groupby("location")
    listed = treated.tail(max(_MOST_TREATMENTS // len(row_of), 1))
    switches = fit.switches[fit.switches["date"] > forecast.origin - _RECENT]
    latest = switches.sort_values("date", ascending=False).drop_duplicates("location")
    return {
        "warnings": warnings,
        "parameters": by_row(fit.parameters, "parameter", "estimate", "std_error", "note"),
        "treatments": by_row(listed, "date", "kind", "reported", "used"),
        "treatment_counts": treated.size().reindex(list(row_of), fill_value=0),
        "regime_changes": [
            (row_of[name], *change)
            for name, *change in latest[["location", "date", "from", "to"]].itertuples(index=False)
            if name in row_of
        ],
    }
