"""Trends. Each has the level as its first state and the slope a step as its second."""

import equinox as eqx
import jax.numpy as jnp

from jaxkf.components.base import Block, Component, Setting, as_float
from jaxkf.filters.core.constants import matrix


class ConstantVelocity(Component):
    """A level whose slope drifts as continuous white noise.

    The transition is [1 1; 0 damping], and the noise is variance times [1/3 1/2; 1/2 1].

    Attributes:
        variance: What the slope's variance gains in one step.
        damping: The share of the slope that is left after one step.
        idle_acceleration: Add a third state held at 0, so that a switching model can pair this
            trend with `ConstantAcceleration`.
    """

    variance: Setting
    damping: Setting = 1.0
    idle_acceleration: bool = eqx.field(default=False, static=True)

    def block(self) -> Block:
        variance, size = as_float(self.variance), 2 + self.idle_acceleration
        rows: list[list] = [[1, 1, 0], [0, self.damping, 0], [0, 0, 0]]
        transition = matrix([row[:size] for row in rows[:size]], variance.dtype)
        shape = jnp.array([[1 / 3, 1 / 2, 0], [1 / 2, 1, 0], [0, 0, 0]], variance.dtype)
        level = matrix([1, 0, 0][:size], variance.dtype)
        return Block(transition, variance * shape[:size, :size], level)


class ConstantAcceleration(Component):
    """A level and slope whose acceleration drifts as continuous white noise.

    The transition is [1 1 1/2; 0 damping 1; 0 0 acceleration_damping], and the noise is variance
    times [1/20 1/8 1/6; 1/8 1/3 1/2; 1/6 1/2 1].

    Attributes:
        variance: What the acceleration's variance gains in one step.
        damping: The share of the slope that is left after one step.
        acceleration_damping: The same for the acceleration.
    """

    variance: Setting
    damping: Setting = 1.0
    acceleration_damping: Setting = 1.0

    def block(self) -> Block:
        variance = as_float(self.variance)
        transition = [[1, 1, 1 / 2], [0, self.damping, 1], [0, 0, self.acceleration_damping]]
        shape = [[1 / 20, 1 / 8, 1 / 6], [1 / 8, 1 / 3, 1 / 2], [1 / 6, 1 / 2, 1]]
        return Block(
            matrix(transition, variance.dtype),
            variance * jnp.array(shape, variance.dtype),
            matrix([1, 0, 0], variance.dtype),
        )


class DampedTrend(Component):
    """A level and a slope with independent shocks, the slope fading towards 0.

    Each step, level' = level + slope + shock and slope' = damping * slope + shock.

    With a damping of 1 this is the local linear trend, and without level shocks the smooth trend.

    Attributes:
        slope_variance: Of the slope's shocks.
        damping: The share of the slope that is left after one step.
        level_variance: Of the level's shocks.
    """

    slope_variance: Setting
    damping: Setting
    level_variance: Setting = 0.0

    def block(self) -> Block:
        variances = as_float(jnp.array([self.level_variance, self.slope_variance]))
        transition = matrix([[1, 1], [0, self.damping]], variances.dtype)
        return Block(transition, jnp.diag(variances), matrix([1, 0], variances.dtype))
