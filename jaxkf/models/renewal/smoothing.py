"""R in hindsight: Laplace's approximation, with jumps and outliers placed by all the data.

The filter can only guess at either. Here each day's step of log R has an extra variance, and each
report a weight. Both are reset a few times, by what the rest of the data say of that day.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float

from jaxkf.filters.core.timeline import scan_steps
from jaxkf.filters.core.types import LinearModel
from jaxkf.filters.counts.families import NegativeBinomial
from jaxkf.filters.counts.laplace import Expansion, Path, expand, find_mode
from jaxkf.filters.counts.readings import Readings
from jaxkf.models.renewal.days import Days
from jaxkf.models.renewal.dynamics import JUMP, Lags, Parameters, expected_report, system
from jaxkf.models.renewal.filtering import Known
from jaxkf.models.renewal.reports import Report

Daily = Float[Array, " day"]

_CLOSE = 0.2  # How near the mode is near enough for one round, in standard deviations.
_TINY = 1e-9


class Hindsight(NamedTuple):
    """The logarithms of R, infections and expected reports, given all the days."""

    mean: Float[Array, "day 3"]
    variance: Float[Array, "day 3"]
    converged: Bool[Array, ""]


class Guess(NamedTuple):
    """Where a round of smoothing starts. `trust` is the chance that a report is no outlier."""

    path: Path
    jump_variance: Daily
    trust: Daily

    @classmethod
    def of(cls, known: Known) -> "Guess":
        """From the filter."""
        states = jnp.concatenate([jnp.zeros_like(known.states.mean[:1]), known.states.mean])
        signals = jnp.concatenate([known.states.mean[1:, -1:], known.signals[-1:, None]])
        return cls(Path(states, signals), known.regimes[:, 1] * JUMP**2, 1 - known.regimes[:, 2])


def smooth_days(
    lags: Lags, parameters: Parameters, days: Days, guess: Guess
) -> tuple[Guess, Hindsight]:
    """One round: smooth, and move jumps and outliers halfway to where the result puts them."""
    model, report = system(lags, parameters, days, guess.jump_variance), Report.of(parameters, days)
    # A doubted report keeps its mean, and has its variance divided by its trust.
    noise = (1 / report.size + (1 - guess.trust) / (report.cases + 1)) / (guess.trust + _TINY)
    readings = Readings.of(NegativeBinomial(1 / noise, jnp.ones(())), days.count[:, None], None)
    path, left, _ = find_mode(model, readings, guess.path, _CLOSE)

    def quantities(state: Array, day: Days) -> Array:
        flows = jnp.array([*lags.flows(state), expected_report(lags, state, day)])
        return jnp.r_[state[0], jnp.log(flows)]

    expansion = expand(model, readings, path)
    mean = jax.vmap(quantities)(path.states[1:], days)
    rows = jax.vmap(jax.jacfwd(quantities))(path.states[1:], days)
    variance, pull, stiffness = _backward(expansion, rows)
    jumps = _jump_variance(parameters, guess.jump_variance, pull, stiffness)
    jumps = jnp.where(days.lapsed, 0, (jnp.sqrt(guess.jump_variance) + jnp.sqrt(jumps)) ** 2 / 4)
    trust = _trust(parameters, report, expansion, mean[:, 3], variance[:, 3])
    following = Guess(path, jumps, jnp.sqrt((guess.trust + _TINY) * trust).clip(0, 1))
    return following, Hindsight(mean[:, :3], variance[:, :3], left <= _CLOSE)


def _jump_variance(parameters: Parameters, used: Daily, pull: Daily, stiffness: Daily) -> Daily:
    """The variance that gives a step the mean square of a jump, weighted by its chance."""
    free = jnp.maximum(1 - used * stiffness, _TINY)  # This takes the day's own variance out.
    pull, stiffness = pull / free, jnp.maximum(stiffness, 0) / free
    spread = 1 + JUMP**2 * stiffness
    evidence = (JUMP**2 * pull**2 / spread - jnp.log(spread)) / 2
    chance = jax.nn.sigmoid(logit(parameters.jump_chance) + evidence)
    square = chance * (JUMP**2 / spread + (JUMP**2 * pull / spread) ** 2)
    kept = 2 * square / (1 + jnp.sqrt(1 + 4 * square * pull**2))
    return jnp.minimum(kept / jnp.maximum(1 - kept * stiffness, _TINY), JUMP**2)


def _trust(
    parameters: Parameters, report: Report, expansion: Expansion, signal: Daily, variance: Daily
) -> Daily:
    """The chance that each report is no outlier, given all the others."""
    variance = variance / jnp.maximum(1 - variance * expansion.curvature[:, 0], 1e-3) + _TINY
    signal = signal - variance * expansion.slope[:, 0]
    evidence = report.update(signal, variance)[2] - report.as_outlier(signal)
    return jnp.where(report.seen, jax.nn.sigmoid(evidence - logit(parameters.outlier_chance)), 1)


def _backward(expansion: Expansion, rows: Float[Array, "day row state"]) -> tuple[Array, ...]:
    """The variances of `rows` times the state, and the data's slope and curvature in log R's step.

    These are r and N of Durbin and Koopman's disturbance smoother.
    """

    def step(model: LinearModel, later: tuple, now: tuple) -> tuple[tuple, tuple]:
        (pull, stiffness), (joint, slope, curvature, rows) = later, now
        cross, row = joint.covariance[:-1, -1], model.observation[0]
        spread = rows @ joint.covariance[:-1, :-1]
        variance = (spread * (rows - spread @ stiffness)).sum(axis=1)
        pull += (slope - curvature * (joint.mean[-1] + cross @ pull)) * row
        kept = jnp.eye(row.size) - curvature * jnp.outer(cross, row)
        own = curvature * (1 - curvature * joint.covariance[-1, -1])
        stiffness = kept.T @ stiffness @ kept + own * jnp.outer(row, row)
        earlier = pull @ model.transition, model.transition.T @ stiffness @ model.transition
        return earlier, (variance, pull[0], stiffness[0, 0])

    initial = expansion.model.initial
    nothing = jnp.zeros_like(initial.mean), jnp.zeros_like(initial.covariance)
    series = expansion.filtered, expansion.slope[:, 0], expansion.curvature[:, 0], rows
    return scan_steps(step, expansion.model, nothing, series, reverse=True)[1]
