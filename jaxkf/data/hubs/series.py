"""Series as the data name them, matched to a hub's locations and strata."""

import re
from collections.abc import Iterable, Sequence

import pandas as pd

from jaxkf.data.hubs.tasks import Task
from jaxkf.data.hubs.terms import is_total
from jaxkf.data.population import us_fips
from jaxkf.errors import InputError


def state_codes(names: Sequence[str]) -> dict[str, str]:
    """The FIPS codes of the US states among `names`. Among countries, Georgia is not a state."""
    codes = {name: code for name in names if (code := us_fips(name))}
    return codes if 2 * len(codes) > len(names) else {}


def hub_spellings(names: Sequence[str], allowed: Sequence[str]) -> dict[str, str]:
    """The hub's entry for each of the names that it has one for."""
    exact, folded = set(allowed), {_folded(entry): entry for entry in allowed}
    ours, theirs = state_codes(names), {code: name for name, code in state_codes(allowed).items()}
    found = {
        name: name if name in exact else folded.get(_folded(name), theirs.get(ours.get(name, "")))
        for name in names
    }
    return {name: entry for name, entry in found.items() if entry is not None}


def series_keys(names: Sequence[str], task: Task) -> pd.DataFrame:
    """The task's entries for each series that it takes, from names such as "North, 60+"."""
    columns = task.series_columns
    if not columns:
        if len(names) > 1:
            raise InputError("The hub has no location column. Choose one with --location.")
        return pd.DataFrame(index=pd.Index(names))
    parts = pd.DataFrame([name.rsplit(", ", len(columns) - 1) for name in names], list(names))
    parts, keys = parts.fillna(""), pd.DataFrame(index=pd.Index(names))
    for column in columns:
        allowed = task.allowed[column]
        spelled = [parts[at].map(hub_spellings(list(parts[at].unique()), allowed)) for at in parts]
        keys[column] = max(spelled, key=lambda entries: entries.count())
        if keys[column].count():
            continue
        if list(names) == ["all"] and len(allowed) == 1 and column == columns[0]:
            keys[column] = allowed[0]
        elif column == columns[0]:
            raise InputError(
                f"The hub takes no {column} of these data ({some(names)}); it takes "
                f"{some(allowed)}. Check the data and the hub."
            )
        elif (total := total_of(allowed)) and parts.shape[1] < len(columns):
            keys[column] = total
        else:
            raise InputError(
                f"The hub also splits {task.target!r} by {column} ({some(allowed)}), and the data "
                "do not. Read them with --by."
            )
    keys = keys.dropna()
    if (twins := keys[keys.duplicated(keep=False)].sort_values(columns, kind="stable")).size:
        raise InputError(
            f"{twins.index[0]!r} and {twins.index[1]!r} are both location {twins.iloc[0, 0]} at "
            "the hub. Spell it one way in the data."
        )
    return keys


def total_of(entries: Iterable[str]) -> str | None:
    """The stratum that stands for everyone."""
    return next(filter(is_total, entries), None)


def some(entries: Iterable[object], most: int = 6) -> str:
    """The first few distinct entries."""
    distinct = list(dict.fromkeys(map(str, entries)))
    more = f" and {len(distinct) - most} more" if len(distinct) > most else ""
    return ", ".join(distinct[:most]) + more


def _folded(name: str) -> str:
    """A hyphen between words is as good as a space, but that of the ages 1-4 is not."""
    return re.sub(r"[\s_]|(?<=[^\W\d])-(?=[^\W\d])", "", name.casefold()).lstrip("0")
