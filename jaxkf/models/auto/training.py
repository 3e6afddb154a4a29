"""The score of past forecasts, which is differentiated through the filter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkf._runtime.traces import compiled_call
from jaxkf.models.auto.features import Features
from jaxkf.models.auto.head import NEAR, Distribution, distribution, filter_parameters
from jaxkf.models.auto.parameters import Priors, Scores, Values
from jaxkf.models.weekly.curves import MOST_WEEKS, Curves, Observed
from jaxkf.models.weekly.dynamics import run_filter

Tasks = Float[Any, "ahead week location"]

# Forecasts overlap in time, and share their errors across locations.
_OVERLAP, _SHARING = 10.0, 1.2
# The filter needs this many weeks before its forecasts are worth learning from.
WARM_UP = 4
# The logistic distribution that is scored has this scale for each unit of spread.
_LOGISTIC_SCALE = 0.6
# The scores of origins up to this many weeks apart are taken to be correlated.
_CORRELATED_WEEKS = 8
# The step of a finite difference, in spreads of the priors.
_NUDGE = 1e-6
_AHEAD = np.arange(1.0, NEAR + 1)


class Examples(NamedTuple):
    """Every past week as a forecast origin, with what came after it."""

    observed: Observed
    unsettled: Observed | None
    features: Features
    outcomes: Tasks
    weights: Tasks

    def forecasts(self, values: Values) -> Distribution:
        """The forecasts that these parameters would have made."""
        states = run_filter(filter_parameters(values), self.observed, self.unsettled).states
        as_known = self.observed.values + (0 if self.unsettled is None else self.unsettled.values)
        return distribution(values, as_known, states, self.features, _AHEAD)


def examples_of(curves: Curves, unsettled: Observed | None, features: Features) -> Examples:
    """The examples in the latest weeks of the sample of locations, in NumPy if given that."""
    xp = curves.logs.__array_namespace__()

    def take(grid: Array) -> Array:
        return xp.asarray(grid)[-MOST_WEEKS:][:, curves.sample]

    def later(grid: Array) -> Array:
        extended = xp.pad(take(grid), ((0, NEAR), (0, 0)))
        return xp.stack([extended[step:][: len(extended) - NEAR] for step in range(1, NEAR + 1)])

    features = jax.tree.map(
        lambda terms: terms[-MOST_WEEKS:, :NEAR], features._replace(local={})
    )._replace(local=jax.tree.map(take, features.local))
    history = take(curves.history)
    usable = (later(curves.say) > 0) & (history >= WARM_UP)[None]
    weights = task_weights(features, usable, (history[-1] > 0).sum(), xp)
    observed = curves.observed.for_learning(curves.sample)
    unsettled = unsettled and unsettled.for_learning(curves.sample)
    return Examples(observed, unsettled, features, later(curves.logs), weights)


def task_weights(
    features: Features, usable: Bool[Any, "ahead week location"], locations: Any, xp: Any = jnp
) -> Tasks:
    """How much each forecast counts: more at a high level, and less where errors are large."""
    local = features.local
    # The interval score on counts weighs a log error by the level. The root of the level is a
    # compromise, since a few peaks would otherwise decide everything.
    weights = xp.where(usable, xp.sqrt(local["level"] + 1e-30)[None], 0)
    weights *= usable.sum() / xp.maximum(weights.sum(), 1e-30)
    typical = xp.sqrt(local["noise"] / 2 + local["level_variance"] + 0.02)[None]
    return weights * independent_share(locations) / (typical * _AHEAD[:, None, None] ** 0.6)


def independent_share(locations: Any) -> Any:
    """How much of an independent observation a forecast is, among those of so many locations."""
    return 1 / (_OVERLAP + _SHARING * locations)


def skill(values: Values, examples: Examples) -> tuple[Float[Array, ""], Distribution]:
    """Minus the weighted score of the forecasts from every past week, and those forecasts."""
    forecast = examples.forecasts(values)
    scores = ranked_probability_score(examples.outcomes - forecast.centre, forecast.spread)
    return -(scores * examples.weights).sum(), forecast


def ranked_probability_score(
    error: Float[Any, "*shape"], spread: Float[Any, "*shape"], xp: Any = jnp
) -> Float[Any, "*shape"]:
    """The CRPS of a logistic distribution: the smooth limit of the weighted interval score."""
    scale, distance = spread * _LOGISTIC_SCALE, xp.abs(error)
    return distance + scale * (2 * xp.log1p(xp.exp(-distance / scale)) - 1)


class Objective(NamedTuple):
    """`skill`, of the parameters in standard scores of their priors.

    The search, the calibration and the standard errors all run the same compiled program.
    """

    priors: Priors
    examples: Examples

    def evaluate(self, scores: Scores) -> tuple[float, Scores]:
        """The skill and its gradient."""
        (value, _), gradient = compiled_call(_skill_and_gradient, scores, self)
        return float(value), np.asarray(gradient)

    def forecasts(self, scores: Scores) -> Distribution:
        """The forecasts that are scored."""
        return jax.device_get(compiled_call(_skill_and_gradient, scores, self)[0][1])

    def covariance(self, scores: Scores) -> Float[np.ndarray, "fitted fitted"]:
        """The sandwich about these scores. Differences spare it a second program."""
        forecast = moments(self.forecasts(scores), np)
        slopes = np.zeros((len(scores), *forecast.shape))
        for at in np.flatnonzero(self.evaluate(scores)[1]):
            moved = self.forecasts(scores + _NUDGE * (np.arange(len(scores)) == at))
            slopes[at] = (moments(moved, np) - forecast) / _NUDGE
        outcomes, weights = jax.device_get((self.examples.outcomes, self.examples.weights))
        gradient, curvature = weekly_derivatives(forecast, slopes, outcomes, weights, np)
        return sandwich(gradient, curvature.sum(axis=0))


def _skill_and_gradient(scores: Scores, objective: Objective) -> tuple[tuple, Scores]:
    priors, examples = objective
    return jax.value_and_grad(lambda z: skill(priors.values(z), examples), has_aux=True)(scores)


def moments(forecast: Distribution, xp: Any = jnp) -> Float[Any, "2 ahead week location"]:
    """The centre and the logarithm of the spread."""
    return xp.stack([forecast.centre, xp.log(forecast.spread)])


def weekly_derivatives(
    forecast: Float[Any, "2 ahead week location"],
    slopes: Float[Any, "fitted 2 ahead week location"],
    outcomes: Tasks,
    weights: Tasks,
    xp: Any = jnp,
) -> tuple[Float[Any, "week fitted"], Float[Any, "week fitted fitted"]]:
    """The gradient of each week's skill, and minus its expected second derivatives.

    They follow from the forecasts' `moments` and the derivatives of those, as by Gauss and Newton.
    """
    error, spread = outcomes - forecast[0], xp.exp(forecast[1])
    scale = _LOGISTIC_SCALE * spread
    pull = xp.tanh(error / (2 * scale))
    pulls = xp.stack([pull, error * pull - ranked_probability_score(error, spread, xp)])
    # The score's second derivatives, averaged over logistic errors.
    bends = xp.stack([1 / (3 * scale), scale * (np.pi**2 - 6) / 9])
    slopes, pulls, bends = (
        xp.moveaxis(part, 3, 0).reshape(error.shape[1], len(part), -1)
        for part in (slopes, (weights[None] * pulls)[None], (weights[None] * bends)[None])
    )
    return (slopes @ pulls.mT)[..., 0], (bends * slopes) @ slopes.mT


def sandwich(
    gradient: Float[np.ndarray, "week fitted"], curvature: Float[np.ndarray, "fitted fitted"]
) -> Float[np.ndarray, "fitted fitted"]:
    """The covariance of the standard scores, with Newey and West's weights for nearby weeks.

    The prior counts as one more observation, so without data this is the prior's covariance.
    """
    weeks, prior = np.arange(len(gradient)), np.eye(len(curvature))
    nearness = np.maximum(1 - np.abs(weeks[:, None] - weeks) / (_CORRELATED_WEEKS + 1), 0)
    bread = np.linalg.inv(curvature + prior)
    return bread @ (gradient.T @ nearness @ gradient + prior) @ bread
