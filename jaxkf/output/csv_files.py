"""CSV files that are quick to write and safe to open in a spreadsheet."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import UInt8

from jaxkf.output.atomic import atomic_path
from jaxkf.output.digits import PAD, decimal_cells, text_cells

_ROWS_AT_ONCE, _BYTES_AT_ONCE, _THREADS = 50_000, 2_000_000, 4
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]")
_HARMLESS = re.compile(r"\s*([+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|-+)\s*", re.ASCII)
# Some spreadsheets split cells at semicolons or tabs, which could expose a formula within a name.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def write_csv(frame: pd.DataFrame | Iterable[pd.DataFrame], path: str | os.PathLike[str]) -> Path:
    """Write `frame` as UTF-8, whole or not at all, with ISO dates and empty cells for NaN.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. A table too large
    to hold can be given as parts with the same columns.
    """
    with (
        atomic_path(path) as draft,
        open(draft, "wb") as file,
        ThreadPoolExecutor(_THREADS) as pool,
    ):
        for number, part in enumerate([frame] if isinstance(frame, pd.DataFrame) else frame):
            if number == 0:
                file.write(
                    ",".join(_text_cell(str(name)) for name in part.columns).encode() + b"\n"
                )
            blocks = [
                part.iloc[at : at + _ROWS_AT_ONCE] for at in range(0, len(part), _ROWS_AT_ONCE)
            ]
            for at in range(0, len(blocks), _THREADS):
                for lines in pool.map(lambda rows: list(_lines(rows)), blocks[at : at + _THREADS]):
                    file.writelines(lines)
    return Path(path)


def _lines(rows: pd.DataFrame) -> Iterator[bytes]:
    """The rows as text, put together as a matrix of bytes, which is much faster than `to_csv`."""
    columns = [_cells(column) for _, column in rows.items()]
    width = sum(cells(slice(0)).shape[1] + 1 for cells in columns)
    step = max(_BYTES_AT_ONCE // width, 1)
    for first in range(0, len(rows), step):
        comma = np.full((min(step, len(rows) - first), 1), ord(","), np.uint8)
        lines = np.hstack(
            [x for cells in columns for x in (cells(slice(first, first + step)), comma)]
        )
        lines[:, -1] = ord("\n")
        yield lines.tobytes().translate(None, bytes([PAD]))


def _cells(column: pd.Series) -> Callable[[slice], UInt8[np.ndarray, "row width"]]:
    """What gives some rows' padded cells. Each distinct value is formatted once."""
    if column.dtype == np.float32:
        values = column.to_numpy()
        return lambda rows: decimal_cells(values[rows])
    codes, distinct = pd.factorize(column)
    if isinstance(distinct, pd.DatetimeIndex):
        texts = list(distinct.strftime("%Y-%m-%d"))
    elif pd.api.types.is_numeric_dtype(distinct):
        texts = list(map(str, distinct.tolist()))
    else:
        texts = [_cell(value) for value in distinct]
    cells = text_cells([*texts, ""])  # A missing value's code is -1.
    return lambda rows: cells.take(codes[rows], axis=0)


def _cell(value: object) -> str:
    return f"{value:%Y-%m-%d}" if isinstance(value, pd.Timestamp) else _text_cell(str(value))


def _text_cell(text: str) -> str:
    if _FORMULA.match(text) and not _HARMLESS.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
