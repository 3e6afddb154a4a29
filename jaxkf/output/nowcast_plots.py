"""The Matplotlib figure of a nowcast."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jaxkf.errors import InputError
from jaxkf.evaluation.scores import FAN_LEVELS
from jaxkf.output.drawing import (
    COLOURS,
    DATA,
    INK,
    LARGEST,
    chosen_row,
    count_axis,
    dated_axes,
    draw_fan,
    new_figure,
)
from jaxkf.output.words import location_labels, long_date, measure_by
from jaxkf.results.nowcast import NowcastRecord, published, shown_dates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_nowcast(nowcast: NowcastRecord, locations: str | Iterable[str] | None = None) -> "Figure":
    """Reported counts under the fans of expected ones, by default for the 12 largest locations."""
    data, dates = nowcast.data, shown_dates(nowcast)
    reported = published(data, nowcast.as_of, dates)
    if locations is None:
        rows = list(np.argsort(-np.nansum(reported, axis=1), kind="stable")[:LARGEST])
    else:
        names = [locations] if isinstance(locations, str) else list(locations)
        rows = [chosen_row(name, nowcast.locations) for name in names]
    if not rows:
        raise InputError("No location was given. Name at least one, or leave the argument out.")
    columns = min(len(rows), 4 if len(rows) > 9 else 2 if len(rows) == 4 else 3)
    lines, newest = -(-len(rows) // columns), max(data.vintages)
    title = f"{measure_by(data, data.unit)}, once complete, as of {long_date(nowcast.as_of)}"
    figure = new_figure(title, data.simulated, max(3.2 * columns, 7.5), max(2.2 * lines + 0.8, 3.8))
    labels, later = location_labels(nowcast.locations), published(data, newest, dates)
    for place, row in enumerate(rows):
        axes = dated_axes(figure.add_subplot(lines, columns, place + 1), labels[row])
        axes.plot(dates, reported[row], ".", color=DATA, ms=4, label="Reported")
        if newest > nowcast.as_of:
            axes.plot(dates, later[row], color=INK, lw=1, label=f"As of {long_date(newest)}")
        draw_fan(axes, nowcast.dates, nowcast.quantiles[row], COLOURS[0])
        count_axis(axes, np.r_[reported[row], nowcast.quantiles[row, :, FAN_LEVELS[2]]])
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=5, frameon=False)
    return figure
