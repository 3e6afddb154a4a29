"""Random paths given the observations."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxkf.errors import InputError
from jaxkf.filters.core.checks import checked
from jaxkf.filters.core.roots import singular_log_densities
from jaxkf.filters.core.timeline import pick, scan_back, scan_steps
from jaxkf.filters.core.transforms import SigmaPoints, predict_state
from jaxkf.filters.core.types import (
    Gaussian,
    LinearModel,
    Mixture,
    Regime,
    Sampled,
    SwitchingModel,
)
from jaxkf.filters.gaussian.diffuse import diffuse_smoother
from jaxkf.filters.gaussian.smoothers import kalman_smoother, smoother_step
from jaxkf.filters.monte_carlo.sampling import draw, draw_many, sample_path
from jaxkf.filters.switching.gpb2 import gpb2_filter
from jaxkf.filters.switching.regimes import components, log_pairs, map_regimes


@checked(LinearModel, instead="sample_switching_posterior or particle_smoother")
def sample_posterior(
    model: LinearModel,
    observations: Float[Array, "time observed"],
    key: PRNGKeyArray,
    belief: Gaussian | None = None,
    *,
    diffuse: ArrayLike | None = None,
) -> Float[Array, "time state"]:
    """One joint draw of all the states given all the observations.

    A simulated path's smoothing error is added to the smoothed mean. Under `jax.vmap` over keys
    the covariances are computed once.

    Args:
        model: A linear model.
        observations: [time] or [time, observed]. NaN marks a missing value.
        key: The source of randomness.
        belief: The state one step before the first observation, in place of `model.initial`.
        diffuse: True if nothing is known of the start, or one flag a state, as in
            `diffuse_filter`.

    Returns:
        The states, [time, state]. They are NaN if the smoother is not `ok`, whose `advice` then
        says why. A diffuse state that the data do not determine is NaN too.

    Raises:
        InputError: If the model or the data are malformed, or both starts are given.

    References:
        Durbin and Koopman (2002), A simple and efficient simulation smoother for state space
        time series analysis, Biometrika 89.
    """
    if diffuse is None:
        smooth = functools.partial(kalman_smoother, model, belief=belief)
    elif belief is None:
        smooth = functools.partial(diffuse_smoother, model, diffuse=diffuse)
    else:
        raise InputError("A start is either diffuse or a belief. Give only one of them.")
    path = sample_path(model, key, len(observations), belief)
    gaps = jnp.where(jnp.isnan(observations), 0, observations - path.observations)
    # The smoothed mean is affine in the data, so the difference of two is a derivative.
    smoothed, shift = jax.jvp(smooth, (observations,), (gaps,))
    known = smoothed.ok & jnp.isfinite(smoothed.states.variance)
    return jnp.where(known, path.states + shift.states.mean, jnp.nan)


@checked(SwitchingModel, instead="sample_posterior or particle_smoother")
def sample_switching_posterior(
    model: SwitchingModel,
    observations: Float[Array, "time observed"],
    key: PRNGKeyArray,
    belief: Mixture | None = None,
    *,
    points: SigmaPoints | None = None,
) -> Sampled:
    """One joint draw of a switching model's regimes and states given all the observations.

    After `gpb2_filter`, each step is drawn given the regime and the state that follow it. For
    linear regimes that pass is exact, so the draws are as good as the filter: exact with no
    continuous state or no switches. Under `jax.vmap` over keys the filter runs once.

    Args:
        model: A switching model.
        observations: [time] or [time, observed]. NaN marks a missing value.
        key: The source of randomness.
        belief: The mixture one step before the first observation, in place of the model's start.
        points: Sigma points for nonlinear regimes, which are otherwise linearised.

    Returns:
        The path. Its `observations` are drawn afresh from its states, for predictive checks and
        for filling gaps. Both are NaN if the filter is not `ok`, whose `advice` then says why.

    Raises:
        InputError: If the model or the data are malformed.

    References:
        Frühwirth-Schnatter (2006), Finite Mixture and Markov Switching Models, for forward
        filtering and backward sampling.
    """
    filtered = gpb2_filter(model, observations, belief, points=points)
    path_keys, noise_keys = jax.random.split(key, (2, len(observations)))

    def step_back(model: SwitchingModel, later: tuple, now: tuple) -> tuple[Array, Array]:
        (state, index), (mixture, key) = later, now
        known = Gaussian(state, jnp.zeros_like(mixture.covariance[0]))

        def into(regime: Regime, start: Gaussian) -> tuple[Gaussian, Gaussian]:
            prior, _ = predict_state(regime, start, points)
            return prior, smoother_step(regime, known, start, points)

        each = jax.vmap(into, (None, 0))
        pairs = map_regimes(lambda regime: each(regime, components(mixture)), model)
        priors, given = pick(pairs, index)
        fits = singular_log_densities(priors.mean, priors.covariance, state[None], computed=True)
        log_weights = jax.nn.log_softmax(log_pairs(model, mixture)[index] + fits[:, 0])
        return pick(draw_many(Mixture(given.mean, given.covariance, log_weights), key, 1), 0)

    def observe(model: SwitchingModel, _: None, now: tuple) -> tuple[None, Array]:
        state, index, key = now
        return None, draw(pick(map_regimes(lambda each: each.observe(state), model), index), key)

    last = pick(draw_many(filtered.final, path_keys[-1], 1), 0)
    states, regimes = scan_back(step_back, model, last, (filtered.regimes, path_keys))
    _, values = scan_steps(observe, model, None, (states, regimes, noise_keys))
    states, values = (jnp.where(filtered.ok, part, jnp.nan) for part in (states, values))
    return Sampled(states, values, regimes)
