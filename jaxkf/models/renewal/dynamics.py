"""The renewal equation as a nonlinear state-space model, with a step each day.

The state is log R, its last two slopes, and the logarithms of: the stages that hold past infections
for the generation time and for the delay; for weekly data, the week's sum of R; and the expected
report. The last two run up to yesterday. Every array ends in an axis of lanes, one for each set of
parameters, which a CPU runs side by side.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.filters._lanes.algebra import dot, sandwich, stored
from jaxkf.models.renewal.days import NONE, Days
from jaxkf.models.renewal.lags import Chain
from jaxkf.models.renewal.parameters import Parameters, wave

Lanes = Float[Array, " lane"]
Vector = Float[Array, "state lane"]
Matrix = Float[Array, "state state lane"]

CALM, UP, DOWN, OUTLIER = REGIMES = range(4)  # What a day may be. R jumps in the middle two.
COURSE = 3  # How many of the state's entries are log R and its slopes.
_MOST_SURPRISE = 10  # Beyond this multiple of what was expected, a count infects nobody.
# Without cases, log R forgets its past and returns to this spread about 0.
_LAPSED_KEPT, _LAPSED_SPREAD = 0.9, 0.6
# Infections before a first report: their ratio to it, the spread of its logarithm,
# and that between stages.
_UNSEEN, _UNSEEN_SPREAD, _UNSEEN_TILT = 0.4, 1.5, 0.3


class Belief(NamedTuple):
    """A Gaussian over the state, in each lane."""

    mean: Vector
    covariance: Matrix


class Flow(NamedTuple):
    """A positive quantity, and its derivative by the state."""

    value: Lanes
    slope: Vector


class Flows(NamedTuple):
    """What a state implies for its day."""

    r_so_far: Flow  # summed over the period's days
    infections: Flow
    reports: Flow  # without the weekday's factor
    expected: Flow  # the mean of a report that ends on the day


class Lags(eqx.Module):
    """The generation time's chain and the delay's, as arrays over the whole state.

    Attributes:
        ageing: Tomorrow's stages from today's.
        spreading: Tomorrow's stages from a case that can infect others.
        pending: Tomorrow's stages from a case that is yet to be reported.
        infectious: The stages' weights in today's infections.
        due: Their weights in today's reports.
        at_once: The share of infections that are reported the same day.
        generation: 1 at the generation time's stages.
        week: 1 at the week's sum of R, if there is one.
    """

    ageing: Float[Any, "state state"]
    spreading: Float[Any, " state"]
    pending: Float[Any, " state"]
    infectious: Float[Any, " state"]
    due: Float[Any, " state"]
    at_once: Float[Any, ""]
    generation: Float[Any, " state"]
    week: Float[Any, " state"]

    @classmethod
    def of(cls, generation: Chain, delay: Chain, weekly: bool = False) -> "Lags":
        """Lay the two chains out after log R and its slopes."""
        size = COURSE + generation.weights.size + delay.weights.size + weekly + 1
        ageing, entries, outputs, first = np.zeros((size, size)), [], [], COURSE
        for chain in (generation, delay):
            stages = np.eye(chain.weights.size, size, first)
            ageing += (1 - chain.rate) * stages.T @ stages + chain.rate * stages[1:].T @ stages[:-1]
            entries.append(chain.rate * stages[:1].sum(axis=0))
            outputs.append(chain.weights @ stages)
            first += len(stages)
        today, week = np.array(delay.today), weekly * np.eye(size)[-2]
        own = np.eye(generation.weights.size, size, COURSE).sum(axis=0)
        return cls(ageing, entries[0], entries[1], outputs[0], outputs[1], today, own, week)

    @property
    def size(self) -> int:
        """Of the state."""
        return len(self.ageing)

    def flows(self, contents: Vector, day: Days) -> Flows:
        """From the exponential of the state."""
        first, last = np.eye(self.size)[[0, -1], :, None]

        def weighted(weights: Any) -> Flow:
            return Flow(stored(dot(weights, contents)), weights * contents)

        pressure, due = weighted(self.infectious[:, None]), weighted(self.due[:, None])
        value = contents[0] * pressure.value
        infections = Flow(value, stored(contents[:1] * pressure.slope + first * value[None]))
        reports = Flow(
            *(self.at_once * now + then for now, then in zip(infections, due, strict=True))
        )
        carried = day.span > 1
        expected = Flow(
            stored(day.weight * reports.value + jnp.where(carried, contents[-1], 0)),
            stored(day.weight * reports.slope + jnp.where(carried, last * contents, 0)),
        )
        r_so_far = weighted(first + jnp.where(day.elapsed > 0, self.week[:, None], 0))
        return Flows(r_so_far, infections, reports, expected)


class Course(NamedTuple):
    """How log R and its slopes move. The matrices are for a day with cases, then for a lapse."""

    transition: Float[Any, "*row 2 entry entry lane"]
    noise: Float[Any, "*row 2 entry entry lane"]
    initial: Float[Any, "*row entry entry lane"]
    chances: Float[Any, "*row regime lane"]
    jumps: Float[Any, "*row regime lane"]  # each regime's mean step in log R

    @classmethod
    def of(cls, parameters: Parameters) -> "Course":
        """From parameters shaped [row, lane]. In NumPy, this adds nothing to what is compiled."""
        (rows, lanes), (first, second, correlation, bend) = parameters.walk.shape, wave(parameters)
        transition, noise = np.zeros((2, rows, 2, COURSE, COURSE, lanes), first.dtype)
        transition[:, 0, 0, 0], transition[:, 0, 0, 1] = 1 - parameters.reversion, 1
        transition[:, 1, 0, 0], transition[:, :, 2, 1] = _LAPSED_KEPT, 1
        transition[:, :, 1, 1], transition[:, :, 1, 2] = first[:, None], second[:, None]
        noise[:, 0, 0, 0], noise[:, :, 1, 1] = parameters.walk**2, bend[:, None]
        noise[:, 1, 0, 0] = _LAPSED_SPREAD**2 * (1 - _LAPSED_KEPT**2)
        initial = np.zeros((rows, COURSE, COURSE, lanes), first.dtype)
        initial[:, 0, 0] = _LAPSED_SPREAD**2
        initial[:, 1, 1] = initial[:, 2, 2] = parameters.swing**2
        initial[:, 1, 2] = initial[:, 2, 1] = parameters.swing**2 * correlation
        jump, outlier = parameters.jump_chance, parameters.outlier_chance
        either = jump * (1 - outlier) / 2
        chances = np.stack([(1 - jump) * (1 - outlier), either, either, outlier], axis=1)
        jumps = np.array([0, 1, -1, 0])[None, :, None] * parameters.jump_size[:, None]
        return cls(transition, noise, initial, chances, jumps)

    def widened(self, size: int) -> "Course":
        """With its matrices over the whole state."""
        more = (0, size - COURSE)
        wide = (
            jnp.pad(part, ((0, 0),) * (part.ndim - 3) + (more, more, (0, 0))) for part in self[:3]
        )
        transition, noise, initial = map(stored, wide)
        return self._replace(transition=transition, noise=noise, initial=initial)


def advance(
    lags: Lags, course: Course, state: Vector, feedback: Lanes, before: Days, day: Days
) -> tuple[Vector, Matrix]:
    """The day's state from yesterday's, and its derivative. `before.count` may have lanes."""
    entry, contents = np.arange(lags.size)[:, None], stored(jnp.exp(state))
    r_so_far, infections, _, expected = lags.flows(contents, before)
    seen = ~jnp.isnan(before.count)
    credible = jnp.minimum(jnp.where(seen, before.count, 0), _MOST_SURPRISE * (expected.value + 2))
    fed = jnp.where(seen, feedback * credible / expected.value, 0)
    factor = jnp.where(before.lapsed, 0, jnp.where(seen, 1 - feedback, 1) + fed)
    by_state = stored(-expected.slope * (fed / expected.value)[None])  # the factor's derivative
    spreading = Flow(
        stored(infections.value * factor + before.seed + before.imported + NONE),
        stored(infections.slope * factor[None] + infections.value[None] * by_state),
    )
    # A total of several days also tells of infections that are already in the stages.
    aged = dot(lags.ageing[..., None], contents[None])
    told = jnp.where(before.lapsed, 0, before.covered) * lags.generation[:, None]
    scale = stored(1 + told * (factor[None] - 1))
    values = aged * scale + (entry < COURSE)
    slopes = lags.ageing[..., None] * contents[None] * scale[:, None]
    slopes += stored(aged * told)[:, None] * by_state[None]
    for into, flow in (
        (lags.spreading, spreading),
        (lags.pending, infections),
        (lags.week, r_so_far),
        (np.eye(lags.size)[-1], expected),
    ):
        values += into[:, None] * flow.value[None]
        slopes += into[:, None, None] * flow.slope[None]
    anew = day.lapsed & (entry >= COURSE) & (lags.week[:, None] == 0)
    values = stored(jnp.where(anew, _UNSEEN * (day.seed + NONE), values))
    linear = jnp.where(day.lapsed, course.transition[1], course.transition[0])
    derivative = slopes * stored(1 / jnp.where(anew, jnp.inf, values))[:, None] + linear
    following = dot(linear[:, :COURSE], state[None, :COURSE]) + jnp.log(values)
    return stored(following), stored(derivative)


def spread(lags: Lags, course: Course, covariance: Matrix, derivative: Matrix, day: Days) -> Matrix:
    """The day's covariance from yesterday's, if R does not jump."""
    stages = np.eye(lags.size)[COURSE:-1].sum(axis=0) - lags.week
    unseen = _UNSEEN_SPREAD**2 * jnp.outer(stages, stages) + _UNSEEN_TILT**2 * jnp.diag(stages)
    noise = jnp.where(day.lapsed, course.noise[1], course.noise[0])
    noise += jnp.where(day.seed > 0, unseen[..., None], 0)
    return sandwich(derivative[None], covariance[None])[0] + noise
