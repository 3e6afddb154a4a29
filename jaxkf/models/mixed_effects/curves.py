"""The mixed-effects model's parameters, and the state-space models that they stand for."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxkf.filters.core.kernels import symmetric
from jaxkf.filters.core.types import Gaussian, LinearModel
from jaxkf.filters.gaussian.conditional import conditional_model
from jaxkf.filters.gaussian.shared_curve import shared_curve_log_likelihood

# Variances of the shared curve's first level and slope, when forecasting. On the log scale they
# are as good as diffuse, and yet leave float64 enough digits.
_VAGUE = np.diag([1e4, 1e2])
_DOUBLINGS = 48


class Curves(eqx.Module):
    """log count = population_effect x log population + shared curve + deviation + noise.

    Each curve x obeys x'' = -frequency^2 x - damping x' + white noise, with one step as the unit
    of time. The shared curve has no frequency, so without damping it is a cubic spline.

    Attributes:
        shared_variance: Of the white noise that drives the shared curve, per step.
        deviation_variance: The same for each deviation.
        start_level_variance: Of each deviation, one step before the onset.
        start_slope_variance: Of its slope then.
    """

    population_effect: Float[Array, ""]
    shared_variance: Float[Array, ""]
    shared_damping: Float[Array, ""]
    deviation_variance: Float[Array, ""]
    deviation_damping: Float[Array, ""]
    deviation_frequency: Float[Array, ""]
    start_level_variance: Float[Array, ""]
    start_slope_variance: Float[Array, ""]
    noise_variance: Float[Array, ""]

    def models(self) -> tuple[LinearModel, LinearModel]:
        """The shared curve and one deviation. The state of each is its level and slope."""
        transitions, noises = jax.vmap(_discretise)(
            jnp.array([0, self.deviation_frequency]),
            jnp.array([self.shared_damping, self.deviation_damping]),
        )
        level, noise = jnp.eye(1, 2), jnp.full((1, 1), self.noise_variance)
        start = jnp.diag(jnp.array([self.start_level_variance, self.start_slope_variance]))
        return (
            LinearModel(
                transitions[0],
                self.shared_variance * noises[0],
                level,
                jnp.zeros_like(noise),
                Gaussian(jnp.zeros(2), jnp.asarray(_VAGUE)),
            ),
            LinearModel(
                transitions[1],
                self.deviation_variance * noises[1],
                level,
                noise,
                Gaussian(jnp.zeros(2), start),
            ),
        )

    def given(self, reference: Float[Array, " step"]) -> LinearModel:
        """A target's model given a reference, both without their population effects.

        The state is the level and slope of the shared curve, of the reference's deviation and of
        the target's. A reference that is all NaN gives the model with no reference.
        """
        shared, own = self.models()
        start = block_diag(shared.initial.covariance, *2 * [own.initial.covariance])
        joint = LinearModel(
            block_diag(shared.transition, own.transition, own.transition),
            block_diag(shared.process_noise, own.process_noise, own.process_noise),
            jnp.array([[1.0, 0, 1, 0, 0, 0]]),
            own.observation_noise,
            Gaussian(jnp.zeros(6), start),
        )
        target = jnp.array([[1.0, 0, 0, 0, 1, 0]])
        return conditional_model(joint, reference, target, own.observation_noise)


def diffuse_log_likelihood(
    curves: Curves, data: tuple[Float[Array, "series step"], Float[Array, " series"]]
) -> Float[Array, ""]:
    """Of all series together. `data` is their aligned log counts and their log populations."""
    values, log_population = data
    values = values - curves.population_effect * log_population[:, None]
    # The paper's start is diffuse in the slope per whole span, not per step. That adds a constant.
    span = jnp.isfinite(values).any(axis=0).sum() - 1
    return shared_curve_log_likelihood(*curves.models(), values) + jnp.log(jnp.maximum(span, 1))


def _discretise(frequency: Array, damping: Array) -> tuple[Array, Array]:
    """One step's transition and noise covariance, by doubling a very short step.

    The closed form loses its digits to cancellation when the frequency is low, and the
    derivatives of a general matrix exponential take seconds to compile.
    """

    def double(step: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        change, noise = step  # The transition less the identity, which keeps its digits.
        transition = jnp.eye(2) + change
        return (2 * change + change @ change, noise + transition @ noise @ transition.T), None

    short = 0.5**_DOUBLINGS
    drift = jnp.array([[0, 1], [-(frequency**2), -damping]])
    start = short * drift, jnp.diag(jnp.array([0, short]))
    (change, noise), _ = jax.lax.scan(double, start, length=_DOUBLINGS)
    return jnp.eye(2) + change, symmetric(noise)
