"""The Kalman filter and smoother on square roots of the covariances.

A root spans half the orders of magnitude and its square cannot turn negative, so these stay
sound in float32 where the plain recursions do not. No covariance is formed, so the predict and
the update are not those of `core.kernels`.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters.core.checks import checked
from jaxkf.filters.core.kernels import LOG_TWO_PI, innovation, symmetric
from jaxkf.filters.core.roots import covariance_root, triangularise, whiten
from jaxkf.filters.core.timeline import pick, scan_back, scan_steps
from jaxkf.filters.core.types import Filtered, Gaussian, LinearModel, Smoothed
from jaxkf.filters.gaussian.kalman import starting_state

# A mean and a square root of the covariance.
_Rooted = tuple[Array, Array]


@checked(LinearModel)
def square_root_filter(
    model: LinearModel, observations: Float[Array, "time observed"], belief: Gaussian | None = None
) -> Filtered:
    """The result of `kalman_filter`, computed safely for float32 or ill-conditioned models."""
    return _filter(model, observations, belief)[0]


@checked(LinearModel)
def square_root_smoother(
    model: LinearModel, observations: Float[Array, "time observed"], belief: Gaussian | None = None
) -> Smoothed:
    """The result of `kalman_smoother`, computed safely for float32 or ill-conditioned models."""
    filtered, rooted = _filter(model, observations, belief)
    return Smoothed(_squared(scan_back(_step_back, model, pick(rooted, -1), rooted)), filtered)


def _filter(
    model: LinearModel, observations: Array, belief: Gaussian | None
) -> tuple[Filtered, _Rooted]:
    start = starting_state(model, belief)
    carry = start.mean, covariance_root(start.covariance)
    _, (rooted, predictions, terms) = scan_steps(_step, model, carry, observations)
    states = _squared(rooted)
    return Filtered(states, predictions, terms, pick(states, -1)), rooted


def _step(model: LinearModel, belief: _Rooted, value: Array) -> tuple[_Rooted, tuple]:
    mean = model.advance(belief[0]).mean
    factor = jnp.hstack([model.transition @ belief[1], covariance_root(model.process_noise)])
    outcome = jnp.hstack([model.observation @ factor, covariance_root(model.observation_noise)])
    prediction = _squared((model.observe(mean).mean, outcome))
    seen, error, _ = innovation(prediction, value)
    spread, gain, root = _split(jnp.where(seen[:, None], outcome, 0), factor)
    error = whiten(spread, error)
    log_scales = jnp.where(seen, jnp.log(jnp.where(seen, jnp.diag(spread), 1)) + LOG_TWO_PI / 2, 0)
    posterior = mean + gain @ error, root
    return posterior, (posterior, prediction, -error @ error / 2 - log_scales.sum())


def _step_back(model: LinearModel, later: _Rooted, now: _Rooted) -> _Rooted:
    mean, root = now
    outcome = jnp.hstack([model.transition @ root, covariance_root(model.process_noise)])
    spread, gain, _ = _split(outcome, root)
    # After a vague start, what the next state leaves unknown can be less than the rounding of
    # `root`. That rounding lies along the next state, so a second pass removes it.
    rest = _widen(root, outcome) - gain @ whiten(spread, outcome)
    _, refinement, rest = _split(outcome, rest)
    gain = gain + refinement
    mean = mean + gain @ whiten(spread, later[0] - model.advance(mean).mean)
    return mean, triangularise(jnp.hstack([rest, gain @ whiten(spread, later[1])]))


def _split(outcome: Array, state: Array) -> tuple[Array, Array, Array]:
    """From factors on the same noises: the outcome's root, the whitened gain, the root left."""
    size = len(outcome)
    joint = triangularise(jnp.vstack([outcome, _widen(state, outcome)]))
    return joint[:size, :size], joint[size:, :size], joint[size:, size:]


def _widen(state: Array, outcome: Array) -> Array:
    return jnp.pad(state, ((0, 0), (0, outcome.shape[1] - state.shape[1])))


def _squared(rooted: _Rooted) -> Gaussian:
    mean, root = rooted
    return Gaussian(mean, symmetric(root @ root.mT))
