"""The exact diffuse filter and smoother, for states of which nothing is known at the start.

The covariance is a finite part plus an infinite multiple of `unknown` `unknown`ᵀ. Observations are
decorrelated and taken one at a time, after Koopman and Durbin; each that meets an unknown
direction removes it. That gain is no ratio of finite covariances, hence an update of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from jaxkf.errors import InputError
from jaxkf.filters.core.checks import checked
from jaxkf.filters.core.kernels import LOG_TWO_PI, innovation, propagate, symmetric
from jaxkf.filters.core.roots import covariance_root
from jaxkf.filters.core.timeline import pick, scan_back, scan_steps
from jaxkf.filters.core.transforms import predict_observation, predict_state
from jaxkf.filters.core.types import Filtered, Gaussian, LinearModel, Smoothed


class _Belief(NamedTuple):
    finite: Gaussian
    unknown: Array
    unobserved: Array  # What `unknown` would be without data: the yardstick for rounding.


@checked(LinearModel)
def diffuse_filter(
    model: LinearModel, observations: Float[Array, "time observed"], diffuse: ArrayLike = True
) -> Filtered:
    """The Kalman filter with a flat prior on some states at the first observation.

    `diffuse` is True for all states, or one flag a state; the others start from `model.initial`.
    A state or prediction has infinite variance until the data determine it. The likelihood is
    Durbin and Koopman's diffuse one, so compare it only between models with the same flags.
    """
    return _filter(model, observations, diffuse)[0]


@checked(LinearModel)
def diffuse_smoother(
    model: LinearModel, observations: Float[Array, "time observed"], diffuse: ArrayLike = True
) -> Smoothed:
    """The smoother that goes with `diffuse_filter`."""
    filtered, beliefs = _filter(model, observations, diffuse)
    last = pick(beliefs, -1)
    finite, infinite = scan_back(_step_back, model, _parts(last), beliefs)
    unknown = jax.vmap(_exceeds_rounding)(infinite.variance, beliefs.unobserved)
    return Smoothed(jax.vmap(_report)(finite, unknown & last.unknown.any()), filtered)


def _filter(
    model: LinearModel, observations: Array, diffuse: ArrayLike
) -> tuple[Filtered, _Belief]:
    flags, size = jnp.asarray(diffuse), model.initial.mean.size
    if flags.dtype != bool or flags.shape not in ((), (size,)):
        raise InputError(f"diffuse must be True, or True or False for each of the {size} states.")
    fresh = jnp.zeros((len(observations), size), bool).at[0].set(flags)
    nothing = jnp.zeros_like(model.initial.covariance)
    start = _Belief(model.initial, nothing, nothing)
    _, (beliefs, states, predictions, terms) = scan_steps(
        _step, model, start, (observations, fresh)
    )
    return Filtered(states, predictions, terms, pick(states, -1)), beliefs


def _step(model: LinearModel, belief: _Belief, now: tuple) -> tuple[_Belief, tuple]:
    value, fresh = now
    prior, _ = predict_state(model, belief.finite)
    prior = Gaussian(prior.mean, jnp.where(fresh[:, None] | fresh[None, :], 0, prior.covariance))
    unknown, unobserved = (
        model.transition @ factor + jnp.diag(fresh)
        for factor in (belief.unknown, belief.unobserved)
    )
    prediction = _report(
        predict_observation(model, prior)[0], _meets(model.observation, unknown, unobserved)
    )
    belief = _Belief(prior, unknown, unobserved)
    belief, term = _update(belief, model.observation, model.observe(prior.mean), value)
    state = _report(
        belief.finite, _exceeds_rounding((belief.unknown**2).sum(axis=1), belief.unobserved)
    )
    return belief, (belief, state, prediction, term)


def _update(
    belief: _Belief, matrix: Array, expected: Gaussian, value: Array
) -> tuple[_Belief, Array]:
    """Condition on `value`, which is `expected` plus `matrix` times the state's error."""
    seen, errors, noise = innovation(expected, value)
    root = covariance_root(noise)
    scales = jnp.diag(root)
    unit = root / jnp.where(scales > 0, scales, 1)[None, :]
    stacked = jnp.column_stack([jnp.where(seen[:, None], matrix, 0), errors])
    stacked = solve_triangular(unit, stacked, lower=True, unit_diagonal=True)
    origin, eps = belief.finite.mean, jnp.finfo(errors.dtype).eps

    def take(carry: tuple, component: tuple) -> tuple[tuple, Array]:
        (finite, unknown, unobserved), largest = carry
        row, error, noise, seen = component
        error = error - row @ (finite.mean - origin)
        cross, loading = finite.covariance @ row, row @ unknown
        variance, largest = row @ cross + noise, jnp.maximum(largest, finite.variance)
        resolves = _meets(row[None], unknown, unobserved)[0]
        # A noiseless view of what is already known says nothing.
        informs = seen & ((noise > 0) | (variance > 8 * len(row) * eps * row**2 @ largest))
        spread = jnp.where(resolves, loading @ loading, jnp.where(informs, variance, 1))
        gain = jnp.where(resolves, unknown @ loading, jnp.where(informs, cross, 0)) / spread
        change = jnp.outer(gain, variance * gain - 2 * cross)
        finite = Gaussian(finite.mean + gain * error, symmetric(finite.covariance + change))
        unknown = jnp.where(resolves, _remove(unknown, jnp.where(resolves, loading, 1)), unknown)
        unobserved = jnp.where(unknown.any(), unobserved, 0)
        cost = LOG_TWO_PI + jnp.log(spread) + jnp.where(resolves, 0, error**2 / spread)
        term = jnp.where(resolves | informs, -cost / 2, 0)
        return (_Belief(finite, unknown, unobserved), largest), term

    rows = stacked[:, :-1], stacked[:, -1], scales**2, seen
    (belief, _), terms = jax.lax.scan(take, (belief, belief.finite.variance), rows)
    return belief, terms.sum()


def _remove(unknown: Array, loading: Array) -> Array:
    """Reflect the direction `loading` into one column and clear it, so the rank falls exactly."""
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
    return belief.finite, Gaussian(belief.finite.mean, belief.unknown @ belief.unknown.T)


def _meets(matrix: Array, unknown: Array, unobserved: Array) -> Array:
    """Which rows of `matrix` look along an unknown direction."""
    return _exceeds_rounding(((matrix @ unknown) ** 2).sum(axis=1), abs(matrix) @ abs(unobserved))


def _exceeds_rounding(squares: Array, yardstick: Array) -> Array:
    return squares > jnp.finfo(squares.dtype).eps ** (4 / 3) * (yardstick**2).sum(axis=1)


def _report(finite: Gaussian, unknown: Array) -> Gaussian:
    covariance = jnp.where(unknown[:, None] | unknown[None, :], 0, finite.covariance)
    return Gaussian(finite.mean, jnp.where(jnp.diag(unknown), jnp.inf, covariance))
