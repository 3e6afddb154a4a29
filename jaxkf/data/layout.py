"""Long and wide tables to one form: a date, some labels and some counts on each row."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxkf.data import headers
from jaxkf.data.dates import Days, looks_like_date, parse_dates
from jaxkf.data.decoding import tidy
from jaxkf.data.numerals import holds_numbers, sample
from jaxkf.data.options import ReadOptions
from jaxkf.data.us_states import find_state
from jaxkf.errors import InputError, choices

_SUMMARY = re.compile(r"(grand )?(totals?|sum|totale|gesamt|summe|合计|итого):?", re.IGNORECASE)
_WEEK_START = "start starting starts begin beginning commencing"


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

    dates, used = _date_cells(table, options.date_column)
    undated = _undated_rows(table, dates)
    if undated.any():
        rows = ", ".join(map(str, table.index[undated][:5]))
        notes.append(f"Skipped {undated.sum()} row(s) of headings, totals or notes: {rows}.")
        table, dates = table[~undated], dates[~undated]
    days = parse_dates(dates, options.date_format, notes)
    notes.append(f"Dates come from {' and '.join(map(repr, used))}.")
    if headers.mentions(used[0], _WEEK_START) and len(np.unique(days.astype(int) % 7)) == 1:
        notes.append("The dates start their weeks; each week is named by its last day instead.")
        days = days + np.timedelta64(6, "D")
    cells = table.drop(columns=used)
    named = [options.location_column] if options.location_column else []
    labels = [find_column(name, table.columns) for name in (*named, *options.sum_over)]
    labels += [find_column(name, table.columns) for name in options.where]
    counts = tuple(name for name in cells.columns if name not in labels and _counts(cells[name]))
    records = Records(cells, days, counts)
    return _stack_locations(records, notes) if _has_location_columns(records, options) else records


def find_column(wanted: str, names: Iterable[str]) -> str:
    """The column that the user means, whatever its letter case."""
    names = list(names)
    found = match_column(wanted, names)
    if found is None:
        raise InputError(f"No column is called {wanted!r}. {choices(str(wanted), names, 30)}")
    return found


def match_column(wanted: str, names: Iterable[str]) -> str | None:
    """Like `find_column`, but None if there is none."""
    wanted = tidy(wanted)
    alike = [name for name in names if headers.same_name(name, wanted)]
    return wanted if wanted in alike else alike[0] if len(alike) == 1 else None


def label_text(cells: pd.Series) -> pd.Categorical:
    """A column as tidy text, "" where blank, with its categories in order of appearance."""
    codes, distinct = pd.factorize(cells)
    texts = [re.sub(r"^(\d+)\.0$", r"\1", tidy(cell)) for cell in distinct]
    if headers.mentions(str(cells.name), "fips"):
        # Spreadsheets and pandas drop the leading zero of state and county codes.
        texts = [f"0{text}" if text.isdigit() and len(text) in (1, 4) else text for text in texts]
    merged, names = pd.factorize(np.array([*texts, ""], dtype=object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(names, dtype=object))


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
    return dated or [name for name in names if re.fullmatch(r"[34]\d{4}", name)]


def _from_dates_across(
    table: pd.DataFrame, across: list[str], options: ReadOptions, notes: list[str]
) -> Records:
    positions = table.columns.get_indexer(pd.Index(across))
    for name in table.columns[positions.min() : positions.max()].difference(across):
        raise InputError(f"The heading {name!r} stands among dates but is not one. Correct it.")
    days = parse_dates(
        pd.Series(across, index=[1] * len(across), name="header"), options.date_format, notes
    )
    labels = table.drop(columns=across)
    last = [tidy(cell) for cell in labels.iloc[-1]]
    if len(table) > 1 and any(_SUMMARY.fullmatch(cell) for cell in last):
        notes.append(f"Skipped the totals in row {table.index[-1]}.")
        table, labels = table.iloc[:-1], labels.iloc[:-1]
    rows = np.repeat(np.arange(len(table)), len(across))
    name = "value" if "value" not in labels else "value by date"
    columns = {label: label_text(labels[label])[rows] for label in labels}
    values = pd.Series(table[across].to_numpy().ravel(), dtype=object).infer_objects()
    cells = pd.DataFrame({**columns, name: values}).set_axis(table.index[rows])
    notes.append("Dates run across the header.")
    return Records(cells, np.tile(days, len(table)), (name,))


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
    notes.append(f"Each of {len(names)} columns is a location. To read just one, use --value.")
    rows = np.tile(np.arange(len(cells)), len(names))
    stacked = pd.DataFrame(
        {
            "location": pd.Categorical(np.repeat(names, len(cells))),
            "value": pd.Series(cells[names].to_numpy().ravel("F"), dtype=object).infer_objects(),
        }
    )
    return Records(stacked.set_axis(cells.index[rows]), records.days[rows], ("value",))


def _date_cells(table: pd.DataFrame, named: str | None) -> tuple[pd.Series, list[str]]:
    """The dates, and the columns they come from: one, or a year with a week or month and day."""
    names = list(table.columns)
    years = [name for name in names if headers.is_year(name)]
    column = find_column(named, names) if named else _date_column(table)
    if column is None:
        parts = [*years[:1], *(n for part in ("month", "day") if (n := match_column(part, names)))]
        if len(parts) < 3:
            raise InputError(f"Found no dates. Name them with --date-column. {choices('', names)}")
    elif years and headers.is_week(column) and _mostly(table[column], r"\D{0,4}\d\d?(\.0)?"):
        parts = [years[0], column]
    else:
        return table[column], [column]
    first, *rest = (pd.Series(label_text(table[n]), table.index).astype(object) for n in parts)
    for part in rest:
        first = first + " " + part
    return first.str.strip().rename(parts[-1]), parts


def _date_column(table: pd.DataFrame) -> str | None:
    dated = [name for name in table.columns if _mostly(table[name], None)]
    dated = [name for name in dated if not headers.is_vintage(name)] or dated
    named = [name for name in dated if headers.is_date(name) or headers.is_week(name)]
    plain = [n for n in named if headers.words(n) in (("date",), ("target", "end", "date"))]
    candidates = plain or named or dated
    if len(candidates) > 1:
        candidates = [name for name in candidates if table[name].nunique() > 1] or candidates[:1]
        ends = [name for name in candidates if headers.mentions(name, "end ending")]
        starts = [name for name in candidates if headers.mentions(name, _WEEK_START)]
        candidates = ends if len(ends) == 1 and len(starts) == len(candidates) - 1 else candidates
    if len(candidates) > 1:
        raise InputError(f"Pick the dates with --date-column. {choices('', candidates)}")
    # Weeks and spreadsheet days look like counts, so only a column's name reveals them.
    weeks = [name for name in table.columns if headers.is_week(name)]
    days = [n for n in table.columns if headers.is_date(n) and not _mostly(table[n], r"\d{1,3}")]
    return next(iter(candidates or weeks or days), None)


def _mostly(cells: pd.Series, pattern: str | None) -> bool:
    """Whether most of a column matches `pattern`, or without one, looks like dates."""
    found = sample(cells, 20)
    hits = (looks_like_date(c) if pattern is None else re.fullmatch(pattern, str(c)) for c in found)
    return sum(map(bool, hits)) > 0.6 * len(found)


def _undated_rows(table: pd.DataFrame, dates: pd.Series) -> np.ndarray:
    """Units, repeated headers, totals and footnotes. A row of counts without a date is an error."""
    codes, distinct = pd.factorize(dates, use_na_sentinel=False)
    doubtful = [not looks_like_date(c) and not re.match(r"\s*\d", str(c)) for c in distinct]
    undated = np.array(doubtful)[codes]
    if undated.mean() > 0.5:
        return np.zeros(len(table), dtype=bool)
    for row in np.flatnonzero(undated):
        cells = [tidy(cell) for cell in table.iloc[row].dropna()]
        has_count = any(re.fullmatch(r"[-+]?[\d.,' ]*\d", cell) for cell in cells)
        if has_count and not any(_SUMMARY.fullmatch(cell) for cell in cells):
            undated[row] = False
            break
    return undated
