"""The page to look over before a submission is sent."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxkf.evaluation.scores import FAN_LEVELS
from jaxkf.models.base import QUANTILE_LEVELS
from jaxkf.output.hub.summary import contents, omission_lines
from jaxkf.output.report.page import pack, write_page
from jaxkf.output.words import location_labels, long_date, plural
from jaxkf.results.submission import Part, SubmissionRecord

_PERIODS_SHOWN = 60


def write_hub_report(submission: SubmissionRecord, path: str | os.PathLike[str]) -> Path:
    """Write the file's contents, what it lacks, and every target's forecast for each series."""
    parts = {part.task.target: part for part in reversed(submission._parts)}
    shown = [parts[target] for target in submission.sources]
    names = list(dict.fromkeys(name for part in shown for name in _series(part)))
    absent = set(submission.left_out.query("what == 'all'")["target"])
    data = {
        "locations": location_labels(names),
        "contents": [list(map(str, entry)) for entry in contents(submission)],
        "left_out": omission_lines(submission.left_out, most=100),
        "warnings": submission.warnings,
        "targets": [_view(part, names) for part in shown],
    }
    model = next(iter(submission.forecasts.values())).fit.model.name
    return write_page(
        path,
        "hub.js",
        data,
        title=f"{submission.model_id} for {submission._hub.admin.get('name', 'a hub')}",
        headline=(
            f"{plural(len(shown), 'target')} for the round of "
            f"{long_date(submission.reference_date)}"
            + f", and {len(absent)} left out"
            * bool(absent)
        ),
        subtitle=(
            f"{plural(len(submission.table), 'row')} by the {model} model, checked against the "
            "hub's tasks.json. Nothing has been sent."
        ),
        simulated=any(made.fit.data.simulated for made in submission.forecasts.values()),
    )


def _series(part: Part) -> list[str]:
    return [part.courses.locations[row] for row in part.rows["_series"].unique()]


def _view(part: Part, names: list[str]) -> dict[str, Any]:
    """A fan chart for a series, and otherwise the file's own numbers for a table or a curve."""
    task, courses, rows = part
    own = rows["_series"].unique()
    view = {
        "name": task.target,
        "role": task.role,
        "rows": pd.Index(_series(part)).get_indexer(pd.Index(names)),
    }
    if task.role == "series":
        dates, known = sorted(rows["_end"].unique()), courses.reported.shape[1]
        fan = courses.quantiles(dates, QUANTILE_LEVELS[FAN_LEVELS].tolist())[own]
        return view | {
            "past": courses.dates[:known][-_PERIODS_SHOWN:],
            "reported": pack(courses.reported[own, -_PERIODS_SHOWN:]),
            "ahead": dates,
            "quantiles": pack(fan.swapaxes(1, 2)),
        }
    name = min(rows["output_type"].unique(), key=lambda name: name not in ("pmf", "quantile"))
    rows = rows[rows["output_type"] == name]
    ids, horizons = rows["output_type_id"].unique(), rows["_horizon"].unique()
    cells = pd.MultiIndex.from_product([own, horizons, ids])
    values = rows.set_index(["_series", "_horizon", "output_type_id"])["value"].reindex(cells)
    return view | {
        "type": name,
        "ids": list(ids),
        "horizons": horizons,
        "values": pack(np.reshape(values.to_numpy(), (len(own), len(horizons), len(ids)))),
    }
