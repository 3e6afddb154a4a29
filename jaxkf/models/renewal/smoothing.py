"""R in hindsight, averaged over where its jumps and the outliers may lie.

The filter can only guess at either. Going backward, each lane draws each day's regime, given all
the data and its own later draws. It is then filtered and smoothed again with those regimes, and
linearised about the path that it found.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.filters._lanes.algebra import dot, matvec, sandwich, stored, transposed
from jaxkf.filters.core.timeline import pick
from jaxkf.models.renewal.days import Days
from jaxkf.models.renewal.dynamics import REGIMES, Course, Lags, Lanes
from jaxkf.models.renewal.filtering import Change, Guide, Noise, Step, filter_days

_PASSES = 2
R_SO_FAR, INFECTIONS, REPORTS, AS_KNOWN = range(4)  # The places in a day's mean and variance.


class Smoothed(NamedTuple):
    """One location's days, in each lane."""

    # The logarithms of the period's sum of R so far, of infections and of expected reports, given
    # all the days; and then that of R given the days so far.
    mean: Float[Array, "day 4 lane"]
    variance: Float[Array, "day 4 lane"]
    residuals: Float[Array, "day lane"]
    densities: Float[Array, "day lane"]


def smooth_days(
    lags: Lags, course: Course, noise: Noise, days: Days, draws: Float[Array, "day lane"]
) -> Smoothed:
    """As `filter_days`, with uniform `draws` that choose the regimes."""

    def one_pass(guide: Guide, _: None) -> tuple[Guide, Smoothed]:
        steps = filter_days(lags, course, noise, days, guide)[1]
        states, regimes, mean, variance = _backward(lags, steps, pick(days, slice(-1)), draws)
        mean = jnp.concatenate([mean, steps.belief.mean[:, :1]], axis=1)
        variance = jnp.concatenate([variance, steps.belief.covariance[:, :1, 0]], axis=1)
        return Guide(True, states, regimes), Smoothed(mean, variance, steps.residual, steps.density)

    length, lanes = draws.shape
    unguided = Guide(
        False, jnp.zeros((length, lags.size, lanes)), jnp.zeros((length, len(REGIMES), lanes))
    )
    passes = jax.lax.scan(one_pass, unguided, length=_PASSES)[1]
    first, last = pick(passes, 0), pick(passes, -1)
    # R as known then is the first pass's, as is anything that the last could not compute.
    later = (np.arange(4) != AS_KNOWN)[None, :, None] & jnp.isfinite(last.mean + last.variance)
    mean, variance = (jnp.where(later, *pair) for pair in zip(last[:2], first[:2], strict=True))
    return first._replace(mean=mean, variance=variance)


def _backward(lags: Lags, steps: Step, days: Days, draws: Array) -> tuple[Array, ...]:
    """Each day's smoothed state, its regime, and the means and variances of its flows.

    `pull` and `stiffness` are the slope and curvature of the later data's log-density in the day's
    filtered mean: r and N of Durbin and Koopman's smoother, which inverts no covariance.
    """
    first = np.eye(lags.size)[0][:, None]

    def step(later: tuple, now: tuple) -> tuple[tuple, tuple]:
        (pull, stiffness), (filtered, day, draw) = later, now
        belief, derivative, row, cross, regimes, _, _ = filtered
        back = transposed(derivative)
        pull, stiffness = matvec(back, pull), sandwich(back[None], stiffness[None])[0]
        state = stored(belief.mean + dot(belief.covariance, pull[None]))
        flows = lags.flows(stored(jnp.exp(state)), day)[:3]
        values = stored(jnp.stack([flow.value for flow in flows]))
        rows = jnp.stack([flow.slope for flow in flows]) / values[:, None]
        reach = matvec(belief.covariance[None], rows)
        variance = dot(reach, rows - matvec(stiffness[None], reach))

        # The merged belief gives way to that of one regime.
        by_c, by_r = matvec(stiffness, cross), stiffness[0]
        told = Change(stored(dot(pull, cross)), pull[0], stored(dot(by_c, cross)), by_c[0], by_r[0])
        apart = jax.tree.map(
            lambda own, merged: own - merged[None], regimes.changes, regimes.merged
        )
        evidence, responses = _swap(pick(told, None), apart)
        chosen = _draw(regimes.chances, evidence, draw)
        response, (_, slope, curvature, _, lean) = jax.tree.map(
            lambda each: stored(dot(chosen, jnp.where(chosen > 0, each, 0)))[None],
            (responses, regimes),
        )
        pull = stored(pull - response.c * by_c - response.r * by_r)
        stiffness = stored(
            stiffness
            - by_c[:, None] * stored(response.cc * by_c + response.cr * by_r)[None]
            - by_r[:, None] * stored(response.cr * by_c + response.rr * by_r)[None]
        )

        # Then back through the day's report.
        gain = stored(curvature * (cross + lean * first))
        pull = stored(pull + (slope - dot(gain, pull)[None]) * row)
        leaning = matvec(stiffness, gain)
        half = stored((curvature + dot(gain, leaning)[None]) / 2 * row - leaning)
        stiffness = (stiffness + transposed(stiffness)) / 2
        stiffness += row[:, None] * half[None] + half[:, None] * row[None]
        return (pull, stiffness), (state, chosen, jnp.log(values), variance)

    nothing = tuple(jnp.zeros_like(part[0]) for part in steps.belief)
    return jax.lax.scan(step, nothing, (steps, days, draws), reverse=True)[1]


def _swap(told: Change, apart: Change) -> tuple[Array, Change]:
    """The later data's gain in log-density if a belief changes by `apart`, and their response.

    With the slope g and curvature H of `told`, and the moves d and D of `apart`, the curvature
    responds by K = D (1 + H D)⁻¹ and the slope by d + K (g - H d).
    """
    volume = apart.cc * apart.rr - apart.cr**2
    trace = told.cc * apart.cc + 2 * told.cr * apart.cr + told.rr * apart.rr
    determinant = stored(jnp.maximum(1 + trace + (told.cc * told.rr - told.cr**2) * volume, 1e-12))
    cc = (apart.cc + volume * told.rr) / determinant
    cr = (apart.cr - volume * told.cr) / determinant
    rr = (apart.rr + volume * told.cc) / determinant
    left_c = stored(told.c - told.cc * apart.c - told.cr * apart.r)
    left_r = stored(told.r - told.cr * apart.c - told.rr * apart.r)
    c, r = stored(apart.c + cc * left_c + cr * left_r), stored(apart.r + cr * left_c + rr * left_r)
    evidence = told.c * apart.c + told.r * apart.r + left_c * c + left_r * r - jnp.log(determinant)
    return evidence / 2, Change(c, r, cc, cr, rr)


def _draw(chances: Array, evidence: Array, draw: Lanes) -> Array:
    """1 for the regime that a uniform draw picks, and 0 for the others."""
    logs = stored(jnp.where(chances > 0, jnp.log(chances) + evidence, -jnp.inf))
    weights = stored(jnp.exp(logs - functools.reduce(jnp.maximum, logs)[None]))
    *edges, whole = itertools.accumulate(weights)
    regime = sum((draw * whole > edge).astype(int) for edge in edges)
    return stored(jnp.where(jnp.asarray(regime)[None] == np.array(REGIMES)[:, None], 1.0, 0))
