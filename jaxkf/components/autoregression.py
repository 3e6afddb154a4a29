"""Autoregression, and a constraint that keeps it stationary."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkf.components.base import Block, Component, Setting, as_float
from jaxkf.errors import InputError
from jaxkf.learning.parameters import Parameter


class Autoregression(Component):
    """A weighted sum of its own last values, plus a shock. Its states are those values.

    If it is stationary it starts from its stationary covariance, whatever `initial_variance` is.

    Attributes:
        coefficients: Of lags 1, 2 and so on. Wrap them in `Stationary` to learn them.
        variance: Of the shocks.
    """

    coefficients: Setting
    variance: Setting

    def block(self) -> Block:
        coefficients, variance = (
            jnp.atleast_1d(as_float(self.coefficients)),
            as_float(self.variance),
        )
        if coefficients.ndim != 1 or not coefficients.size or variance.ndim:
            raise InputError("Give Autoregression one coefficient for each lag and one variance.")
        first = jnp.eye(coefficients.size, dtype=variance.dtype)[0]
        return Block(_companion(coefficients), variance * jnp.outer(first, first), first)

    def initial_covariance(self, variances: Float[Array, " state"]) -> Float[Array, "state state"]:
        """The stationary covariance if there is one, or else the given variances."""
        transition, noise, _ = self.block()
        stationary = (abs(_partial_correlations(transition[0])) < 1).all()
        transition = jnp.where(stationary, transition, 0)
        system = jnp.eye(noise.size, dtype=noise.dtype) - jnp.kron(transition, transition)
        settled = jnp.linalg.solve(system, noise.ravel()).reshape(noise.shape)
        return jnp.where(stationary, (settled + settled.T) / 2, jnp.diag(variances))


class Stationary(Parameter):
    """Coefficients of a stationary autoregression, learned as partial autocorrelations.

    Args:
        value: Where the search starts: the coefficients of lags 1, 2 and so on, shaped (..., lag).

    Raises:
        InputError: If they are not stationary.

    References:
        Barndorff-Nielsen and Schou (1973), On the parametrization of autoregressive models by
        partial autocorrelations.
    """

    def __init__(self, value: ArrayLike) -> None:
        xp = jnp if isinstance(value, jax.Array) else np
        with np.errstate(all="ignore"):
            partial = _partial_correlations(xp.atleast_1d(xp.asarray(value) * 1.0))
        if not isinstance(partial, jax.core.Tracer) and not (abs(partial) < 1).all():
            raise InputError(f"The coefficients {value} are not stationary. Start nearer to 0.")
        self.raw = xp.arctanh(partial)

    @property
    def value(self) -> Float[Array, "*stack lag"]:
        partial = jnp.tanh(self.raw)
        coefficients = partial[..., :1]
        for lag in range(1, partial.shape[-1]):
            last = partial[..., lag : lag + 1]
            coefficients = jnp.concat(
                [coefficients - last * coefficients[..., ::-1], last], axis=-1
            )
        return coefficients

    @property
    def at_bound(self) -> Bool[Array, "*stack lag"]:
        edge = (jnp.abs(jnp.tanh(self.raw)) > 0.9999).any(axis=-1, keepdims=True)
        return jnp.broadcast_to(edge, self.raw.shape)


def _companion(coefficients: Array) -> Array:
    return jnp.eye(coefficients.size, k=-1, dtype=coefficients.dtype).at[0].set(coefficients)


def _partial_correlations(coefficients: Array | np.ndarray) -> Array:
    """The Durbin-Levinson recursion in reverse. All lie within ±1 only if it is stationary."""
    xp, partial = coefficients.__array_namespace__(), []
    while coefficients.shape[-1]:
        rest, last = coefficients[..., :-1], coefficients[..., -1:]
        coefficients = (rest + last * rest[..., ::-1]) / (1 - last**2)
        partial.append(last)
    return xp.concat(partial[::-1], axis=-1)
