"""Paths of the true model, steered towards the data by Laplace's approximation, and their weights.

Each random step is drawn given the approximate density of all later data. For a linear model that
is a draw from the approximation itself. For a nonlinear one the weights stay exact, even where
the noise is singular or depends on the state.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxkf.filters.core.kernels import symmetric
from jaxkf.filters.core.roots import covariance_root
from jaxkf.filters.core.timeline import scan_steps
from jaxkf.filters.core.types import Gaussian, LinearModel, Regime
from jaxkf.filters.counts.laplace import Expansion, Laplace
from jaxkf.filters.counts.readings import Readings


class _Guide(NamedTuple):
    """The log-density of data given a departure d from the path: slope d - d curvature d / 2."""

    slope: Float[Array, " size"]
    curvature: Float[Array, "size size"]


def guided_paths(
    model: Regime, readings: Readings, fit: Laplace, key: PRNGKeyArray, draws: int
) -> tuple[Float[Array, "draw time state"], Float[Array, "draw time observed"], Array]:
    """States, signals and log-weights, in antithetic pairs. The mean weight is the likelihood."""
    path, size = fit.path, model.initial.mean.size
    first, guides = _guides(fit.expansion)
    shape = ((draws + 1) // 2, len(path.states), size + path.signals.shape[1])
    noise = jax.random.normal(key, shape, path.states.dtype)

    def step(model: Regime, state: Array, now: tuple) -> tuple[Array, tuple]:
        (state_guide, signal_guide), state_mode, signal_mode, noise = now
        state, moved = _steer(model.advance(state), state_mode, state_guide, noise[:size])
        signal, seen = _steer(model.observe(state), signal_mode, signal_guide, noise[size:])
        return state, (state, signal, moved + seen)

    def one(noise: Array) -> tuple[Array, Array, Array]:
        state, start = _steer(model.initial, path.states[0], first, noise[0, :size])
        series = guides, path.states[1:], path.signals, noise[1:]
        states, signals, terms = scan_steps(step, model, state, series)[1]
        return states, signals, start + (terms + readings.log_density(signals).sum(axis=1)).sum()

    return jax.vmap(one)(jnp.concatenate([noise, -noise])[:draws])


def _guides(expansion: Expansion) -> tuple[_Guide, tuple[_Guide, _Guide]]:
    """A backward information filter: for the initial state, then for each state and signal."""

    def step(model: LinearModel, later: _Guide, now: tuple) -> tuple[_Guide, tuple]:
        signal = _Guide(now[0], jnp.diag(now[1]))
        seen = _pull_back(
            signal, model.observation, model.observation_offset, model.observation_noise
        )
        state = jax.tree.map(jnp.add, later, seen)
        earlier = _pull_back(state, model.transition, model.transition_offset, model.process_noise)
        return earlier, (state, signal)

    initial = expansion.model.initial
    nothing = _Guide(jnp.zeros_like(initial.mean), jnp.zeros_like(initial.covariance))
    return scan_steps(step, expansion.model, nothing, (expansion.slope, expansion.curvature), True)


def _pull_back(guide: _Guide, matrix: Array, offset: Any, noise: Array) -> _Guide:
    """The guide for x, given that for `matrix` x + `offset` + noise."""
    blur = jnp.eye(len(noise), dtype=noise.dtype) + guide.curvature @ noise
    solved = jnp.linalg.solve(blur, jnp.c_[guide.slope - guide.curvature @ offset, guide.curvature])
    return _Guide(solved[:, 0] @ matrix, symmetric(matrix.T @ solved[:, 1:] @ matrix))


def _steer(prior: Gaussian, mode: Array, guide: _Guide, noise: Array) -> tuple[Array, Array]:
    """A draw from the prior times the guide, and the log-ratio of its two densities."""
    root = covariance_root(prior.covariance)
    identity = jnp.eye(noise.size, dtype=noise.dtype)
    factor = jnp.linalg.cholesky(identity + root.T @ guide.curvature @ root)
    # An explicit inverse is shared by all draws unless the noise depends on the state.
    inverse = solve_triangular(factor, identity, lower=True)
    pull = (guide.slope - guide.curvature @ (prior.mean - mode)) @ root
    shock = (inverse @ pull + noise) @ inverse
    ratio = (noise - shock) @ (noise + shock) / 2 - jnp.log(jnp.diag(factor)).sum()
    return prior.mean + root @ shock, ratio
