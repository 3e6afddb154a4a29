"""The report of a nowcast."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxkf.evaluation.scores import FAN_LEVELS
from jaxkf.models.base import QUANTILE_LEVELS
from jaxkf.models.delays.completion import Completion
from jaxkf.output.report.page import pack, write_page
from jaxkf.output.words import location_labels, long_date, measure, measure_by, plural
from jaxkf.results.nowcast import NowcastRecord, published, shown_dates

# Each takes a little over 5 bytes of the page.
_MOST_NUMBERS = 1_000_000


def write_nowcast_report(nowcast: NowcastRecord, path: str | os.PathLike[str]) -> Path:
    """Write one page of reported against expected counts, and of a replay's scores."""
    panel, last, newest = nowcast.data, nowcast._last, max(nowcast.data.vintages)
    each = len(nowcast.locations) * (len(shown_dates(nowcast)) + 6 * len(nowcast.dates))
    stride = -(-len(nowcast.releases) // max(_MOST_NUMBERS // each, 1))
    drawn = nowcast._completions[::-stride]
    span = len(shown_dates(nowcast))
    dates = pd.date_range(drawn[-1].dates[-1] - span * panel.step, last.dates[-1], freq=panel.step)
    local = nowcast.scores_by("location").set_index("location").reindex(list(nowcast.locations))
    data = {
        "name": measure(panel),
        "caption": measure_by(panel, panel.unit),
        "kind": panel.kind,
        "unit": panel.unit,
        "step": panel.period_days,
        "locations": location_labels(nowcast.locations),
        "sizes": np.nansum(last.reported, axis=1),
        "releases": [_release(nowcast, completion, span) for completion in drawn],
        "newest": {
            "as_of": newest,
            "end": dates[-1],
            "values": pack(published(nowcast.data, newest, dates)),
        },
        "overall": next(iter(nowcast.scores_by().to_dict("records")), None),
        "by_age": nowcast.scores[["age", "relative_wis", "coverage_50", "coverage_95"]].to_dict(
            "list"
        ),
        "by_location": local[["relative_wis", "coverage_95"]].to_dict("list"),
        "warnings": nowcast.warnings,
        "notes": panel.notes,
        "guesses": panel.guesses,
    }
    replayed = f", from {plural(len(nowcast.releases), 'release')}" * (len(nowcast.releases) > 1)
    return write_page(
        path,
        "nowcast.js",
        data,
        title=f"Nowcast of {measure(panel)}",
        headline=_headline(nowcast),
        subtitle=(
            f"{plural(len(nowcast.locations), 'location')}{replayed}, as of "
            f"{long_date(last.as_of)}. Counts are taken to be final after "
            f"{plural(last.max_delay, panel.unit)}."
        ),
        simulated=panel.simulated,
    )


def _release(nowcast: NowcastRecord, completion: Completion, span: int) -> dict[str, Any]:
    dates = pd.date_range(end=completion.dates[-1], periods=span, freq=nowcast.data.step)
    return {
        "as_of": completion.as_of,
        "end": dates[-1],
        "reported": pack(published(nowcast.data, completion.as_of, dates)),
        "quantiles": pack(completion.quantiles(QUANTILE_LEVELS[FAN_LEVELS]).swapaxes(1, 2)),
        "completeness": pack(completion.completeness),
        "troubles": {str(row): s for row, s in enumerate(completion.status) if s != "ok"},
    }


def _headline(nowcast: NowcastRecord) -> str:
    newest = nowcast.table[nowcast.table["date"] == nowcast.dates[-1]].dropna()
    reported, expected = newest["reported"].sum(), newest["median"].sum()
    subject = f"The newest {nowcast.data.unit}"
    if nowcast.data.kind != "count":
        return f"{subject}'s values, and how far they may yet be revised"
    if abs(expected - reported) <= 0.005 * expected:
        return f"{subject}'s counts are expected to change little"
    if expected < reported:
        return (
            f"{subject}'s counts are expected to be revised down by {1 - expected / reported:.0%}"
        )
    return f"{subject}'s counts are about {reported / expected:.0%} complete"
