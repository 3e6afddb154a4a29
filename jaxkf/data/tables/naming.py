"""Each row's location, by name."""

import difflib
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxkf.data.cells.labels import tidy
from jaxkf.data.cells.words import unaccented
from jaxkf.data.notes import Notes
from jaxkf.data.tables.schema import Places
from jaxkf.data.tables.table import Codes, Table, combine, first_rows
from jaxkf.data.us_states import find_state
from jaxkf.errors import InputError, choices

WHOLE, UNKNOWN = "all", "unknown"


class Named(NamedTuple):
    """Each row's place in `names`. With `--by`, a name is one of `places` and a stratum."""

    codes: Codes
    names: list[str]
    places: list[str]


def name_rows(table: Table, places: Places, period: Codes, line_list: bool, notes: Notes) -> Named:
    """Number and name the locations, in alphabetical order."""
    codes, names = np.zeros(len(table), dtype=np.int64), [WHOLE]
    if places.column:
        codes, names = _with_parents(table, places, places.column)
        if "" in names and len(names) > 1 and not line_list:
            row = table.cells.index[codes == names.index("")][0]
            raise InputError(
                f"Row {row} has no location in column {places.column!r}. Fill it in, or use "
                "another --location-column. (pandas reads Namibia's NA as blank unless "
                "keep_default_na=False.)"
            )
        names = [name or (UNKNOWN if len(names) > 1 else WHOLE) for name in names]
        codes, names = _merge_spellings(codes, names, notes)
        _warn_of_lookalikes(codes, names, period, notes)
    own = names
    for number, column in enumerate(places.by):
        text = table.text(column)
        first = first_rows(split := combine(codes, text.codes))
        outer = [f"{names[code]}, " if places.column or number else "" for code in codes[first]]
        names = [name + (entry or UNKNOWN) for name, entry in zip(outer, text[first], strict=True)]
        codes, own = split, [own[code] for code in codes[first]]
    ranks, ordered = pd.factorize(np.array(names, dtype=object), sort=True)
    return Named(ranks[codes], list(ordered), [own[at] for at in first_rows(ranks)])


def match_locations(
    wanted: Sequence[str], names: Sequence[str], places: Sequence[str]
) -> list[str]:
    """The file's spelling of each location, given in any case or by a US state's other names."""
    folded = {_key(name): name for name in (*places, *names)}
    states = {find_state(name): name for name in places}
    found = []
    for name in map(tidy, wanted):
        state = find_state(name)
        same_state = states.get(state) if state and None not in states else None
        match = name if name in names else folded.get(_key(name), same_state)
        if match is None:
            raise InputError(f"No location is called {name!r}. {choices(name, names)}")
        found += [own for own, place in zip(names, places, strict=True) if match in (own, place)]
    return list(dict.fromkeys(found))


def rows_naming(cells: pd.DataFrame, wanted: Sequence[str]) -> np.ndarray:
    """The rows in which some label is one of the wanted locations."""
    keys = {_key(part) for name in wanted for part in (tidy(name), tidy(name).split(",")[0])}
    states = {state for name in wanted if (state := find_state(name))}
    best = np.zeros(len(cells), dtype=bool)
    for name in cells.columns[:50]:
        codes, distinct = pd.factorize(cells[name], use_na_sentinel=False)
        if len(distinct) <= 100_000:
            texts = [tidy(cell) for cell in distinct]
            # Counts would pass for FIPS codes.
            coded = all(map(find_state, texts))
            hits = [_key(text) in keys or (coded and find_state(text) in states) for text in texts]
            best = max(best, np.array(hits)[codes], key=np.count_nonzero)
    return best


def are_us_states(names: Sequence[str], places: Places) -> bool:
    """Whether the locations are evidently US states, and not Georgia, Germany (DE) or zone 12."""
    states = {name: state for name in names if (state := find_state(name))}
    if places.states == "no" or len(states) < 0.8 * len(names):
        return False
    spelled = any(len(name) > 2 and state.name != "Georgia" for name, state in states.items())
    # FIPS codes skip 03, 07, 14 and 43, which a plain numbering of regions would not.
    many = len(states) >= 20 and not {"3", "03", "7", "07"} & set(names)
    hub = places.states == "hub" and all(re.fullmatch(r"\d\d|US", name) for name in names)
    return spelled or many or (len(states) == len(names) and (places.states == "yes" or hub))


def _key(name: str) -> str:
    return name.lstrip("0") if name.isdigit() else name.casefold()


def _with_parents(table: Table, places: Places, column: str) -> tuple[Codes, list[str]]:
    """Draw on coarser columns where a name is blank or not enough."""
    text = table.text(column)
    names = [name.zfill(places.lost_zeros) if name.isdigit() else name for name in text.categories]
    codes = text.codes.astype(np.int64)
    for parent in map(table.text, places.parents):
        first = first_rows(split := combine(codes, parent.codes))
        pairs = list(zip((names[code] for code in codes[first]), parent[first], strict=True))
        named = [child for child, outer in pairs if child and outer]
        # Many states have a Washington County.
        shared = places.qualified and len(set(named)) < len(named)
        alone = {outer for child, outer in pairs if not child}
        joined = [
            f"{child}, {outer}"
            if child and outer and (shared or child in alone)
            else child or outer
            for child, outer in pairs
        ]
        merged, distinct = pd.factorize(np.array(joined, dtype=object))
        codes, names = merged[split], list(distinct)
    codes, present = pd.factorize(codes)
    return codes, [names[code] for code in present]


def _merge_spellings(codes: Codes, names: list[str], notes: Notes) -> tuple[Codes, list[str]]:
    """Give names that differ only in letter case their commonest spelling."""
    usual: dict[str, str] = {}
    for code in np.argsort(-np.bincount(codes), kind="stable"):
        if (kept := usual.setdefault(names[code].casefold(), names[code])) != names[code]:
            notes.guess(f"{names[code]!r} was read as {kept!r}.")
    merged, distinct = pd.factorize(np.array([usual[name.casefold()] for name in names], object))
    return merged[codes], list(distinct)


def _warn_of_lookalikes(codes: Codes, names: list[str], period: Codes, notes: Notes) -> None:
    """Name the locations that differ only in accents or punctuation, or by a likely slip."""
    bare = [re.sub(r"[\W_]", "", unaccented(name)) for name in names]
    first = {key: code for code, key in reversed(list(enumerate(bare)))}
    pairs = [(first[key], code) for code, key in enumerate(bare) if first[key] != code]
    rows = np.bincount(codes)
    rare = [
        code for code in np.flatnonzero(rows <= rows.max() / 4).tolist() if bare[code].isalpha()
    ]
    for code in rare if len(rare) * len(names) <= 5000 else ():
        others = [key for key, other in first.items() if rows[other] > 2 * rows[code]]
        for key in difflib.get_close_matches(bare[code], others, 1, 0.8):
            # A slip leaves a gap in the true name's dates, where two places would overlap.
            apart = not np.isin(period[codes == code], period[codes == first[key]]).any()
            pairs += [(first[key], code)] if apart and key != bare[code] else []
    for one, other in pairs[:5]:
        notes.guess(
            f"{names[one]!r} and {names[other]!r} were read as two locations. If they are one, "
            "spell them alike."
        )
