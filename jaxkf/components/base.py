"""Blocks of a state-space model, which add up with `+`."""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float

from jaxkf.errors import InputError
from jaxkf.filters.core.constants import constant
from jaxkf.filters.core.types import Gaussian, LinearModel
from jaxkf.learning.parameters import Fixed, Parameter, resolve

# A number or array is used as it is; a constrained parameter is also learned.
Setting = ArrayLike | Parameter | Fixed


class Block(NamedTuple):
    """A component's states: how they move, and their weights in the observation.

    Attributes:
        transition: Shaped (state, state).
        process_noise: The covariance of a step's shocks, shaped (state, state).
        observation: Shaped (state,), or (time, state) if the weights change.
    """

    transition: Float[Array, "state state"]
    process_noise: Float[Array, "state state"]
    observation: Float[Array, "*time state"]


class Component(eqx.Module):
    """One additive part of a scalar series. Add parts with `+`, and call `model` on the sum.

    A field may be a number, an array, or a constrained parameter such as `Positive` for
    `maximise` to learn. To write a component, subclass this and define `block`.

    References:
        Harvey (1989), Forecasting, Structural Time Series Models and the Kalman Filter.
    """

    @abstractmethod
    def block(self) -> Block:
        """The matrices, from fields that are plain numbers or arrays.

        Returns:
            The transition, the process noise and the observation's weights.
        """

    def initial_covariance(self, variances: Float[Array, " state"]) -> Float[Array, "state state"]:
        """The states' covariance at the start, given the variances asked for.

        Args:
            variances: One for each state.

        Returns:
            A matrix shaped (state, state): diagonal, unless the component has a start of its own.
        """
        return jnp.diag(variances)

    def _kept_states(self) -> np.ndarray:
        """Which entries count, of a start that gives every harmonic a pair."""
        return np.ones(len(self.block().transition), bool)

    def __add__(self, other: "Component") -> "Sum":
        if not isinstance(other, Component):
            return NotImplemented
        parts = (part.parts if isinstance(part, Sum) else (part,) for part in (self, other))
        return Sum(sum(parts, ()))

    def model(
        self,
        observation_noise: Setting,
        initial_mean: ArrayLike = 0.0,
        initial_variance: ArrayLike = 1e6,
    ) -> LinearModel:
        """The state-space model of these components plus white noise.

        Args:
            observation_noise: The noise's variance, or one for each step.
            initial_mean: One for each state, or one number for the first with the rest at 0.
            initial_variance: One for each state, or one for all. The default suits data in the
                hundreds or less; `diffuse_filter` needs no such guess.

        Returns:
            A model whose states are those of the parts, in order.

        Raises:
            InputError: If a setting has the wrong shape.
        """
        transition, process_noise, observation = resolve(self).block()
        size, dtype = len(transition), process_noise.dtype
        mean, variance = jnp.asarray(initial_mean, dtype), jnp.asarray(initial_variance, dtype)
        if not {mean.shape, variance.shape} <= {(), (size,)}:
            kept = resolve(self)._kept_states()
            mean, variance = (x[kept] if x.shape == kept.shape else x for x in (mean, variance))
        if not {mean.shape, variance.shape} <= {(), (size,)}:
            raise InputError(
                f"These components have {size} states. Give initial_mean and initial_variance "
                f"one number each or {size}."
            )
        return LinearModel(
            constant(lambda xp, matrix: matrix, dtype, transition),
            process_noise,
            constant(lambda xp, rows: rows[..., None, :], dtype, observation),
            jnp.asarray(resolve(observation_noise), dtype)[..., None, None],
            Gaussian(
                mean if mean.ndim else mean * (jnp.arange(size) == 0).astype(dtype),
                resolve(self).initial_covariance(jnp.broadcast_to(variance, (size,))).astype(dtype),
            ),
        )


class Sum(Component):
    """Components side by side. Their states follow each other in order."""

    parts: tuple[Component, ...]

    def block(self) -> Block:
        transitions, noises, rows = zip(*(part.block() for part in self.parts), strict=True)
        return Block(
            constant(_diagonal, jnp.result_type(*transitions), *transitions),
            block_diag(*noises),
            constant(_side_by_side, jnp.result_type(*rows), *rows),
        )

    def initial_covariance(self, variances: Float[Array, " state"]) -> Float[Array, "state state"]:
        blocks = []
        for part in self.parts:
            own, variances = jnp.split(variances, [len(part.block().transition)])
            blocks.append(part.initial_covariance(own))
        return block_diag(*blocks)

    def _kept_states(self) -> np.ndarray:
        return np.concatenate([part._kept_states() for part in self.parts])


def _diagonal(xp: Any, *blocks: Array) -> Array:
    return xp.block(
        [
            [a if i == j else xp.zeros((len(a), len(b))) for j, b in enumerate(blocks)]
            for i, a in enumerate(blocks)
        ]
    )


def _side_by_side(xp: Any, *rows: Array) -> Array:
    time = np.broadcast_shapes(*(row.shape[:-1] for row in rows))
    return xp.concatenate([xp.broadcast_to(row, (*time, row.shape[-1])) for row in rows], -1)


def as_float(value: Setting) -> Float[Array, "..."]:
    """A resolved setting as a floating array, in its own precision if it has one."""
    return jnp.asarray(value) * 1.0
