"""Putting a covariance-form filter's outputs together with their audit."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters.core.audit import Audit
from jaxkf.filters.core.kernels import innovation
from jaxkf.filters.core.roots import decorrelate
from jaxkf.filters.core.timeline import at_step, map_steps
from jaxkf.filters.core.transforms import SigmaPoints, predict_state
from jaxkf.filters.core.types import Filtered, Gaussian, Regime

# A variance that rounds to below 0 by this share of what one step adds to it does no harm.
_HARMLESS = 1e-4


def audited(
    result: Filtered,
    model: Regime,
    observations: Float[Array, "time observed"],
    points: SigmaPoints | None = None,
) -> Filtered:
    """`result`, with the audit that its `ok` goes by."""
    noises = noise_variances(model, result.states.mean)
    slack = variance_slack(model, noises, points)
    audit = audit_predictions(result.predictions, noises, observations, slack)
    return dataclasses.replace(result, audit=audit)


def audit_predictions(
    predictions: Gaussian,
    noises: Float[Array, "time observed"],
    observations: Float[Array, "time observed"],
    slack: Float[Array, " state"],
) -> Audit:
    """The audit of a filter that made these predictions, with this much noise in them."""
    predictions, observations = jax.lax.stop_gradient((predictions, observations))
    _, errors, spreads = jax.vmap(innovation)(predictions, observations)
    variances, errors = jax.vmap(decorrelate)(spreads, errors)
    return Audit.of(observations, errors, variances, predictions.variance - noises, slack)


def noise_variances(
    model: Regime, states: Float[Array, "time state"]
) -> Float[Array, "time observed"]:
    """The variance of each observation given the state."""
    return map_steps(lambda now, state: now.observe(state).variance, model, states)


def variance_slack(
    model: Regime, noises: Float[Array, "time observed"], points: SigmaPoints | None = None
) -> Float[Array, " state"]:
    """How far below 0 each state's variance may round without harm, in that state's units."""
    arrays, rest = eqx.partition(at_step(model, -1), eqx.is_array)
    last = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    mean, start = last.initial.mean, last.initial.variance
    shocks, eps = last.advance(mean).variance, jnp.finfo(mean.dtype).eps
    probe = jnp.where(shocks > 0, shocks, jnp.where(start > 0, start, 1))
    _, cross_covariance = predict_state(last, Gaussian(mean, jnp.diag(probe)), points)
    reach = jnp.nan_to_num(cross_covariance / probe[:, None], posinf=0, neginf=0) ** 2

    # A state with no noise of its own, such as a lag, takes its size from those that feed it.
    def feed(_: Array, sizes: Array) -> Array:
        fed = (sizes[:, None] * reach).sum(axis=0)
        return jnp.where(sizes > eps * fed, sizes, fed)

    # An exact observation takes a variance from its first size to 0, give or take rounding.
    exact = jnp.where((noises == 0).any(), 16 * eps * start, 0)
    return _HARMLESS * jax.lax.fori_loop(0, mean.size, feed, shocks) + exact
