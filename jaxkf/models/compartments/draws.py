"""The random parts that the compartment models' ensemble forecasts share."""

import numpy as np
from jaxtyping import Float

from jaxkf.filters.core.types import Gaussian

Members = Float[np.ndarray, " member"]

_RECENT_DAYS = 84
# Members differ in how fast they drift, which gives the steps Student's tails.
_TAIL_DEGREES = 4
# The detected share wanders more slowly than transmission, and is already uncertain at the origin.
_SHARE_OF_DRIFT, _HEAD_START = 0.6, 7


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
    return size * _pace(members, rng)


def detected_share(
    drift: float, days: int, members: int, rng: np.random.Generator
) -> Float[np.ndarray, "member day"]:
    """The share of cases that are counted, relative to now, as testing and holidays change it."""
    steps = _SHARE_OF_DRIFT * drift * rng.standard_normal((members, _HEAD_START + days))
    logs = np.cumsum(steps, axis=1)[:, _HEAD_START:] * _pace(members, rng)[:, None]
    return np.exp(np.clip(logs, -3, 3))


def _pace(members: int, rng: np.random.Generator) -> Members:
    return np.sqrt((_TAIL_DEGREES - 2) / rng.chisquare(_TAIL_DEGREES, members))


def wander(rate: Members, steps: Members, rng: np.random.Generator) -> Members:
    """The rate a day later. The cap only keeps the wildest member finite."""
    return np.minimum(rate * np.exp(steps * rng.standard_normal(rate.size)), 10)


def tempered(infection_rate: Members, reproduction: Members) -> Members:
    """The rate with the reproduction number shrunk towards 1, as far as it is in doubt.

    A clear rise or fall is left alone, but a week of noise does not become a month's trend.
    """
    logs = np.log(np.clip(reproduction, 1e-3, 1e3))
    middle, doubt = np.median(logs), logs.var()
    return (
        infection_rate * np.exp(-middle * doubt / (doubt + middle**2)) if doubt else infection_rate
    )


def limited(growth: Members, limit: float) -> Members:
    """Slow growth and any decline nearly as they are, and fast growth as almost `limit`."""
    return growth * limit / (np.maximum(growth, 0) + limit)


def eased(infection_rate: Members, growth: Members, limit: float | None) -> Members:
    """The infection rate after a day in which the active cases grew by the share `growth`.

    It falls so that new infections grow only by the limited share, and so a jump in the data is
    not compounded for weeks.
    """
    if limit is None:
        return infection_rate
    growth = np.maximum(growth, 0)
    logs = np.log1p(limited(growth, limit)) - np.log1p(growth)
    # Holding back only the members that grow would drag a flat forecast down, so the ensemble as
    # a whole is eased only as much as its middle member.
    return infection_rate * np.exp(logs - logs.mean() + np.median(logs))
