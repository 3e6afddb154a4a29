"""One measure as an array of locations by periods."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxkf.data.layout import Records
from jaxkf.data.numerals import parse_numbers
from jaxkf.data.options import ReadOptions
from jaxkf.data.periods import check_size, find_calendar
from jaxkf.data.places import Places, group_rows
from jaxkf.errors import InputError

Values = Float[np.ndarray, "series time"]
_TOTAL_NAMES = {"", "all", "total", "overall", "both", "all ages", "statewide", "national"}


@dataclass(frozen=True)
class Grid:
    """Values as the file gives them, before the parts of each location are added up."""

    places: Places
    dates: pd.DatetimeIndex
    period_days: int
    values: Values

    def by_location(self, levels: bool, notes: list[str]) -> pd.DataFrame:
        """The sum of each location's parts. A part's level holds until its next report."""
        places, values = self.places, self.values
        if places.summed_over:
            self._refuse_totals_among_parts()
            columns = " and ".join(map(repr, places.summed_over))
            notes.append(f"Summed {len(values)} series over {columns} into {len(places.names)}.")
            seen = np.isfinite(values)
            reported = pd.DataFrame(seen).groupby(places.location).any().to_numpy()
            lacking = ~seen & np.logical_or.accumulate(seen, axis=1) & reported[places.location]
            if lacking.any():
                treatment = "keeps its last total" if levels else "adds nothing"
                notes.append(f"A part without a value {treatment} ({lacking.sum()} times).")
            parts = pd.DataFrame(carry_forward(values) if levels else values)
            values = np.where(reported, parts.groupby(places.location).sum(), np.nan)
        return pd.DataFrame(values, index=pd.Index(places.names, dtype=object), columns=self.dates)

    def _refuse_totals_among_parts(self) -> None:
        places, sizes = self.places, np.nansum(self.values, axis=1)
        totals, parts = np.bincount(places.location, sizes), np.bincount(places.location)
        for size, location, part in zip(sizes, places.location, places.parts, strict=True):
            is_total = part.casefold() in _TOTAL_NAMES and parts[location] > (1 if part else 2)
            if is_total and size > 0 and (part or abs(totals[location] / size - 2) < 0.05):
                column = places.summed_over[0]
                raise InputError(
                    f"The rows with {part!r} in {column!r} look like the total of "
                    f"{places.names[location]!r}, so a sum would count twice. Keep only them "
                    f"with --where '{column}={part}'."
                )


def to_grid(
    records: Records, cells: pd.Series, column: str | None, options: ReadOptions, notes: list[str]
) -> Grid:
    """Place each cell at its series and period."""
    calendar = find_calendar(records, notes)
    places = group_rows(records, column, options, notes)
    check_size(len(places.location), len(calendar.dates))
    values = np.full((len(places.location), len(calendar.dates)), np.nan)
    values[places.series, calendar.period] = parse_numbers(cells, options.decimal, notes)
    return Grid(places, calendar.dates, calendar.period_days, values)


def carry_forward(values: Values) -> Values:
    """Fill each gap with the value before it."""
    latest = np.where(np.isfinite(values), np.arange(values.shape[1])[None, :], 0)
    return np.take_along_axis(values, np.maximum.accumulate(latest, axis=1), axis=1)


def differences(totals: Values) -> Values:
    """New counts from running totals: the first is the total, and one after a gap covers it."""
    earlier = np.nan_to_num(carry_forward(totals))[:, :-1]
    return totals - np.pad(earlier, ((0, 0), (1, 0)))


def running_totals(counts: Values) -> Values:
    """The inverse of `differences`."""
    return np.where(np.isfinite(counts), np.nancumsum(counts, axis=1), np.nan)
