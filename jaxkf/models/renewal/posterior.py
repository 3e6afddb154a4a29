"""R without knowing the parameters: a mixture over a few plausible sets of them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.linalg import hadamard

from jaxkf._runtime.devices import map_series
from jaxkf.filters.core.timeline import pick
from jaxkf.filters.core.types import Gaussian
from jaxkf.models.renewal.days import Days
from jaxkf.models.renewal.dynamics import Lags, Parameters, daily_size, from_scores
from jaxkf.models.renewal.filtering import filter_days
from jaxkf.models.renewal.smoothing import Guess, Hindsight, smooth_days

# Eight points with the mean and covariance of seven standard normals. The last parameter matters
# least to R, and moves only as far as it is tied to the others.
_DESIGN = np.c_[hadamard(8)[:, 1:], np.zeros(8)]
# The first set is the likeliest. Each of the rest also takes a nowcast to be too high or too low.
_NOWCAST_ERRORS = np.r_[0, _DESIGN[:, 3]]
_SETTLING_ROUNDS = 6
_NUDGE = 1e-4

# Parameters whose arrays have an entry for each set, after any axis of locations.
Sets = Parameters


def plausible(
    scores: Float[np.ndarray, "location parameter"],
    covariance: Float[np.ndarray, "location parameter parameter"],
) -> Sets:
    """The likeliest parameters, and then eight sets that stand for their uncertainty."""
    offsets = np.r_[np.zeros_like(_DESIGN[:1]), _DESIGN] @ np.linalg.cholesky(covariance).mT
    return _as_sets(scores[:, None] + offsets)


def covariance(lags: Lags, scores: Float[np.ndarray, "location parameter"], days: Days) -> Any:
    """Of the scores: the inverse of the prior's precision plus each day's gradient squared.

    Finite differences give those gradients from the compiled filter that is needed anyway.
    """
    count = scores.shape[1]
    sets = _as_sets(scores[:, None] + _NUDGE * np.eye(len(_NOWCAST_ERRORS), count, -1)[None])
    exact = days._replace(error=np.zeros_like(days.error))
    terms = map_series(Filter(lags), sets, exact, np.zeros(len(scores), int)).log_likelihoods
    slopes = (
        np.nan_to_num((terms[:, 1:] - terms[:, :1]) / _NUDGE).clip(-1e4, 1e4)
        * days.settled[:, None]
    )
    values, vectors = np.linalg.eigh(slopes @ slopes.mT)
    return vectors / (1 + values.clip(0, 1e8))[:, None] @ vectors.mT


class AsKnown(NamedTuple):
    """What the filter gives for one location."""

    log_likelihoods: Float[Array, "set day"]
    mean: Float[Array, " day"]  # of log R
    variance: Float[Array, " day"]
    residuals: Float[Array, " day"]
    next: Gaussian  # on the day after the data, for each set but the first
    guess: Guess


class Filter(eqx.Module):
    """Filter one location with each set of parameters."""

    lags: Lags

    def __call__(self, sets: Sets, days: Days, following: Int[Array, ""]) -> AsKnown:
        known = jax.vmap(
            lambda parameters, error: filter_days(self.lags, parameters, _moved(days, error))
        )(sets, _NOWCAST_ERRORS)
        best, states = pick(known, 0), pick(known.states, slice(1, None))
        expected, spread = jnp.exp(best.signals), best.signal_variance
        size = days.span * daily_size(pick(sets, 0), days.usual)
        return AsKnown(
            known.log_likelihoods,
            *_mixed(states.mean[..., 0], states.variance[..., 0]),
            (days.count - expected) / jnp.sqrt(expected + expected**2 * (1 / size + spread)),
            pick(states, (slice(None), following)),
            Guess.of(best),
        )


class Smoother(eqx.Module):
    """Smooth one location with each set of parameters, each starting where the last ended."""

    lags: Lags

    def __call__(self, sets: Sets, days: Days, guess: Guess) -> Hindsight:
        def smooth(guess: Guess, which: Array) -> tuple:
            moved = _moved(days, jnp.asarray(_NOWCAST_ERRORS)[which])
            return smooth_days(self.lags, pick(sets, which), moved, guess)

        order = np.r_[np.zeros(_SETTLING_ROUNDS, int), 1 : len(_NOWCAST_ERRORS)]
        rounds = pick(jax.lax.scan(smooth, guess, order)[1], slice(_SETTLING_ROUNDS, None))
        mean, variance = _mixed(rounds.mean, rounds.variance)
        return Hindsight(mean, variance, rounds.converged.all())


def _as_sets(scores: Float[np.ndarray, "location set parameter"]) -> Sets:
    return from_scores(np.moveaxis(scores, 2, 0))


def _moved(days: Days, deviations: Array) -> Days:
    return days._replace(count=jnp.round(days.count * jnp.exp(deviations * days.error)))


def _mixed(means: Array, variances: Array) -> tuple[Array, Array]:
    return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)
