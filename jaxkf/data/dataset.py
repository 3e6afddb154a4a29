"""One source, opened: its counts, the compartments beside them and its vintages."""

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jaxkf.data import headers
from jaxkf.data.dates import parse_dates
from jaxkf.data.files import Source, load_table
from jaxkf.data.grids import Grid, differences, running_totals, to_grid
from jaxkf.data.layout import Records, to_records
from jaxkf.data.measures import Measures, is_cumulative
from jaxkf.data.options import ReadOptions
from jaxkf.data.panel import Panel
from jaxkf.data.periods import check_size
from jaxkf.data.places import location_column
from jaxkf.data.sources import SOURCES, fetch, named_source
from jaxkf.errors import InputError, choices


class Dataset:
    """A source with its layout and columns settled. What is inferred is added to `notes`."""

    def __init__(
        self, source: Source, options: ReadOptions, notes: list[str], role: str = ""
    ) -> None:
        self.notes, self.options, self.named = notes, options, named_source(source)
        value, title = options.value, _title(source)
        if self.named:
            download = self.named.locate(value, role)
            notes.append(f"Data from {self.named.terms}")
            source, value, title = fetch(download.path, notes), download.column, download.title
        table = load_table(source, notes, encoding=options.encoding, sheet=options.sheet)
        records = to_records(table, replace(options, value=value), notes)
        self._editions = _split_editions(records, options)
        newest = self._editions[max(self._editions)]
        wide = records.counts == ("value",) and "value" not in table.columns
        if value and wide and not Measures(newest, value).find(value):
            # A wide table names no column, so --value or the file's name says what it counts.
            if title and headers.measure(value) != headers.measure(title):
                raise InputError(f"By its name this file holds {title}. Leave out --value {value}.")
            if Measures(newest, None).names == ("value",):
                value, title = None, value
        self._asked, self.measures = value, Measures(newest, value)
        self.value = (role and self.measures.for_role(role)) or self.measures.choose(value)
        self.name = title if title and wide and self.value == "value" else self.value
        self.location_column = location_column(self.measures.rows(self.value)[0], options)

    def panel(self, compartments: Mapping[str, Source | None]) -> Panel:
        """The newest counts, with any earlier editions as vintages."""
        others = [name for name in self.measures.names if name != self.value]
        rest = f" Other choices for --value: {', '.join(others[:8])}." if others else ""
        self.notes.append(f"Counts come from {self.value!r}.{'' if self._asked else rest}")
        if self.location_column:
            self.notes.append(f"Locations come from {self.location_column!r}.")
        newest = self._edition(compartments, self.options.cumulative)
        if pd.Timestamp.max in self._editions:
            return newest
        vintages, cells = {}, 0
        for published, records in self._editions.items():
            older = copy.copy(self)
            older.measures, older.notes = Measures(records, self._asked), []
            vintage = older._edition(compartments, newest.cumulative)
            check_size(1, cells := cells + vintage.values.size)
            vintages[published] = vintage
        self.notes.append(
            f"The file has {len(vintages)} vintage(s); the newest is of {published:%Y-%m-%d}."
        )
        return replace(newest, vintages=vintages)

    def population(self) -> pd.Series | None:
        """Each location's population, if the table has a column of them."""
        names = [name for name in self.measures.records.labels if headers.is_population(name)]
        if len(names) != 1:
            return None
        records = self.measures.rows(self.value)[0]
        try:
            grid = to_grid(records, records.cells[names[0]], self.location_column, self.options, [])
        except InputError:
            return None
        people = grid.by_location(True, []).T.ffill().iloc[-1]
        self.notes.append(f"Populations come from {names[0]!r}.")
        return people.where(people > 0)

    def levels(self, name: str, role: str, cumulative: bool | None) -> pd.DataFrame:
        """A measure as levels: running totals, or for the active, the number on each date."""
        grid = self._grid(name)
        given = role == "active" or is_cumulative(name, grid.values, bool(cumulative))[0]
        table = grid.by_location(given, [])
        return (
            table
            if given
            else pd.DataFrame(running_totals(table.to_numpy()), table.index, table.columns)
        )

    def _grid(self, name: str) -> Grid:
        return to_grid(*self.measures.rows(name), self.location_column, self.options, self.notes)

    def _edition(self, compartments: Mapping[str, Source | None], cumulative: bool | None) -> Panel:
        grid = self._grid(self.value)
        if cumulative is None:
            cumulative, reason = is_cumulative(self.value, grid.values)
            kind = "cumulative totals" if cumulative else "new (incident) counts"
            flag = "--incident" if cumulative else "--cumulative"
            self.notes.append(f"They are read as {kind}: {reason}. If wrong, use {flag}.")
        table = grid.by_location(cumulative, self.notes).sort_index()
        values = table.to_numpy(copy=True)
        levels = {"confirmed": values} if cumulative else {}
        for role, found in self._compartments(compartments, cumulative).items():
            if len(table) == len(found) == 1:
                found = found.set_axis(table.index)
            levels[role] = found.reindex(index=table.index, columns=table.columns).to_numpy(
                copy=True
            )
            if np.isnan(levels[role]).all():
                del levels[role]
                if compartments.get(role) is not None:
                    raise InputError(
                        f"--{role} has no counts for the data's locations and dates. "
                        "Check that both spell the locations alike."
                    )
        values = differences(values) if cumulative else values
        return Panel(
            tuple(table.index),
            grid.dates,
            values,
            grid.period_days,
            self.name,
            cumulative,
            compartments=levels,
        )

    def _compartments(
        self, given: Mapping[str, Source | None], cumulative: bool
    ) -> dict[str, pd.DataFrame]:
        """The levels that were asked for, and those that stand beside a count of cases."""
        own = headers.measure(self.value)
        wanted = {**({} if cumulative else {"confirmed": None}), **given}
        found = {}
        for role, source in wanted.items():
            column = self.measures.find(source) if isinstance(source, str) else None
            if source is None and own in ("cases", "active"):
                column = self.measures.for_role("cases" if role == "confirmed" else role)
                if role == "confirmed" and column == self.value:
                    continue
            if column:
                try:
                    found[role] = self.levels(column, role, cumulative)
                    self.notes.append(f"The {role} come from {column!r}.")
                except InputError as error:
                    if source is not None:
                        raise
                    self.notes.append(f"The {role} were left out. {error}")
            elif source is not None:
                found[role] = self._companion(source, role, cumulative)
        return found

    def _companion(self, source: Source, role: str, cumulative: bool) -> pd.DataFrame:
        """A compartment from another source, at the same level of place."""
        if (
            isinstance(source, str)
            and source not in SOURCES
            and not os.path.exists(os.path.expanduser(source))
        ):
            raise InputError(
                f"--{role} names no column or file: {source!r}. "
                + choices(source, self.measures.names)
            )
        options = ReadOptions(
            locations=self.options.locations,
            until=self.options.until,
            date_format=self.options.date_format,
            decimal=self.options.decimal,
        )
        other = Dataset(source, options, [], role)
        if self.location_column in other.measures.records.labels:
            other.location_column = self.location_column
        origin = Path(source).name if isinstance(source, str | os.PathLike) else "a second table"
        self.notes.append(f"The {role} come from {origin}.")
        return other.levels(other.value, role, cumulative)


def _title(source: Source) -> str | None:
    """What a file's name says that it counts."""
    if not isinstance(source, str | os.PathLike):
        return None
    return {"cases": "cases", "dead": "deaths", "recovered": "recovered"}.get(
        headers.measure(Path(source).name) or ""
    )


def _split_editions(records: Records, options: ReadOptions) -> dict[pd.Timestamp, Records]:
    """The rows by date of publication, oldest first, without those after `until`.

    A table without an as_of column is one edition, dated `Timestamp.max`.
    """
    editions = {pd.Timestamp.max: records}
    column = next(filter(headers.is_vintage, records.labels), None)
    if column:
        published = parse_dates(records.cells[column], options.date_format, [])
        records = replace(records, cells=records.cells.drop(columns=column))
        order = np.argsort(published, kind="stable")
        days, starts = np.unique(published[order], return_index=True)
        groups = map(records.take, np.split(order, starts[1:]))
        editions = dict(zip(pd.DatetimeIndex(days), groups, strict=True))
    if options.until is None:
        return editions
    last = np.datetime64(options.until, "D")
    # Later editions revise the past, so they are left out whole.
    ended = {day: rows for day, rows in editions.items() if rows.days.max() <= last}
    if ended:
        return ended
    day, rows = next(iter(editions.items()))
    if rows.days.min() > last:
        raise InputError(
            f"The data start on {rows.days.min()}, after {options.until:%Y-%m-%d}. "
            "Choose a later --until."
        )
    return {day: rows.take(np.flatnonzero(rows.days <= last))}
