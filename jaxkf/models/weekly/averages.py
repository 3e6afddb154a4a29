"""Running averages along the first axis, which is time. A mask says which values exist."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

Series = Float[Array, "time *series"]
Mask = Bool[Array, "time *series"]


def running_sum(values: Array, kept: ArrayLike = 1) -> Array:
    """The sum so far, of which the share `kept` is carried to each next step."""

    def step(total: Array, new: Array) -> tuple[Array, Array]:
        total = kept * total + new
        return total, total

    return jax.lax.scan(step, jnp.zeros_like(values[0]), values)[1]


def fading_mean(
    values: Series, seen: Mask, rate: Any, prior: ArrayLike = 0.0, weight: float = 1e-9
) -> Series:
    """The mean of the values seen so far, each one's weight fading by `rate` a step.

    `prior` counts as `weight` values that never fade.
    """

    seen = jnp.broadcast_to(seen, values.shape)
    terms = jnp.stack([jnp.where(seen, values, 0), seen.astype(values.dtype)], axis=1)
    sums = running_sum(terms, 1 - rate)
    return (sums[:, 0] + prior * weight) / (sums[:, 1] + weight)


def lagged(values: Array, steps: int = 1) -> Array:
    """The values `steps` earlier, and 0 at the start."""
    widths = [(steps, -steps, 0)] + [(0, 0, 0)] * (values.ndim - 1)
    return jax.lax.pad(values, jnp.zeros((), values.dtype), widths)


def weighted_mean(values: Series, weights: Series, axis: int) -> Series:
    """The weighted mean along an axis, which is kept. It is 0 where nothing has weight."""
    total = weights.sum(axis, keepdims=True)
    return (weights * values).sum(axis, keepdims=True) / jnp.where(total > 0, total, 1)
