"""The Rauch-Tung-Striebel smoother, its nonlinear forms, and Kim's for switching models."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters.checks import checked
from jaxkf.filters.gpb2 import gpb2_filter
from jaxkf.filters.kalman import gaussian_filter
from jaxkf.filters.kernels import collapse, log_probability, normalise, symmetric
from jaxkf.filters.regimes import components, map_regimes, merge
from jaxkf.filters.roots import covariance_root, whiten
from jaxkf.filters.timeline import pick, scan_back
from jaxkf.filters.transforms import SigmaPoints, predict_state
from jaxkf.filters.types import (
    Gaussian,
    LinearModel,
    Mixture,
    NonlinearModel,
    Regime,
    Smoothed,
    SwitchingModel,
)


@checked(LinearModel)
def kalman_smoother(
    model: LinearModel, observations: Float[Array, "time observed"], belief: Gaussian | None = None
) -> Smoothed:
    """Each state given all the observations, by the Rauch-Tung-Striebel recursion."""
    return _smooth(model, observations, belief, None)


@checked(LinearModel, NonlinearModel)
def extended_smoother(
    model: Regime, observations: Float[Array, "time observed"], belief: Gaussian | None = None
) -> Smoothed:
    """The smoother that goes with `extended_filter`."""
    return _smooth(model, observations, belief, None)


@checked(LinearModel, NonlinearModel)
def unscented_smoother(
    model: Regime,
    observations: Float[Array, "time observed"],
    belief: Gaussian | None = None,
    *,
    points: SigmaPoints | None = None,
) -> Smoothed:
    """The smoother that goes with `unscented_filter`."""
    return _smooth(model, observations, belief, points or SigmaPoints())


@checked(SwitchingModel)
def kim_smoother(
    model: SwitchingModel,
    observations: Float[Array, "time observed"],
    belief: Mixture | None = None,
    *,
    points: SigmaPoints | None = None,
) -> Smoothed:
    """States and regimes given all the observations, by Kim's backward pass over `gpb2_filter`.

    It assumes that later data say nothing more of a regime once the next regime is known. That
    is exact with no continuous state; with one, a switch tends to be dated a little late.
    """
    filtered = gpb2_filter(model, observations, belief, points=points)

    def step(model: SwitchingModel, later: Mixture, now: Mixture) -> Mixture:
        def into(regime: Regime, later: Gaussian) -> Gaussian:
            return jax.vmap(lambda now: smoother_step(regime, later, now, points))(components(now))

        # Pairs are indexed [next regime, regime now].
        pairs = map_regimes(into, model, components(later))
        log_pairs = now.log_weights[None, :] + log_probability(model.switching).T
        log_joint = later.log_weights[:, None] + normalise(log_pairs, axis=1)[0]
        log_successors, log_weights = normalise(log_joint, axis=0)
        merged = jax.vmap(collapse, in_axes=1)(pairs, jnp.exp(log_successors))
        return Mixture(merged.mean, merged.covariance, normalise(log_weights)[0])

    regimes = scan_back(step, model, filtered.final, filtered.regimes)
    return Smoothed(jax.vmap(merge)(regimes), filtered, regimes)


def smoother_step(
    model: Regime, later: Gaussian, filtered: Gaussian, points: SigmaPoints | None = None
) -> Gaussian:
    """Correct a filtered state by the smoothed state that `model` leads to."""
    prior, gain = smoother_gain(model, filtered, points)
    correction = gain @ (later.covariance - prior.covariance) @ gain.T
    mean = filtered.mean + gain @ (later.mean - prior.mean)
    return Gaussian(mean, symmetric(filtered.covariance + correction))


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
    filtered = gaussian_filter(model, observations, belief, points)
    states = scan_back(
        lambda model, later, now: smoother_step(model, later, now, points),
        model,
        pick(filtered.states, -1),
        filtered.states,
    )
    return Smoothed(states, filtered)
