"""The report of a backtest."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxkf.evaluation.scores import FAN_LEVELS, INTERVALS
from jaxkf.output.report.page import pack, write_page
from jaxkf.output.words import location_labels, long_date, measure, measure_by, plural
from jaxkf.results.backtest import BacktestRecord

# Each takes a little over 5 bytes of the page.
_MOST_FORECAST_NUMBERS = 2_000_000
_LOCAL_SCORES = (
    "relative_wis",
    "log_relative_wis",
    "coverage_50",
    "coverage_95",
    "wis",
    "absolute_error",
)


def write_backtest_report(backtest: BacktestRecord, path: str | os.PathLike[str]) -> Path:
    """Write one page of skill against the baseline, calibration and past forecasts."""
    truth, origins = backtest.truth, backtest.origins
    drawn = _drawn_origins(backtest)
    starts = pd.DatetimeIndex(backtest.dates[drawn, 0]) - truth.step
    dates = pd.date_range(
        starts[0] - pd.Timedelta(weeks=4), backtest.dates[-1, -1], freq=truth.step
    )
    shown = backtest.counts_on(dates[dates >= truth.dates[0]])
    tables = {by: backtest.scores_by(by) for by in ("model", "horizon", "origin", "location")}
    data = {
        "name": measure(truth),
        "caption": measure_by(truth, truth.unit),
        "kind": truth.kind,
        "unit": truth.unit,
        "step": truth.period_days,
        "locations": location_labels(backtest.locations),
        "sizes": np.nansum(shown, axis=1),
        "truth": pack(shown),
        "truth_end": dates[-1],
        "drawn_origins": starts,
        "origins": tables["origin"]["origin"].drop_duplicates(),
        "horizons": tables["horizon"]["horizon"].drop_duplicates(),
        "nominal": np.array(INTERVALS) / 100,
        "models": [_model(backtest, name, tables, drawn) for name in backtest.quantiles],
        "warnings": backtest.warnings,
        "notes": truth.notes,
        "guesses": truth.guesses,
    }
    return write_page(
        path,
        "backtest.js",
        data,
        title=f"Backtest of {measure(truth)}",
        headline=_headline(tables["model"]),
        subtitle=(
            f"{plural(len(backtest.locations), 'location')}, {plural(len(origins), 'origin')} from "
            f"{long_date(origins[0])} to {long_date(origins[-1])}, up to "
            f"{plural(backtest.horizon, truth.unit)} ahead."
        ),
        simulated=truth.simulated,
    )


def _drawn_origins(backtest: BacktestRecord) -> np.ndarray:
    """Every origin if the page can hold them, and otherwise evenly spaced ones up to the last."""
    total = len(backtest.origins)
    each = len(backtest.quantiles) * len(backtest.locations) * backtest.horizon * len(FAN_LEVELS)
    stride = -(-total // max(_MOST_FORECAST_NUMBERS // each, 1))
    return np.arange((total - 1) % stride, total, stride)


def _model(
    backtest: BacktestRecord, name: str, tables: dict[str, pd.DataFrame], drawn: np.ndarray
) -> dict[str, Any]:
    own = {by: table[table["model"] == name] for by, table in tables.items()}
    local = own["location"].set_index("location").reindex(list(backtest.locations))
    calibration = backtest.calibration
    return {
        "name": name,
        "overall": next(iter(own["model"].to_dict("records")), None),
        "by_horizon": own["horizon"]["relative_wis"],
        "by_origin": own["origin"]["relative_wis"],
        "by_location": {score: pack(local[score].to_numpy()) for score in _LOCAL_SCORES},
        "coverage": calibration["coverage"][calibration["model"] == name],
        "quantiles": pack(backtest.quantiles[name][..., FAN_LEVELS][:, drawn].swapaxes(2, 3)),
    }


def _headline(overall: pd.DataFrame) -> str:
    if overall.empty:
        return "No forecast can be scored yet"
    # The baseline's own row says nothing new, unless it is the only one.
    rivals = overall[overall["relative_wis"] != 1]
    best = (overall if rivals.empty else rivals).sort_values("relative_wis", kind="stable").iloc[0]
    gain = 1 - best["relative_wis"]
    name = best["model"]
    lead = f"The best model, {name}, scores" if len(rivals) > 1 else f"The {name} model scores"
    if abs(gain) < 0.005:
        return f"{lead} the same as the flat baseline"
    size = f"{abs(gain):.0%} " if np.isfinite(gain) else ""
    return f"{lead} {size}{'better' if gain > 0 else 'worse'} than the flat baseline"
