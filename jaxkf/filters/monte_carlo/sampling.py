"""Random paths: forward from a belief, or given the observations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxkf.filters.core.checks import checked, prepare_belief, prepare_model
from jaxkf.filters.core.kernels import log_probability
from jaxkf.filters.core.roots import covariance_root
from jaxkf.filters.core.timeline import pick, scan_steps
from jaxkf.filters.core.types import (
    Gaussian,
    LinearModel,
    Mixture,
    Regime,
    Sampled,
    StateSpaceModel,
    SwitchingModel,
)
from jaxkf.filters.gaussian.smoothers import kalman_smoother
from jaxkf.filters.switching.regimes import map_regimes, starting_mixture


def sample_path(
    model: StateSpaceModel, key: PRNGKeyArray, steps: int, belief: Gaussian | Mixture | None = None
) -> Sampled:
    """Simulate `steps` steps from `belief`, or from the model's initial state.

    From a filter's `final` belief this is one joint forecast; `jax.vmap` over keys gives many.
    Any time axis of the model covers those steps alone: see `time_slice`.
    """
    model, _ = prepare_model(model, steps, belief)
    start_key, key = jax.random.split(key)
    keys = jax.random.split(key, steps)
    states, regimes = draw_many(starting_belief(model, belief), start_key, 1)
    if isinstance(model, SwitchingModel):
        return scan_steps(_switching_step, model, (regimes[0], states[0]), keys)[1]
    return scan_steps(_step, model, states[0], keys)[1]


@checked(LinearModel)
def sample_posterior(
    model: LinearModel,
    observations: Float[Array, "time observed"],
    key: PRNGKeyArray,
    belief: Gaussian | None = None,
) -> Float[Array, "time state"]:
    """One joint draw of all the states given all the observations.

    This is Durbin and Koopman's simulation smoother: a simulated path's smoothing error is added
    to the smoothed mean. Under `jax.vmap` over keys the covariances are computed once.
    """
    path = sample_path(model, key, len(observations), belief)
    gaps = jnp.where(jnp.isnan(observations), 0, observations - path.observations)
    # The smoothed mean is affine in the data, so the difference of two is a derivative.
    _, shift = jax.jvp(
        lambda values: kalman_smoother(model, values, belief).states.mean, (observations,), (gaps,)
    )
    return path.states + shift


def draw(distribution: Gaussian, key: PRNGKeyArray) -> Float[Array, " size"]:
    """One draw from a Gaussian, which may be singular."""
    noise = jax.random.normal(key, distribution.mean.shape, distribution.mean.dtype)
    return distribution.mean + covariance_root(distribution.covariance) @ noise


def draw_many(
    start: Gaussian | Mixture, key: PRNGKeyArray, count: int
) -> tuple[Float[Array, "count state"], Int[Array, " count"]]:
    """Draws from a belief, and the component of the mixture that gave each."""
    if isinstance(start, Gaussian):
        start = Mixture(start.mean[None], start.covariance[None], jnp.zeros(1, start.mean.dtype))
    choice_key, key = jax.random.split(key)
    chosen = resample(start.probabilities, choice_key, count)
    # Factorising before choosing lets all the draws under vmap share the roots.
    roots = jax.vmap(covariance_root)(start.covariance)[chosen]
    noise = jax.random.normal(key, roots.shape[:2], roots.dtype)
    return start.mean[chosen] + jnp.einsum("cij,cj->ci", roots, noise), chosen


def resample(weights: Float[Array, " size"], key: PRNGKeyArray, count: int) -> Int[Array, " count"]:
    """Systematic resampling: each index appears within one of its expected number of times."""
    # The offset lies in (0, 1], so that an entry of no weight is never chosen.
    offset = 1 - jax.random.uniform(key, dtype=weights.dtype)
    totals = jnp.cumsum(weights)
    marks = (jnp.arange(count, dtype=weights.dtype) + offset) / count * totals[-1]
    return jnp.minimum(jnp.searchsorted(totals, marks), len(weights) - 1)


def starting_belief(
    model: StateSpaceModel, belief: Gaussian | Mixture | None
) -> Gaussian | Mixture:
    """`belief`, which may be a cloud of particles, or else the model's initial state."""
    if isinstance(model, SwitchingModel):
        return starting_mixture(model, belief)  # type: ignore[arg-type]
    return model.initial if belief is None else prepare_belief(model, belief, Gaussian, Mixture)


def _step(model: Regime, state: Array, key: PRNGKeyArray) -> tuple[Array, Sampled]:
    state_key, observation_key = jax.random.split(key)
    state = draw(model.advance(state), state_key)
    return state, Sampled(state, draw(model.observe(state), observation_key))


def _switching_step(
    model: SwitchingModel, before: tuple[Array, Array], key: PRNGKeyArray
) -> tuple[tuple[Array, Array], Sampled]:
    choice_key, key = jax.random.split(key)
    index = jax.random.categorical(choice_key, log_probability(model.switching)[before[0]])
    index = index.astype(before[0].dtype)
    now = pick(map_regimes(lambda regime: _step(regime, before[1], key)[1], model), index)
    return (index, now.states), Sampled(now.states, now.observations, index)
