"""What the `switching` and `structural` models share: a trend, a weekly pattern and noise."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import ndtri

from jaxkf._runtime.brief import brief_call
from jaxkf._runtime.devices import map_series
from jaxkf.components.base import Component
from jaxkf.components.seasonal import Seasonal
from jaxkf.data.panel import MONTH, Panel
from jaxkf.errors import InputError
from jaxkf.filters import LinearModel, SwitchingModel
from jaxkf.learning.inference import batch_errors
from jaxkf.learning.optimise import maximise_batch
from jaxkf.learning.parameters import Parameter, Positive, resolve
from jaxkf.models.base import (
    QUANTILE_LEVELS,
    Band,
    Estimates,
    Model,
    Prediction,
    StandardErrors,
    Tracking,
)
from jaxkf.models.blocks import generator
from jaxkf.models.trend import count_scale
from jaxkf.models.trend.series import (
    Draws,
    Extrapolate,
    History,
    Likelihood,
    Parameters,
    Series,
    Track,
)

# Steps of irrational length fill a cube evenly, however many are taken.
_STRIDES = np.sqrt([2, 3, 5, 7, 11, 13])

Range = tuple[float, float]
# Where to look for each trend variance, the noise variance and the seasonal variances, in
# powers of ten relative to the variance of a series' changes.
Region = tuple[Range, ...]


def step_days(period_days: int) -> int:
    """The days that a trend moves in one step. What lasts months is slow, so they step as weeks."""
    return min(period_days, 7)


@dataclass(frozen=True, kw_only=True)
class TrendModel(Model):
    """A model of each location on its own, with variances learned by maximum likelihood.

    Attributes:
        stabilise: Work on a scale where counts' noise is even, rather than on raw counts.
        outliers: Set aside values this many robust deviations from their neighbours, as part of
            cleaning. None keeps them.
        damping: The share of the slope that is left after one day.
        harmonics: Of the weekly pattern in daily data or the yearly one in monthly data, 0 to 3.
        starts: How many points the search starts from.
    """

    regimes: ClassVar[tuple[str, ...]] = ()
    _raw_bounds: ClassVar[Range] = (1e-7, 1e18)
    stabilise: bool = True
    outliers: float | None = 5.0
    damping: float = 0.92
    harmonics: int = 2
    starts: int = 2

    def __post_init__(self) -> None:
        for name, valid, expected in (
            ("outliers", self.outliers is None or self.outliers >= 1, "at least 1, or None"),
            ("damping", 0 <= self.damping <= 1, "between 0 and 1"),
            ("harmonics", self.harmonics in range(4), "0, 1, 2 or 3"),
            ("starts", self.starts in range(1, 1001), "a whole number from 1 to 1000"),
        ):
            if not valid:
                raise InputError(f"{name} is {getattr(self, name)}, but must be {expected}.")

    @abstractmethod
    def _trend_bounds(self, period_days: int) -> dict[str, Range]:
        """The trend's variances by name, with their bounds on the stabilised scale."""

    @abstractmethod
    def _regions(self, period_days: int) -> tuple[Region, ...]:
        """The regions that the starts take turns in."""

    @abstractmethod
    def _system(
        self, parameters: Parameters, first: Float[Array, ""], period_days: int
    ) -> LinearModel | SwitchingModel:
        """The state-space model of a series whose first value is `first`."""

    def minimum_length(self, panel: Panel) -> int:
        return 14 if panel.period_days == 1 else 6

    def works_on_counts(self) -> bool:
        return self.stabilise

    def prepare(self, panel: Panel) -> Panel:
        panel = super().prepare(panel)
        # A season's peak can be one month wide, and would be taken for an outlier.
        if self.clean and self.outliers is not None and panel.period_days != MONTH:
            return count_scale.without_outliers(panel, self.outliers)
        return panel

    def learn(self, panel: Panel, previous: Estimates | None = None) -> Estimates:
        series = self._series(panel)
        starts = self._starting_values(series, panel.period_days)
        if previous is not None:
            starts = _warmed(starts, panel.locations, previous)
        best = maximise_batch(
            Likelihood(_Build(self, panel.period_days)),
            self._constrained(starts, panel.period_days),
            series,
            # Fits of raw counts are there to be compared with other programs', digit by digit.
            tolerance=1e-3 if self.stabilise else 1e-6,
        )
        local = jax.device_get(brief_call(resolve, best.model))
        return Estimates(panel.locations, tuple(best.status), local)

    def track(self, panel: Panel, estimates: Estimates) -> Tracking:
        series, history = self._filter(panel, estimates)

        def dated(aligned: Any) -> np.ndarray:
            return series.on_calendar(aligned, len(panel.dates))

        def band(part: int) -> Band:
            mean, reach = history.means[..., part], ndtri(0.975) * history.deviations[..., part]
            return Band(dated(mean), dated(mean - reach), dated(mean + reach))

        states = {"trend": band(0), "growth": band(1)}
        if self.stabilise:
            scatter = dated(history.scatter)
            states["trend"] = Band(*(count_scale.mean_count(x, scatter) for x in states["trend"]))
        if self._harmonics(panel.period_days):
            states["seasonal"] = band(2)
        chances: Any = history.regimes
        return Tracking(
            np.asarray(history.log_likelihood),
            states,
            {name: dated(chances[..., at]) for at, name in enumerate(self.regimes)},
            dated(history.residuals),
        )

    def predict(
        self, panel: Panel, estimates: Estimates, horizon: int, samples: int, key: PRNGKeyArray
    ) -> Prediction:
        final = self._filter(panel, estimates)[1].final
        random = generator(key)
        shared = Draws.of(random, horizon, final.mean.shape[-1], samples)
        extrapolate = Extrapolate(_Build(self, panel.period_days), shared)
        mean, deviation, paths = map_series(extrapolate, dict(estimates.local), final)
        # Shuffling makes the locations' draws independent of each other.
        for draws in paths:
            draws[:] = self._to_counts(draws[random.permutation(samples)])
        quantiles = mean[..., None] + deviation[..., None] * ndtri(QUANTILE_LEVELS)
        return Prediction(paths, self._to_counts(quantiles))

    def uncertainty(self, panel: Panel, estimates: Estimates) -> Mapping[str, StandardErrors]:
        parameters = self._constrained(estimates.local, panel.period_days)
        likelihood = Likelihood(_Build(self, panel.period_days))
        found = batch_errors(likelihood, parameters, self._series(panel), self.starts)
        return {
            name: StandardErrors(np.asarray(found.errors)[:, at], found.notes[:, at])
            for at, name in enumerate(sorted(parameters))
        }

    def _with_season(
        self, trend: Component, parameters: Parameters, first: Float[Array, ""], period_days: int
    ) -> LinearModel:
        """A trend's state-space model, with the weekly pattern and the noise added."""
        harmonics = self._harmonics(period_days)
        # A first value says little of the slope, but growth is never more than a few tenths a day.
        days = step_days(period_days)
        spread = [0.1, 0.01 * days, 1e-5 * days**2][: len(trend.block().transition)]
        cycle, swing = 7, 0.05
        if period_days == MONTH:  # The yearly swing is large, and the first value is part of it.
            cycle, swing, spread[0] = 12, 0.5, 1.0
        initial_variance = np.array(spread + [swing] * 2 * harmonics) if self.stabilise else 1.0
        if harmonics:
            variances = [parameters[f"seasonal_variance_{k + 1}"] for k in range(harmonics)]
            trend += Seasonal(cycle, jnp.stack(variances), harmonics)
        return trend.model(parameters["noise_variance"], first, initial_variance)

    def _bounds(self, period_days: int) -> dict[str, Range]:
        harmonics = range(1, self._harmonics(period_days) + 1)
        bounds = {
            **self._trend_bounds(period_days),
            "noise_variance": (1e-4, 100.0),
            **{f"seasonal_variance_{k}": (1e-9, 0.1) for k in harmonics},
        }
        return bounds if self.stabilise else dict.fromkeys(bounds, self._raw_bounds)

    def _constrained(self, values: Mapping[str, Any], period_days: int) -> dict[str, Parameter]:
        return {
            name: Positive(values[name], *bounds)
            for name, bounds in self._bounds(period_days).items()
        }

    def _starting_values(
        self, series: Series, period_days: int
    ) -> dict[str, Float[np.ndarray, "location start"]]:
        """Points spread evenly over each region, the first of them at its centre."""
        changes = np.ma.masked_invalid(np.diff(series.later, axis=1))
        scale = np.maximum(changes.var(axis=1).filled(1.0), 1e-3)
        regions = np.array(self._regions(period_days))
        visit, region = np.divmod(np.arange(self.starts), len(regions))
        values = {}
        for at, (name, (lower, upper)) in enumerate(self._bounds(period_days).items()):
            low, high = regions[region, min(at, regions.shape[1] - 1)].T
            powers = low + (high - low) * ((0.5 + _STRIDES[at] * visit) % 1)
            values[name] = np.clip(scale[:, None] * 10**powers, 2 * lower, upper / 2)
        return values

    def _harmonics(self, period_days: int) -> int:
        return self.harmonics if period_days in (1, MONTH) else 0

    def _series(self, panel: Panel) -> Series:
        return Series.of(count_scale.stabilise(panel.values) if self.stabilise else panel.values)

    def _to_counts(self, values: np.ndarray) -> np.ndarray:
        return count_scale.to_counts(values) if self.stabilise else values

    def _filter(self, panel: Panel, estimates: Estimates) -> tuple[Series, History]:
        series, track = self._series(panel), Track(_Build(self, panel.period_days))
        inputs = track, dict(estimates.local), series
        # Tracking and forecasting both start here, so the first leaves its result for the second.
        earlier, history = _filtered.pop(panel, ((), None))
        if history is None or not _same(inputs, earlier):
            history = map_series(*inputs)
            _filtered[panel] = inputs, history
        return series, history


@dataclass(frozen=True)
class _Build:
    """A builder that equals any other with the same settings, so that compiled code is reused."""

    model: TrendModel
    period_days: int

    def __call__(
        self, parameters: Parameters, first: Float[Array, ""]
    ) -> LinearModel | SwitchingModel:
        return self.model._system(parameters, first, self.period_days)


_filtered: WeakKeyDictionary[Panel, tuple[Any, History]] = WeakKeyDictionary()


def _same(inputs: tuple, others: tuple) -> bool:
    pairs = zip(jax.tree.leaves(inputs[1:]), jax.tree.leaves(others[1:]), strict=True)
    return inputs[0] == others[0] and all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def _warmed(
    starts: dict[str, Float[np.ndarray, "location start"]],
    locations: tuple[str, ...],
    previous: Estimates,
) -> dict[str, Float[np.ndarray, "location start"]]:
    """The same starts, with the last replaced by each location's earlier estimate."""
    row_of = {name: row for row, name in enumerate(previous.locations)}
    warmed = {name: values.copy() for name, values in starts.items()}
    for row, location in enumerate(locations):
        if location in row_of:
            for name, values in warmed.items():
                values[row, -1] = previous.local[name][row_of[location]]
    return warmed
