"""The moments of one signal given one observation, by quadrature.

The signal is written as mean + deviation * z, where z is standard normal before the observation.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.filters.core.kernels import LOG_TWO_PI, normalise
from jaxkf.filters.counts.families import StudentT, stirling
from jaxkf.filters.counts.fixed_point import tolerance
from jaxkf.filters.counts.readings import Readings

Scalar = Float[Array, ""]

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_PRECISIONS = np.linspace(0, 1, 64)
_MOST_STEPS = 1000  # Zeros after a vague start put a log mean thousands below 0.


class Score(NamedTuple):
    """The mean and variance of z given the observation, and the observation's log-density."""

    mean: Scalar
    variance: Scalar
    log_density: Scalar


def normal_nodes(like: Array) -> tuple[Array, Array]:
    """Gauss-Hermite nodes and weights for a standard normal."""
    return jnp.asarray(_NODES, like.dtype), jnp.asarray(_WEIGHTS / _WEIGHTS.sum(), like.dtype)


def posterior_score(reading: Readings, mean: Scalar, deviation: Scalar) -> Score:
    """What one observation says of z."""
    if not isinstance(reading.family, StudentT):
        return _about_the_mode(reading, mean, deviation)
    mixed = _over_precisions(reading.family, reading.value - mean, deviation)
    if reading.upper is None:
        return mixed
    ranged = _about_the_mode(reading, mean, deviation)
    return jax.tree.map(functools.partial(jnp.where, reading.exact), mixed, ranged)


def _about_the_mode(reading: Readings, mean: Scalar, deviation: Scalar) -> Score:
    """Nodes are laid over the posterior, so a count of any size is resolved."""
    mode = _mode(*jax.lax.stop_gradient((reading, mean, deviation)))
    # One more Newton step gives the mode its derivative.
    mode += _newton(reading, mean, deviation, mode)[0]
    width = _newton(reading, mean, deviation, mode)[1] ** -0.5
    nodes, weights = normal_nodes(mean)
    scores = mode + width * nodes
    terms = jax.vmap(reading.log_density)(mean + deviation * scores)
    log_weights, total = normalise(terms + jnp.log(weights) + (nodes**2 - scores**2) / 2)
    shift = jnp.exp(log_weights) @ nodes
    spread = jnp.exp(log_weights) @ (nodes - shift) ** 2
    return Score(mode + width * shift, width**2 * spread, total + jnp.log(width))


def _newton(reading: Readings, mean: Scalar, deviation: Scalar, score: Scalar) -> tuple:
    slope, curvature = reading.slopes(mean + deviation * score)
    precision = 1 + deviation**2 * curvature
    return (deviation * slope - score) / precision, precision


def _mode(reading: Readings, mean: Scalar, deviation: Scalar) -> Scalar:
    """The likeliest z, by Newton's method within a shrinking bracket. NaN if it is not found."""
    rounding = 4 * jnp.finfo(mean.dtype).eps

    def step(carry: tuple) -> tuple:
        count, score, low, high, _ = carry
        move, precision = _newton(reading, mean, deviation, score)
        low, high = jnp.where(move > 0, score, low), jnp.where(move < 0, score, high)
        moved = score + reading.restrain(deviation * move) / deviation
        moved = jnp.where((moved < low) | (moved > high), (low + high) / 2, moved)
        # The error after a step is about the square of the step.
        enough = tolerance(mean) ** 0.5 / jnp.sqrt(precision)
        noise = rounding * (abs(score) + (1 + abs(mean)) / deviation * (precision > 1.01))
        return count + 1, moved, low, high, abs(moved - score) > enough + noise

    guess = reading.guess()
    slope, curvature = reading.slopes(guess)
    start = deviation * (slope + curvature * (guess - mean)) / (1 + deviation**2 * curvature)
    far = jnp.full_like(start, jnp.inf)
    _, score, _, _, unsettled = jax.lax.while_loop(
        lambda carry: carry[4] & (carry[0] < _MOST_STEPS), step, (0, start, -far, far, True)
    )
    return jnp.where(unsettled, jnp.nan, score)


def _over_precisions(family: StudentT, error: Scalar, deviation: Scalar) -> Score:
    """Student's t is a normal of random precision. Summing over that finds both modes of z."""
    half, error, deviation = family.degrees / 2, error / family.scale, deviation / family.scale
    least = -jnp.log1p(error**2 / family.degrees) - 12 / half - 5 / jnp.sqrt(half)
    span = jnp.log1p(16 / half + 6 / jnp.sqrt(half)) - least
    logs = least + span * jnp.asarray(_PRECISIONS, error.dtype)
    prior = (jnp.log(half) - LOG_TWO_PI) / 2 - stirling(half) - half * (jnp.expm1(logs) - logs)
    log_spread = jnp.logaddexp(2 * jnp.log(deviation), -logs)
    inverse = jnp.exp(-log_spread)
    log_weights, total = normalise(prior - (LOG_TWO_PI + log_spread + error**2 * inverse) / 2)
    weights, means = jnp.exp(log_weights), deviation * error * inverse
    mean = weights @ means
    variance = weights @ (jnp.exp(-logs - log_spread) + (means - mean) ** 2)
    return Score(mean, variance, total + jnp.log(span / (len(logs) - 1) / family.scale))
