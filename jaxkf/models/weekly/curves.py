"""Weekly counts on the log scale, split into a common curve and local deviations."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkf._runtime.brief import brief_call
from jaxkf.models.weekly.averages import fading_mean, lagged, running_sum, weighted_mean
from jaxkf.models.weekly.weeks import Grid, Weeks, present, weekly_totals

# Learning reads at most this much, so that its cost is bounded. Filtering reads everything.
MOST_LOCATIONS, MOST_WEEKS = 192, 320
# Variances of a week's log count: what no size of count removes, and a location's own growth.
_NOISE_FLOOR, _LOCAL_GROWTH = 0.01, 0.02
# Locations with more than a few counts a week have about an equal say in the common curve.
_EQUAL_SAY = 0.2
# How fast old weeks are forgotten in the size of the counts, and in their noise.
_SIZE_FADING, _NOISE_FADING = 0.5, 0.08


class Observed(NamedTuple):
    """The filter's input. Column 0 is the common curve, and the rest are deviations from it."""

    values: Float[Any, "week column"]
    noise: Float[Any, "week column"]

    def for_learning(self, sample: Int[Any, " chosen"]) -> Self:
        """The latest weeks of the common curve and of a sample of locations."""
        columns = sample.__array_namespace__().concat([sample[:1] * 0, sample + 1])
        return type(self)(*(part[-MOST_WEEKS:][:, columns] for part in self))


class Curves(NamedTuple):
    """What is read from weekly totals before any filter.

    Attributes:
        logs: The logarithm of each total plus one unit; 0 where it is missing.
        say: Each location's weight in the common curve; 0 where it is missing.
        history: How many weeks have been observed so far.
        observed: The common curve, up to a constant, and the deviations from it, with their
            variances about the trend as judged from the weeks so far. NaN marks the missing.
        sample: The locations to learn from: all, or an even spread of sizes.
    """

    logs: Grid
    say: Grid
    history: Int[Array, "week location"]
    observed: Observed
    sample: Int[Array, " chosen"]


def curves_of(weeks: Weeks) -> Curves:
    """The curves of a panel. They are differentiable in its counts."""
    return brief_call(_curves, weeks)


def _curves(weeks: Weeks) -> Curves:
    (totals, seen), unit = present(weekly_totals(weeks.days)), weeks.unit
    logs = jnp.where(seen, jnp.log(totals + unit), 0)
    counting = unit / (fading_mean(totals, seen, _SIZE_FADING) + unit)
    say = jnp.where(seen, 1 / (counting + _EQUAL_SAY), 0)
    common, noise = _common_curve(logs, counting, say)[:, None], _noise(logs, counting, say)
    share = say / jnp.maximum(say.sum(axis=1, keepdims=True), 1e-9)
    common_noise = (share**2 * noise).sum(axis=1, keepdims=True) + 1e-3
    exists = jnp.hstack([seen.any(axis=1, keepdims=True), seen])
    values = jnp.where(exists, jnp.hstack([common, logs - common]), jnp.nan)
    observed = Observed(values, jnp.hstack([common_noise, noise]))
    history, sample = running_sum(seen.astype(int)), _sample(logs, say, weeks.locations)
    return Curves(logs, say, history, observed, sample)


def _common_curve(logs: Grid, counting: Grid, say: Grid) -> Float[Array, " week"]:
    """Chain the locations' mean growth, so that one joining or leaving causes no jump."""

    def step(carry: tuple, row: tuple) -> tuple[tuple, Array]:
        (before, offsets, started), (logs, counting, say) = carry, row
        implied, weights = logs - offsets, jnp.where(started, say, 0)
        level = weighted_mean(implied, weights, 0)
        for _ in range(2):
            robust = weights / (1 + (implied - level) ** 2 / (8 * (counting + _LOCAL_GROWTH)))
            level = weighted_mean(implied, robust, 0)
        level = jnp.where(weights.any(), level[0], before)
        return (level, jnp.where(say > 0, logs - level, offsets), started | (say > 0)), level

    start = jnp.zeros((), logs.dtype), jnp.zeros_like(logs[0]), jnp.zeros(logs.shape[1], bool)
    return jax.lax.scan(step, start, (logs, counting, say))[1]


def _noise(logs: Grid, counting: Grid, say: Grid) -> Grid:
    """Noise as a multiple of counting noise, from how much a series bends when others do not."""
    bends = logs - 2 * lagged(logs) + lagged(logs, 2)
    seen = (say > 0) & (lagged(say) > 0) & (lagged(say, 2) > 0)
    weights = jnp.where(seen, say, 0)
    parts = weights * bends.clip(-1, 1)
    others = parts.sum(axis=1, keepdims=True) - parts
    others /= weights.sum(axis=1, keepdims=True) - weights + 1 / _EQUAL_SAY
    expected = counting + _NOISE_FLOOR
    size = jnp.minimum(jnp.abs(bends - others) / jnp.sqrt(expected), 10)
    usual = fading_mean(size, seen, _NOISE_FADING, prior=2.0, weight=2.0)
    # White noise of variance 1 has second differences of mean size sqrt(12 / pi).
    return usual**2 * jnp.pi / 12 * expected


def _sample(logs: Grid, say: Grid, locations: Any) -> Int[Array, " chosen"]:
    columns = jnp.arange(logs.shape[1])
    if len(columns) <= MOST_LOCATIONS:
        return columns
    by_size = jnp.argsort(jnp.where(columns < locations, weighted_mean(logs, say, 0)[0], jnp.inf))
    picks = jnp.linspace(0, 1, MOST_LOCATIONS) * (locations - 1)
    return jnp.sort(by_size[picks.round().astype(int)])
