"""CSV files that are quick to write and safe to open in a spreadsheet."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from jaxkf.output.atomic import atomic_path

_ROWS_AT_ONCE = 100_000
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]")
_HARMLESS = re.compile(r"\s*([+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|-+)\s*", re.ASCII)
# Some spreadsheets split cells at semicolons or tabs, which could expose a formula within a name.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def write_csv(frame: pd.DataFrame | Iterable[pd.DataFrame], path: str | os.PathLike[str]) -> Path:
    """Write `frame` as UTF-8, whole or not at all, with ISO dates and empty cells for NaN.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. A table too large
    to hold can be given as parts with the same columns.
    """
    with atomic_path(path) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
        for number, part in enumerate([frame] if isinstance(frame, pd.DataFrame) else frame):
            if number == 0:
                file.write(",".join(_text_cell(str(name)) for name in part.columns) + "\n")
            for first in range(0, len(part), _ROWS_AT_ONCE):
                rows = part.iloc[first : first + _ROWS_AT_ONCE]
                columns = [_cells(column) for _, column in rows.items()]
                file.write("\n".join(map(",".join, zip(*columns, strict=True))) + "\n")
    return Path(path)


def _cells(column: pd.Series) -> list[str]:
    """Each distinct value is formatted once, which makes this much faster than `to_csv`."""
    codes, distinct = pd.factorize(column)
    if isinstance(distinct, pd.DatetimeIndex):
        cells = list(distinct.strftime("%Y-%m-%d"))
    elif distinct.dtype == np.float32:
        cells = list(map(str, distinct.to_numpy()))
    elif pd.api.types.is_numeric_dtype(distinct):
        cells = list(map(str, distinct.tolist()))
    else:
        cells = [_cell(value) for value in distinct]
    return np.array([*cells, ""], dtype=object)[codes].tolist()  # A missing value's code is -1.


def _cell(value: object) -> str:
    return f"{value:%Y-%m-%d}" if isinstance(value, pd.Timestamp) else _text_cell(str(value))


def _text_cell(text: str) -> str:
    if _FORMULA.match(text) and not _HARMLESS.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
