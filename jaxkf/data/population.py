"""How many people live in each location."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxkf.data.cells.headings import ANY_PLACE, COUNTRY, STATE, heading
from jaxkf.data.cells.labels import label_text, tidy
from jaxkf.data.cells.numbers import holds_numbers, parse_numbers
from jaxkf.data.files.loading import Source, load_table
from jaxkf.data.notes import Notes
from jaxkf.data.us_states import find_state
from jaxkf.errors import InputError, choices

Population: TypeAlias = Source | Mapping[str, float] | float
People = Float[np.ndarray, " location"]


def us_population(name_or_code: str) -> float | None:
    """The population of a US state or territory, or of the US, in the 2020 Census."""
    state = find_state(name_or_code)
    return None if state is None else float(state.population)


def us_fips(name_or_code: str) -> str | None:
    """The two-digit FIPS code of a US state or territory, or "US" for the nation."""
    state = find_state(name_or_code)
    return None if state is None else state.fips


def given_population(given: Population, locations: Sequence[str], states: bool) -> People:
    """Populations from a number, a mapping or a table; NaN for a location that it leaves out."""
    if isinstance(given, str) and given.replace(",", "").replace("_", "").isdecimal():
        given = float(given.replace(",", ""))
    elif isinstance(given, str) and np.isfinite(pd.to_numeric(given, errors="coerce")):
        given = float(given)
    if isinstance(given, Real):
        if not 0 < float(given) < np.inf:
            raise InputError(f"A population must be a positive number, not {given}.")
        return np.full(len(locations), float(given))
    if isinstance(given, Mapping | pd.Series):
        entries = dict(given.items())
        given = pd.DataFrame({"location": list(entries), "population": list(entries.values())})
    people = _from_table(load_table(given, []), locations, states)  # type: ignore[arg-type]
    if np.isnan(people).all():
        raise InputError(
            f"The populations cover none of the locations, such as {locations[0]!r}. Spell them "
            "as in the data."
        )
    return people


def _from_table(table: pd.DataFrame, locations: Sequence[str], states: bool) -> People:
    numeric = [name for name in table.columns if holds_numbers(table[name])]
    named = [name for name in numeric if heading(name).population]
    counts = named or [name for name in numeric if not heading(name).descriptive]
    if len(counts) != 1:
        raise InputError(
            f"Name the column of populations 'population'. {choices('', table.columns)}"
        )
    people = parse_numbers(table[counts[0]], None, Notes()).values
    if (people < 0).any():
        raise InputError(f"Row {table.index[people < 0][0]} has a negative population.")
    labels = {n: np.asarray(label_text(table[n]), object) for n in table.columns if n != counts[0]}
    levels = {n: heading(n).place for n in labels if not heading(n).code}
    wanted = [_key(name, states) for name in locations]
    matches = []
    for name, entries in labels.items():
        # JHU lists a state's counties beside it; the state's own row leaves the county blank.
        own = np.isfinite(people) & (people > 0)
        level = levels.get(name) or 0
        finer = [n for n, other in levels.items() if level < (other or 0) < ANY_PLACE]
        depth = sum((labels[n] != "" for n in finer), np.zeros(len(table), dtype=int))
        keys = [_key(entry, states) for entry in entries[own]]
        rows = pd.DataFrame({"key": keys, "depth": depth[own], "people": people[own]})
        rows = rows[rows["depth"] == rows.groupby("key")["depth"].transform("min")]
        rows = rows.drop_duplicates().drop_duplicates("key", keep=False)
        found = rows.set_index("key")["people"].reindex(wanted).to_numpy()
        matches.append((np.isfinite(found).sum(), level == (STATE if states else COUNTRY), found))
    # The column that names most locations comes first, so that Georgia follows its neighbours.
    best = np.full(len(locations), np.nan)
    for *_, found in sorted(matches, key=lambda match: match[:2], reverse=True):
        best = np.where(np.isnan(best), found, best)
    return best


def _key(name: str, states: bool) -> str:
    """A name without its letter case, spacing or leading zeros, and one name for each state."""
    state = find_state(name) if states else None
    return state.name if state else tidy(name).casefold().replace(" ", "").lstrip("0")
