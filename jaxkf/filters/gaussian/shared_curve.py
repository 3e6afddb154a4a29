"""The likelihood of many series that share one curve, at a cost linear in their number."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxkf.errors import InputError
from jaxkf.filters.core.audit import Audit
from jaxkf.filters.core.checks import precise, prepare_model
from jaxkf.filters.core.kernels import LOG_TWO_PI, riccati_step
from jaxkf.filters.core.timeline import split_time
from jaxkf.filters.core.types import LinearModel


def shared_curve_log_likelihood(
    shared: LinearModel, deviation: LinearModel, observations: Float[Array, "series time"]
) -> Float[Array, ""]:
    """The exact diffuse log-likelihood of series that are a shared curve plus a deviation each.

    Each series is the scalar observation of `shared` plus that of its own independent copy of
    `deviation`. The shared start is diffuse: the result is the limit, as its covariance k I grows,
    of the log-likelihood plus log(k) / 2 for each shared state.

    The mean of the series that are still running and their departures from it are independent. One
    small filter follows the mean, and the departures all have the same covariance.

    Args:
        shared: The curve. Its `initial` is not used.
        deviation: Each series' departure from the curve.
        observations: [series, time]. All series begin together, and each ends at its first NaN.

    Returns:
        A scalar. It is minus infinity for impossible data, and NaN if rounding has spoiled it.

    Raises:
        InputError: If a model observes several values or has offsets or a time axis, or a shape is
            wrong.

    References:
        Liu and Guo (2020), Government responses matter: predicting Covid-19 cases in US using an
        empirical Bayesian time series framework.
    """
    observations = jnp.asarray(observations) * 1.0
    if observations.ndim != 2 or not observations.size:
        raise InputError(f"The observations have shape {observations.shape}, not (series, time).")
    shared, deviation = (_plain(model, observations) for model in (shared, deviation))
    if observations.shape[1] < len(shared.transition):
        raise InputError("The series need at least one step for each state of the shared curve.")
    return _log_likelihood(shared, deviation, observations.astype(shared.transition.dtype))


@precise
def _log_likelihood(shared: LinearModel, deviation: LinearModel, observations: Array) -> Array:
    size, dtype = len(shared.transition), observations.dtype
    running = (jnp.cumsum(jnp.isnan(observations), axis=1) == 0).astype(dtype)
    transition = block_diag(shared.transition, deviation.transition)
    own, both = deviation.observation, jnp.hstack([shared.observation, deviation.observation])

    def step(carry: tuple, data: tuple[Array, Array]) -> tuple[tuple, tuple]:
        # Column 0 of `means` is the mean for a shared start of zero. The others are its
        # derivatives by that start, which is integrated out at the end.
        means, covariance, departures, spread, before = carry
        values, active = data
        count = jnp.maximum(active.sum(), 1)

        # When series end, the mean of the others moves by an amount that is only partly known.
        moved = departures @ active / count
        means = transition @ means.at[size:, 0].add(moved)
        covariance = covariance.at[size:, size:].add(spread * (1 / count - 1 / before))
        shocks = block_diag(shared.process_noise, deviation.process_noise / count)
        departures = deviation.transition @ (departures - moved[:, None])

        average = values @ active / count
        errors = active * (values - average - own[0] @ departures)
        own_gain, _, ((own_variance,),), spread = riccati_step(
            spread, deviation.transition, deviation.process_noise, own, deviation.observation_noise
        )
        departures = departures + own_gain * errors[None]
        innovations = (-both[0] @ means).at[0].add(average)
        noise = shared.observation_noise + deviation.observation_noise / count
        gain, _, ((variance,),), covariance = riccati_step(
            covariance, transition, shocks, both, noise
        )
        means = means + gain * innovations[None]

        cost = errors @ errors / own_variance + (count - 1) * jnp.log(own_variance)
        cost = cost + jnp.log(count * variance) + count * LOG_TWO_PI
        observed = active.max()
        scaled = observed * innovations / jnp.sqrt(variance)
        audited = jnp.where(active > 0, values, jnp.nan), errors, own_variance
        return (means, covariance, departures, spread, count), (observed * cost, scaled, audited)

    count = jnp.maximum(running[:, 0].sum(), 1)
    means = jnp.zeros((both.size, 1 + size), dtype).at[size:, 0].set(deviation.initial.mean)
    start = (
        means.at[:size, 1:].set(jnp.eye(size, dtype=dtype)),
        block_diag(jnp.zeros((size, size), dtype), deviation.initial.covariance / count),
        jnp.zeros((own.size, len(observations)), dtype),
        deviation.initial.covariance,
        count,
    )
    series = jnp.where(running > 0, observations, 0).T, running.T
    _, (costs, scaled, (values, departures, variances)) = jax.lax.scan(step, start, series)
    # QR, unlike the normal equations, is blind to the states' units and keeps float32's digits.
    basis, root = jnp.linalg.qr(scaled[:, 1:])
    errors = scaled[:, 0] - basis @ (basis.T @ scaled[:, 0])
    total = -(costs.sum() + errors @ errors) / 2 - jnp.log(abs(jnp.diag(root))).sum()
    variances = jnp.broadcast_to(variances[:, None], values.shape)
    signals = variances - deviation.observation_noise
    return Audit.of(values, departures, variances, signals, 0 * own[0]).tally().judge(total)


def _plain(model: LinearModel, observations: Array) -> LinearModel:
    model, observed = prepare_model(model, observations.shape[1], observations)
    if (
        not isinstance(model, LinearModel)
        or observed != 1
        or jax.tree.leaves(
            (split_time(model)[0], model.transition_offset, model.observation_offset)
        )
    ):
        raise InputError(
            "The shared curve and the deviation must each be a LinearModel with one observed "
            "value, no offsets and no time axis. Subtract known terms from the observations."
        )
    return model
