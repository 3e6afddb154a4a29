"""The two trends, common and local, that a location's log counts are the sum of."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxkf.learning.parameters import Prior
from jaxkf.models.weekly.robust_trend import (
    FilteredTrend,
    Trend,
    TrendState,
    advance,
    robust_trend_filter,
)
from jaxkf.models.weekly.signals import Signals, padded

Parameters = Mapping[str, Any]

# The degrees of freedom of the noise.
TAIL = 4.0

# For log counts and steps of a week. The noise scales multiply the noise in `Signals`.
TREND_PRIORS = {
    "common_damping": Prior(0.85, 0.3, "logit"),
    "common_level_noise": Prior(0.015, 0.5, "log"),
    "common_slope_noise": Prior(0.01, 0.5, "log"),
    "common_burst": Prior(0.005, 0.3, "log"),
    "common_noise_scale": Prior(1.0, 0.5, "log"),
    "local_damping": Prior(0.8, 0.3, "logit"),
    "local_level_noise": Prior(0.002, 0.7, "log"),
    "local_slope_noise": Prior(0.004, 0.7, "log"),
    "local_burst": Prior(0.008, 0.3, "log"),
    "local_noise_scale": Prior(0.5, 0.5, "log"),
}


class Observed(NamedTuple):
    """The filter's input. Column 0 is the common curve, and the rest are deviations from it."""

    values: Float[np.ndarray, "week column"]
    noise: Float[np.ndarray, "week column"]

    @classmethod
    def of(cls, signals: Signals) -> Self:
        """The common curve and each location's deviation."""
        deviations = signals.logs - signals.common[:, None]
        return cls(
            np.column_stack([signals.common, deviations]),
            np.column_stack([signals.common_noise, signals.noise]),
        )

    def take(self, weeks: slice, locations: np.ndarray) -> Self:
        """Some weeks of the common curve and of some locations."""
        return type(self)(*(part[weeks][:, np.r_[0, locations + 1]] for part in self))

    def padded(self) -> Self:
        """With missing values added, as `signals.padded` adds them to the locations."""
        parts = (
            np.column_stack([padded(part[:, 0], fill, False), padded(part[:, 1:], fill)])
            for part, fill in zip(self, (np.nan, 1.0), strict=True)
        )
        return type(self)(*parts)


def by_column(parameters: Parameters, name: str, columns: int, xp: Any = jnp) -> Any:
    """The common value of a parameter for column 0, and its local value for the rest."""
    common, local = parameters[f"common_{name}"], parameters[f"local_{name}"]
    return xp.where(np.arange(columns) == 0, common, local)


def trends(parameters: Parameters, columns: int, xp: Any = jnp) -> Trend:
    """Each column's dynamics. A level is a random walk unless it is given a persistence."""
    parameters = {"common_persistence": 1.0, "local_persistence": 1.0, **parameters}
    learned = {name: by_column(parameters, name, columns, xp) for name in Trend._fields[:-1]}
    return Trend(**learned, tail=TAIL)


def run_filter(parameters: Parameters, observed: Observed) -> FilteredTrend:
    """Filter every column. This is differentiable in the parameters."""
    columns = observed.values.shape[1]
    noise = observed.noise * by_column(parameters, "noise_scale", columns)[None, :]
    return robust_trend_filter(trends(parameters, columns), jnp.asarray(observed.values), noise)


_compiled_filter = jax.jit(run_filter)


def filtered(parameters: Parameters, observed: Observed) -> FilteredTrend:
    """`run_filter` as NumPy arrays, compiled once for many lengths."""
    weeks, columns = observed.values.shape
    used = {k: np.float64(v) for k, v in parameters.items() if k.startswith(("common_", "local_"))}
    result = _compiled_filter(used, observed.padded())
    return jax.tree.map(lambda part: np.asarray(part)[-weeks:, :columns], result)


def combined(columns: Any) -> Any:
    """The common column added to each local one."""
    return columns[..., :1] + columns[..., 1:]


def predictive_moments(
    parameters: Parameters, observed: Observed, states: TrendState, weeks: int
) -> tuple[Float[np.ndarray, "location week"], Float[np.ndarray, "location week"]]:
    """The centre and scale of each location's log count in the next weeks."""
    trend, state, noise = _at_origin(parameters, observed, states)
    centre, variance = np.empty((2, len(noise) - 1, weeks))
    for week in range(weeks):
        state = advance(trend, state)
        centre[:, week] = combined(state.level)
        variance[:, week] = combined(state.level_variance + noise)
    return centre, np.sqrt(variance)


def draw_logs(
    parameters: Parameters,
    observed: Observed,
    states: TrendState,
    weeks: int,
    samples: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "location sample week"]:
    """Simulate the next weeks. All locations share each sample's common path."""
    trend, state, noise = _at_origin(parameters, observed, states)
    columns = len(noise)
    # One scale for each sample makes the paths Student's t, as the likelihood has the errors.
    scale = np.sqrt(TAIL / rng.chisquare(TAIL, (samples, 1)))

    def shock(variance: Any) -> np.ndarray:
        return scale * np.sqrt(np.maximum(variance, 0)) * rng.standard_normal((samples, columns))

    surprise = shock(state.level_variance)
    regression = state.covariance / np.maximum(state.level_variance, 1e-300)
    level = state.level + surprise
    slope = state.slope + regression * surprise
    slope += shock(state.slope_variance - regression * state.covariance)
    paths = np.empty((columns - 1, samples, weeks))
    for week in range(weeks):
        slope = trend.damping * slope + shock(trend.slope_noise)
        level = trend.persistence * level + slope + shock(trend.level_noise)
        paths[:, :, week] = combined(level + shock(noise)).T
    return paths


def _at_origin(
    parameters: Parameters, observed: Observed, states: TrendState
) -> tuple[Trend, TrendState, Float[np.ndarray, " column"]]:
    """Each column's dynamics, last state and latest noise, in NumPy."""
    columns = observed.values.shape[1]
    noise = observed.noise[-1] * by_column(parameters, "noise_scale", columns, np)
    return trends(parameters, columns, np), jax.tree.map(lambda part: part[-1], states), noise
