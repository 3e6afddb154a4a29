"""R as known on each day: a filter that switches between a calm day, a jump and an outlier."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.filters._lanes.algebra import dot, matvec, stored, total, transposed
from jaxkf.filters.core.timeline import pick
from jaxkf.models.renewal.days import Days
from jaxkf.models.renewal.dynamics import (
    OUTLIER,
    REGIMES,
    Belief,
    Course,
    Lags,
    Lanes,
    Matrix,
    Vector,
    advance,
    spread,
)
from jaxkf.models.renewal.parameters import JUMP_SCATTER, daily_size
from jaxkf.models.renewal.reports import Report

ByRegime = Float[Array, "regime lane"]

_READ = np.array(REGIMES)[:, None] != OUTLIER
_LEAST_DENSITY, _LEAST_VARIANCE = 1e-200, 1e-14


class Noise(NamedTuple):
    """The parameters of the reports, and by how many deviations a nowcast is taken to be low."""

    dispersion: Any
    clustering: Any
    feedback: Any
    nowcast: Any


class Change(NamedTuple):
    """A change to a predicted belief. Every regime's lies in the same two directions.

    These are the state's covariance with the signal, c, and log R's own axis, r. The mean moves by
    `c` and `r` times them, and the covariance by `cc`, `cr` and `rr` times their outer products.
    """

    c: Any
    r: Any
    cc: Any
    cr: Any
    rr: Any


class Regimes(NamedTuple):
    """What the day's report says under each regime."""

    chances: ByRegime
    pull: ByRegime  # the log-density's slope in the signal
    stiffness: ByRegime  # and its curvature
    jumps: ByRegime  # the mean step in log R
    lean: ByRegime  # what its scatter adds to log R's covariance with the signal

    @property
    def changes(self) -> Change:
        """Under each regime."""
        _, pull, stiffness, jumps, lean = self
        added = (JUMP_SCATTER * jumps) ** 2
        return Change(
            pull, jumps + pull * lean, -stiffness, -stiffness * lean, added - stiffness * lean**2
        )

    @property
    def merged(self) -> Change:
        """With the moments of their mixture, as in GPB1."""
        each = self.changes
        c, r = (stored(dot(self.chances, part)) for part in each[:2])
        off_c, off_r = each.c - c[None], each.r - r[None]
        seconds = each.cc + off_c**2, each.cr + off_c * off_r, each.rr + off_r**2
        return Change(c, r, *(stored(dot(self.chances, part)) for part in seconds))


class Step(NamedTuple):
    """One filtered day."""

    belief: Belief
    derivative: Matrix  # of tomorrow's state
    row: Vector  # the signal's derivative by the state
    cross: Vector  # and their covariance
    regimes: Regimes
    density: Lanes
    residual: Lanes


class Guide(NamedTuple):
    """A smoothed path about which to linearise, and its regimes. They are ignored unless `used`."""

    used: Any
    states: Float[Array, "*day state lane"]
    regimes: Float[Array, "*day regime lane"]


def filter_days(
    lags: Lags, course: Course, noise: Noise, days: Days, guide: Guide | None = None
) -> tuple[Belief, Step]:
    """The belief about one location's last day, and a step for each day before it."""
    course = course.widened(lags.size)

    def step(belief: Belief, now: tuple) -> tuple[Belief, Step]:
        day, tomorrow, guided = now

        def anchor(mean: Vector) -> Vector:
            return mean if guide is None else jnp.where(guide.used, guided[0], mean)

        chances = (
            course.chances if guide is None else jnp.where(guide.used, guided[1], course.chances)
        )
        day = day._replace(count=stored(day.count * jnp.exp(noise.nowcast * day.error)))
        expected = lags.flows(stored(jnp.exp(anchor(belief.mean))), day).expected
        row, signal = expected.slope / expected.value[None], jnp.log(expected.value)
        if guide is not None:
            signal = stored(signal + dot(row, belief.mean - anchor(belief.mean)))
        cross = matvec(belief.covariance, row)
        variance, size = stored(dot(cross, row)), day.span * daily_size(noise, day.usual)
        jumps = jnp.where(day.lapsed, 0, course.jumps)
        regimes, density = _weigh(day.count, size, signal, variance, chances, jumps, row[:1])
        filtered = _changed(belief, regimes.merged, cross)

        # An outlier infects nobody.
        feedback = noise.feedback * (1 - regimes.chances[OUTLIER])
        mean, derivative = advance(lags, course, anchor(filtered.mean), feedback, day, tomorrow)
        if guide is not None:
            mean += matvec(derivative, filtered.mean - anchor(filtered.mean))
        following = Belief(mean, spread(lags, course, filtered.covariance, derivative, tomorrow))
        scatter = expected.value + expected.value**2 * (1 / size + variance)
        residual = (day.count - expected.value) / jnp.sqrt(scatter)
        return following, Step(filtered, derivative, row, cross, regimes, density, residual)

    initial = Belief(jnp.zeros_like(course.initial[0]), course.initial)
    series = pick(days, slice(-1)), pick(days, slice(1, None)), guide and guide[1:]
    return jax.lax.scan(step, initial, series)


def _weigh(
    count: Lanes,
    size: Lanes,
    signal: Lanes,
    variance: Lanes,
    chances: Array,
    jumps: Array,
    by_r: Array,
) -> tuple[Regimes, Lanes]:
    """The regimes, and the count's density. `by_r` is the signal's derivative by log R."""
    seen, lean = ~jnp.isnan(count)[None], (JUMP_SCATTER * jumps) ** 2 * by_r
    report = Report.of(jnp.where(seen, count[None], 0), size[None])
    variances = jnp.maximum(variance[None] + lean * by_r, _LEAST_VARIANCE)
    signals = signal[None] + jumps * by_r
    mean = stored(jnp.exp(signals))
    pull, stiffness, densities = report.update(signals, mean, variances)
    densities = jnp.where(_READ, densities, report.as_outlier(mean[OUTLIER, None])) + _LEAST_DENSITY
    joint = stored(chances * jnp.where(seen, densities, 1))
    pull, stiffness = (jnp.where(seen & _READ, part, 0) for part in (pull, stiffness))
    density = total(joint, 0)
    return Regimes(joint / density[None], pull, stiffness, jumps, lean), density


def _changed(belief: Belief, change: Change, cross: Vector) -> Belief:
    (c, r, cc, cr, rr), first = pick(change, None), np.eye(len(cross))[0][:, None]
    covariance = (belief.covariance + transposed(belief.covariance)) / 2
    covariance += cross[:, None] * (cc * cross + cr * first)[None]
    covariance += first[:, None] * (cr * cross + rr * first)[None]
    return Belief(stored(belief.mean + c * cross + r * first), stored(covariance))
