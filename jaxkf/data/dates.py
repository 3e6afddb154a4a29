"""Cells to dates, with one format for the whole column."""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from jaxkf.data.headers import is_week, mentions, words
from jaxkf.errors import InputError

Days = Shaped[np.ndarray, " row"]  # datetime64[D]

# English, German, French, Spanish, Italian, Portuguese and Dutch, by their first letters.
_MONTHS = (
    "jan ene gen",
    "feb fev",
    "mar mrz maa mrt",
    "apr avr abr",
    "may mai mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez dic",
)
_TIME = re.compile(r"(?:t|,?\s+)\d{1,2}:\d\d.*$|(?<=\d{8})t\d{4,6}z?$")
_WEEK = re.compile(r"(\d{4})[-_/ ]?(?:[a-z]{1,4}[- ]?)?(\d\d?)")


def parse_dates(cells: pd.Series, date_format: str | None, notes: list[str]) -> Days:
    """The calendar day in each cell, as written there whatever its time zone."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    texts = [_plain(cell) for cell in distinct]
    if date_format and "%" in date_format and not isinstance(distinct[0], dt.date):
        texts = [str(cell).strip() for cell in distinct]
    readings = {
        name: [_attempt(reader, text) for text in texts]
        for name, reader in _readers(texts, str(cells.name), date_format).items()
    }
    failures = {name: days.count(None) for name, days in readings.items()}
    best = min(failures, key=failures.__getitem__)
    if failures[best]:
        position = int(np.argmax(codes == readings[best].index(None)))
        raise InputError(
            f"Row {cells.index[position]} has {str(cells.iloc[position])[:40]!r} in column "
            f"{cells.name!r}, which is not a date like the others. Correct it, or use "
            "--date-column or --date-format."
        )
    valid = {
        name: np.array(days, dtype="datetime64[D]")
        for name, days in readings.items()
        if not failures[name]
    }
    best = _choose(valid, texts, notes)
    spelled_out = best.endswith("-first") and words(texts[-1])
    if best != "year-first" and "%" not in best and not spelled_out:
        notes.append(f"Dates are {best}: {texts[-1]} was read as {valid[best][-1]}.")
    return valid[best][codes]


def parse_day(day: object, option: str) -> pd.Timestamp:
    """One date from an option, which must put the year first."""
    parsed = _attempt(partial(_by_order, "ymd"), _plain(day))
    if parsed is None or not re.match(r"\d{4}", _plain(day)):
        raise InputError(f"{option} needs a date such as 2021-03-31, not {day!r}.")
    return pd.Timestamp(parsed)


def looks_like_date(cell: object) -> bool:
    """Whether a cell is a date or a week in a form that no count takes, or a compact date."""
    text = _plain(cell)
    if re.fullmatch(r"\d{4}[-_ ]?e?w\d\d?", text):
        return True
    if re.fullmatch(r"\d{8}", text):
        return text[:2] in ("19", "20") and _attempt(partial(_by_order, "ymd"), text) is not None
    return any(_attempt(partial(_by_order, order), text) for order in ("ymd", "mdy", "dmy"))


def _plain(cell: object) -> str:
    if isinstance(cell, pd.Period):
        cell = cell.end_time
    text = unicodedata.normalize("NFKC", str(cell)).strip().casefold()
    # R puts an X before a column name that starts with a digit.
    return re.sub(r"^x(?=\d)|(?<=^\d{5})\.\d+$|(?<=\d{6})\.0$", "", _TIME.sub("", text))


def _attempt(reader: Callable[[str], dt.date], text: str) -> dt.date | None:
    try:
        return reader(text)
    except (ValueError, OverflowError, OSError, re.error):
        return None


def _readers(
    texts: list[str], column: str, date_format: str | None
) -> dict[str, Callable[[str], dt.date]]:
    known: dict[str, Callable[[str], dt.date]] = {
        "year-first": partial(_by_order, "ymd"),
        "month-first": partial(_by_order, "mdy"),
        "day-first": partial(_by_order, "dmy"),
        "mmwr-weeks": partial(_week_end, False),
        "iso-weeks": partial(_week_end, True),
        "spreadsheet-days": _spreadsheet_day,
        "unix-time": _unix_time,
    }
    if date_format in known:
        return {date_format: known[date_format]}
    if date_format and "%" in date_format:
        return {date_format: lambda text: dt.datetime.strptime(text, date_format).date()}
    if date_format:
        raise InputError(f"--date-format takes a pattern such as %d/%m/%Y, or {', '.join(known)}.")
    names = ["year-first", "month-first", "day-first", "spreadsheet-days", "unix-time"]
    # 202140 can only be a week, but 202112 may be a month or a day.
    numbered = (
        all(re.fullmatch(r"\d{6}", text) for text in texts) and max(t[4:] for t in texts) > "31"
    )
    if is_week(column) or "w" in texts[0] or numbered:
        iso = mentions(column, "iso isoweek kw kalenderwoche meldewoche") or (
            not re.search("epi|mmwr", column.casefold()) and re.search(r"\d-w?\d|\dw", texts[0])
        )
        if _WEEK.fullmatch(texts[0]):
            names = ["iso-weeks" if iso else "mmwr-weeks"]
    return {name: known[name] for name in names}


def _choose(readings: dict[str, Days], texts: list[str], notes: list[str]) -> str:
    """Among formats that fit every cell, the one that gives a daily or weekly calendar."""
    first = next(iter(readings))
    if all((days == readings[first]).all() for days in readings.values()):
        return first
    if all(re.fullmatch(r"\d\d?\.\d\d?\.\d{4}", text) for text in texts):
        return "day-first"  # No country puts the month first between dots.
    steps = {name: np.diff(np.unique(days)).astype(int) for name, days in readings.items()}
    regular = [name for name, step in steps.items() if step.size and np.median(step) <= 7]
    monthly = [
        name
        for name, days in readings.items()
        if (days == days.astype("datetime64[M]")).all() and name != "year-first"
    ]
    rivals = [name for name in readings if name != "year-first" or name in regular]
    if len(regular) == 1 and not monthly:
        if len(rivals) > 1 or regular == ["year-first"]:
            notes.append(
                f"The order of day and month is ambiguous; only {regular[0]} makes the dates "
                "daily or weekly. If wrong, use --date-format."
            )
        return regular[0]
    if len(rivals) == 1:
        return rivals[0]
    one, other = (readings[name] for name in rivals[:2])
    at = int(np.argmax(one != other))
    raise InputError(
        f"The dates are ambiguous: {texts[at]} could be {one[at]} or {other[at]}. Add "
        f"--date-format {rivals[0]} or --date-format {rivals[1]}."
    )


def _by_order(order: str, text: str) -> dt.date:
    if re.fullmatch(r"\d{8}", text):
        parts = (
            [text[:4], text[4:6], text[6:]] if order == "ymd" else [text[:2], text[2:4], text[4:]]
        )
        if not 1800 <= int(parts[order.index("y")]) < 2400:
            raise ValueError(text)
    else:
        parts = re.findall(r"\d+", text)
    if len(parts) == 2:
        # A weekday's name may come first, and "mardi" begins like March.
        months = [month for word in words(text) if (month := _month(word))]
        if not months or (order == "ymd" and len(parts[0]) != 4):
            raise ValueError(text)
        parts.insert(order.index("m"), str(months[-1]))
    elif len(words(text)) > 3 or re.search(r"\d,\d", text):
        raise ValueError(text)
    fields = dict(zip(order, parts, strict=True))
    if len(fields["y"]) not in (2, 4) or len(fields["m"]) > 2 or len(fields["d"]) > 2:
        raise ValueError(text)
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 2000 if year < 69 else 1900
    return dt.date(year, int(fields["m"]), int(fields["d"]))


def _month(word: str) -> int | None:
    starts = (n for n, names in enumerate(_MONTHS, 1) if word.startswith(tuple(names.split())))
    return next(starts, None)


def _week_end(iso: bool, text: str) -> dt.date:
    """The Sunday that ends an ISO week, or the Saturday that ends an MMWR week."""
    match = _WEEK.fullmatch(text)
    if match is None:
        raise ValueError(text)
    year, week = map(int, match.groups())
    if iso:
        return dt.date.fromisocalendar(year, week, 7)
    # Week 1 is the one that holds 4 January, and a week belongs to the year of its Wednesday.
    fourth = dt.date(year, 1, 4)
    end = fourth + dt.timedelta((5 - fourth.weekday()) % 7 + 7 * (week - 1))
    if (end - dt.timedelta(3)).year != year:
        raise ValueError(text)
    return end


def _spreadsheet_day(text: str) -> dt.date:
    if not 20_000 < int(text) < 80_000:
        raise ValueError(text)
    return dt.date(1899, 12, 30) + dt.timedelta(int(text))


def _unix_time(text: str) -> dt.date:
    if len(text) not in (10, 13):
        raise ValueError(text)
    return dt.datetime.fromtimestamp(int(text[:10]), dt.UTC).date()
