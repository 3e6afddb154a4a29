"""The axes, bands and colours that every Matplotlib figure is made of."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxkf.errors import InputError, choices
from jaxkf.evaluation.scores import FAN_LEVELS

try:
    from matplotlib import dates as mdates
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator as MaxNLocator
    from matplotlib.ticker import PercentFormatter as PercentFormatter
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib. Run pip install matplotlib, or open the report that `write` makes."
    ) from error


COLOURS = ("#3d4fb5", "#d9730d", "#1a8f73", "#b8438f", "#7a8a12", "#2196c9", "#8a5a3c", "#6b7280")
DATA, INK, FLAG = "#7d8590", "#1c2127", "#a85f00"
LARGEST = 12


def chosen_row(name: str | None, locations: Sequence[str], counts: np.ndarray | None = None) -> int:
    """The row of the named location, or of the one with the largest `counts`."""
    if name is None and counts is not None:
        return int(np.nansum(counts, axis=1).argmax())
    if name not in locations:
        raise InputError(f"No location is called {name!r}. {choices(str(name), locations)}")
    return locations.index(name)


def new_figure(title: str, simulated: bool, width: float, height: float) -> Figure:
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    figure.suptitle(literal(title) + (" (simulated data)" if simulated else ""), fontweight="bold")
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)  # A notebook shows the returned figure, and would show it twice.
    return figure


def literal(name: str) -> str:
    """Matplotlib would read what lies between dollar signs as a formula."""
    return name.replace("$", r"\$")


def plain_axes(axes: Axes, title: str) -> Axes:
    axes.set_title(literal(title), loc="left", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.25)
    axes.tick_params(labelsize=8)
    return axes


def dated_axes(axes: Axes, title: str) -> Axes:
    locator = mdates.AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    axes.xaxis.get_offset_text().set_fontsize(8)
    return plain_axes(axes, title)


def count_axis(axes: Axes, counts: np.ndarray) -> None:
    """From 0, and not so high that one backlog or one wide interval flattens the `counts`."""
    largest = counts[np.isfinite(counts)].max(initial=0)
    axes.set_ylim(0, min(axes.get_ylim()[1], 1.6 * largest) if largest else max(axes.get_ylim()))
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")


def draw_band(
    axes: Axes, dates: Any, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> None:
    axes.fill_between(dates, lower, upper, color=COLOURS[0], alpha=0.2, lw=0)
    axes.plot(dates, mean, color=COLOURS[0], lw=1.3, label="Trend")


def draw_fan(
    axes: Axes,
    dates: Any,
    quantiles: Float[np.ndarray, "horizon level"],
    colour: str,
) -> None:
    if len(dates) == 1:  # One period would have no width.
        dates = pd.DatetimeIndex(dates).repeat(2) + pd.to_timedelta([-12, 12], unit="h")
        quantiles = quantiles.repeat(2, axis=0)
    lowest, lower, median, upper, highest = quantiles[:, FAN_LEVELS].T
    axes.plot(dates, median, color=colour, label="Median")
    axes.fill_between(dates, lower, upper, color=colour, alpha=0.3, lw=0, label="50%")
    axes.fill_between(dates, lowest, highest, color=colour, alpha=0.15, lw=0, label="95%")
