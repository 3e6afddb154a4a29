"""Cells to numbers, with one convention for separators in the whole column."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxkf.data.cells.labels import sample
from jaxkf.data.notes import Notes
from jaxkf.errors import InputError

LARGEST_COUNT = 1e15
_MISSING = re.compile(
    r"|x|#?n/?a|n\.?[ad]\.?|nan|null|none|nr|<na>|missing|not (available|reported)|[-–—:]|\.{1,3}"
)
_HIDDEN = re.compile(r"\*+|\[?[cs]\]?|supp(ressed)?|masked|redacted")
_BELOW = re.compile(r"(<=|≤|<|less than|fewer than|under|menos de|moins de) ?(\d+(?:[.,]\d+)?)")
_BETWEEN = re.compile(r"(\d{1,2}) ?(?:-|–|to|a|à|bis) ?(\d{1,2})")
_EXPONENT = r"(e[-+]?\d+)?"
_CONVENTIONS = {
    ".": re.compile(rf"[-+]?((\d+|[1-9]\d{{0,2}}(,\d\d)*(,\d{{3}})+)(\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[-+]?((\d+|[1-9]\d{{0,2}}(\.\d{{3}})+)(,\d*)?|,\d+){_EXPONENT}"),
}


class Numbers(NamedTuple):
    """A column's numbers. A suppressed cell has bounds, and its value lies midway between them."""

    values: Float[np.ndarray, " row"]
    bounds: Float[np.ndarray, "row 2"] | None = None


def parse_numbers(
    cells: pd.Series, decimal: str | None, notes: Notes, *, whole: bool = True
) -> Numbers:
    """The numbers in a column, NaN where a cell is empty or says that it is missing.

    `whole` says that they are counts, which settles what "1,234" and "<5" mean.
    """
    bounds = None
    if pd.api.types.is_numeric_dtype(cells) and not pd.api.types.is_complex_dtype(cells):
        values = cells.to_numpy(dtype=float, na_value=np.nan)
    else:
        values, bounds = _from_text(cells, decimal, notes, whole)
    if (np.abs(values) > LARGEST_COUNT).any():
        raise _not_a_number(cells, int(np.argmax(np.abs(values) > LARGEST_COUNT)))
    return Numbers(_without_codes(values, str(cells.name), notes, whole), bounds)


def holds_numbers(cells: pd.Series) -> bool:
    """Whether a column has numbers and, in a sample of it, little else."""
    if pd.api.types.is_bool_dtype(cells) or cells.dtype.kind in "mM":
        return False
    if pd.api.types.is_numeric_dtype(cells):
        return bool(cells.notna().any())
    texts = [_plain(cell).removesuffix("%") for cell in sample(cells)]
    texts = [t for t in texts if t and not _HIDDEN.fullmatch(t) and not _BELOW.fullmatch(t)]
    numbers = sum(any(form.fullmatch(text) for form in _CONVENTIONS.values()) for text in texts)
    return numbers > 0 and numbers >= 0.5 * len(texts)


def has_percent_signs(cells: pd.Series) -> bool:
    """Whether most of a column's numbers end in a percent sign."""
    texts = [text for cell in sample(cells) if re.search("[1-9]", text := _plain(cell))]
    return 2 * sum(text.endswith("%") for text in texts) > len(texts)


def _from_text(cells: pd.Series, decimal: str | None, notes: Notes, whole: bool) -> Numbers:
    codes, distinct = pd.factorize(cells)
    distinct = distinct.tolist()
    if all(type(cell) is str and cell.isdecimal() for cell in distinct):  # As in most files.
        return Numbers(np.array([*map(float, distinct), np.nan])[codes])
    texts = [_plain(cell) if whole else _plain(cell).removesuffix("%") for cell in distinct]
    written = [t for t, cell in zip(texts, distinct, strict=True) if t and isinstance(cell, str)]
    mark = decimal or _decimal_mark(written, str(cells.name), notes, whole)
    parsed, suppressed = np.full(len(texts) + 1, np.nan), {}
    for code, (text, cell) in enumerate(zip(texts, distinct, strict=True)):
        own = mark if isinstance(cell, str) else "."
        if text.isdecimal() or _CONVENTIONS[own].fullmatch(text):
            parsed[code] = float(text.replace("," if own == "." else ".", "").replace(",", "."))
        elif any(form.fullmatch(text) for form in (_HIDDEN, _BELOW, _BETWEEN)):
            suppressed[code] = text
        elif text:
            raise _not_a_number(cells, int(np.argmax(codes == code)))
    if not suppressed:
        return Numbers(parsed[codes])
    bounds = np.full((len(parsed), 2), np.nan)
    bounds[list(suppressed)] = _bounds(list(suppressed.values()), parsed, whole)
    if (bounds[:, 0] > bounds[:, 1]).any():
        raise _not_a_number(cells, int(np.argmax((bounds[:, 0] > bounds[:, 1])[codes])))
    meanings = [
        f"{text} is " + ("missing" if np.isnan(low) else f"{low:g} to {high:g}")
        for text, (low, high) in zip(suppressed.values(), bounds[list(suppressed)], strict=True)
    ]
    notes.guess(
        f"{np.isin(codes, list(suppressed)).sum()} value(s) of {cells.name!r} are suppressed: "
        f"{'; '.join(meanings[:4])}. The middle of each range is used."
    )
    return Numbers(np.where(np.isnan(parsed), bounds.mean(axis=1), parsed)[codes], bounds[codes])


def _bounds(marks: list[str], shown: np.ndarray, whole: bool) -> list[tuple[float, float]]:
    """The least and the most that each mark of suppression can stand for."""
    # A publisher that prints zeros does not hide them.
    least = 1.0 if whole and (shown == 0).any() else 0.0
    stated = {}
    for mark in marks:
        if below := _BELOW.fullmatch(mark):
            most = float(below[2].replace(",", "."))
            most -= whole and most.is_integer() and below[1] not in ("<=", "≤")
            stated[mark] = (min(least, most), most)
        elif between := _BETWEEN.fullmatch(mark):
            stated[mark] = (float(between[1]), float(between[2]))
    # A bare mark hides what the other marks do, or else what is smaller than any count shown.
    smallest = shown[shown > 0].min(initial=np.inf)
    bare = (least, min(smallest - 1, 10.0) if 2 < smallest < np.inf else 4.0)
    bare = max(stated.values(), key=lambda span: span[1], default=bare if whole else (np.nan,) * 2)
    return [stated.get(mark, bare) for mark in marks]


def _without_codes(values: np.ndarray, column: str, notes: Notes, whole: bool) -> np.ndarray:
    """Blank codes such as -99, unless they stand among revisions of every size."""
    negative, times = np.unique(values[values < 0], return_counts=True)
    coded = np.array([bool(re.fullmatch(r"-(99+[89]?|88+8|77+7)", f"{n:.15g}")) for n in negative])
    codes = []
    if coded.any():
        alone = times[coded] > 2 * times[~coded].sum()
        codes = list(negative[coded][alone | (negative[coded] <= -99999)])
    rest = sorted(set(negative) - set(codes))
    # Large counts have large revisions, and other kinds have none.
    if set(rest) <= {-1, -9} and (not whole or values[values >= 0].min(initial=np.inf) >= 10):
        codes += rest
    top = values[np.isfinite(values)].max(initial=0)
    if re.fullmatch("9{4,}", f"{top:.15g}") and top > 20 * values[values < top].max(initial=0) > 0:
        codes.append(top)
    if not codes:
        return values
    hidden = np.isin(values, codes)
    notes.guess(
        f"In {column!r}, {' and '.join(f'{code:.15g}' for code in codes)} stand(s) for a missing "
        f"value ({hidden.sum()} times)."
    )
    return np.where(hidden, np.nan, values)


def _plain(cell: object) -> str:
    """A cell without spaces between thousands and with its sign in front; "" if it is missing."""
    text = str(cell)
    if text.isdecimal():
        return text
    if any(unicodedata.category(character) == "No" for character in text):
        return text  # A footnote mark, which would be normalised into a digit.
    text = unicodedata.normalize("NFKC", text).strip().casefold().replace("−", "-")
    if _MISSING.fullmatch(text):
        return ""
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))| (?=%$)", "", text)
    return re.sub(r"^\((.+)\)$|^(\d.*)-$", r"-\1\2", text)


def _decimal_mark(texts: list[str], column: str, notes: Notes, whole: bool) -> str:
    marked = [text for text in texts if "." in text or "," in text]
    fits = {
        mark: sum(bool(form.fullmatch(text)) for text in marked)
        for mark, form in _CONVENTIONS.items()
    }
    if not marked or fits["."] != fits[","] or not fits["."]:
        return max(fits, key=fits.__getitem__)
    hundreds = any(text.isdecimal() and len(text) == 3 for text in texts)
    if "e" in marked[0] or (not whole and "." in marked[0] and not hundreds):
        mark = "." if "." in marked[0] else ","
        notes.append(f"In {column!r}, {marked[0]} was read as a fraction. If wrong, use --decimal.")
        return mark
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


def _not_a_number(cells: pd.Series, position: int) -> InputError:
    return InputError(
        f"Row {cells.index[position]} has {str(cells.iloc[position])[:40]!r} in column "
        f"{cells.name!r}, which is not a count. Correct it, or leave the cell empty."
    )
