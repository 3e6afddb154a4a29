"""Files, named sources and pandas objects to a panel."""

import datetime as dt
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxkf.data.dataset import Dataset
from jaxkf.data.dates import parse_day
from jaxkf.data.files import Source
from jaxkf.data.options import ReadOptions
from jaxkf.data.panel import Panel
from jaxkf.data.places import match_locations
from jaxkf.data.population import Population, are_us_states, given_population, us_population
from jaxkf.data.sources import fetch
from jaxkf.errors import InputError


def read(
    source: Source,
    *,
    value: str | None = None,
    date_column: str | None = None,
    location_column: str | None = None,
    locations: str | Iterable[str] | None = None,
    until: str | dt.date | None = None,
    cumulative: bool | None = None,
    population: Population | None = None,
    active: Source | None = None,
    recovered: Source | None = None,
    dead: Source | None = None,
    where: Mapping[str, object] | None = None,
    sum_over: str | Iterable[str] | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Panel:
    """Read new counts per period as the source gives them, before any cleaning.

    Options are needed only where the source leaves something open, and then an `InputError`
    lists the candidates. What was inferred is in the panel's `notes`.

    Args:
        source: A CSV, TSV, Parquet or Excel file, long or wide and perhaps compressed; a pandas
            DataFrame or Series; or "nyt-states", "jhu-global", "jhu-us", "italy-regions" or
            "flusight".
        value: The column of counts, or the rows' name for them in a table of several measures.
        date_column: The column of dates.
        location_column: The column of locations. Finer places are summed into them.
        locations: The locations to keep.
        until: The last date to read. Later rows have no effect.
        cumulative: Whether the counts are running totals.
        population: A number, a mapping from location to number, or a table. US states need none.
        active: A column or another source with the people now infected.
        recovered: A column or another source with the recoveries.
        dead: A column or another source with the deaths.
        where: Keep only rows with these entries, as {column: entry}.
        sum_over: Columns, such as an age group, whose rows are added up.
        date_format: "day-first", "month-first", "mmwr-weeks", "iso-weeks" or a strptime pattern.
        decimal: The mark that starts decimals, "." or ",".
        encoding: The file's encoding.
        sheet: The sheet of a workbook.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal takes . or , but not {decimal!r}.")
    options = ReadOptions(
        value=value,
        date_column=date_column,
        location_column=location_column,
        locations=_names(locations),
        until=None if until is None else parse_day(until, "--until"),
        cumulative=cumulative,
        where=where or {},
        sum_over=_names(sum_over),
        date_format=date_format,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    notes: list[str] = []
    dataset = Dataset(source, options, notes)
    compartments = {"active": active, "recovered": recovered, "dead": dead}
    panel = dataset.panel(compartments)
    states = are_us_states(panel.locations, dataset.location_column)
    panel = _with_population(panel, _population(dataset, panel, population, states))
    if options.locations:
        panel = panel.select(match_locations(options.locations, panel.locations))
    if panel.population is not None and (unknown := np.isnan(panel.population)).any():
        example = panel.locations[unknown.argmax()]
        notes.append(f"{unknown.sum()} location(s) have no population, such as {example!r}.")
    if not panel.observations.any():
        raise InputError(f"{panel.name!r} has no counts here. Try another --value or --location.")
    notes.append(
        f"Read {len(panel.locations)} location(s) and {len(panel.dates)} {panel.unit}(s) of "
        f"{'daily' if panel.period_days == 1 else 'weekly'} data, from "
        f"{panel.dates[0]:%Y-%m-%d} to {panel.dates[-1]:%Y-%m-%d}."
    )
    columns = {
        role: dataset.measures.find(s) for role, s in compartments.items() if isinstance(s, str)
    }
    settled = {
        "value": panel.name if dataset.named else dataset.value,
        "location_column": dataset.location_column
        if dataset.location_column != "location"
        else None,
        "cumulative": panel.cumulative,
        "where": {name: str(entry) for name, entry in options.where.items()} or None,
        "sum_over": options.sum_over or None,
        "date_column": date_column,
        "date_format": date_format,
        "decimal": decimal,
        **columns,
    }
    read_options = {name: choice for name, choice in settled.items() if choice is not None}
    return replace(panel, notes=tuple(dict.fromkeys(notes)), read_options=read_options)


def _names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    if names is None:
        return ()
    single = isinstance(names, str) or not isinstance(names, Iterable)
    return (str(names),) if single else tuple(map(str, names))


def _population(
    dataset: Dataset, panel: Panel, given: Population | None, states: bool
) -> pd.Series | None:
    """Populations as given, else the source's own, else the census for US states."""
    names = list(dict.fromkeys(n for p in (panel, *panel.vintages.values()) for n in p.locations))
    people = pd.Series(np.nan, index=names)
    if given is not None:
        people[:] = given_population(given, names, states)
    elif dataset.named and dataset.named.population:
        try:
            people[:] = given_population(
                fetch(dataset.named.population, dataset.notes), names, states
            )
        except InputError as error:
            dataset.notes.append(f"The source's populations were not read. {error}")
    elif (own := dataset.population()) is not None:
        people = own.reindex(names)
    if states and people.isna().any():
        dataset.notes.append("The locations are US states, with populations from the 2020 Census.")
        people = people.fillna(pd.Series([us_population(n) for n in names], names, dtype=float))
    return people if people.notna().any() else None


def _with_population(panel: Panel, people: pd.Series | None) -> Panel:
    if people is None:
        return panel
    return replace(
        panel,
        population=people.reindex(list(panel.locations)).to_numpy(copy=True),
        vintages={day: _with_population(old, people) for day, old in panel.vintages.items()},
    )
