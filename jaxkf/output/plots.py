"""Matplotlib figures of fits, forecasts and backtests."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxkf.errors import InputError, choices
from jaxkf.evaluation.scores import FAN_LEVELS
from jaxkf.output.history import history
from jaxkf.output.words import location_labels, measure, measure_by
from jaxkf.results.backtest import BacktestRecord
from jaxkf.results.fit import FitRecord
from jaxkf.results.forecast import ForecastRecord

try:
    from matplotlib import dates as mdates
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator, PercentFormatter
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib. Run pip install matplotlib, or open the report that `write` makes."
    ) from error


_COLOURS = ("#3d4fb5", "#d9730d", "#1a8f73", "#b8438f", "#7a8a12", "#2196c9", "#8a5a3c", "#6b7280")
_DATA, _INK, _FLAG = "#7d8590", "#1c2127", "#a85f00"
_LARGEST = 12


def plot_forecast(forecast: ForecastRecord, locations: str | Iterable[str] | None = None) -> Figure:
    """Fan charts over the recent data, by default for the 12 largest locations."""
    past = history(forecast)
    shown = slice(-max(3 * len(forecast.dates), 84 if past.unit == "day" else 26), None)
    if locations is None:
        rows = list(np.argsort(-np.nansum(past.used[:, shown], axis=1), kind="stable")[:_LARGEST])
    else:
        names = [locations] if isinstance(locations, str) else list(locations)
        rows = [_row(name, forecast.locations) for name in names]
    if not rows:
        raise InputError("No location was given. Name at least one, or leave the argument out.")
    columns = min(len(rows), 4 if len(rows) > 9 else 2 if len(rows) == 4 else 3)
    lines, data = -(-len(rows) // columns), forecast.fit.data
    title = f"{measure_by(data, past.unit)}, forecast by {forecast.fit.model.name}"
    figure = _figure(title, data.simulated, max(3.2 * columns, 7.5), max(2.2 * lines + 0.8, 3.8))
    labels = location_labels(forecast.locations)
    for place, row in enumerate(rows):
        axes = _dated(figure.add_subplot(lines, columns, place + 1), labels[row])
        dates = past.dates[shown]
        axes.plot(dates, past.reported[row, shown], ".", color=_DATA, ms=4, label="Reported")
        if past.trend is not None:
            axes.plot(dates, past.trend[row, shown], color=_INK, lw=1, label="Trend")
        _fan(axes, forecast.dates, forecast.quantiles[row], _COLOURS[0])
        _count_axis(axes, np.r_[past.used[row, shown], forecast.quantiles[row, :, FAN_LEVELS[2]]])
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=5, frameon=False)
    return figure


def plot_fit(fit: FitRecord, location: str | None = None) -> Figure:
    """One location's counts and trend, regimes and other states. By default the largest's."""
    panel = fit.panel.select(fit.estimates.locations)
    if location in fit.data.locations and location not in panel.locations:
        raise InputError(f"{location!r} has too few values for the model. Choose another.")
    row = _row(location, panel.locations, panel.values)
    name, dates, regimes = panel.locations[row], panel.dates, fit.tracking.regimes
    states = {n: band for n, band in fit.tracking.states.items() if np.isfinite(band[0][row]).any()}
    trend = states.pop("trend", None)
    heights = [2] + [1] * (len(states) + bool(regimes))
    title = f"{location_labels(panel.locations)[row]}, fitted by {fit.model.name}"
    figure = _figure(title, panel.simulated, 8.5, 1.4 * sum(heights) + 1)
    grid = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
    top, *others = grid[:, 0]

    reported = fit.data.select(name).values[0]
    _dated(top, measure_by(panel, panel.unit))
    top.plot(dates, reported, ".", color=_DATA, ms=3, label="Reported")
    treated = dates.isin([t.date for t in panel.treatments if t.location == name]) & (reported != 0)
    if treated.any():
        top.plot(dates[treated], reported[treated], "o", c=_FLAG, mfc="none", ms=5, label="Treated")
    if trend is not None:
        _band(top, dates, *(part[row] for part in trend))
    _count_axis(top, panel.values[row])
    top.legend(frameon=False)
    if regimes:
        axes = _dated(others.pop(0), "regime probabilities")
        chances = [np.nan_to_num(chance[row]) for chance in regimes.values()]
        axes.stackplot(dates, chances, labels=list(regimes), colors=_COLOURS, alpha=0.7, lw=0)
        axes.set_ylim(0, 1)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    for axes, (state, band) in zip(others, states.items(), strict=True):
        _band(_dated(axes, state.replace("_", " ")), dates, *(part[row] for part in band))
        # The first intervals, from a vague prior, would flatten the rest.
        low, high = np.nanmin(band.mean[row]), np.nanmax(band.mean[row])
        if reach := 0.6 * (high - low):
            bottom, ceiling = axes.get_ylim()
            axes.set_ylim(max(bottom, low - reach), min(ceiling, high + reach))
    return figure


def plot_backtest(backtest: BacktestRecord, location: str | None = None) -> Figure:
    """Skill by horizon, calibration, and each model's past forecasts for one location."""
    truth, models = backtest.truth, list(backtest.quantiles)
    first = pd.Timestamp(backtest.dates[0, 0]) - backtest.horizon * truth.step
    dates = pd.date_range(first, backtest.dates[-1, -1], freq=truth.step)
    counts = backtest.counts_on(dates)
    row = _row(location, backtest.locations, counts)
    label = location_labels(backtest.locations)[row]
    figure = _figure(f"Backtest of {measure(truth)}", truth.simulated, 9, 3.4 + 2.2 * len(models))
    grid = figure.add_gridspec(1 + len(models), 2, height_ratios=[1.3] + [1] * len(models))
    skill = _plain(figure.add_subplot(grid[0, 0]), "WIS relative to the baseline")
    skill.axhline(1, color=_DATA, ls=":")
    skill.set_xlabel(f"{truth.unit}s ahead")
    skill.xaxis.set_major_locator(MaxNLocator(integer=True))
    calibration = _plain(figure.add_subplot(grid[0, 1]), "Coverage")
    calibration.plot([0, 1], [0, 1], color=_DATA, ls=":")
    calibration.set_xlabel("interval")
    for axis in (calibration.xaxis, calibration.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    for place, model in enumerate(models):
        colour = _COLOURS[place % len(_COLOURS)]
        scores, rates = (t[t["model"] == model] for t in (backtest.scores, backtest.calibration))
        skill.plot(scores["horizon"], scores["relative_wis"], ".-", c=colour, label=_text(model))
        calibration.plot(rates["nominal"], rates["coverage"], ".-", color=colour)
        axes = _dated(figure.add_subplot(grid[1 + place, :]), f"{label}: {model}")
        axes.plot(dates, counts[row], "." if truth.period_days == 1 else "-", c=_INK, lw=1, ms=2)
        free = backtest.dates[0, 0]
        for ahead, quantiles in zip(backtest.dates, backtest.quantiles[model][row], strict=True):
            if ahead[0] >= free:  # Overlapping fans hide each other.
                _fan(axes, ahead, quantiles, colour)
                free = ahead[-1] + np.timedelta64(1, "D")
        _count_axis(axes, counts[row])
    skill.legend(frameon=False)
    return figure


def _row(name: str | None, locations: Sequence[str], counts: np.ndarray | None = None) -> int:
    """The row of the named location, or of the one with the largest `counts`."""
    if name is None and counts is not None:
        return int(np.nansum(counts, axis=1).argmax())
    if name not in locations:
        raise InputError(f"No location is called {name!r}. {choices(str(name), locations)}")
    return locations.index(name)


def _figure(title: str, simulated: bool, width: float, height: float) -> Figure:
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    figure.suptitle(_text(title) + (" (simulated data)" if simulated else ""), fontweight="bold")
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)  # A notebook shows the returned figure, and would show it twice.
    return figure


def _text(name: str) -> str:
    """Matplotlib would read what lies between dollar signs as a formula."""
    return name.replace("$", r"\$")


def _plain(axes: Axes, title: str) -> Axes:
    axes.set_title(_text(title), loc="left", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.25)
    axes.tick_params(labelsize=8)
    return axes


def _dated(axes: Axes, title: str) -> Axes:
    locator = mdates.AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    axes.xaxis.get_offset_text().set_fontsize(8)
    return _plain(axes, title)


def _count_axis(axes: Axes, counts: np.ndarray) -> None:
    """From 0, and not so high that one backlog or one wide interval flattens the `counts`."""
    largest = counts[np.isfinite(counts)].max(initial=0)
    axes.set_ylim(0, min(axes.get_ylim()[1], 1.6 * largest) if largest else max(axes.get_ylim()))
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")


def _band(axes: Axes, dates: Any, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    axes.fill_between(dates, lower, upper, color=_COLOURS[0], alpha=0.2, lw=0)
    axes.plot(dates, mean, color=_COLOURS[0], lw=1.3, label="Trend")


def _fan(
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
