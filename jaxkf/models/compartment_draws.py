"""The random parts that the compartment models' ensemble forecasts share."""

import numpy as np
from jaxtyping import Float

from jaxkf.filters.types import Gaussian

Members = Float[np.ndarray, " member"]

_RECENT_DAYS = 84
# Members differ in how fast they drift, which gives the steps Student's tails.
_TAIL_DEGREES = 5


def draw(
    belief: Gaussian, day: int, members: int, rng: np.random.Generator
) -> Float[np.ndarray, "size member"]:
    """Draws from one day of a series of Gaussians, whose covariance may be singular."""
    variances, axes = np.linalg.eigh(belief.covariance[day])
    noise = np.sqrt(np.maximum(variances, 0))[:, None] * rng.standard_normal((len(axes), members))
    return np.asarray(belief.mean[day])[:, None] + axes @ noise


def draw_flow(expected: Members, available: Members, rng: np.random.Generator) -> Members:
    """A Poisson number of people, but no more than there are."""
    return np.minimum(rng.poisson(np.clip(expected, 0, None)), available)


def step_sizes(
    rates: Float[np.ndarray, " day"], drift: float, members: int, rng: np.random.Generator
) -> Members:
    """Each member's daily step in the logarithm of a rate whose estimates were `rates`.

    It lies between `drift` and what the estimates did lately, and is zero if `drift` is.
    """
    logs = np.log(np.maximum(rates[-_RECENT_DAYS:], np.finfo(float).tiny))
    lately = (
        np.abs(logs[7:] - logs[:-7]).mean() * np.sqrt(np.pi / 2 / 7) if logs.size > 14 else drift
    )
    size = np.sqrt(drift * np.clip(lately, drift / 4, drift * 4))
    return size * np.sqrt((_TAIL_DEGREES - 2) / rng.chisquare(_TAIL_DEGREES, members))


def wander(rate: Members, steps: Members, rng: np.random.Generator) -> Members:
    """The rate a day later. The cap only keeps the wildest member finite."""
    return np.minimum(rate * np.exp(steps * rng.standard_normal(rate.size)), 10)


def eased(infection_rate: Members, reproduction: Members, damping: float) -> Members:
    """The infection rate after a day of people's response to a growing epidemic."""
    return infection_rate * np.maximum(reproduction, 1) ** -damping
