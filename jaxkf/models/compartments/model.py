"""What the compartment models share: their checks, their tables and their ensemble forecasts."""

import zlib
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray, PyTree
from scipy.special import ndtri

from jaxkf._runtime.devices import take
from jaxkf.data.panel import Panel
from jaxkf.errors import InputError
from jaxkf.models.base import QUANTILE_LEVELS, Band, Estimates, Model, Prediction, Tracking
from jaxkf.models.blocks import generator
from jaxkf.models.compartments.data import Outbreak, outbreaks
from jaxkf.models.compartments.draws import detected_share
from jaxkf.models.compartments.reports import report
from jaxkf.progress import progress

Daily = Float[np.ndarray, " day"]
Ensemble = Mapping[str, Float[np.ndarray, "member day"]]

# Padding is skipped, not filtered, so one generous length serves every origin and file.
_PADDED_DAYS = 2048
# Locations filtered at a time, which bounds the memory.
_SLAB = 128


class Course(NamedTuple):
    """What a filter made of one outbreak, by day from its day 1.

    Attributes:
        log_likelihood: Of the levels, in people.
        states: The mean and standard deviation of each named quantity.
        residuals: Standardised one-step errors of the active cases, if the filter has them.
    """

    log_likelihood: float
    states: Mapping[str, tuple[Daily, Daily]]
    residuals: Daily | None = None


@dataclass(frozen=True, kw_only=True)
class CompartmentModel(Model):
    """A model that steps an epidemic's compartments day by day, whatever the data's period.

    Attributes:
        infectious_days: The mean time to recovery, where recoveries must be imputed.
        members: The size of the forecast ensemble.
        drift: The typical daily step of the log infection rate in a forecast.
        growth_limit: The daily growth that a forecast's transmission eases to stay under.
            With None, growth is taken exactly as estimated.
        reporting_noise: Whether forecasts of counts add the data's weekday pattern and scatter.
    """

    needs_counts: ClassVar[bool] = True
    takes_months: ClassVar[bool] = False
    infectious_days: float = 14.0
    members: int = 2000
    drift: float = 0.11
    growth_limit: float | None = 0.05
    reporting_noise: bool = True

    def __post_init__(self) -> None:
        self.require(self.infectious_days > 1, "infectious_days", "more than 1")
        self.require(self.members >= 2, "members", "at least 2")
        self.require(0 <= self.drift <= 1, "drift", "between 0 and 1")
        self.require(self.growth_limit is None or self.growth_limit > 0, "growth_limit", "positive")

    def require(self, valid: bool, setting: str, expected: str) -> None:
        """Refuse a setting that is out of range.

        Args:
            valid: Whether it is in range.
            setting: Its name.
            expected: The range, in words.

        Raises:
            InputError: If it is not valid.
        """
        if not valid:
            found = getattr(self, setting)
            raise InputError(f"{self.name} needs {setting} to be {expected}, not {found}.")

    @abstractmethod
    def filter(self, group: list[Outbreak], local: Mapping[str, np.ndarray]) -> list[PyTree]:
        """Run the model's filter on some outbreaks. Call it in float64.

        Args:
            group: From `outbreaks`.
            local: Learned settings by name, each with a row for each outbreak. It may be empty.

        Returns:
            Each outbreak's filter output, with one row for each day after day 0.
        """

    @abstractmethod
    def course(self, outbreak: Outbreak, filtered: PyTree) -> Course:
        """The quantities to report.

        Args:
            outbreak: One of `outbreaks`.
            filtered: Its output from `filter`.

        Returns:
            Its log-likelihood, and each quantity's mean and standard deviation by day.
        """

    @abstractmethod
    def ensemble(
        self,
        outbreak: Outbreak,
        filtered: PyTree,
        days: int,
        members: int,
        rng: np.random.Generator,
    ) -> Ensemble:
        """Simulate an outbreak onward from the filter's last belief.

        Args:
            outbreak: One of `outbreaks`.
            filtered: Its output from `filter`.
            days: How far ahead.
            members: How many simulations.
            rng: The source of the draws.

        Returns:
            Compartments and rates by name, with the panel's "counts" and their "expected" value,
            each shaped (member, day).
        """

    def minimum_length(self, panel: Panel) -> int:
        return 3

    def statuses(self, panel: Panel) -> tuple[str, ...]:
        """Which locations can be filtered.

        Args:
            panel: Prepared, with populations.

        Returns:
            For each location "ok", or why it cannot be filtered.

        Raises:
            InputError: If no location's population is known.
        """
        if panel.population is None or not (np.asarray(panel.population) > 0).any():
            raise InputError(
                f"The {self.name} model needs each location's population, and none is known. "
                "Give them with --population FILE (population= in Python), or choose another model."
            )
        totals, people = np.nansum(panel.values, axis=1), np.asarray(panel.population, float)
        problems = {
            "no population; give one with --population": ~(people > 0),
            "too few observations": panel.observations < self.minimum_length(panel),
            "more cases than people; check the population": totals >= people,
        }
        return tuple(np.select(list(problems.values()), list(problems), "ok").tolist())

    def track(self, panel: Panel, estimates: Estimates, level: float = 0.95) -> Tracking:
        """Filter the panel.

        Args:
            panel: Prepared, with populations.
            estimates: From `learn`, for the same locations.
            level: The share of each quantity's belief that its band holds.

        Returns:
            The compartments, rates and reproduction number by date.
        """
        shape = panel.values.shape
        log_likelihood, residuals = np.full(shape[0], np.nan), np.full(shape, np.nan)
        bands: dict[str, np.ndarray] = {}
        imputed, stale = [], []
        for row, outbreak, filtered in self._filtered(panel, estimates):
            course = self.course(outbreak, filtered)
            log_likelihood[row] = course.log_likelihood
            days = slice(panel.period_days - 1, None, panel.period_days)
            columns = slice(outbreak.start + 1, None)
            for name, (mean, deviation) in course.states.items():
                if name not in bands:
                    bands[name] = np.full((3, *shape), np.nan)
                bands[name][:, row, columns] = _band(mean[days], deviation[days], level)
            if course.residuals is not None:
                residuals[row, columns] = course.residuals[days]
            if outbreak.imputed:
                imputed.append(outbreak.name)
            if outbreak.stale:
                stale.append((outbreak.name, "The reports stopped too long ago to forecast from."))
        note = (
            f"Recoveries are imputed, with a mean of {self.infectious_days:g} days to recover, "
            "because the data have no current ones for these counts. Active cases and the "
            "reproduction number rest on that; set infectious_days to change it."
        )
        everywhere = len(imputed) == np.isfinite(log_likelihood).sum() > 0
        return Tracking(
            log_likelihood,
            {name: Band(*band) for name, band in bands.items()},
            residuals=residuals if np.isfinite(residuals).any() else None,
            notes=(*((name, note) for name in ([""] if everywhere else imputed)), *stale),
        )

    def predict(
        self, panel: Panel, estimates: Estimates, horizon: int, samples: int, key: PRNGKeyArray
    ) -> Prediction:
        paths = np.full((len(panel.locations), samples, horizon), np.nan, np.float32)
        quantiles = np.full((len(panel.locations), horizon, QUANTILE_LEVELS.size), np.nan)
        members = max(samples, self.members)
        for row, outbreak, ensemble, rng in self._ahead(panel, estimates, horizon, members, key):
            daily = ensemble["counts"]
            if self.reporting_noise:
                share = detected_share(self.drift, daily.shape[1], members, rng)
                daily = ensemble["expected"] * share
            counts = daily.reshape(members, horizon, panel.period_days).sum(axis=2)
            if self.reporting_noise:
                counts = report(counts, outbreak.counts, panel.period_days, rng)
            paths[row] = counts[:samples]
            quantiles[row] = np.quantile(counts, QUANTILE_LEVELS, axis=0).T
        return Prediction(paths, quantiles)

    def slabs(self, panel: Panel) -> Iterator[tuple[np.ndarray, list[Outbreak]]]:
        """The locations that can be filtered, a bounded number at a time.

        Args:
            panel: Prepared, with populations.

        Returns:
            Pairs of the panel's row numbers and those rows' outbreaks.
        """
        rows = np.flatnonzero(np.array(self.statuses(panel)) == "ok")
        for at in range(0, rows.size, _SLAB):
            slab = rows[at : at + _SLAB]
            yield slab, self.outbreaks(panel.select(panel.locations[row] for row in slab))

    def _filtered(
        self, panel: Panel, estimates: Estimates
    ) -> Iterator[tuple[int, Outbreak, PyTree]]:
        with progress("Filtering", len(panel.locations)) as advance:
            for slab, group in self.slabs(panel):
                with jax.enable_x64(True):
                    filtered = self.filter(group, take(estimates.local, slab))
                for found in zip(slab, group, filtered, strict=True):
                    yield found
                    advance(1)

    def _ahead(
        self, panel: Panel, estimates: Estimates, horizon: int, members: int, key: PRNGKeyArray
    ) -> Iterator[tuple[int, Outbreak, Ensemble, np.random.Generator]]:
        for row, outbreak, filtered in self._filtered(panel, estimates):
            finite = all(np.isfinite(leaf[-1]).all() for leaf in jax.tree.leaves(filtered))
            if finite and not outbreak.stale:
                # Seeding by name gives a location the same draws whatever else is in the panel.
                rng = generator(key, zlib.crc32(outbreak.name.encode()))
                days = horizon * panel.period_days
                yield row, outbreak, self.ensemble(outbreak, filtered, days, members, rng), rng

    def outbreaks(self, panel: Panel) -> list[Outbreak]:
        """The levels that the filter sees.

        Args:
            panel: Prepared, with `statuses` that are all "ok".

        Returns:
            For each location, its active, recovered and dead by day from its first case.
        """
        return list(outbreaks(panel, self.infectious_days, cleaned=self.clean))


class _Fitted(Protocol):
    @property
    def model(self) -> Any: ...
    @property
    def panel(self) -> Panel: ...
    @property
    def estimates(self) -> Estimates: ...


def forecast_compartments(
    fit: _Fitted, horizon: int | None = None, *, level: float = 0.95, seed: int = 0
) -> pd.DataFrame:
    """Forecast the compartments and rates of a `sir-grid` or `seird` fit.

    Args:
        fit: From `jaxkf.fit`. Locations that it could not fit are left out.
        horizon: Periods ahead; by default 28 days or 4 weeks.
        level: The share of the ensemble that lies between `lower` and `upper`.
        seed: For the ensemble's draws.

    Returns:
        Columns `location, date, horizon, state, mean, median, lower, upper`.

    Raises:
        InputError: If the model has no compartments, or the horizon or level is out of range.
    """
    model, panel = fit.model, fit.panel.select(fit.estimates.locations)
    if not isinstance(model, CompartmentModel):
        raise InputError(f"The {model.name} model has no compartments. Fit sir-grid or seird.")
    horizon = 28 // panel.period_days if horizon is None else horizon
    if horizon < 1 or not 0 < level < 1:
        raise InputError("Give a horizon of at least 1 and a level between 0 and 1.")
    steps = np.arange(1, horizon + 1)
    dates = panel.dates[-1] + pd.to_timedelta(steps * panel.period_days, "D")
    columns = ["location", "date", "horizon", "state", "mean", "median", "lower", "upper"]
    rows: list[tuple] = []
    ahead = model._ahead(panel, fit.estimates, horizon, model.members, jax.random.key(seed))
    for _, outbreak, ensemble, _ in ahead:
        for state in (name for name in ensemble if name not in ("counts", "expected")):
            draws = ensemble[state][:, steps * panel.period_days - 1]
            ends = np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
            for date, step, *values in zip(dates, steps, draws.mean(axis=0), *ends, strict=True):
                rows.append((outbreak.name, date, step, state, *values))
    return pd.DataFrame(rows, columns=columns)


def period_total(flow: Daily, growth: Daily, period_days: int) -> Daily:
    """What a flow came to over the period just ended, from its next day's value and its growth."""
    back = np.arange(1, period_days + 1)[None, :]
    return flow * (np.maximum(1 + growth, 0.5)[:, None] ** -back).sum(axis=1)


def _band(mean: Daily, deviation: Daily, level: float) -> tuple[Daily, Daily, Daily]:
    """A mean and its interval as a gamma variable, by Wilson and Hilferty's cube root."""
    z = ndtri((1 + level) / 2)
    # Beyond this relative spread the approximation fails, and a normal's upper end takes over.
    spread = np.minimum(deviation, 2 * mean) / np.where(mean > 0, 3 * mean, 1)
    lower, upper = (mean * np.maximum(1 - spread**2 + s * spread, 0) ** 3 for s in (-z, z))
    return mean, lower, np.maximum(upper, mean + z * deviation)


def padded(levels: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The levels after day 0 in one array, and which of its days are not padding."""
    days = np.array([len(part) - 1 for part in levels])
    length = max(-(-days.max() // _PADDED_DAYS), 1) * _PADDED_DAYS
    stacked = np.full((len(levels), length, levels[0].shape[1]), np.nan)
    for row, part in enumerate(levels):
        stacked[row, : days[row]] = part[1:]
    return stacked, np.arange(length)[None, :] < days[:, None]


def unpadded(filtered: PyTree, live: np.ndarray) -> list[PyTree]:
    """Each row of a batch of filter outputs, cut to its own days."""
    return [
        jax.tree.map(lambda leaf, kept=(row, slice(days)): leaf[kept], filtered)
        for row, days in enumerate(live.sum(axis=1))
    ]
