"""The Rauch-Tung-Striebel smoother and its nonlinear forms."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters._lanes.batching import MOST_OBSERVED, suits_lanes
from jaxkf.filters._lanes.kalman import lanes_under_vmap, smooth_lanes
from jaxkf.filters.core.checks import checked
from jaxkf.filters.core.kernels import propagate
from jaxkf.filters.core.results import audited
from jaxkf.filters.core.roots import covariance_root, whiten
from jaxkf.filters.core.timeline import pick, scan_back
from jaxkf.filters.core.transforms import SigmaPoints, predict_state
from jaxkf.filters.core.types import Gaussian, LinearModel, NonlinearModel, Regime, Smoothed
from jaxkf.filters.gaussian.kalman import unaudited_filter


@checked(LinearModel)
def kalman_smoother(
    model: LinearModel, observations: Float[Array, "time observed"], belief: Gaussian | None = None
) -> Smoothed:
    """Each state given all the observations, by a backward pass over `kalman_filter`.

    A filtered state is corrected by its regression on the next state, which may be singular.

    Args:
        model: A linear model.
        observations: [time] or [time, observed]. NaN marks a missing value.
        belief: The state one step before the first observation, such as an earlier result's
            `final`, in place of `model.initial`.

    Returns:
        The states given all the data, and the filter's result. See `Smoothed.ok` for when it fails.

    Raises:
        InputError: If the model or the data are malformed.

    References:
        Rauch, Tung and Striebel (1965), Maximum likelihood estimates of linear dynamic systems,
        AIAA Journal 3.
    """
    if belief is None and suits_lanes(model, observations, MOST_OBSERVED):
        result = lanes_under_vmap(_unaudited, smooth_lanes, model, observations)
        return Smoothed(result.states, audited(result.filtered, model, observations))
    return _smooth(model, observations, belief, None)


@checked(LinearModel, NonlinearModel)
def extended_smoother(
    model: Regime, observations: Float[Array, "time observed"], belief: Gaussian | None = None
) -> Smoothed:
    """The Rauch-Tung-Striebel pass over `extended_filter`, linearised at the filtered means.

    Args:
        model: A nonlinear or linear model.
        observations: [time] or [time, observed]. NaN marks a missing value.
        belief: The state one step before the first observation, such as an earlier result's
            `final`, in place of `model.initial`.

    Returns:
        The states given all the data, and the filter's result. See `Smoothed.ok` for when it fails.

    Raises:
        InputError: If the model or the data are malformed.

    References:
        Särkkä (2013), Bayesian Filtering and Smoothing.
    """
    return _smooth(model, observations, belief, None)


@checked(LinearModel, NonlinearModel)
def unscented_smoother(
    model: Regime,
    observations: Float[Array, "time observed"],
    belief: Gaussian | None = None,
    *,
    points: SigmaPoints | None = None,
) -> Smoothed:
    """The Rauch-Tung-Striebel pass over `unscented_filter`, by sigma points.

    Args:
        model: A nonlinear or linear model.
        observations: [time] or [time, observed]. NaN marks a missing value.
        belief: The state one step before the first observation, such as an earlier result's
            `final`, in place of `model.initial`.
        points: Where the points lie; `SigmaPoints()` by default.

    Returns:
        The states given all the data, and the filter's result. See `Smoothed.ok` for when it fails.

    Raises:
        InputError: If the model or the data are malformed.

    References:
        Särkkä (2008), Unscented Rauch-Tung-Striebel smoother, IEEE Transactions on Automatic
        Control 53.
    """
    return _smooth(model, observations, belief, points or SigmaPoints())


def smoother_step(
    model: Regime, later: Gaussian, filtered: Gaussian, points: SigmaPoints | None = None
) -> Gaussian:
    """Correct a filtered state by the smoothed state that `model` leads to."""
    prior, gain = smoother_gain(model, filtered, points)
    covariance, _ = propagate(later.covariance - prior.covariance, gain, filtered.covariance)
    return Gaussian(filtered.mean + gain @ (later.mean - prior.mean), covariance)


def smoother_gain(
    model: Regime, filtered: Gaussian, points: SigmaPoints | None = None
) -> tuple[Gaussian, Float[Array, "state state"]]:
    """The next state's prediction, which may be singular, and this state's regression on it."""
    prior, cross_covariance = predict_state(model, filtered, points)
    identity = jnp.eye(prior.mean.size, dtype=prior.mean.dtype)
    inverse_root = whiten(covariance_root(prior.covariance), identity)
    return prior, (cross_covariance @ inverse_root.T) @ inverse_root


def _smooth(
    model: Regime, observations: Array, belief: Gaussian | None, points: SigmaPoints | None
) -> Smoothed:
    result = _unaudited(model, observations, belief, points)
    return Smoothed(result.states, audited(result.filtered, model, observations, points))


def _unaudited(
    model: Regime,
    observations: Array,
    belief: Gaussian | None = None,
    points: SigmaPoints | None = None,
) -> Smoothed:
    filtered = unaudited_filter(model, observations, belief, points)
    states = scan_back(
        lambda model, later, now: smoother_step(model, later, now, points),
        model,
        pick(filtered.states, -1),
        filtered.states,
    )
    return Smoothed(states, filtered)
