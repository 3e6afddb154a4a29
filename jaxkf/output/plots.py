"""Matplotlib figures of fits, forecasts and backtests."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxkf.errors import InputError
from jaxkf.evaluation.scores import FAN_LEVELS
from jaxkf.output.drawing import (
    COLOURS,
    DATA,
    FLAG,
    INK,
    LARGEST,
    Figure,
    MaxNLocator,
    PercentFormatter,
    chosen_row,
    count_axis,
    dated_axes,
    draw_band,
    draw_fan,
    literal,
    new_figure,
    plain_axes,
)
from jaxkf.output.history import history
from jaxkf.output.words import location_labels, measure, measure_by
from jaxkf.results.backtest import BacktestRecord
from jaxkf.results.fit import FitRecord
from jaxkf.results.forecast import ForecastRecord


def plot_forecast(forecast: ForecastRecord, locations: str | Iterable[str] | None = None) -> Figure:
    """Fan charts over the recent data, by default for the 12 largest locations."""
    past = history(forecast)
    shown = slice(-max(3 * len(forecast.dates), 84 if past.unit == "day" else 26), None)
    if locations is None:
        rows = list(np.argsort(-np.nansum(past.used[:, shown], axis=1), kind="stable")[:LARGEST])
    else:
        names = [locations] if isinstance(locations, str) else list(locations)
        rows = [chosen_row(name, forecast.locations) for name in names]
    if not rows:
        raise InputError("No location was given. Name at least one, or leave the argument out.")
    columns = min(len(rows), 4 if len(rows) > 9 else 2 if len(rows) == 4 else 3)
    lines, data = -(-len(rows) // columns), forecast.fit.data
    title = f"{measure_by(data, past.unit)}, forecast by {forecast.fit.model.name}"
    figure = new_figure(title, data.simulated, max(3.2 * columns, 7.5), max(2.2 * lines + 0.8, 3.8))
    labels = location_labels(forecast.locations)
    for place, row in enumerate(rows):
        axes = dated_axes(figure.add_subplot(lines, columns, place + 1), labels[row])
        dates = past.dates[shown]
        axes.plot(dates, past.reported[row, shown], ".", color=DATA, ms=4, label="Reported")
        if past.trend is not None:
            axes.plot(dates, past.trend[row, shown], color=INK, lw=1, label="Trend")
        draw_fan(axes, forecast.dates, forecast.quantiles[row], COLOURS[0])
        count_axis(axes, np.r_[past.used[row, shown], forecast.quantiles[row, :, FAN_LEVELS[2]]])
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=5, frameon=False)
    return figure


def plot_fit(fit: FitRecord, location: str | None = None) -> Figure:
    """One location's counts and trend, regimes and other states. By default the largest's."""
    panel = fit.panel.select(fit.estimates.locations)
    if location in fit.data.locations and location not in panel.locations:
        raise InputError(f"{location!r} has too few values for the model. Choose another.")
    row = chosen_row(location, panel.locations, panel.values)
    name, dates, regimes = panel.locations[row], panel.dates, fit.tracking.regimes
    states = {n: band for n, band in fit.tracking.states.items() if np.isfinite(band[0][row]).any()}
    trend = states.pop("trend", None)
    heights = [2] + [1] * (len(states) + bool(regimes))
    title = f"{location_labels(panel.locations)[row]}, fitted by {fit.model.name}"
    figure = new_figure(title, panel.simulated, 8.5, 1.4 * sum(heights) + 1)
    grid = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
    top, *others = grid[:, 0]

    reported = fit.data.select(name).values[0]
    dated_axes(top, measure_by(panel, panel.unit))
    top.plot(dates, reported, ".", color=DATA, ms=3, label="Reported")
    treated = dates.isin([t.date for t in panel.treatments if t.location == name]) & (reported != 0)
    if treated.any():
        top.plot(dates[treated], reported[treated], "o", c=FLAG, mfc="none", ms=5, label="Treated")
    if trend is not None:
        draw_band(top, dates, *(part[row] for part in trend))
    count_axis(top, panel.values[row])
    top.legend(frameon=False)
    if regimes:
        axes = dated_axes(others.pop(0), "regime probabilities")
        chances = [np.nan_to_num(chance[row]) for chance in regimes.values()]
        axes.stackplot(dates, chances, labels=list(regimes), colors=COLOURS, alpha=0.7, lw=0)
        axes.set_ylim(0, 1)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    for axes, (state, band) in zip(others, states.items(), strict=True):
        draw_band(dated_axes(axes, state.replace("_", " ")), dates, *(part[row] for part in band))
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
    row = chosen_row(location, backtest.locations, counts)
    label = location_labels(backtest.locations)[row]
    figure = new_figure(
        f"Backtest of {measure(truth)}", truth.simulated, 9, 3.4 + 2.2 * len(models)
    )
    grid = figure.add_gridspec(1 + len(models), 2, height_ratios=[1.3] + [1] * len(models))
    skill = plain_axes(figure.add_subplot(grid[0, 0]), "WIS relative to the baseline")
    skill.axhline(1, color=DATA, ls=":")
    skill.set_xlabel(f"{truth.unit}s ahead")
    skill.xaxis.set_major_locator(MaxNLocator(integer=True))
    calibration = plain_axes(figure.add_subplot(grid[0, 1]), "Coverage")
    calibration.plot([0, 1], [0, 1], color=DATA, ls=":")
    calibration.set_xlabel("interval")
    for axis in (calibration.xaxis, calibration.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    for place, model in enumerate(models):
        colour = COLOURS[place % len(COLOURS)]
        scores, rates = (t[t["model"] == model] for t in (backtest.scores, backtest.calibration))
        skill.plot(scores["horizon"], scores["relative_wis"], ".-", c=colour, label=literal(model))
        calibration.plot(rates["nominal"], rates["coverage"], ".-", color=colour)
        axes = dated_axes(figure.add_subplot(grid[1 + place, :]), f"{label}: {model}")
        axes.plot(dates, counts[row], "." if truth.period_days == 1 else "-", c=INK, lw=1, ms=2)
        free = backtest.dates[0, 0]
        for ahead, quantiles in zip(backtest.dates, backtest.quantiles[model][row], strict=True):
            if ahead[0] >= free:  # Overlapping fans hide each other.
                draw_fan(axes, ahead, quantiles, colour)
                free = ahead[-1] + np.timedelta64(1, "D")
        count_axis(axes, counts[row])
    skill.legend(frameon=False)
    return figure
