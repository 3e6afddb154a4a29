"""The Kalman filter and smoother on square roots of the covariances.

A root spans half the orders of magnitude and its square cannot turn negative, so these stay
sound in float32 where the plain recursions do not. No covariance is formed, so the predict and
the update are not those of `core.kernels`.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters.core.audit import Audit
from jaxkf.filters.core.checks import checked
from jaxkf.filters.core.kernels import LOG_TWO_PI, certain_log_density, innovation, symmetric
from jaxkf.filters.core.results import noise_variances, variance_slack
from jaxkf.filters.core.roots import covariance_root, decorrelate_root, triangularise, whiten
from jaxkf.filters.core.timeline import pick, scan_back, scan_steps
from jaxkf.filters.core.types import Filtered, Gaussian, LinearModel, Smoothed
from jaxkf.filters.gaussian.kalman import starting_state

# A mean and a square root of the covariance.
_Rooted = tuple[Array, Array]


@checked(LinearModel)
def square_root_filter(
    model: LinearModel, observations: Float[Array, "time observed"], belief: Gaussian | None = None
) -> Filtered:
    """The result of `kalman_filter`, computed safely for float32 or ill-conditioned models.

    It carries a triangular root of the covariance. An observation that is known beforehand adds 0
    to the likelihood, or minus infinity if it is not as expected.

    Args:
        model: A linear model.
        observations: [time] or [time, observed]. NaN marks a missing value.
        belief: The state one step before the first observation, such as an earlier result's
            `final`, in place of `model.initial`.

    Returns:
        The states given the data so far, the one-step predictions and the likelihood. See
        `Filtered.ok` for when it fails.

    Raises:
        InputError: If the model or the data are malformed.

    References:
        Kaminski, Bryson and Schmidt (1971), Discrete square root filtering: a survey of current
        techniques, IEEE Transactions on Automatic Control 16.
    """
    return _filter(model, observations, belief)[0]


@checked(LinearModel)
def square_root_smoother(
    model: LinearModel, observations: Float[Array, "time observed"], belief: Gaussian | None = None
) -> Smoothed:
    """The result of `kalman_smoother`, by a backward pass on the roots of `square_root_filter`.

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
    filtered, rooted = _filter(model, observations, belief)
    return Smoothed(_squared(scan_back(_step_back, model, pick(rooted, -1), rooted)), filtered)


def _filter(
    model: LinearModel, observations: Array, belief: Gaussian | None
) -> tuple[Filtered, _Rooted]:
    start = starting_state(model, belief)
    carry = start.mean, covariance_root(start.covariance)
    _, (rooted, predictions, terms, audited) = scan_steps(_step, model, carry, observations)
    states = _squared(rooted)
    noises = noise_variances(model, states.mean)
    (values, errors, variances), slack = audited, variance_slack(model, noises)
    audit = Audit.of(values, errors, variances, predictions.variance - noises, slack)
    # It is the roots that round, so a variance keeps about twice the digits.
    rounding = 30 * jnp.finfo(noises.dtype).eps * audit.variance_rounding
    audit = dataclasses.replace(audit, variance_rounding=rounding)
    return Filtered(states, predictions, terms, pick(states, -1), audit=audit), rooted


def _step(model: LinearModel, belief: _Rooted, value: Array) -> tuple[_Rooted, tuple]:
    mean = model.advance(belief[0]).mean
    factor = jnp.hstack([model.transition @ belief[1], covariance_root(model.process_noise)])
    outcome = jnp.hstack([model.observation @ factor, covariance_root(model.observation_noise)])
    prediction = _squared((model.observe(mean).mean, outcome))
    seen, error, _ = innovation(prediction, value)
    spread, gain, root = _split(jnp.where(seen[:, None], outcome, 0), factor)
    variances, errors = decorrelate_root(spread, error)
    informs = seen & ((variances != 0) | (jnp.diag(model.observation_noise) > 0))
    scaled = whiten(spread, error)
    deviances = scaled**2 + jnp.log(jnp.where(informs, variances, 1)) + LOG_TWO_PI
    size = abs(model.observation) @ abs(mean) + abs(prediction.mean)
    terms = jnp.where(
        informs, -deviances / 2, jnp.where(seen, certain_log_density(errors, size), 0)
    )
    posterior = mean + gain @ scaled, root
    audited = jnp.where(informs, value, jnp.nan), errors, variances
    return posterior, (posterior, prediction, terms.sum(), audited)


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
