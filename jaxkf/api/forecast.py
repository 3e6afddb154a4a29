"""A forecast, and how one is made from any model's prediction."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxkf.data.cleaning import clean
from jaxkf.data.panel import Panel
from jaxkf.data.totals import last_saturday, period_totals
from jaxkf.errors import InputError
from jaxkf.models.base import QUANTILE_LEVELS, Estimates, Model
from jaxkf.models.baseline import Baseline
from jaxkf.output.csv_files import write_csv
from jaxkf.output.hub import write_submission
from jaxkf.output.summaries import forecast_summary
from jaxkf.results.forecast import ForecastRecord, Paths, Quantiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxkf.api.fit import Fit

_LONGEST_HORIZON_DAYS = 731
_MOST_DRAWS = 1_000_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(ForecastRecord):
    """New counts per period after the origin, for each location that has any data."""

    fit: "Fit"

    def summary(self) -> str:
        """A few lines: the fit, and the largest locations' outlook."""
        return forecast_summary(self)

    def plot(self, locations: Any = None) -> "Figure":
        """Fan charts over the recent data."""
        from jaxkf.output.plots import plot_forecast

        return plot_forecast(self, locations)

    def write(self, directory: str | os.PathLike[str]) -> list[Path]:
        """Write the CSV files and the report, and return their paths."""
        from jaxkf.output.report import write_forecast_report

        fit, folder = self.fit, Path(directory)
        fits = fit.fits.copy()
        failed = fits["location"].isin(self.fallbacks) & (fits["model"] != Baseline.name)
        fits.loc[failed, ["model", "status"]] = Baseline.name, "forecast not finite"
        # Seven digits are plenty, and halve the largest files.
        frames = {
            "forecast": self.to_frame().astype({"value": np.float32}),
            "fits": fits,
            "parameters": fit.parameters,
            "states": fit.states.astype(dict.fromkeys(["mean", "lower", "upper"], np.float32)),
            "switches": fit.switches,
            "treatments": fit.treatments,
        }
        paths = [write_csv(frame, folder / f"{name}.csv") for name, frame in frames.items()]
        return [*paths, write_forecast_report(self, folder / "report.html")]

    def to_hub(
        self,
        directory: str | os.PathLike[str],
        model_id: str,
        *,
        target: str | None = None,
        reference_date: str | pd.Timestamp | None = None,
        tasks: str | os.PathLike[str] | None = None,
        format: str = "csv",
        samples: bool = False,
    ) -> Path:
        """Write a hubverse submission under `directory/model-output`, and return its path.

        Args:
            directory: The hub's checkout, or any folder.
            model_id: TEAM-MODEL, as registered with the hub.
            target: The hub's name for what is forecast.
            reference_date: The round's date; by default the Saturday after the origin.
            tasks: The hub's tasks.json, to check the submission against.
            format: "csv" or "parquet".
            samples: Add sample trajectories to the quantiles.
        """
        return write_submission(
            self,
            directory,
            model_id,
            target=target,
            reference_date=reference_date,
            tasks=tasks,
            format=format,
            samples=samples,
        )


def checked_horizon(data: Panel, horizon: int | None, weekly: bool, samples: int) -> int:
    """The horizon in periods, once it and the number of samples are known to be reasonable."""
    days = 7 if weekly else data.period_days
    horizon, most = 28 // days if horizon is None else horizon, _LONGEST_HORIZON_DAYS // days
    if not isinstance(horizon, int | np.integer) or not 1 <= horizon <= most:
        raise InputError(f"The horizon is {horizon!r}. Give a whole number from 1 to {most}.")
    most = _MOST_DRAWS // (len(data.locations) * (horizon * days // data.period_days))
    if not isinstance(samples, int | np.integer) or not 2 <= samples <= most:
        raise InputError(f"samples is {samples!r}. Give a whole number from 2 to {most}.")
    return int(horizon)


def make_forecast(
    fit: "Fit", horizon: int | None, weekly: bool, samples: int, seed: int
) -> Forecast:
    """The model's forecast, with the baseline's for each location where it has none."""
    horizon = checked_horizon(fit.data, horizon, weekly, samples)
    summed = weekly and fit.data.period_days == 1
    days, origin = 7 if weekly else fit.data.period_days, fit.data.dates[-1]
    start = last_saturday(origin) if summed else origin
    dates = pd.date_range(start, periods=horizon + 1, freq=f"{days}D")[1:]

    def predict(model: Model, panel: Panel, estimates: Estimates) -> dict[str, tuple]:
        parts = _totals_or_days(panel) if summed and model.totals_first else [panel]
        found = {}
        for part in parts:
            own = estimates.take(part.locations, part.locations)
            quantiles, paths = _predict(model, part, own, horizon, days, int(samples), seed)
            for name, levels, draws in zip(part.locations, quantiles, paths, strict=True):
                if np.isfinite(levels).all() and np.isfinite(draws).all():
                    found[name] = levels, draws
        return found

    found = predict(fit.model, fit._modelled, fit.estimates)
    modelled = set(found)
    if rest := [name for name in fit.data.locations if name not in modelled]:
        panel = fit.data.select(rest)
        if fit.model.clean:
            panel = clean(panel)
        found |= predict(Baseline(), panel, Baseline().learn(panel))
    locations = tuple(name for name in fit.data.locations if name in found)
    if not locations:
        raise InputError("No location has enough data for a forecast. Give at least one period.")
    quantiles, paths = (np.stack([found[name][part] for name in locations]) for part in (0, 1))
    fallbacks = tuple(name for name in locations if name not in modelled)
    return Forecast(fit, locations, dates, days, quantiles, paths, fallbacks)


def _totals_or_days(panel: Panel) -> list[Panel]:
    """The weekly totals of the locations that have a whole week, and the days of the others."""
    if len(panel.dates) < 7:
        return [panel]
    totals, names = period_totals(panel, weekly=True), np.array(panel.locations, object)
    whole = totals.observations > 0
    parts = totals.select(names[whole]), panel.select(names[~whole])
    return [part for part in parts if part.locations]


def _predict(
    model: Model,
    panel: Panel,
    estimates: Estimates,
    horizon: int,
    period_days: int,
    samples: int,
    seed: int,
) -> tuple[Quantiles, Paths]:
    summed = period_days > panel.period_days
    steps = 7 * horizon if summed else horizon
    prediction = model.predict(panel, estimates, steps, samples, jax.random.key(seed))
    paths = np.maximum(np.asarray(prediction.paths, np.float32), 0)
    if summed:
        paths = _weekly_totals(panel, paths)
    if summed or prediction.quantiles is None:
        # Sorting first is much faster than selecting each level.
        ordered = (np.sort(draws.T.astype(float)) for draws in paths)
        position = QUANTILE_LEVELS * (paths.shape[1] - 1)
        below, share = position.astype(int), position % 1
        quantiles = np.stack([(1 - share) * o[:, below] + share * o[:, below + 1] for o in ordered])
    else:
        quantiles = np.asarray(prediction.quantiles, float)
    return np.sort(np.maximum(quantiles, 0)), paths


def _weekly_totals(panel: Panel, daily: Float[np.ndarray, "location sample day"]) -> Paths:
    """Each path's weeks to Saturday. The first starts with the days that have passed."""
    passed = (panel.dates[-1] - last_saturday(panel.dates[-1])).days
    if passed:
        padded = np.pad(panel.values[:, -passed:], ((0, 0), (passed, 0)), constant_values=np.nan)
        known = np.maximum(padded[:, None, -passed:], 0).astype(np.float32)
        # A day without a report is like the same weekday in the path's first week.
        earlier = np.where(np.isnan(known), daily[..., 7 - passed : 7], known)
        daily = np.concatenate([earlier, daily[..., :-passed]], axis=2)
    return daily.reshape(*daily.shape[:2], -1, 7).sum(axis=3)
