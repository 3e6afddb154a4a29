"""How far the one-pass filter's likelihood is out, judged by the values that came later.

The filter puts a Gaussian in the place of each value's density. The two agree under the belief
of that moment, but later values may favour signals where they do not, as when cases follow zeros.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkf.filters.core.kernels import normalise
from jaxkf.filters.core.timeline import scan_steps
from jaxkf.filters.core.types import Gaussian, Regime
from jaxkf.filters.counts.readings import Readings
from jaxkf.filters.counts.signals import predict_joint
from jaxkf.filters.counts.update import Score, normal_nodes

_SMALL = 0.05


class Absorbed(NamedTuple):
    """A value's signal as it was predicted, and what the value said of its standard score."""

    moved: Bool[Array, "..."]
    mean: Float[Array, "..."]
    deviation: Float[Array, "..."]
    cross: Float[Array, "... joint"]  # the score's covariance with the state and the signals
    score: Score


def likelihood_error(
    model: Regime, readings: Readings, before: Gaussian, absorbed: Absorbed
) -> Float[Array, ""]:
    """From the change in the likelihood if each value alone were given its true density."""
    slope, curvature = _later_evidence(model, before, absorbed)
    each = jax.vmap(jax.vmap(_error))(readings, absorbed, slope, curvature)
    each = jnp.where(absorbed.moved, each, 0)
    # Small changes add up. Large ones are too rough to be trusted to cancel.
    return abs(each.sum()) + jnp.maximum(abs(each) - _SMALL, 0).sum()


def _later_evidence(model: Regime, before: Gaussian, absorbed: Absorbed) -> tuple[Array, Array]:
    """The later values' log-density: its slope and curvature in each score's filtered mean."""
    size, joint = before.mean.shape[1], absorbed.cross.shape[2]
    units = jnp.eye(joint, dtype=before.mean.dtype)

    def undo(later: tuple, now: tuple) -> tuple[tuple, tuple]:
        (pull, stiffness), (unit, value) = later, now
        row = jnp.where(value.moved, unit / value.deviation, 0)
        gain, slope, leaning = 1 - value.score.variance, value.cross @ pull, stiffness @ value.cross
        curvature = value.cross @ leaning
        shared = jnp.outer(row, (1 + gain * curvature) / 2 * row - leaning)
        pull += (value.score.mean - gain * slope) * row
        return (pull, stiffness + gain * (shared + shared.T)), (slope, curvature)

    def step(model: Regime, later: tuple, now: tuple) -> tuple[tuple, tuple]:
        belief, values = now
        (pull, stiffness), found = jax.lax.scan(undo, later, (units[size:], values), reverse=True)
        move = jax.jacfwd(lambda x: predict_joint(model, Gaussian(x, belief.covariance)).mean)
        matrix = move(belief.mean) @ units[:size]
        return (pull @ matrix, matrix.T @ stiffness @ matrix), found

    return scan_steps(step, model, (0 * units[0], 0 * units), (before, absorbed), reverse=True)[1]


def _error(reading: Readings, value: Absorbed, slope: Array, curvature: Array) -> Array:
    """The log of the true density over its stand-in, averaged over the smoothed score."""
    (mean, variance, claimed), (nodes, weights) = value.score, normal_nodes(slope)
    kept = jnp.clip(1 - variance * curvature, jnp.finfo(mean.dtype).eps, 1)
    offsets = variance * slope + jnp.sqrt(variance * kept) * nodes
    scores = mean + offsets
    true = jax.vmap(reading.log_density)(value.mean + value.deviation * scores)
    # By Bayes' rule, the stand-in is the likelihood times the filtered density over the predicted.
    stand_in = claimed + (scores**2 - offsets**2 / variance - jnp.log(variance)) / 2
    return normalise(true - stand_in + jnp.log(weights))[1]
