"""The Kalman filter of many scalar series, with the series on the last axis."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from jaxkf.filters._lanes.algebra import dot, matvec, sandwich, stored, transposed
from jaxkf.filters._lanes.batching import lane_count, plain_jvp, vmap_as_lanes
from jaxkf.filters.core.kernels import LOG_TWO_PI
from jaxkf.filters.core.types import Filtered, Gaussian, LinearModel

Filter = Callable[[LinearModel, Array], Filtered]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def lanes_under_vmap(
    plain: Filter, model: LinearModel, observations: Float[Array, "time 1"]
) -> Filtered:
    """What `plain` gives. Only under `vmap`, and without derivatives, does it run in lanes."""
    function = custom_vmap(lambda model, observations: plain(model, observations))

    @function.def_vmap
    def batched(size: int, is_batched: list, *inputs: LinearModel | Array) -> tuple:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        result = jax.vmap(_one_lane, axes, axis_size=size)(*inputs)
        return result, jax.tree.map(lambda _: True, result)

    return function(model, observations)


lanes_under_vmap.defjvp(plain_jvp, symbolic_zeros=True)


def _one_lane(*inputs: LinearModel | Array) -> Filtered:
    result = vmap_as_lanes(_filter)(jax.tree.map(lambda leaf: leaf[..., None], inputs))
    return jax.tree.map(lambda leaf: leaf[..., 0], result)


def _filter(inputs: tuple[LinearModel, Float[Array, "time 1 #lane"]]) -> Filtered:
    model, observations = inputs
    width, row = lane_count(inputs), model.observation[0]
    noises = model.observation_noise[..., 0, 0, :].reshape(-1, model.observation_noise.shape[-1])
    noise_cross = matvec(model.process_noise, row)

    def step(belief: Gaussian, now: tuple[Array, Array]) -> tuple[Gaussian, tuple]:
        (value,), noise = now
        mean = matvec(model.transition, belief.mean)
        moved = sandwich(model.transition[None], belief.covariance[None])[0]
        covariance = (moved + transposed(moved)) / 2 + model.process_noise
        cross = stored(dot(moved, row[None]) + noise_cross)
        expected, variance = stored(dot(mean, row)), stored(dot(cross, row) + noise)
        seen = ~jnp.isnan(value)
        error, precision = jnp.where(seen, value - expected, 0), jnp.where(seen, 1 / variance, 0)
        gain = stored(cross * precision[None])
        belief = Gaussian(
            stored(mean + gain * error[None]), stored(covariance - gain[:, None] * cross[None])
        )
        surprise = jnp.where(seen, error**2 * precision + jnp.log(variance) + LOG_TWO_PI, 0)
        # Results end up with the series first, and are far quicker to turn while in cache.
        turned = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), belief)
        return belief, (turned, Gaussian(expected[None], variance[None, None]), -surprise / 2)

    start, values = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], width)),
        (model.initial, observations),
    )
    series = values, jnp.broadcast_to(noises, (len(values), noises.shape[1]))
    final, (states, predictions, log_likelihoods) = jax.lax.scan(step, start, series)
    states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 1, -1), states)
    return Filtered(states, predictions, log_likelihoods, final)
