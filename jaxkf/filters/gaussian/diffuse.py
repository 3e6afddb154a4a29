"""The exact diffuse filter and smoother, for states of which nothing is known at the start.

The covariance is a finite part plus an infinite multiple of U Uᵀ, for unknown U. Observations are
decorrelated and taken one at a time, after Koopman and Durbin; each that meets an unknown
direction removes it. That gain is no ratio of finite covariances, hence an update of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxkf.errors import InputError
from jaxkf.filters.core.audit import Audit
from jaxkf.filters.core.checks import checked
from jaxkf.filters.core.kernels import (
    LOG_TWO_PI,
    certain_log_density,
    innovation,
    propagate,
    symmetric,
)
from jaxkf.filters.core.results import noise_variances, variance_slack
from jaxkf.filters.core.roots import decorrelate
from jaxkf.filters.core.timeline import map_steps, pick, scan_back, scan_steps
from jaxkf.filters.core.transforms import predict_observation, predict_state
from jaxkf.filters.core.types import Filtered, Gaussian, LinearModel, Smoothed


class _Belief(NamedTuple):
    """The columns of `basis` are the directions of the start that the data have yet to show."""

    finite: Gaussian
    effect: Array  # Of the start on the state, with each of its entries at its natural size.
    basis: Array
    # The same directions, at right angles in the model's own units, which the likelihood goes by.
    own_basis: Array

    def view(self, matrix: Array) -> Array:
        """How each row of `matrix` loads on the unknown directions."""
        return matrix @ self.effect @ self.basis

    def meets(self, matrix: Array) -> Array:
        """Which rows of `matrix` look along an unknown direction."""
        return self.exceeds_rounding((self.view(matrix) ** 2).sum(axis=1), matrix)

    def exceeds_rounding(self, squares: Array, matrix: Array) -> Array:
        """Whether each row's infinite variance is more than rounding could leave."""
        # An entry of the start that has no part in any direction left can add no rounding.
        yardstick = jnp.where(self.basis.any(axis=1)[None], abs(matrix) @ abs(self.effect), 0)
        return squares > jnp.finfo(squares.dtype).eps ** (4 / 3) * (yardstick**2).sum(axis=1)


@checked(LinearModel)
def diffuse_filter(
    model: LinearModel, observations: Float[Array, "time observed"], diffuse: ArrayLike = True
) -> Filtered:
    """The Kalman filter with a flat prior on some states at the first observation.

    A state or prediction has infinite variance until the data determine it. The likelihood is the
    diffuse one, whose prior is flat in the model's own units, so compare it only between models
    with the same flags and units. An observation that is known beforehand adds 0 to it, or minus
    infinity if it is not as expected.

    Args:
        model: A linear model.
        observations: [time] or [time, observed]. NaN marks a missing value.
        diffuse: True for all states, or one flag a state, [state]. The others start from
            `model.initial`.

    Returns:
        The states given the data so far, the one-step predictions and the likelihood. See
        `Filtered.ok` for when it fails.

    Raises:
        InputError: If the model, the data or the flags are malformed.

    References:
        Koopman and Durbin (2000), Fast filtering and smoothing for multivariate state space models,
        Journal of Time Series Analysis 21.

        Durbin and Koopman (2012), Time Series Analysis by State Space Methods, chapter 5.
    """
    return _filter(model, observations, diffuse)[0]


@checked(LinearModel)
def diffuse_smoother(
    model: LinearModel, observations: Float[Array, "time observed"], diffuse: ArrayLike = True
) -> Smoothed:
    """Each state given all the observations, by a backward pass over `diffuse_filter`.

    A state that the data never determine has infinite variance.

    Args:
        model: A linear model.
        observations: [time] or [time, observed]. NaN marks a missing value.
        diffuse: True for all states, or one flag a state, [state]. The others start from
            `model.initial`.

    Returns:
        The states given all the data, and the filter's result. See `Smoothed.ok` for when it fails.

    Raises:
        InputError: If the model, the data or the flags are malformed.

    References:
        Durbin and Koopman (2012), Time Series Analysis by State Space Methods, chapter 5.
    """
    filtered, beliefs = _filter(model, observations, diffuse)
    last = pick(beliefs, -1)
    finite, infinite = scan_back(_step_back, model, _parts(last), beliefs)
    identity = jnp.eye(len(last.basis), dtype=observations.dtype)
    unknown = jax.vmap(_Belief.exceeds_rounding, (0, 0, None))(beliefs, infinite.variance, identity)
    return Smoothed(jax.vmap(_report)(finite, unknown & last.basis.any()), filtered)


def _filter(
    model: LinearModel, observations: Array, diffuse: ArrayLike
) -> tuple[Filtered, _Belief]:
    flags, size = jnp.asarray(diffuse), model.initial.mean.size
    if flags.dtype != bool or flags.shape not in ((), (size,)):
        raise InputError(f"diffuse must be True, or True or False for each of the {size} states.")
    flags, first = jnp.broadcast_to(flags, size), jnp.arange(len(observations)) == 0
    basis = jnp.diag(flags).astype(observations.dtype)
    sizes = jax.lax.stop_gradient(_natural_sizes(model, observations, first))
    start = _Belief(model.initial, 0 * basis, basis, basis / sizes[None])
    fresh = jnp.where(first[:, None] & flags[None], sizes[None], 0)
    _, (beliefs, states, predictions, terms, audited) = scan_steps(
        _step, model, start, (observations, fresh)
    )
    values, errors, variances, signals = audited
    slack = variance_slack(model, noise_variances(model, states.mean))
    audit = Audit.of(values, errors, variances, signals, slack)
    return Filtered(states, predictions, terms, pick(states, -1), audit=audit), beliefs


def _natural_sizes(model: LinearModel, observations: Array, first: Array) -> Array:
    """How much of each starting state moves the first observations of it by about their noise.

    In these units all states count alike, so that none is mistaken for the others' rounding.
    """
    zero = jnp.zeros_like(model.initial.mean)
    identity = jnp.eye(zero.size, dtype=zero.dtype)
    spreads = map_steps(
        lambda now, _: predict_observation(now, now.advance(zero))[0].variance, model, first
    ).mean(axis=0)
    rulers = jnp.sqrt(jnp.where(spreads > 0, spreads, 1))[:, None]

    def step(now: LinearModel, carry: tuple, row: tuple) -> tuple[tuple, None]:
        (effect, reach, looks), (seen, first) = carry, row
        effect = jnp.where(first, identity, now.transition @ effect)
        view = jnp.where(seen[:, None], abs(now.observation) @ abs(effect) / rulers, 0).max(axis=0)
        reach = jnp.where(looks < 2 * zero.size, jnp.maximum(reach, view), reach)
        return (effect, reach, jnp.where((reach > 0) & seen.any(), looks + 1, looks)), None

    series = ~jnp.isnan(observations), first
    (_, reach, _), _ = scan_steps(step, model, (identity, zero, zero), series)
    return 1 / jnp.where((reach > 0) & jnp.isfinite(reach), reach, 1)


def _step(model: LinearModel, belief: _Belief, now: tuple) -> tuple[_Belief, tuple]:
    value, fresh = now
    prior, _ = predict_state(model, belief.finite)
    prior = Gaussian(prior.mean, jnp.where(fresh[:, None] + fresh[None] > 0, 0, prior.covariance))
    # Once all is known, the start's effect is dropped before it can overflow.
    effect = jnp.where(belief.basis.any(), model.transition @ belief.effect + jnp.diag(fresh), 0)
    belief = belief._replace(finite=prior, effect=effect)
    prediction = _report(predict_observation(model, prior)[0], belief.meets(model.observation))
    belief, (terms, *audited) = _update(belief, model.observation, model.observe(prior.mean), value)
    state = _report(belief.finite, belief.meets(jnp.eye(fresh.size, dtype=fresh.dtype)))
    return belief, (belief, state, prediction, terms.sum(), audited)


def _update(
    belief: _Belief, matrix: Array, expected: Gaussian, value: Array
) -> tuple[_Belief, tuple]:
    """Condition on `value`, which is `expected` plus `matrix` times the state's error.

    Also gives each component's log-density, and what `Audit.of` takes of it.
    """
    seen, errors, noise = innovation(expected, value)
    stacked = jnp.column_stack([jnp.where(seen[:, None], matrix, 0), errors])
    noises, stacked = decorrelate(noise, stacked)
    origin, eps = belief.finite.mean, jnp.finfo(errors.dtype).eps

    def take(carry: tuple, component: tuple) -> tuple[tuple, tuple]:
        (belief, largest), (row, error, noise, value) = carry, component
        finite, seen = belief.finite, ~jnp.isnan(value)
        error = error - row @ (finite.mean - origin)
        cross, largest = finite.covariance @ row, jnp.maximum(largest, finite.variance)
        variance, signal = row @ cross + noise, row**2 @ largest
        resolves = belief.meets(row[None])[0]
        # A noiseless view of what is already known says nothing, unless it is a contradiction.
        informs = seen & ~resolves & ((noise != 0) | (variance > 8 * len(row) * eps * signal))
        size = abs(row) @ abs(finite.mean) + abs(value)
        idle = jnp.where(seen, certain_log_density(error, size), 0)

        bases = jnp.stack([belief.basis, belief.own_basis])
        loadings = jnp.where(resolves, row @ belief.effect @ bases, 1)
        weights, spread = (loadings**2).sum(axis=1), jnp.where(informs, variance, 1)
        along = belief.effect @ (belief.basis @ loadings[0]) / weights[0]
        gain = jnp.where(resolves, along, jnp.where(informs, cross, 0) / spread)
        change = jnp.outer(gain, variance * gain - 2 * cross)
        finite = Gaussian(finite.mean + gain * error, symmetric(finite.covariance + change))
        bases = jnp.where(resolves, jax.vmap(_remove)(bases, loadings), bases)
        cost = jnp.where(resolves, jnp.log(weights[1]), jnp.log(spread) + error**2 / spread)
        term = jnp.where(resolves | informs, -(cost + LOG_TWO_PI) / 2, idle)
        outputs = term, jnp.where(informs, value, jnp.nan), error, variance, signal
        return (_Belief(finite, belief.effect, *bases), largest), outputs

    rows = stacked[:, :-1], stacked[:, -1], noises, value
    (belief, _), outputs = jax.lax.scan(take, (belief, belief.finite.variance), rows)
    return belief, outputs


def _remove(unknown: Array, loading: Array) -> Array:
    """Reflect the direction `loading` into one column and clear it, so the rank falls exactly."""
    if not loading.size:
        return unknown
    pivot = jnp.arange(loading.size) == jnp.argmax(abs(loading))
    mirror = loading + jnp.where(pivot, jnp.sign(loading) * jnp.linalg.norm(loading), 0)
    reflected = unknown - jnp.outer(unknown @ mirror, 2 * mirror / (mirror @ mirror))
    return jnp.where(pivot[None, :], 0, reflected)


def _step_back(model: LinearModel, later: tuple, now: _Belief) -> tuple[Gaussian, ...]:
    """Treat the next state as an observation of this one, then average over it."""

    def given(following: Array) -> tuple[Array, _Belief]:
        belief, _ = _update(now, model.transition, model.advance(now.finite.mean), following)
        return belief.finite.mean, belief

    gain, belief = jax.jacfwd(given, has_aux=True)(later[0].mean)
    return tuple(
        Gaussian(own.mean, propagate(following.covariance, gain, own.covariance)[0])
        for following, own in zip(later, _parts(belief), strict=True)
    )


def _parts(belief: _Belief) -> tuple[Gaussian, Gaussian]:
    """The finite part, and the Gaussian whose covariance multiplies infinity."""
    unknown = belief.effect @ belief.basis
    return belief.finite, Gaussian(belief.finite.mean, unknown @ unknown.T)


def _report(finite: Gaussian, unknown: Array) -> Gaussian:
    covariance = jnp.where(unknown[:, None] | unknown[None, :], 0, finite.covariance)
    return Gaussian(finite.mean, jnp.where(jnp.diag(unknown), jnp.inf, covariance))
