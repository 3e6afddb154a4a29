"""Where a long table keeps its dates."""

import re

import numpy as np
import pandas as pd

from jaxkf.data import headers
from jaxkf.data.columns import find_column, label_text, match_column
from jaxkf.data.dates import looks_like_date
from jaxkf.data.decoding import tidy
from jaxkf.data.numerals import sample
from jaxkf.errors import InputError, choices

SUMMARY = re.compile(r"(grand )?(totals?|sum|totale|gesamt|summe|合计|итого):?", re.IGNORECASE)
WEEK_START = "start starting starts begin beginning commencing"


def date_cells(table: pd.DataFrame, named: str | None) -> tuple[pd.Series, list[str]]:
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
        starts = [name for name in candidates if headers.mentions(name, WEEK_START)]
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


def undated_rows(table: pd.DataFrame, dates: pd.Series) -> np.ndarray:
    """Units, repeated headers, totals and footnotes. A row of counts without a date is an error."""
    codes, distinct = pd.factorize(dates, use_na_sentinel=False)
    doubtful = [not looks_like_date(c) and not re.match(r"\s*\d", str(c)) for c in distinct]
    undated = np.array(doubtful)[codes]
    if undated.mean() > 0.5:
        return np.zeros(len(table), dtype=bool)
    for row in np.flatnonzero(undated):
        cells = [tidy(cell) for cell in table.iloc[row].dropna()]
        has_count = any(re.fullmatch(r"[-+]?[\d.,' ]*\d", cell) for cell in cells)
        if has_count and not any(SUMMARY.fullmatch(cell) for cell in cells):
            undated[row] = False
            break
    return undated
