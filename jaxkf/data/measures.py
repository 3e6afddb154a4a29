"""Which counts in a table are wanted, and whether they are running totals."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxkf.data import headers
from jaxkf.data.columns import find_column, label_text, match_column
from jaxkf.data.layout import Records
from jaxkf.errors import InputError, choices


class Measures:
    """The things that a table counts: its columns of numbers, or the entries of a label."""

    def __init__(self, records: Records, value: str | None) -> None:
        self.records = records
        self._label = self._naming_label(value)
        self.names = records.counts
        if self._label is not None:
            self._entries = label_text(records.cells[self._label])
            self.names = tuple(filter(None, self._entries.categories))

    def find(self, wanted: str) -> str | None:
        """The measure that the user means, or None."""
        return match_column(wanted, self.names if self._label else self.records.cells.columns)

    def rows(self, name: str) -> tuple[Records, pd.Series]:
        """The records that hold a measure, and its cells."""
        if self._label is None:
            return self.records, self.records.cells[name]
        records = self.records.take(np.flatnonzero(self._entries == name))
        records = replace(records, cells=records.cells.drop(columns=self._label))
        return records, records.cells[records.counts[0]]

    def choose(self, wanted: str | None) -> str:
        """The measure to forecast."""
        if wanted is not None:
            return self.find(wanted) or find_column(wanted, self.names or self.records.labels)
        known = [name for name in self.names if headers.measure(name) not in (None, "derived")]
        plain = [name for name in known if name.casefold() in ("value", "observation")]
        others = [name for name in self.names if headers.measure(name) != "derived"]
        # A column of counts that holds text is still the choice, so that its cells get the blame.
        spoilt = [
            name
            for name in self.records.labels
            if headers.measure(name) in ("cases", "dead")
            and not headers.is_descriptive(name)
            and len(headers.words(name)) == 1
        ]
        candidates = plain or known or spoilt or others or list(self.names)
        if not candidates:
            raise InputError(
                "Found no column of counts. Name it with --value. "
                + choices("", self.records.labels)
            )
        if len(candidates) == 1:
            return candidates[0]
        # Cases with their recoveries and deaths are the record of one outbreak.
        cases, recovered, dead = map(self.for_role, ("cases", "recovered", "dead"))
        if cases and recovered and dead and self._label is None:
            return cases
        # New counts beside their own running total leave no real choice.
        new = [name for name in candidates if headers.accumulation(name) == "new"]
        roles = {headers.measure(name) for name in candidates}
        if len(candidates) == 2 and len(new) == 1 and roles in ({"cases"}, {"dead"}):
            return new[0]
        raise InputError(f"Pick what to read with --value. {choices('', others or self.names, 30)}")

    def for_role(self, role: str) -> str | None:
        """The one measure of "cases", "dead" and so on, as a running total if there is a choice."""
        alike = [name for name in self.names if headers.measure(name) == role]
        for kinds in (("running", "total"), (None,), ("new",)):
            found = [name for name in alike if headers.accumulation(name) in kinds]
            if found:
                return found[0] if len(found) == 1 else None
        return None

    def _naming_label(self, value: str | None) -> str | None:
        """The label that says what each row counts, in a table with a single column of numbers."""
        records = self.records
        if len(records.counts) != 1 or (value and match_column(value, records.cells.columns)):
            return None
        for name in records.labels:
            if headers.place_level(name) is not None or headers.is_descriptive(name):
                continue
            entries = list(filter(None, label_text(records.cells[name]).categories))
            if len(entries) > 200:
                continue
            named = [entry for entry in entries if headers.measure(entry)]
            if (value and match_column(value, entries)) or len(named) >= max(2, len(entries) / 4):
                return name
        return None


def is_cumulative(
    name: str, values: Float[np.ndarray, "series time"], otherwise: bool | None = None
) -> tuple[bool, str]:
    """Whether values are running totals, and the reason. `otherwise` settles a doubtful case."""
    hint = headers.accumulation(name)
    if hint in ("running", "new"):
        return hint == "running", "the name says so"
    rows, columns = np.nonzero(np.isfinite(values))
    series, same = values[rows, columns], rows[1:] == rows[:-1]
    before, step = series[:-1][same], np.diff(series)[same]
    rises, falls = int((step > 0).sum()), int((step < 0).sum())
    # A total that has risen and then stands still is as telling as one that rises.
    level = int(((step == 0) & (before > 0)).sum()) if rises >= max(2, 3 * falls) else 0
    share = falls / max(rises + falls + level, 1)
    slight = falls > 0 and np.median(step[step < 0] / np.maximum(before[step < 0], 1)) > -0.02
    if share > 0.2 and (falls > 1 or not rises):
        return False, "they fall as well as rise"
    if rises + level >= 5 and (share <= 0.05 or (share <= 0.2 and (falls == 1 or slight))):
        return True, "they never fall" if not falls else "they hardly ever fall"
    if hint == "total":
        return True, "the name says so"
    if otherwise is not None:
        return otherwise, "like the other counts"
    if rises + level < 5 or falls == 1:
        return False, "too few changes to tell"
    raise InputError(
        f"{name!r} rises {rises} times and falls {falls} times, so it could hold running totals "
        "or new counts. Add --cumulative or --incident."
    )
