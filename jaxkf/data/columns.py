"""Columns by name, and their cells as labels."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxkf.data import headers
from jaxkf.data.decoding import tidy
from jaxkf.errors import InputError, choices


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
