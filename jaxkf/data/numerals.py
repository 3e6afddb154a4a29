"""Cells to numbers, with one convention for separators in the whole column."""

import re
import unicodedata

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxkf.errors import InputError

LARGEST_COUNT = 1e15
_MISSING = {
    "",
    "x",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "null",
    "none",
    "nd",
    "<na>",
    "-",
    "–",
    "—",
    ".",
    "..",
}
_EXPONENT = r"(e[-+]?\d+)?"
_CONVENTIONS = {
    ".": re.compile(rf"[-+]?((\d+|[1-9]\d{{0,2}}(,\d\d)*(,\d{{3}})+)(\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[-+]?((\d+|[1-9]\d{{0,2}}(\.\d{{3}})+)(,\d*)?|,\d+){_EXPONENT}"),
}


def parse_numbers(
    cells: pd.Series, decimal: str | None, notes: list[str]
) -> Float[np.ndarray, " row"]:
    """The numbers in a column, NaN where a cell is empty or says that it is missing."""
    if pd.api.types.is_numeric_dtype(cells) and not pd.api.types.is_complex_dtype(cells):
        numbers = cells.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, distinct = pd.factorize(cells)
        texts = [_plain(cell) for cell in distinct]
        written = [t for t, cell in zip(texts, distinct, strict=True) if isinstance(cell, str)]
        mark = decimal or _decimal_mark([text for text in written if text], str(cells.name), notes)
        parsed = np.full(len(texts) + 1, np.nan)
        for code, (text, cell) in enumerate(zip(texts, distinct, strict=True)):
            own = mark if isinstance(cell, str) else "."
            if text and not (text.isdecimal() or _CONVENTIONS[own].fullmatch(text)):
                raise _not_a_count(cells, int(np.argmax(codes == code)))
            if text:
                parsed[code] = float(text.replace("," if own == "." else ".", "").replace(",", "."))
        numbers = parsed[codes]
    if (np.abs(numbers) > LARGEST_COUNT).any():
        raise _not_a_count(cells, int(np.argmax(np.abs(numbers) > LARGEST_COUNT)))
    return numbers


def holds_numbers(cells: pd.Series) -> bool:
    """Whether a column has numbers and, in a sample of it, little else."""
    if pd.api.types.is_bool_dtype(cells) or cells.dtype.kind in "mM":
        return False
    if pd.api.types.is_numeric_dtype(cells):
        return bool(cells.notna().any())
    texts = [text for cell in sample(cells) if (text := _plain(cell))]
    numbers = sum(any(form.fullmatch(text) for form in _CONVENTIONS.values()) for text in texts)
    return numbers > 0 and numbers >= 0.5 * len(texts)


def sample(cells: pd.Series, size: int = 40) -> list[object]:
    """A few of a column's cells that are not blank, from top to bottom."""
    spaced = cells.iloc[:: max(1, len(cells) // 2000)]
    for part in (spaced, cells):
        found = [cell for cell in part.dropna().unique() if cell != ""]
        if found:
            break
    return found[:: max(1, len(found) // size)]


def _plain(cell: object) -> str:
    """A cell without spaces between thousands and with its sign in front; "" if it is missing."""
    text = str(cell)
    if text.isdecimal():
        return text
    if any(unicodedata.category(character) == "No" for character in text):
        return text  # A footnote mark, which would be normalised into a digit.
    text = unicodedata.normalize("NFKC", text).strip().casefold().replace("−", "-")
    if text in _MISSING:
        return ""
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", text)
    return re.sub(r"^\((.+)\)$|^(\d.*)-$", r"-\1\2", text)


def _decimal_mark(texts: list[str], column: str, notes: list[str]) -> str:
    marked = [text for text in texts if "." in text or "," in text]
    fits = {
        mark: sum(bool(form.fullmatch(text)) for text in marked)
        for mark, form in _CONVENTIONS.items()
    }
    if not marked or fits["."] != fits[","] or not fits["."]:
        return max(fits, key=fits.__getitem__)
    # Every separator has three digits after it. Counts are whole, so a comma groups thousands.
    # A point may be a program's rounding, unless plain small numbers stand beside it.
    unmarked = [text.lstrip("+-") for text in texts if "." not in text and "," not in text]
    with_points = "." in marked[0]
    if any(len(text) > 3 for text in unmarked):
        grouping = False
    elif not with_points or any(text != "0" for text in unmarked):
        grouping = True
    elif all(text.endswith(".000") for text in marked):
        grouping = False
    else:
        raise InputError(
            f"In column {column!r}, {marked[0]} could have a decimal point or a thousands "
            "separator. Say which mark starts the decimals with --decimal . or --decimal ,"
        )
    mark = "," if with_points == grouping else "."
    meaning = marked[0].replace(".", "").replace(",", "") if grouping else "a fraction"
    notes.append(f"In {column!r}, {marked[0]} was read as {meaning}. If wrong, use --decimal.")
    return mark


def _not_a_count(cells: pd.Series, position: int) -> InputError:
    return InputError(
        f"Row {cells.index[position]} has {str(cells.iloc[position])[:40]!r} in column "
        f"{cells.name!r}, which is not a count. Correct it, or leave the cell empty."
    )
