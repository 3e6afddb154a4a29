"""Passing a Gaussian through a model's step: exactly, by linearising, or by sigma points."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxkf.errors import InputError
from jaxkf.filters.core.kernels import propagate, symmetric
from jaxkf.filters.core.roots import covariance_root
from jaxkf.filters.core.types import Gaussian, LinearModel, Regime

# The distribution of a step's result, and the covariance of its argument with that result.
Transformed = tuple[Gaussian, Float[Array, "_ _"]]


class SigmaPoints(eqx.Module):
    """Van der Merwe's scaled sigma points, for the unscented transform.

    The defaults give no negative weight, so covariances stay positive, in float32 too.

    Attributes:
        alpha: With `kappa`, puts the points alpha √(size + kappa) deviations from the mean.
        beta: Extra weight of the central point in the covariance; 2 suits a Gaussian.
        kappa: See `alpha`.

    References:
        Wan and van der Merwe (2000), The unscented Kalman filter for nonlinear estimation.
    """

    alpha: float = eqx.field(static=True, default=1.0)
    beta: float = eqx.field(static=True, default=2.0)
    kappa: float = eqx.field(static=True, default=0.0)

    def transform(self, step: Callable[[Array], Gaussian], belief: Gaussian) -> Transformed:
        """The moments of `step` applied to `belief`, with its noise taken at the mean.

        Args:
            step: A function from a state to a Gaussian, such as a model's `advance`.
            belief: The state, [state].

        Returns:
            The result's Gaussian, and the covariance of the argument with it, [state, result].

        Raises:
            InputError: If alpha is 0, or kappa is not above minus the state's size.
        """
        size = belief.mean.size
        reach = self.alpha**2 * (size + self.kappa) if size else 1
        if reach <= 0:
            raise InputError(f"Sigma points need alpha other than 0 and kappa above {-size}.")
        offsets = reach**0.5 * covariance_root(belief.covariance).T
        offsets = jnp.concatenate([offsets, -offsets])
        centre = step(belief.mean)
        moves = jax.vmap(lambda offset: step(belief.mean + offset).mean - centre.mean)(offsets)
        # Sums about the central point avoid the huge weights of opposite sign of a small alpha.
        shift = moves.sum(axis=0) / (2 * reach)
        bend = (self.beta - self.alpha**2) * jnp.outer(shift, shift)
        covariance = moves.T @ moves / (2 * reach) + bend + centre.covariance
        return Gaussian(centre.mean + shift, symmetric(covariance)), offsets.T @ moves / (2 * reach)


def predict_state(
    model: Regime, belief: Gaussian, points: SigmaPoints | None = None
) -> Transformed:
    """The next state. A nonlinear model is linearised at the mean unless `points` are given."""
    return _moments(model, model.advance, model.transition, belief, points)


def predict_observation(
    model: Regime, state: Gaussian, points: SigmaPoints | None = None
) -> Transformed:
    """The observation of `state`, approximated as in `predict_state`."""
    if points is None or getattr(model, "residual", None) is None:
        return _moments(model, model.observe, model.observation, state, points)
    centre = model.observe(state.mean).mean
    return points.transform(lambda point: beside(model, model.observe(point), centre), state)


def beside(model: Regime, expected: Gaussian, value: Float[Array, " observed"]) -> Gaussian:
    """`expected`, moved by whole turns so that `value` less its mean is the model's residual."""
    residual = getattr(model, "residual", None)
    if residual is None:
        return expected
    value = jnp.where(jnp.isnan(value), expected.mean, value)
    error = jnp.asarray(residual(value, expected.mean), value.dtype)
    return Gaussian(value - error, expected.covariance)


def angle_residual(
    value: Float[Array, " observed"], expected: Float[Array, " observed"], angles: ArrayLike = True
) -> Float[Array, " observed"]:
    """A difference that takes the short way round, as the `residual` of a `NonlinearModel`.

    Args:
        value: What was observed, [observed].
        expected: What was predicted, [observed].
        angles: Which components are angles in radians: True for all, or one flag each. Set it
            with `functools.partial`.

    Returns:
        `value - expected`, with each angle brought to between -π and π.
    """
    difference = jnp.asarray(value) - jnp.asarray(expected)
    turns = jnp.where(jnp.asarray(angles), jnp.round(difference / math.tau), 0)
    return difference - math.tau * turns


def _moments(
    model: Regime,
    step: Callable[[Array], Gaussian],
    field: Array | Callable,
    belief: Gaussian,
    points: SigmaPoints | None,
) -> Transformed:
    if isinstance(model, LinearModel):
        matrix = jnp.asarray(field)
    elif points is None:
        matrix = jax.jacfwd(lambda state: step(state).mean)(belief.mean)
    else:
        return points.transform(step, belief)
    centre = step(belief.mean)
    covariance, cross_covariance = propagate(belief.covariance, matrix, centre.covariance)
    return Gaussian(centre.mean, covariance), cross_covariance
