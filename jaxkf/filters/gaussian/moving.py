"""Scalar filters over a moving window: weighted means, and a gain from running variances.

Each returns its estimate of the level after every step, which is also its prediction of the
next value. NaN marks a missing value: the window then holds the latest values that were seen.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxkf.errors import InputError
from jaxkf.filters.core.checks import whole


def steady_state_taps(gain: ArrayLike, count: int) -> Float[Array, " tap"]:
    """The first weights that a steady-state level filter gives to past values, newest first."""
    gain = jnp.asarray(gain)
    return gain * jnp.cumprod(jnp.full(count, 1 - gain).at[0].set(1))


def fir_filter(
    taps: Float[Array, " tap"], observations: Float[Array, " time"], initial: ArrayLike = 0.0
) -> Float[Array, " time"]:
    """A weighted sum of the latest values.

    Args:
        taps: The weights, newest first, [tap].
        observations: [time]. NaN marks a missing value: the window then holds the latest values
            that were seen.
        initial: Stands for the values before the first.

    Returns:
        The level after each step, [time], which is also the prediction of the next value.

    Raises:
        InputError: If the taps or the observations have more than one axis.

    References:
        Assimakis, Adam, Ktena and Manasis (2021), Steady state Kalman filter design for cases and
        deaths prediction of Covid-19 in Greece.
    """
    return _fir(_series("taps", taps), _series("observations", observations), initial)


@jax.jit
def _fir(taps: Array, observations: Array, initial: ArrayLike) -> Array:
    def step(window: Array, value: Array) -> tuple[Array, Array]:
        window = _push(window, value)
        return window, taps @ window

    start = jnp.full(taps.shape, initial, observations.dtype)
    return jax.lax.scan(step, start, observations)[1]


def running_variance_filter(
    observations: Float[Array, " time"], window: int | None = None, initial: ArrayLike = 0.0
) -> Float[Array, " time"]:
    """A random-walk Kalman filter whose noises are measured from the data as they arrive.

    The observation noise is the variance of the values in the window, and the process noise is that
    of their differences. Where both are zero the gain is one.

    Args:
        observations: [time]. NaN marks a missing value: the window then holds the latest values
            that were seen.
        window: How many values it holds. By default, all so far.
        initial: The level before the first value.

    Returns:
        The level after each step, [time], which is also the prediction of the next value.

    Raises:
        InputError: If the observations have more than one axis, or the window is not a whole
            number.

    References:
        Assimakis, Adam, Ktena and Manasis (2021), Steady state Kalman filter design for cases and
        deaths prediction of Covid-19 in Greece.
    """
    observations = _series("observations", observations)
    size = len(observations) if window is None else whole("window", window)
    return _running_variance(observations, size, initial)


@functools.partial(jax.jit, static_argnames="size")
def _running_variance(observations: Array, size: int, initial: ArrayLike) -> Array:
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


def _series(name: str, values: ArrayLike) -> Float[Array, " time"]:
    values = jnp.asarray(values) * 1.0
    if values.ndim != 1:
        raise InputError(f"{name} has shape {values.shape}, not one axis. For many, use jax.vmap.")
    return values


def _push(window: Array, value: Array) -> Array:
    return jnp.where(jnp.isnan(value), window, jnp.roll(window, 1).at[0].set(value))


def _variance(values: Array) -> Array:
    """Of the values that are not NaN; zero if there are none."""
    seen = ~jnp.isnan(values)
    count = jnp.maximum(seen.sum(), 1).astype(values.dtype)
    values = jnp.where(seen, values, 0)
    return jnp.where(seen, (values - values.sum() / count) ** 2, 0).sum() / count
