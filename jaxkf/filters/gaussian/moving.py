"""Scalar filters over a moving window: weighted means, and a gain from running variances.

Each returns its estimate of the level after every step, which is also its prediction of the
next value. NaN marks a missing value: the window then holds the latest values that were seen.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def steady_state_taps(gain: ArrayLike, count: int) -> Float[Array, " tap"]:
    """The first weights that a steady-state level filter gives to past values, newest first."""
    gain = jnp.asarray(gain)
    return gain * jnp.cumprod(jnp.full(count, 1 - gain).at[0].set(1))


def fir_filter(
    taps: Float[Array, " tap"], observations: Float[Array, " time"], initial: ArrayLike = 0.0
) -> Float[Array, " time"]:
    """A weighted sum of the latest values. `initial` stands for those before the first."""

    def step(window: Array, value: Array) -> tuple[Array, Array]:
        window = _push(window, value)
        return window, taps @ window

    start = jnp.full(taps.shape, initial, observations.dtype)
    return jax.lax.scan(step, start, observations)[1]


def running_variance_filter(
    observations: Float[Array, " time"], window: int | None = None, initial: ArrayLike = 0.0
) -> Float[Array, " time"]:
    """A random-walk Kalman filter whose noises are measured from the data as they arrive.

    The observation noise is the variance of the last `window` values, or of all so far, and the
    process noise is that of their differences. Where both are zero the gain is one.
    """
    size = len(observations) if window is None else window

    def step(carry: tuple[Array, Array, Array], value: Array) -> tuple[tuple, Array]:
        level, variance, recent = carry
        recent = _push(recent, value)
        total = variance + _variance(recent)
        gain = jnp.where(total > 0, variance / jnp.where(total > 0, total, 1), 1)
        gain = jnp.where(jnp.isnan(value), 0, gain)
        level = level + gain * (jnp.nan_to_num(value) - level)
        return (level, (1 - gain) * variance + _variance(jnp.diff(recent)), recent), level

    # The first value has no variance about itself, so any prior variance gives it a gain of one.
    level = jnp.asarray(initial, observations.dtype)
    start = (level, jnp.zeros_like(level), jnp.full(size, jnp.nan, observations.dtype))
    return jax.lax.scan(step, start, observations)[1]


def _push(window: Array, value: Array) -> Array:
    return jnp.where(jnp.isnan(value), window, jnp.roll(window, 1).at[0].set(value))


def _variance(values: Array) -> Array:
    """Of the values that are not NaN; zero if there are none."""
    seen = ~jnp.isnan(values)
    count = jnp.maximum(seen.sum(), 1).astype(values.dtype)
    values = jnp.where(seen, values, 0)
    return jnp.where(seen, (values - values.sum() / count) ** 2, 0).sum() / count
