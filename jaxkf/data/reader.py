"""Files and DataFrames to a panel."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxkf.data.panel import Panel
from jaxkf.data.population import us_population
from jaxkf.errors import InputError, choices


def read(
    source: Any,
    *,
    value: str | None = None,
    date_column: str | None = None,
    location_column: str | None = None,
    locations: Any = None,
    until: Any = None,
    cumulative: bool | None = None,
    population: Any = None,
    active: Any = None,
    recovered: Any = None,
    dead: Any = None,
) -> Panel:
    """Read counts from a file or a DataFrame."""
    frame = _table(source)
    if "as_of" in frame:
        vintages = {
            pd.Timestamp(day): read(rows.drop(columns="as_of"), value=value, cumulative=False)
            for day, rows in frame.groupby("as_of")
        }
        panel = replace(vintages[max(vintages)], vintages=vintages)
    else:
        date_column = date_column or _first(frame, "date", "data")
        location_column = location_column or _first(
            frame, "location", "state", "denominazione_regione", "city"
        )
        value = value or _first(frame, "value", "cases", "totale_casi", "confirmed")
        if value not in frame:
            raise InputError(f"No column is called {value!r}. {choices(str(value), frame)}")
        frame["day"] = pd.to_datetime(frame[date_column]).dt.normalize()
        frame["place"] = frame[location_column] if location_column else "all"
        days = pd.DatetimeIndex(frame["day"].unique()).sort_values()
        period = 7 if ((days - days[0]).days % 7 == 0).all() else 1
        dates = pd.date_range(days[0], days[-1], freq=f"{period}D")

        def grid(column: str) -> pd.DataFrame:
            table = frame.pivot(index="place", columns="day", values=column)
            return table.reindex(columns=dates).astype(float)

        levels = grid(value)
        if cumulative is None:
            steps = np.diff(levels.to_numpy())
            cumulative = bool((steps < 0).sum() < 0.1 * (steps > 0).sum())
        counts = levels - levels.ffill(axis=1).shift(axis=1).fillna(0) if cumulative else levels
        columns = {
            "confirmed": value if cumulative else None,
            "active": active or _first(frame, "totale_positivi"),
            "recovered": recovered or _first(frame, "dimessi_guariti", "cured"),
            "dead": dead or _first(frame, "deaths", "deceduti", "dead"),
        }
        people = [us_population(name) for name in levels.index]
        panel = Panel(
            tuple(levels.index),
            dates,
            counts.to_numpy(),
            period,
            str(value),
            cumulative,
            np.array(people) if all(people) else None,
            {
                name: grid(column).to_numpy()
                for name, column in columns.items()
                if isinstance(column, str) and column in frame
            },
        )
    if isinstance(population, int | float):
        panel = replace(panel, population=np.full(len(panel.locations), float(population)))
    panel = panel.select(locations) if locations else panel
    return panel.until(until) if until else panel


def _first(frame: pd.DataFrame, *names: str) -> str | None:
    return next((name for name in names if name in frame), None)


def _table(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source.copy()
    if not Path(source).is_file():
        raise InputError(f"There is no file at {source}. Check the path.")
    frame = pd.read_csv(source, dtype={"location": str})
    place = _first(frame, "Combined_Key", "Country/Region")
    if place is None:
        return frame
    days = [name for name in frame if name[0].isdigit()]
    wide = frame.groupby(place)[days].sum().rename_axis("location")
    wide.columns = pd.to_datetime(days, format="%m/%d/%y")
    return wide.reset_index().melt("location", var_name="date")
