"""The log-likelihood alone, by the fastest route that a model allows."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxkf.filters._lanes import gpb2 as lanes
from jaxkf.filters._lanes.batching import lane_count, plain_jvp, suits_lanes, vmap_as_lanes
from jaxkf.filters.core.audit import IMPRECISE, UNDEFINED, Tally, roundings
from jaxkf.filters.core.checks import precise, prepare
from jaxkf.filters.core.kernels import log_probability, symmetric
from jaxkf.filters.core.timeline import pick
from jaxkf.filters.core.types import LinearModel, StateSpaceModel, SwitchingModel
from jaxkf.filters.gaussian.kalman import extended_filter
from jaxkf.filters.switching.gpb2 import gpb2_filter


class _Problem(NamedTuple):
    system: lanes.System
    start: lanes.Belief
    values: Float[Array, "time #lane"]
    noise: Float[Array, "#time regime #lane"]
    observation_noise: Float[Array, "#time regime #lane"]  # Only for the audit.


def log_likelihood(
    model: StateSpaceModel, observations: Float[Array, "time observed"]
) -> Float[Array, ""]:
    """The log-likelihood that `kalman_filter`, `extended_filter` or `gpb2_filter` gives.

    Under `vmap` and `grad` this is several times faster than the filter, for linear models of a
    scalar observation in which at most the observation noise changes with time.

    Args:
        model: A linear, nonlinear or switching model.
        observations: [time] or [time, observed]. NaN marks a missing value.

    Returns:
        A scalar. It is minus infinity for impossible data. It is NaN if rounding has spoiled it,
        with a warning outside JAX's transformations; the filter's `advice` says what to do.

    Raises:
        InputError: If the model or the data are malformed.
    """
    total = _log_likelihood(*prepare(model, observations))
    if not isinstance(total, jax.core.Tracer) and np.isnan(total):
        warnings.warn(f"{UNDEFINED} Otherwise: {IMPRECISE}", RuntimeWarning, stacklevel=2)
    return total


@precise
def _log_likelihood(model: StateSpaceModel, observations: Array) -> Float[Array, ""]:
    if suits_lanes(model, observations):
        return _tuned(jax.tree.map(lambda leaf: leaf[..., None], _problem(model, observations)))
    run = gpb2_filter if isinstance(model, SwitchingModel) else extended_filter
    result = run(model, observations)
    assert result.audit is not None
    return result.audit.tally().judge(result.log_likelihood)


def _problem(model: StateSpaceModel, observations: Array) -> _Problem:
    """The kernel's inputs for one series, without the lane axis."""
    if isinstance(model, SwitchingModel):
        regimes: tuple = model.regimes
        log_switching = log_probability(model.switching)
        log_weights = log_probability(model.initial_probabilities)
    else:
        regimes, log_weights = (model,), jnp.zeros(1, observations.dtype)
        log_switching = log_weights[None]

    def stack(part: Callable[[LinearModel], Array]) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*map(part, regimes)))

    transition = stack(lambda regime: regime.transition)
    process_noise = stack(lambda regime: symmetric(regime.process_noise))
    row = stack(lambda regime: regime.observation[0])
    noise_cross = (process_noise * row[:, None, :]).sum(axis=2)
    noise = stack(lambda regime: regime.observation_noise.reshape(-1)).T
    lookahead = (transition * row[:, :, None]).sum(axis=1)
    return _Problem(
        lanes.System(transition, process_noise, lookahead, noise_cross, log_switching),
        lanes.Belief(
            stack(lambda regime: regime.initial.mean),
            stack(lambda regime: symmetric(regime.initial.covariance)),
            log_weights,
        ),
        observations[:, 0],
        noise + (noise_cross * row).sum(axis=1)[None],
        jax.lax.stop_gradient(noise),
    )


@jax.custom_jvp
def _tuned(problem: _Problem) -> Float[Array, ""]:
    return _laned_sweep((), problem)[0][0]


@functools.partial(_tuned.defjvp, symbolic_zeros=True)
def _tuned_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The result is a scalar, so its whole gradient costs one adjoint sweep in either mode."""
    changes = jax.tree.leaves(tangents)
    wanted = tuple(at for at, change in enumerate(changes) if type(change) is not SymbolicZero)
    value, gradients = _laned_sweep(wanted, *primals)
    terms = [(slope * changes[at]).sum() for at, slope in zip(wanted, gradients, strict=True)]
    return value[0], sum(terms, jnp.zeros_like(value[0]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _laned_sweep(wanted: tuple[int, ...], problem: _Problem) -> tuple[Array, list[Array]]:
    return vmap_as_lanes(functools.partial(_sweep, wanted=wanted))(problem)


@functools.partial(_laned_sweep.defjvp, symbolic_zeros=True)
def _laned_sweep_jvp(wanted: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple:
    """Second derivatives go through the sweep itself, since a custom vmap has no reverse mode."""
    return plain_jvp(functools.partial(_sweep, wanted=wanted), primals, tangents)


def _sweep(problem: _Problem, wanted: tuple[int, ...]) -> tuple[Array, list[Array]]:
    """Each lane's likelihood, and its gradient for the `wanted` leaves of the problem."""
    width = lane_count(problem)

    def widen(leaf: Array) -> Array:
        return jnp.broadcast_to(leaf, (*leaf.shape[:-1], width))

    system, start = problem.system, jax.tree.map(widen, problem.start)
    constant = len(problem.noise) == 1

    def forward(carry: tuple, now: tuple) -> tuple[tuple, lanes.Trace | None]:
        (belief, total, tally), (value, steps, noises) = carry, now
        noise, observation_noise = pick(problem[-2:], 0) if constant else noises
        belief, gained, trace = lanes.step(system, belief, value, noise)
        tally = _audit(*jax.lax.stop_gradient((tally, trace, value, observation_noise, steps)))
        return (belief, total + gained, tally), trace if wanted else None

    def backward(carry: tuple, trace: lanes.Trace) -> tuple[tuple, tuple]:
        d_belief, d_system, d_value, d_noise = lanes.adjoint_step(system, carry[0], trace)
        return (d_belief, jax.tree.map(jnp.add, carry[1], d_system)), (d_value, d_noise)

    values = widen(problem.values)
    zero, steps = jnp.zeros_like(values[0]), jnp.arange(1, len(values) + 1, dtype=values.dtype)
    series = values, steps, None if constant else problem[-2:]
    (_, total, tally), traces = jax.lax.scan(forward, (start, zero, Tally.empty(zero)), series)
    total = tally.judge(total)
    if not wanted:
        return total, []
    zeros = jax.tree.map(lambda leaf: jnp.zeros_like(widen(leaf)), (start, system))
    (d_start, d_system), (d_values, d_noise) = jax.lax.scan(backward, zeros, traces, reverse=True)
    d_noise = d_noise.sum(axis=0, keepdims=True) if constant else d_noise
    gradients = jax.tree.leaves(_Problem(d_system, d_start, d_values, d_noise, 0 * d_noise))
    return total, [gradients[at] for at in wanted]


def _audit(tally: Tally, trace: lanes.Trace, value: Array, noise: Array, steps: Array) -> Tally:
    """Add the step's likeliest pair of regimes to the tally."""
    variance, weight = trace.variance, trace.weight[None]
    # Where the weights are lost, the widest pair is the one that could best explain the value.
    rank = jnp.where(jnp.isnan(weight), variance, trace.origin * weight)
    signal = jnp.where(trace.precision == 0, 0, variance - noise[None])
    parts = rank, trace.precision, trace.error, signal
    best, *others = (pick(parts, pair) for pair in np.ndindex(rank.shape[:2]))
    for other in others:
        best = jax.tree.map(functools.partial(jnp.where, other[0] > best[0]), other, best)
    _, precision, error, signal = best
    size = trace.mean.shape[1]
    return tally.add(size, precision, error, *roundings(value, precision, signal, steps))
