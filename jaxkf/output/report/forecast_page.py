"""The report of a forecast."""

import os
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxkf.evaluation.outlook import FEWEST, Outlook, outlook
from jaxkf.evaluation.scores import FAN_LEVELS
from jaxkf.output.history import history, rows_for
from jaxkf.output.report.page import pack, write_page
from jaxkf.output.words import location_labels, long_date, measure, measure_by, plural, postal_codes
from jaxkf.results.forecast import ForecastRecord

# Large panels show less of their past. Each number takes a little over 5 bytes of the page.
_MOST_COUNTS = 400_000
_MOST_STATE_NUMBERS = 1_000_000
_MOST_TREATMENTS = 30_000
_FEWEST_PERIODS = 28
_RECENT = pd.Timedelta(weeks=4)
_NOTABLE = 0.1
_VERDICTS = {
    "rising": "are very likely to rise",
    "likely-rising": "are likely to rise",
    "unclear": "show no clear change ahead",
    "likely-falling": "are likely to fall",
    "falling": "are very likely to fall",
    "few": "are too few to show a direction",
}


def write_forecast_report(forecast: ForecastRecord, path: str | os.PathLike[str]) -> Path:
    """Write one page of the outlook, fan charts, and each location's states and warnings."""
    fit, past = forecast.fit, history(forecast)
    heading = outlook(past.used, forecast.paths, forecast.period_days, fit.data.kind == "count")
    shown = max(_MOST_COUNTS // len(forecast.locations), _FEWEST_PERIODS)
    data = {
        "name": measure(fit.data),
        "caption": measure_by(fit.data, past.unit),
        "kind": fit.data.kind,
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
        "method": _method(heading, fit.data.kind),
        "drivers": [(name, pack(terms)) for name, terms in forecast.drivers.items()],
        "notes": fit.data.notes,
        "guesses": fit.data.guesses,
        **_states(forecast),
        **_tables(forecast),
    }
    return write_page(
        path,
        "forecast.js",
        data,
        title=f"Forecast of {measure(fit.data)}",
        headline=_headline(forecast, heading),
        subtitle=(
            f"{_lately(heading)}Data to {long_date(forecast.origin)}. "
            f"Forecast to {long_date(forecast.dates[-1])}, "
            f"{plural(len(forecast.dates), past.unit)} ahead, by the {fit.model.name} model."
        ),
        simulated=fit.data.simulated,
    )


def _headline(forecast: ForecastRecord, heading: Outlook) -> str:
    values = f"{forecast.fit.data.kind.capitalize()}s"
    if len(forecast.locations) == 1:
        (direction,), (location,) = heading.direction, forecast.locations
        return f"{values} {'' if location == 'all' else f'in {location} '}{_VERDICTS[direction]}"
    rise, fall = (np.char.endswith(heading.direction, way).sum() for way in ("rising", "falling"))
    total = plural(len(forecast.locations), "location")
    if not rise + fall:
        return f"No clear rise or fall lies ahead in any of {total}"
    (most, way), (rest, other) = sorted([(rise, "rise"), (fall, "fall")], reverse=True)
    others = f"{rest:,}" if rest else "none"
    return f"{values} are likely to {way} in {most:,} of {total}, and to {other} in {others}"


def _lately(heading: Outlook) -> str:
    """What the data did, which near a peak is not what the forecast does."""
    if len(heading.so_far) == 1 or np.isnan(heading.so_far).all():
        return ""
    rose, fell = (heading.so_far > _NOTABLE).sum(), (heading.so_far < -_NOTABLE).sum()
    return (
        f"Lately they rose by over {_NOTABLE:.0%} a {heading.pace} in {rose:,}, and fell as fast "
        f"in {fell:,}. "
    )


def _method(heading: Outlook, kind: str) -> str:
    spans = f"{plural(heading.days, 'day')} with the same weekdays just before"
    if heading.pace == "month":
        spans = "month with the one before"
    few = f"under {FEWEST} in both spans together" if kind == "count" else "nothing but zeros"
    return (
        f"Direction compares the forecast's first {spans}, after cleaning; lately compares that "
        "span with the one before it. Rising and falling mean a chance of at least 90%, and likely "
        f"at least 75%. Too few means {few}, or no recent data."
    )


def _states(forecast: ForecastRecord) -> dict[str, Any]:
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


def _tables(forecast: ForecastRecord) -> dict[str, Any]:
    fit = forecast.fit
    row_of = {name: row for row, name in enumerate(forecast.locations)}

    def by_row(table: pd.DataFrame, *columns: str) -> dict[int, np.ndarray]:
        """The table's records for each location. Row -1 has those for all locations."""
        records = np.asarray(table[list(columns)].to_records(index=False))
        return {
            row_of.get(location, -1): records[rows]
            for location, rows in table.groupby("location").indices.items()
            if location in row_of or not location
        }

    warned = by_row(fit.warnings, "warning").items()
    warnings = defaultdict(list, {row: list(records["warning"]) for row, records in warned})
    stale = fit.fits["location"][fit.fits["status"] == "stale"]
    for name in set(forecast.fallbacks) & set(fit.estimates.locations) - set(stale):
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
