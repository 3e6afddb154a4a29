"""The score of past forecasts, which is differentiated through the filter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkf.models.auto.features import Features
from jaxkf.models.auto.head import NEAR, Distribution, distribution, filter_parameters
from jaxkf.models.auto.parameters import Priors, Scores, Values
from jaxkf.models.weekly.curves import MOST_WEEKS, Curves, Observed
from jaxkf.models.weekly.dynamics import run_filter

Tasks = Float[Any, "ahead week location"]

# Forecasts overlap in time and share their errors across locations. So against the priors, one
# counts as 1 / (_OVERLAP + _SHARING * locations) of an independent observation.
_OVERLAP, _SHARING = 10.0, 1.2
# The filter needs this many weeks before its forecasts are worth learning from.
WARM_UP = 4
# The logistic distribution that is scored has this scale for each unit of spread. The forecast's
# is about 7% wider, since the errors that were learned from understate those of new weeks.
_LOGISTIC_SCALE = 0.6
# The scores of origins up to this many weeks apart are taken to be correlated.
_CORRELATED_WEEKS = 8
_AHEAD = np.arange(1.0, NEAR + 1)


class Examples(NamedTuple):
    """Every past week as a forecast origin, with what came after it."""

    observed: Observed
    features: Features
    outcomes: Tasks
    weights: Tasks

    def forecasts(self, values: Values) -> Distribution:
        """The forecasts that these parameters would have made."""
        states = run_filter(filter_parameters(values), self.observed).states
        return distribution(values, self.observed.values, states, self.features, _AHEAD)


@jax.jit
def examples_of(curves: Curves, features: Features) -> Examples:
    """The examples in the latest weeks of the sample of locations."""

    def take(grid: Array) -> Array:
        return grid[-MOST_WEEKS:][:, curves.sample]

    def later(grid: Array) -> Array:
        extended = jnp.pad(take(grid), ((0, NEAR), (0, 0)))
        return jnp.stack([extended[step:][: len(extended) - NEAR] for step in range(1, NEAR + 1)])

    features = jax.tree.map(
        lambda terms: terms[-MOST_WEEKS:, :NEAR], features._replace(local={})
    )._replace(local=jax.tree.map(take, features.local))
    history = take(curves.history)
    usable = (later(curves.say) > 0) & (history >= WARM_UP)[None]
    weights = task_weights(features, usable, (history[-1] > 0).sum())
    observed = curves.observed.for_learning(curves.sample)
    return Examples(observed, features, later(curves.logs), weights)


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
    return weights / (typical * _AHEAD[:, None, None] ** 0.6 * (_OVERLAP + _SHARING * locations))


def skill(values: Values, examples: Examples) -> Float[Array, ""]:
    """Minus the weighted score of the forecasts from every past week."""
    centre, spread = examples.forecasts(values)
    return -(ranked_probability_score(examples.outcomes - centre, spread) * examples.weights).sum()


def skill_of_scores(scores: Scores, data: tuple[Priors, Examples]) -> Float[Array, ""]:
    """`skill`, of the parameters in standard scores of their priors."""
    priors, examples = data
    return skill(priors.values(scores), examples)


def ranked_probability_score(
    error: Float[Array, "*shape"], spread: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The CRPS of a logistic distribution: the smooth limit of the weighted interval score."""
    scale, distance = spread * _LOGISTIC_SCALE, jnp.abs(error)
    return distance + scale * (2 * jnp.log1p(jnp.exp(-distance / scale)) - 1)


class Expansion(NamedTuple):
    """Forecasts and their skill about one point, for small changes of the standard scores.

    Attributes:
        forecast: The centre and the logarithm of the spread.
        slopes: Their derivatives.
        gradient: Of the skill of each origin's forecasts.
        curvature: Minus its expected second derivatives.
    """

    forecast: Float[Array, "2 ahead week location"]
    slopes: Float[Array, "2 ahead week location fitted"]
    gradient: Float[Array, "week fitted"]
    curvature: Float[Array, "week fitted fitted"]


def expand(
    forecasts: Callable[[Scores], Distribution], scores: Scores, outcomes: Tasks, weights: Tasks
) -> Expansion:
    """The Gauss-Newton expansion of the skill of `forecasts`."""

    def moments(scores: Scores) -> tuple[Array, Array]:
        centre, spread = forecasts(scores)
        return (jnp.stack([centre, jnp.log(spread)]),) * 2

    def loss(forecast: Array) -> Array:
        score = ranked_probability_score(outcomes - forecast[0], jnp.exp(forecast[1]))
        return (weights * score).sum()

    slopes, forecast = jax.jacfwd(moments, has_aux=True)(scores)
    scale = _LOGISTIC_SCALE * jnp.exp(forecast[1])
    # The score's second derivatives, averaged over logistic errors.
    bends = jnp.stack([weights / (3 * scale), weights * scale * (np.pi**2 - 6) / 9])
    return Expansion(
        forecast,
        slopes,
        -jnp.einsum("mawl,mawlf->wf", jax.grad(loss)(forecast), slopes),
        jnp.einsum("mawlf,mawlg->wfg", bends[..., None] * slopes, slopes),
    )


def weekly_derivatives(scores: Scores, priors: Priors, examples: Examples) -> tuple[Array, Array]:
    """The gradient of each past week's skill, and the curvature of their sum."""
    expansion = expand(
        lambda z: examples.forecasts(priors.values(z)), scores, examples.outcomes, examples.weights
    )
    return expansion.gradient, expansion.curvature.sum(axis=0)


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
