"""A submission in a few lines."""

from typing import NamedTuple

import pandas as pd

from jaxkf.data.hubs.series import some
from jaxkf.output.summaries import Text
from jaxkf.output.words import plural
from jaxkf.results.submission import SubmissionRecord


class Contents(NamedTuple):
    """What the file holds of one target."""

    target: str
    series: int
    horizons: str
    output_types: str
    rows: int
    source: str


def contents(submission: SubmissionRecord) -> list[Contents]:
    """An entry for each target in the file."""
    listed = []
    for target, source in submission.sources.items():
        parts = [part for part in submission._parts if part.task.target == target]
        rows = pd.concat([part.rows for part in parts])
        steps = rows["_horizon"][rows["_end"].notna()]
        horizons = " to ".join(map(str, sorted({steps.min(), steps.max()}))) if len(steps) else ""
        if source in submission.forecasts:
            source = f"the paths of {source}"
        else:
            data = submission.forecasts[target].fit.data
            source += f" to {data.dates[-1]:%Y-%m-%d}"
            source += f", {plural(len(data.vintages), 'vintage')}" * bool(data.vintages)
            source += f", with {some(data.signals)} as a signal" * bool(data.signals)
        types = ", ".join(rows["output_type"].unique())
        listed.append(
            Contents(target, rows["_series"].nunique(), horizons, types, len(rows), source)
        )
    return listed


def omission_lines(left_out: pd.DataFrame, most: int = 12) -> list[str]:
    """A sentence for each target and reason."""
    lines = []
    for (target, reason), what in left_out.groupby(["target", "reason"], sort=False)["what"]:
        part = "" if list(what) == ["all"] else f" ({some(what, most)})"
        lines.append(f"{target}{part}: {reason}")
    return lines


def submission_summary(submission: SubmissionRecord) -> Text:
    """The round, the contents, what was left out and the warnings."""
    model = next(iter(submission.forecasts.values())).fit.model.name
    lines = [
        f"{submission.model_id}, round of {submission.reference_date:%Y-%m-%d}, by the {model} "
        f"model: {plural(len(submission.table), 'row')}."
    ]
    for target, series, horizons, types, _, source in contents(submission):
        steps = f", horizons {horizons}" * bool(horizons)
        lines += [f"  {target}: {series:,} series{steps}; {types}", f"    from {source}"]
    sections = {"Left out:": omission_lines(submission.left_out), "Note:": submission.warnings}
    for title, sentences in sections.items():
        lines += ["", title, *(f"  {sentence}" for sentence in sentences)] if sentences else []
    return Text("\n".join(lines))
