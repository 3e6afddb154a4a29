"""Which location each row belongs to, and which rows are parts of a location's sum."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxkf.data import headers
from jaxkf.data.columns import find_column, label_text
from jaxkf.data.decoding import tidy
from jaxkf.data.layout import Records
from jaxkf.data.numerals import holds_numbers
from jaxkf.data.options import ReadOptions
from jaxkf.data.us_states import find_state
from jaxkf.errors import InputError, choices

WHOLE = "all"


class Places(NamedTuple):
    """Rows grouped into series. A location is one series, or the sum of several."""

    names: tuple[str, ...]
    series: Int[np.ndarray, " row"]
    location: Int[np.ndarray, " series"]
    parts: tuple[str, ...]
    summed_over: tuple[str, ...]


def location_column(records: Records, options: ReadOptions) -> str | None:
    """The column of locations: "location", else the finest place names, else codes."""
    if options.location_column:
        return find_column(options.location_column, records.cells.columns)
    labels = {
        name: label_text(records.cells[name])
        for name in records.labels
        if not headers.is_vintage(name) and name not in options.sum_over
    }
    one_row_a_date = len(np.unique(records.days)) == len(records.days)
    filled = [name for name, text in labels.items() if (text != "").mean() > 0.5]
    places = [
        name
        for name, text in labels.items()
        if headers.place_level(name) is not None
        # A national series may count the states that reported.
        and not (one_row_a_date and text[0] != text[-1] and holds_numbers(records.cells[name]))
    ]
    ranked = sorted(places, key=_preference, reverse=True)
    wanted = {tidy(name).casefold() for name in options.locations}
    # Asking for Alabama in a table of counties, or for Hubei among countries, picks the level.
    usual = [name for name in ranked if name in filled]
    for name in usual[:1] + ranked[::-1] if wanted else ():
        if wanted <= {entry.casefold() for entry in labels[name].categories}:
            return name
    usual = usual or [name for name in filled if headers.words(name) in (("name",), ("index",))]
    if usual:
        return usual[0]
    if one_row_a_date:
        return None
    unknown = [
        name
        for name in filled
        if (headers.is_code(name) or not holds_numbers(records.cells[name]))
        and not headers.is_date(name)
        and _separates(records, labels[name].codes)
        and len(labels[name].categories) <= max(2, len(records.days) / 2 + 1)
    ]
    unknown = [name for name in unknown if not headers.is_code(name)] or unknown
    if len(unknown) > 1:
        raise InputError(f"Pick the locations with --location-column. {choices('', unknown)}")
    return unknown[0] if unknown else None


def group_rows(
    records: Records, column: str | None, options: ReadOptions, notes: list[str]
) -> Places:
    """Split rows into series, refusing any two that share a series and a date."""
    if column is None:
        location, names = np.zeros(len(records.days), dtype=int), [WHOLE]
    else:
        location, names = _merge_spellings(*_name_rows(records, column), notes)
    summed = [find_column(name, records.cells.columns) for name in options.sum_over]
    if column is not None and not _separates(records, location):
        level = headers.place_level(column)
        finer = [
            name
            for name in records.labels
            if level is not None and (headers.place_level(name) or 0) > level
        ]
        summed += [name for name in sorted(finer, key=_preference) if name not in summed]

    used: list[str] = []
    series, texts = location, []
    for name in summed:
        text = label_text(records.cells[name])
        split = pd.factorize(series * len(text.categories) + text.codes)[0]
        if split.max() > series.max() and not (used and _separates(records, series)):
            series = split
            used.append(name)
            texts.append(text)
    if not _separates(records, series):
        raise _repeated_rows(records, series, [names[row] for row in location])
    first = np.unique(series, return_index=True)[1]
    parts = tuple(" ".join(text[row] for text in texts).strip() for row in first)
    return Places(tuple(names), series, location[first], parts, tuple(used))


def match_locations(wanted: tuple[str, ...], known: tuple[str, ...]) -> list[str]:
    """The file's spelling of each location, given in any case or by a US state's other names."""
    folded = {name.casefold(): name for name in known}
    states = {find_state(name): name for name in known}
    found = []
    for name in map(tidy, wanted):
        state = find_state(name)
        same_state = states.get(state) if state and None not in states else None
        match = name if name in known else folded.get(name.casefold(), same_state)
        if match is None:
            raise InputError(f"No location is called {name!r}. {choices(name, known)}")
        found.append(match)
    return list(dict.fromkeys(found))


def _preference(name: str) -> tuple[bool, bool, int]:
    return name.casefold() == "location", not headers.is_code(name), headers.place_level(name) or 0


def _separates(records: Records, groups: np.ndarray) -> bool:
    return pd.Index(_keys(records, groups)).is_unique


def _keys(records: Records, groups: np.ndarray) -> np.ndarray:
    return (groups.astype(np.int64) << 32) + records.days.astype(np.int64)


def _name_rows(records: Records, column: str) -> tuple[np.ndarray, list[str]]:
    """Number and name the locations, drawing on coarser columns where a name is not enough."""
    text = label_text(records.cells[column])
    level = headers.place_level(column) or 0
    coarser = [
        name
        for name in records.labels
        if 0 < (headers.place_level(name) or 0) < level and not headers.is_code(name)
    ]
    codes, names = text.codes.astype(np.int64), list(text.categories)
    for name in sorted(coarser, key=_preference, reverse=True):
        parent = label_text(records.cells[name])
        size = len(parent.categories)
        split, pairs = pd.factorize(codes * size + parent.codes)
        own, above = [names[p // size] for p in pairs], [parent.categories[p % size] for p in pairs]
        named = [child for child, outer in zip(own, above, strict=True) if child and outer]
        # Many states have a Washington County.
        shared = len(set(named)) < len(named) and level != headers.ANY_PLACE
        parents = {outer for child, outer in zip(own, above, strict=True) if not child}
        joined = [
            f"{child}, {outer}"
            if child and outer and (shared or child in parents)
            else child or outer
            for child, outer in zip(own, above, strict=True)
        ]
        merged, distinct = pd.factorize(np.array(joined, dtype=object))
        codes, names = merged[split], list(distinct)
    codes, present = pd.factorize(codes)
    names = [names[code] for code in present]
    if names == [""]:
        return codes, [WHOLE]
    if "" in names:
        row = records.cells.index[codes == names.index("")][0]
        raise InputError(
            f"Row {row} has no location in column {column!r}. Fill it in, or use another "
            "--location-column. (pandas reads Namibia's NA as blank unless keep_default_na=False.)"
        )
    return codes, names


def _merge_spellings(
    codes: np.ndarray, names: list[str], notes: list[str]
) -> tuple[np.ndarray, list[str]]:
    """Give names that differ only in letter case their commonest spelling."""
    usual: dict[str, str] = {}
    for code in np.argsort(-np.bincount(codes), kind="stable"):
        if (kept := usual.setdefault(names[code].casefold(), names[code])) != names[code]:
            notes.append(f"{names[code]!r} was read as {kept!r}.")
    merged, distinct = pd.factorize(np.array([usual[name.casefold()] for name in names], object))
    return merged[codes], list(distinct)


def _repeated_rows(records: Records, series: np.ndarray, names: list[str]) -> InputError:
    keys = _keys(records, series)
    rows = np.flatnonzero(keys == keys[pd.Index(keys).duplicated().argmax()])
    one, other = records.cells.index[rows[:2]]
    clash = f"Rows {one} and {other} are both for {names[rows[0]]!r} on {records.days[rows[0]]}"
    texts = {name: label_text(records.cells[name]) for name in records.cells.columns}
    differing = [name for name, text in texts.items() if np.ptp(text.codes[rows])]
    labels = [name for name in differing if name in records.labels or headers.measure(name) is None]
    separating = [
        name
        for name in labels
        if _separates(records, series * len(texts[name].categories) + texts[name].codes)
    ]
    if not labels:
        cause = "only counts or times of day differ" if differing else "they are copies"
        return InputError(f"{clash}, and {cause}. Keep one, or add them up first.")
    telling = [name for name in separating if name in records.labels] or separating or labels
    column = telling[0]
    return InputError(
        f"{clash}; they differ in {' and '.join(map(repr, telling[:3]))}. Keep one kind with "
        f"--where '{column}={texts[column][rows[0]]}', add them with --sum-over '{column}', or "
        "name the locations with --location-column."
    )
