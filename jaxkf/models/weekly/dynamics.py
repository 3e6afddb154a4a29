"""The two trends, common and local, that a location's log counts are the sum of."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxkf._runtime.brief import brief_call
from jaxkf.learning.parameters import Prior
from jaxkf.models.weekly.curves import Observed
from jaxkf.models.weekly.robust_trend import FilteredTrend, Trend, robust_trend_filter

Parameters = Mapping[str, Any]

# The degrees of freedom of the noise.
TAIL = 4.0

# For log counts and steps of a week. The noise scales multiply the noise in `Observed`.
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
# The noise that a week gains, while it is the newest, for each unit of variance of its revisions.
REVISION_NOISE = {"common_revision_noise": 0.1, "local_revision_noise": 1.0}


def by_column(parameters: Parameters, name: str, columns: int, xp: Any = jnp) -> Any:
    """The common value of a parameter for column 0, and its local value for the rest."""
    common, local = parameters[f"common_{name}"], parameters[f"local_{name}"]
    return xp.where(np.arange(columns) == 0, common, local)


def trends(parameters: Parameters, columns: int, xp: Any = jnp) -> Trend:
    """Each column's dynamics. A level is a random walk unless it is given a persistence."""
    parameters = {"common_persistence": 1.0, "local_persistence": 1.0, **parameters}
    learned = {name: by_column(parameters, name, columns, xp) for name in Trend._fields[:-1]}
    return Trend(**learned, tail=TAIL)


def run_filter(
    parameters: Parameters, observed: Observed, unsettled: Observed | None = None
) -> FilteredTrend:
    """Filter every column. This is differentiable in the parameters.

    `unsettled` holds how far each week was off while it was the newest, and the variance of that
    as judged then. With it, each week's result is the one that was to be had at the time.
    """
    columns = observed.values.shape[1]
    noise = observed.noise * by_column(parameters, "noise_scale", columns)[None, :]
    provisional = None
    if unsettled is not None:
        added = unsettled.noise * by_column(parameters, "revision_noise", columns)[None, :]
        provisional = observed.values + unsettled.values, noise + added
    values = jnp.asarray(observed.values)
    return robust_trend_filter(trends(parameters, columns), values, noise, provisional)


def filtered(
    parameters: Parameters, observed: Observed, unsettled: Observed | None = None
) -> FilteredTrend:
    """`run_filter` as NumPy arrays, compiled once whatever other parameters there are."""
    names = {*TREND_PRIORS, "common_persistence", "local_persistence"} & parameters.keys()
    names |= set() if unsettled is None else set(REVISION_NOISE)
    numbers = {name: np.float64(parameters[name]) for name in names}
    return jax.device_get(brief_call(run_filter, numbers, observed, unsettled))


def combined(columns: Any) -> Any:
    """The common column added to each local one."""
    return columns[..., :1] + columns[..., 1:]


def future(
    parameters: Parameters, observed: Observed, result: FilteredTrend, weeks: int
) -> tuple[Float[np.ndarray, "column week"], Float[np.ndarray, "column week week"]]:
    """The mean and covariance of each column's next weeks, from the filter's last state."""
    columns = observed.values.shape[1]
    trend = trends(parameters, columns, np)
    level, slope, level_variance, covariance, slope_variance = (p[-1] for p in result.states)
    of_level, of_slope = responses(trend.damping, trend.persistence, weeks + 1)
    # Each week's response to the last level and slope.
    start = np.stack([of_level[:, 1:, 0], trend.damping[:, None] * of_slope[:, :-1, 0]], axis=2)
    state = np.array([[level_variance, covariance], [covariance, slope_variance]])
    spread = start @ state.transpose(2, 0, 1) @ start.mT
    for response, noise in ((of_level, trend.level_noise), (of_slope, trend.slope_noise)):
        spread += noise[:, None, None] * (response[:, 1:, 1:] @ response[:, 1:, 1:].mT)
    noise = observed.noise[-1] * by_column(parameters, "noise_scale", columns, np)
    mean = start[..., 0] * level[:, None] + start[..., 1] * slope[:, None]
    return mean, spread + noise[:, None, None] * np.eye(weeks)


def responses(
    damping: Float[np.ndarray, " column"], persistence: Float[np.ndarray, " column"], weeks: int
) -> tuple[Float[np.ndarray, "column week shock"], Float[np.ndarray, "column week shock"]]:
    """How each week's level moves with each week's shock to the level, and to the slope."""
    since = np.subtract.outer(np.arange(weeks), np.arange(weeks))
    of_level, slopes = (
        np.tril(share[:, None, None] ** since.clip(0)) for share in (persistence, damping)
    )
    return of_level, of_level @ slopes


def draw_errors(
    covariance: Float[np.ndarray, "column week week"], samples: int, rng: np.random.Generator
) -> Float[np.ndarray, "location sample week"]:
    """Draws of the log counts less their means. All locations share each sample's common path."""
    columns, weeks, _ = covariance.shape
    draws = rng.standard_normal((columns, samples, weeks)) @ np.linalg.cholesky(covariance).mT
    # One scale for each sample makes the paths Student's t, as the likelihood has the errors.
    return (draws[:1] + draws[1:]) * np.sqrt(TAIL / rng.chisquare(TAIL, (samples, 1)))
