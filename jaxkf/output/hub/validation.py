"""A table checked against the hub's tasks, whatever made it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxkf.data.hubs.config import OUTPUT_COLUMNS, Hub
from jaxkf.data.hubs.series import some
from jaxkf.data.hubs.tasks import Output, Task
from jaxkf.errors import InputError


def validate(table: pd.DataFrame, hub: Hub, round_date: pd.Timestamp) -> None:
    """Raise an `InputError` that names the first rule that the table breaks."""
    for fault in _faults(table, hub, round_date):
        raise InputError(f"The hub would refuse the file. {fault}")


def lacking(task: Task, cells: pd.DataFrame) -> tuple[np.ndarray, str] | None:
    """The rows whose series or horizon lacks an entry that the task requires, and which."""
    free = [*task.series_columns, *filter(None, [task.horizon_column])]
    for column in (name for name in free if name in task.required):
        groups = [cells[name] for name in free if name != column] or np.zeros(len(cells))
        for entry in task.required[column]:
            present = (cells[column] == entry).groupby(groups).transform("any").to_numpy()
            if not present.all():
                return ~present, f"The hub requires the {column} {entry}, which has no forecast."
    return None


def _faults(table: pd.DataFrame, hub: Hub, round_date: pd.Timestamp) -> Iterator[str]:
    columns = hub.columns
    if set(table.columns) != {*columns, *OUTPUT_COLUMNS}:
        yield f"Its columns are not {some([*columns, *OUTPUT_COLUMNS], 12)}."
        return
    if table.duplicated([*columns, *OUTPUT_COLUMNS[:2]]).any():
        yield "Rows repeat."
    taken = np.zeros(len(table), bool)
    table = table.assign(_cell=table.groupby(columns).ngroup())
    for task in hub.tasks_of(round_date):
        allowed = {**task.allowed, str(task.round_column): (f"{round_date:%Y-%m-%d}",)}
        own = np.all([table[name].isin(allowed.get(name) or [""]) for name in columns], axis=0)
        if not (own & table["output_type"].isin(task.outputs)).any():
            continue
        cells = table[own].drop_duplicates("_cell")
        if incomplete := lacking(task, cells):
            yield f"{task.target}: {incomplete[1]}"
        for name, output in task.outputs.items():
            chosen = own & (table["output_type"] == name).to_numpy()
            taken |= chosen
            if output.required and table["_cell"][chosen].nunique() < len(cells):
                yield f"{task.target}: The output type {name} is required."
            elif chosen.any():
                faults = _output_faults(table[chosen], name, output)
                yield from (f"{task.target}, {name}: {fault}" for fault in faults)
    if not taken.all():
        yield f"No task has the row {', '.join(map(str, table[~taken].iloc[0, :-1]))}."


def _output_faults(rows: pd.DataFrame, name: str, output: Output) -> Iterator[str]:
    values, ids, cells = rows["value"], rows["output_type_id"], rows["_cell"]
    if not (np.isfinite(values) & values.between(*output.bounds)).all():
        yield "Values must be numbers from {:g} to {:g}.".format(*output.bounds)
    if output.whole and (values % 1).any():
        yield "Values must be whole numbers."
    if name == "sample":
        if not cells.value_counts().between(*output.samples).all():
            yield "Each task needs from {} to {} samples.".format(*output.samples)
        if output.ids and not ids.isin(output.ids).all():
            yield f"The labels must be among {some(output.ids)}."
        if ids.str.len().max() > output.longest_id:
            yield f"A label has at most {output.longest_id} characters."
        within = [column for column in output.compound or () if column in rows]
        if within and rows.groupby("output_type_id")[within].nunique().max(axis=None) > 1:
            yield f"A sample must keep to one {' and '.join(within)}."
        return
    listed = ids.isin(output.required_ids).groupby(cells).sum() == len(output.required_ids)
    if not (ids.isin(output.ids or [""]).all() and listed.all()):
        yield f"Each task needs the ids {some(output.required_ids or output.ids or ['NA'])}."
    elif name in ("quantile", "cdf"):
        numbers = pd.to_numeric(ids, errors="coerce")
        order = np.argsort(ids.to_numpy(str) if numbers.isna().any() else numbers.to_numpy())
        if (values.iloc[order].groupby(cells.iloc[order]).diff() < 0).any():
            yield "Values must not fall as their ids rise."
    elif name == "pmf" and ((values.groupby(cells).sum() - 1).abs() > 1e-8).any():
        yield "Probabilities must sum to 1."
