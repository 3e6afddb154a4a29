"""Long and wide tables to one form: a date, some labels and some counts on each row."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxkf.data import headers
from jaxkf.data.columns import find_column, label_text, match_column
from jaxkf.data.date_columns import SUMMARY, WEEK_START, date_cells, undated_rows
from jaxkf.data.dates import Days, looks_like_date, parse_dates
from jaxkf.data.decoding import tidy
from jaxkf.data.numerals import holds_numbers
from jaxkf.data.options import ReadOptions
from jaxkf.data.us_states import find_state
from jaxkf.errors import InputError, choices


@dataclass(frozen=True)
class Records:
    """Rows of cells, each with its day. The index of `cells` is the row in the source."""

    cells: pd.DataFrame
    days: Days
    counts: tuple[str, ...]

    @property
    def labels(self) -> list[str]:
        """The columns that describe rows rather than count something."""
        return [name for name in self.cells.columns if name not in self.counts]

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, cells=self.cells.iloc[rows], days=self.days[rows])


def to_records(table: pd.DataFrame, options: ReadOptions, notes: list[str]) -> Records:
    """Recognise whether dates run down a column or across the header, and likewise locations."""
    for name, wanted in options.where.items():
        table = _rows_where(table, find_column(name, table.columns), wanted)
    across = [] if options.date_column else _dates_across(list(table.columns))
    if across:
        return _from_dates_across(table, across, options, notes)

    dates, used = date_cells(table, options.date_column)
    undated = undated_rows(table, dates)
    if undated.any():
        notes.append(_skipped(table.index[undated]))
        table, dates = table[~undated], dates[~undated]
    days = parse_dates(dates, options.date_format, notes)
    notes.append(f"Dates come from {' and '.join(map(repr, used))}.")
    if headers.mentions(used[0], WEEK_START) and len(np.unique(days.astype(int) % 7)) == 1:
        notes.append("The dates start their weeks; each week is named by its last day instead.")
        days = days + np.timedelta64(6, "D")
    cells = table.drop(columns=used)
    named = [options.location_column] if options.location_column else []
    labels = [find_column(name, table.columns) for name in (*named, *options.sum_over)]
    labels += [find_column(name, table.columns) for name in options.where]
    counts = tuple(name for name in cells.columns if name not in labels and _counts(cells[name]))
    records = Records(cells, days, counts)
    return _stack_locations(records, notes) if _has_location_columns(records, options) else records


def _counts(cells: pd.Series) -> bool:
    name = str(cells.name)
    if headers.is_descriptive(name) and name != "ID":  # Idaho.
        return False
    if headers.place_level(name) is not None and len(headers.words(name)) == 1:
        return False
    if name == "column 1":  # Row numbers, as pandas and R write them.
        return False
    return holds_numbers(cells)


def _rows_where(table: pd.DataFrame, column: str, wanted: object) -> pd.DataFrame:
    labels, text = label_text(table[column]), tidy(wanted)
    if not (labels == text).any():
        known = choices(text, filter(None, labels.categories))
        raise InputError(f"No row has {text!r} in column {column!r}. {known}")
    return table[labels == text]


def _dates_across(names: list[str]) -> list[str]:
    dated = [name for name in names if looks_like_date(name)]
    if any(headers.is_date(name) or headers.is_week(name) for name in names if name not in dated):
        return dated if len(dated) >= 3 else []
    return dated or [name for name in names if re.fullmatch(r"[34]\d{4}|20\d\d[0-5]\d", name)]


def _from_dates_across(
    table: pd.DataFrame, across: list[str], options: ReadOptions, notes: list[str]
) -> Records:
    positions = table.columns.get_indexer(pd.Index(across))
    for name in table.columns[positions.min() : positions.max()].difference(across):
        raise InputError(f"The heading {name!r} stands among dates but is not one. Correct it.")
    days = parse_dates(
        pd.Series(across, index=[1] * len(across), name="header"), options.date_format, notes
    )
    ends = sorted({*range(min(2, len(table))), *range(max(0, len(table) - 5), len(table))})
    skipped = table.index[[row for row in ends if _is_aside(table.iloc[row], across)]]
    if 0 < len(skipped) < len(table):
        notes.append(_skipped(skipped))
        table = table.drop(index=skipped)
    labels = table.drop(columns=across)
    rows = np.repeat(np.arange(len(table)), len(across))
    name = "value" if "value" not in labels else "value by date"
    columns = {label: label_text(labels[label])[rows] for label in labels}
    values = pd.Series(table[across].to_numpy().ravel(), dtype=object).infer_objects()
    cells = pd.DataFrame({**columns, name: values}).set_axis(table.index[rows])
    notes.append("Dates run across the header.")
    return Records(cells, np.tile(days, len(table)), (name,))


def _is_aside(row: pd.Series, dated: list[str]) -> bool:
    """Whether a row of a wide table holds units, totals or a footnote rather than a location."""
    labels = [label for cell in row.drop(dated).dropna() if (label := tidy(cell).strip("-–"))]
    if holds_numbers(row[dated]):
        return any(SUMMARY.fullmatch(label) for label in labels)
    return not labels or bool(re.search(r":|^[\[(*]|( \S+){5}", labels[0]))


def _skipped(rows: pd.Index) -> str:
    return (
        f"Skipped {len(rows)} row(s) of headings, totals or notes: {', '.join(map(str, rows[:5]))}."
    )


def _has_location_columns(records: Records, options: ReadOptions) -> bool:
    """Whether a table has one row a date, and columns named after places rather than measures."""
    columns = records.cells.columns
    if options.location_column or (options.value and match_column(options.value, columns)):
        return False
    if any(headers.place_level(name) is not None for name in records.labels):
        return False
    places = [name for name in records.counts if headers.measure(name) is None]
    enough = len(places) >= 2 or any(map(find_state, places))
    one_row_a_date = len(np.unique(records.days)) == len(records.days)
    return enough and one_row_a_date and len(places) >= 0.9 * len(records.counts)


def _stack_locations(records: Records, notes: list[str]) -> Records:
    cells, names = records.cells, list(records.counts)
    notes.append("Each column is a location. If they are measures instead, pick one with --value.")
    rows = np.tile(np.arange(len(cells)), len(names))
    stacked = pd.DataFrame(
        {
            "location": pd.Categorical(np.repeat(names, len(cells))),
            "value": pd.Series(cells[names].to_numpy().ravel("F"), dtype=object).infer_objects(),
        }
    )
    return Records(stacked.set_axis(cells.index[rows]), records.days[rows], ("value",))
