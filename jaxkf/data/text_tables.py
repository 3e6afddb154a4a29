"""Find the table in a text file or a sheet: its separator, its header and its rows."""

import csv
import io
import re
from collections import Counter
from itertools import islice

import numpy as np
import pandas as pd

from jaxkf.data.dates import looks_like_date
from jaxkf.data.decoding import tidy
from jaxkf.data.headers import is_known
from jaxkf.errors import InputError

MOST_COLUMNS = 40_000
_SEPARATORS = "\t;|,"
_NUMBER = re.compile(r"[-+−(]?[\d.,' \xa0\u202f]*\d(e[-+]?\d+)?[)%-]?", re.IGNORECASE)


def split_text(text: str, notes: list[str]) -> pd.DataFrame:
    """The cells of delimited text, as strings, indexed by line number."""
    if not text.strip():
        raise InputError("The file is empty. Check that the download or export finished.")
    start = text[:4000].lstrip()
    if re.match(r'<[!?a-zA-Z]|[{\[]\s*["{\[]|%PDF', start) or re.search("[\x01-\x08]", start):
        raise InputError("The file is not a table. Give CSV, TSV, Parquet or Excel data.")
    if start.startswith("version https://git-lfs"):
        raise InputError("The file is a Git LFS pointer. Fetch its data with: git lfs pull")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\x00", "").rstrip("\x1a")
    if start.startswith("```"):
        text = re.sub(r"(?m)^```.*$", "", text)

    separator, rows = _sniff(text)
    header = find_header(rows)
    width = max(map(len, rows))
    if width > MOST_COLUMNS:
        raise InputError(f"The table has over {MOST_COLUMNS:,} columns. Use one row an entry.")
    try:
        cells = pd.read_csv(
            io.BytesIO(text.encode(errors="replace")),
            sep=separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except pd.errors.ParserError as error:
        line = re.search(r"line (\d+)", str(error))
        if line is None:
            raise InputError("A quotation mark is never closed. Close or remove it.") from error
        raise _too_many_fields(int(line[1])) from error
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    last = text[text.rfind("\n") + 1 :].split(separator)
    full = all(len(row) >= len(rows[header]) for row in rows[header + 1 : -1] if row)
    if full and len(last) < len(rows[header]) and any(map(_NUMBER.fullmatch, last)):
        raise InputError(
            f"Line {len(cells)} stops short, as when a download is cut off. Get a new copy, or "
            "remove that line."
        )
    beyond = cells.iloc[header + 1 :, len(rows[header]) :].ne("").any(axis=1)
    if beyond.any():
        # R writes its row names without a heading.
        body = [row for row in rows[header + 1 :] if row]
        if not all(
            len(row) == len(rows[header]) + 1 and row[0] == str(n) for n, row in enumerate(body, 1)
        ):
            raise _too_many_fields(beyond.index[beyond][0])
        cells.iloc[header] = ["", *cells.iloc[header, :-1]]
    return name_columns(cells, header, notes)


def find_header(rows: list[list[str]]) -> int:
    """Which of a table's first rows names its columns."""
    filled = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    dates = [sum(map(looks_like_date, cells)) for cells in filled[:30]]
    if (
        len(dates) > 1
        and dates[0] == dates[1] > 0
        and len(filled[0]) == len(filled[1]) == len(filled[-1])
    ):
        raise InputError("The table has no header. Add a first line such as: date,location,cases")
    for index, count in enumerate(dates):
        # Dates across a header outnumber those of any title above it or row below it.
        others = dates[:index] + dates[index + 1 :]
        if count >= 3 and others and count > 2 * max(others):
            return index
    # Otherwise it is the fullest row of words; titles and export details are narrower.
    scores = []
    for cells in filled:
        numbers = sum(bool(_NUMBER.fullmatch(c)) or looks_like_date(c) for c in cells)
        known = sum(map(is_known, cells))
        comment = bool(cells) and cells[0].startswith("#") and not known
        wordy = not comment and (numbers == 0 or known > 0)
        scores.append((wordy * len(cells) - (known > 0) * numbers / 2, known))
    usual = np.median([len(cells) for cells in filled if cells] or [0])
    body = next(
        (
            index
            for index, cells in enumerate(filled)
            if index
            and len(cells) >= max(usual, 2)
            and any(_NUMBER.fullmatch(cell) for cell in cells)
            and any(len(earlier) >= len(cells) - 1 for earlier in filled[:index])
        ),
        len(filled),
    )
    wide = [index for index in range(body) if len(filled[index]) >= max(usual - 1, 2)]
    return max(wide or range(body), key=lambda index: scores[index][::-1], default=0)


def name_columns(cells: pd.DataFrame, header: int, notes: list[str]) -> pd.DataFrame:
    """The rows below `header` under its names, without empty rows or nameless empty columns."""
    names = [tidy(name) for name in cells.iloc[header]]
    above = cells.iloc[:header].ne("").any(axis=1).sum()
    if above:
        notes.append(f"Skipped {above} line(s) above the header on line {cells.index[header]}.")
    body = cells.iloc[header + 1 :]
    filled = body.to_numpy() != ""
    kept = filled.any(axis=0) | np.array(names).astype(bool)
    names = [name or f"column {number}" for number, name in enumerate(names, 1)]
    table = body.set_axis(names, axis=1).loc[filled.any(axis=1), kept]
    if not table.columns.is_unique:
        repeated = table.columns[table.columns.duplicated()][0]
        raise InputError(f"Two columns are called {repeated!r}. Rename or remove one.")
    return table


def _sniff(text: str) -> tuple[str, list[list[str]]]:
    """The separator that splits most of the first lines alike, and those lines split by it."""
    head = text[:2_000_000]
    declared = re.match(r'"?sep=(.)', head)
    best: tuple[tuple[bool, int], str, list[list[str]]] | None = None
    for separator in declared[1] if declared else _SEPARATORS:
        try:
            reader = csv.reader(io.StringIO(head), delimiter=separator, skipinitialspace=True)
            rows = list(islice(reader, 100))
        except csv.Error:
            continue
        width, count = Counter(len(row) for row in rows if row).most_common(1)[0]
        score = (width > 1, count)
        if best is None or score > best[0]:
            best = (score, separator, rows)
    if best is None or max(map(len, best[2])) < 2:
        raise InputError(
            "Found no columns. Separate them with commas, semicolons or tabs, and close every "
            "quotation mark."
        )
    return best[1:]


def _too_many_fields(line: int) -> InputError:
    return InputError(
        f"Line {line} has more fields than the header. Put quotes around any name or number "
        "that contains the separator."
    )
