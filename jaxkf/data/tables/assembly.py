"""A measure, the compartments beside it and the populations, as a panel with its vintages."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxkf.data.panel import Panel
from jaxkf.data.running import differences, previous, running_totals
from jaxkf.data.tables.editions import Edition, Series
from jaxkf.data.tables.history import Layers
from jaxkf.data.vintages import Vintages


@dataclass(frozen=True)
class Assembly:
    """Everything needed to build the panel as known on any day."""

    series: Series
    compartments: Mapping[str, Series]
    population: pd.Series | None
    about: str
    read_options: Mapping[str, Any]

    def panel(self) -> Panel:
        """The newest data, with every release as a vintage."""
        newest, series = self.at(None), self.series
        if series.releases is None:
            return newest
        starts, ends = series.dates[series.first_periods], series.dates[series.last_periods]
        return replace(newest, vintages=Vintages(series.releases, starts, ends, self.at))

    def at(self, day: pd.Timestamp | None) -> Panel:
        """The data as known on a day."""
        series, edition = self.series, self.series.at(day)
        values = edition.layers[0]
        levels = {"confirmed": values} if series.cumulative else {}
        for role, other in self.compartments.items():
            if np.isfinite(found := levels_on(other, edition, day)).any():
                levels[role] = found
        people = None if self.population is None else self.population[list(edition.locations)]
        return Panel(
            locations=edition.locations,
            dates=edition.dates,
            values=differences(values) if series.cumulative else values,
            period_days=series.period_days,
            name=series.measure.name,
            cumulative=series.cumulative,
            population=None if people is None else people.to_numpy(copy=True),
            compartments=levels,
            about=self.about,
            read_options=self.read_options,
            kind=series.measure.kind or "count",
            per=series.measure.per,
            ranges=_ranges(edition.layers, series.cumulative),
        )


def levels_on(
    compartment: Series, edition: Edition, day: pd.Timestamp | None = None
) -> Float[np.ndarray, "location time"]:
    """A compartment's levels on the locations and dates of `edition`."""
    own = compartment.at(day)
    levels = own.layers[0] if compartment.cumulative else running_totals(own.layers[0])
    # A second table of one location need not name it alike.
    names = (
        edition.locations if len(own.locations) == len(edition.locations) == 1 else own.locations
    )
    table = pd.DataFrame(levels, pd.Index(names, dtype=object), own.dates)
    return table.reindex(index=list(edition.locations), columns=edition.dates).to_numpy(copy=True)


def _ranges(layers: Layers, cumulative: bool) -> Float[np.ndarray, "location time 2"] | None:
    if len(layers) == 1:
        return None
    values, low, high = layers
    if cumulative:
        least = np.minimum(differences(values), 0)
        low, high = np.maximum(low - previous(high), least), high - previous(low)
    return np.where((low < high)[..., None], np.stack([low, high], axis=-1), np.nan)
