"""The steady-state Kalman filter, on a differentiable solution of the Riccati equation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkf.errors import InputError
from jaxkf.filters.core.checks import precise, prepare, prepare_model
from jaxkf.filters.core.kernels import log_density, propagate, riccati_step
from jaxkf.filters.core.results import audited
from jaxkf.filters.core.spans import join, step_span
from jaxkf.filters.core.timeline import scan_steps
from jaxkf.filters.core.types import Filtered, Gaussian, LinearModel
from jaxkf.filters.gaussian.kalman import kalman_filter

# Each doubling covers twice the steps, so this stands for a filter run of 2**40 steps.
_DOUBLINGS = 40


class SteadyState(eqx.Module):
    """What the Kalman filter's gain and covariances settle to.

    Attributes:
        gain: Multiplies the one-step error to correct the predicted state, [state, observed].
        predicted: The state's covariance before an update, which solves the Riccati equation,
            [state, state].
        filtered: The state's covariance after an update, [state, state].
        stable: Whether the filter forgets its start. If not, the other fields mean nothing.
    """

    gain: Float[Array, "state observed"]
    predicted: Float[Array, "state state"]
    filtered: Float[Array, "state state"]
    stable: Bool[Array, ""]


def solve_riccati(model: LinearModel) -> SteadyState:
    """The steady state of the Kalman filter, by the doubling algorithm.

    Derivatives of any order come from the equation itself, not from the solver's iterations.

    Args:
        model: A linear model. Either noise may be singular, as long as one step of both leaves
            every observation uncertain.

    Returns:
        The gain and the covariances. `stable` is false if there is no steady state.

    Raises:
        InputError: If the model is malformed, is not linear, or its matrices change over time.

    References:
        Anderson and Moore (1979), Optimal Filtering.
    """
    if not isinstance(model, LinearModel) or any(np.ndim(m) > 2 for m in _matrices(model)):
        raise InputError(
            "Only a LinearModel whose matrices do not change over time has a steady state. "
            "Use another filter, such as kalman_filter."
        )
    model, _ = prepare_model(LinearModel(*_matrices(model), model.initial), 1)
    return _solve(model)


@precise
def _solve(model: LinearModel) -> SteadyState:
    filtered, memory = _fixed_point(*_matrices(model))
    gain, predicted, _, _ = riccati_step(filtered, *_matrices(model))
    return SteadyState(gain, predicted, filtered, jnp.all(jnp.abs(memory) < 1e-6))


def steady_state_filter(
    model: LinearModel, observations: Float[Array, "time observed"]
) -> Filtered:
    """The Kalman filter with the gain that it settles to.

    Where values are missing the covariance grows, and the gain rises with it and then settles
    again, so intervals and the likelihood stay exact.

    Args:
        model: A linear model whose matrices do not change. Of `initial`, only the mean is used.
        observations: [time] or [time, observed]. NaN marks a missing value.

    Returns:
        The states given the data so far, the one-step predictions and the likelihood. See
        `Filtered.ok` for when it fails.

    Raises:
        InputError: If the model or the data are malformed, or there is no steady state. Under a JAX
            transformation, that last gives a NaN likelihood.

    References:
        Anderson and Moore (1979), Optimal Filtering.
    """
    model, observations = prepare(model, observations)
    steady = solve_riccati(model)
    if not isinstance(steady.stable, jax.core.Tracer) and not steady.stable:
        raise InputError(
            "This model has no steady state: a state that does not decay is unobserved or has "
            "no process noise. Use kalman_filter."
        )
    covariance = jnp.where(steady.stable, steady.filtered, jnp.nan)
    return _run(
        eqx.tree_at(lambda m: m.initial.covariance, model, covariance), steady, observations
    )


@precise
def _run(
    settled: LinearModel, steady: SteadyState, observations: Float[Array, "time observed"]
) -> Filtered:
    return jax.lax.cond(
        jnp.isnan(observations).any(),
        lambda: kalman_filter(settled, observations),
        # Under vmap this branch also runs on series with gaps, and must not spoil their gradient.
        lambda: _constant_gain(settled, steady, jnp.nan_to_num(observations)),
    )


def _constant_gain(
    model: LinearModel, steady: SteadyState, observations: Float[Array, "time observed"]
) -> Filtered:
    """Only the mean is recursive, so a step costs a few matrix-vector products."""

    def step(now: LinearModel, mean: Array, value: Array) -> tuple[Array, tuple[Array, Array]]:
        prior = now.advance(mean).mean
        expected = now.observe(prior).mean
        mean = prior + steady.gain @ (value - expected)
        return mean, (mean, expected)

    last, (means, expected) = scan_steps(step, model, model.initial.mean, observations)
    spread, _ = propagate(steady.predicted, model.observation, model.observation_noise)
    centred = Gaussian(jnp.zeros_like(spread[0]), spread)
    log_likelihoods = jax.vmap(log_density, (None, 0))(centred, observations - expected)

    def repeated(matrix: Array) -> Array:
        return jnp.broadcast_to(matrix, (len(observations), *matrix.shape))

    result = Filtered(
        Gaussian(means, repeated(model.initial.covariance)),
        Gaussian(expected, repeated(spread)),
        jnp.where(steady.stable, log_likelihoods, jnp.nan),
        Gaussian(last, model.initial.covariance),
    )
    return audited(result, model, observations)


def _matrices(model: LinearModel) -> tuple[Array, Array, Array, Array]:
    return model.transition, model.process_noise, model.observation, model.observation_noise


@jax.custom_jvp
def _fixed_point(
    transition: Array, process: Array, observation: Array, noise: Array
) -> tuple[Array, Array]:
    """The settled filtered covariance, and what is left of the start's effect on the mean."""
    start = Gaussian(jnp.zeros_like(process[0]), process)
    one = step_span(LinearModel(transition, process, observation, noise, start), 0 * noise[0])
    run, _ = jax.lax.scan(lambda run, _: (join(run, run), None), one, length=_DOUBLINGS)
    return run.covariance, run.matrix


@_fixed_point.defjvp
def _fixed_point_jvp(matrices: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Solve dP = A dP A' + (the step's change at a fixed P), where A is the closed loop."""
    filtered, memory = _fixed_point(*matrices)
    (gain, *_), (*_, push) = jax.jvp(lambda *m: riccati_step(filtered, *m), matrices, tangents)
    transition, _, observation, _ = matrices

    def square(power: Array, _: None) -> tuple[Array, Array]:
        return power @ power, power

    def add(total: Array, power: Array) -> tuple[Array, None]:
        return total + power @ total @ power.T, None

    closed_loop = transition - gain @ observation @ transition
    _, powers = jax.lax.scan(square, closed_loop, length=_DOUBLINGS)
    change, _ = jax.lax.scan(add, push, powers)
    return (filtered, memory), (change, jnp.zeros_like(memory))
