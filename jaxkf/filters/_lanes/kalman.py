"""The Kalman filter and smoother of many series, with the series on the last axis."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, PyTree

from jaxkf.filters._lanes.algebra import dot, matvec, sandwich, stored, transposed
from jaxkf.filters._lanes.batching import lane_count, plain_jvp, vmap_as_lanes
from jaxkf.filters.core.kernels import LOG_TWO_PI
from jaxkf.filters.core.types import Filtered, Gaussian, LinearModel, Smoothed

Inputs = tuple[LinearModel, Float[Array, "time observed #lane"]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def lanes_under_vmap(
    plain: Callable,
    tuned: Callable,
    model: LinearModel,
    observations: Float[Array, "time observed"],
) -> Any:
    """What `plain` gives. Only under `vmap`, and without derivatives, does `tuned` run instead."""
    function = custom_vmap(lambda model, observations: plain(model, observations))

    def one_lane(*inputs: LinearModel | Array) -> PyTree:
        result = vmap_as_lanes(tuned)(jax.tree.map(lambda leaf: leaf[..., None], inputs))
        return jax.tree.map(lambda leaf: leaf[..., 0], result)

    @function.def_vmap
    def batched(size: int, is_batched: list, *inputs: LinearModel | Array) -> tuple:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        result = jax.vmap(one_lane, axes, axis_size=size)(*inputs)
        return result, jax.tree.map(lambda _: True, result)

    return function(model, observations)


lanes_under_vmap.defjvp(lambda plain, _, *rest: plain_jvp(plain, *rest), symbolic_zeros=True)


def filter_lanes(inputs: Inputs) -> Filtered:
    """The Kalman filter."""
    return _forward(inputs)[0]


def smooth_lanes(inputs: Inputs) -> Smoothed:
    """The Rauch-Tung-Striebel smoother."""
    model, (filtered, beliefs) = inputs[0], _forward(inputs)

    def step(later: Any, now: Gaussian) -> tuple[Gaussian, Gaussian]:
        cross = stored(dot(model.transition[:, None], now.covariance[None]))
        prior = (
            _symmetric(stored(dot(cross[:, None], model.transition[None]))) + model.process_noise
        )
        gain = transposed(_solve(prior, cross))
        surprise = later.mean - matvec(model.transition, now.mean)
        change = sandwich(gain[None], (later.covariance - prior)[None])[0]
        mean, covariance = now.mean + matvec(gain, surprise), now.covariance + _symmetric(change)
        return Gaussian(mean, covariance), _turned(Gaussian(mean, covariance))

    earlier = jax.tree.map(lambda leaf: leaf[:-1], beliefs)
    _, states = jax.lax.scan(step, filtered.final, earlier, reverse=True)
    states = jax.tree.map(
        lambda a, b: jnp.concatenate([a, b[None]]), states, _turned(filtered.final)
    )
    return Smoothed(_turned_back(states), filtered)


def _forward(inputs: Inputs) -> tuple[Filtered, Gaussian]:
    """The filter's result, and its states again, laid out for a backward pass."""
    model, observations = inputs
    width, rows = lane_count(inputs), model.observation
    noises = model.observation_noise.reshape(-1, *model.observation_noise.shape[-3:])

    def step(belief: Gaussian, now: tuple[Array, Array]) -> tuple[Gaussian, tuple]:
        values, noise = now
        mean = matvec(model.transition, belief.mean)
        moved = sandwich(model.transition[None], belief.covariance[None])[0]
        covariance = _symmetric(moved) + model.process_noise
        cross = stored(dot(rows[:, None], moved[None]) + noise_cross)
        spread = _symmetric(dot(cross[:, None], rows[None]) + noise)
        prediction = Gaussian(matvec(rows, mean), stored(spread))
        expected, spread, surprise = (
            prediction.mean,
            prediction.covariance,
            jnp.zeros_like(values[0]),
        )
        # Each component updates the state, and the prediction of the components after it.
        for at, value in enumerate(values):
            seen, variance = ~jnp.isnan(value), spread[at, at]
            error = jnp.where(seen, value - expected[at], 0)
            precision = jnp.where(seen, 1 / variance, 0)
            gain, pull = stored(cross[at] * precision[None]), spread[at] * precision[None]
            mean = stored(mean + gain * error[None])
            covariance = stored(covariance - gain[:, None] * cross[at][None])
            expected = stored(expected + pull * error[None])
            cross = stored(cross - pull[:, None] * cross[at][None])
            spread = stored(spread - pull[:, None] * spread[at][None])
            surprise += jnp.where(seen, error**2 * precision + jnp.log(variance) + LOG_TWO_PI, 0)
        belief = Gaussian(mean, covariance)
        return belief, (belief, _turned(belief), prediction, -surprise / 2)

    noise_cross = stored(dot(rows[:, None], model.process_noise[None]))
    start, values = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], width)),
        (model.initial, observations),
    )
    series = values, jnp.broadcast_to(noises, (len(values), *noises.shape[1:]))
    final, (beliefs, states, predictions, log_likelihoods) = jax.lax.scan(step, start, series)
    return Filtered(_turned_back(states), predictions, log_likelihoods, final), beliefs


def _solve(
    covariance: Float[Array, "size size lane"], right: Float[Array, "size columns lane"]
) -> Float[Array, "size columns lane"]:
    """`covariance`⁻¹ `right` by elimination, dropping directions as `covariance_root` does."""
    size, index = len(covariance), jnp.arange(len(covariance))[:, None]
    variances = abs(jnp.stack([covariance[at, at] for at in range(size)]))
    rounding = size * jnp.finfo(covariance.dtype).eps * variances
    rest = jnp.concatenate([covariance, right], axis=1)
    for at in range(size):  # The columns that are done with are left behind.
        column, pivot = rest[:, 0], rest[at, 0]
        spurious = (index > at) & (column**2 > 2 * variances * pivot[None])
        row = stored(jnp.where((pivot <= rounding[at])[None], 0, rest[at, 1:] / pivot[None]))
        others = rest[:, 1:] - stored(jnp.where(spurious, 0, column))[:, None] * row[None]
        rest = stored(jnp.where((index == at)[:, None], row[None], others))
    return rest


def _symmetric(matrix: Float[Array, "size size lane"]) -> Float[Array, "size size lane"]:
    return (matrix + transposed(matrix)) / 2


def _turned(belief: Any) -> Gaussian:
    """Results end up with the series first, and are far quicker to turn while in cache."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), belief)


def _turned_back(states: Gaussian) -> Gaussian:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 1, -1), states)
