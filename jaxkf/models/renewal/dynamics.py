"""The renewal equation as a nonlinear state-space model, with a step each day.

The state is log R, its slope, the logarithms of the stages that hold past infections for the
generation time and for the delay, and the logarithm of the expected report up to yesterday.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkf.filters.core.types import Gaussian, NonlinearModel
from jaxkf.learning.parameters import Prior, resolve
from jaxkf.models.renewal.days import NONE, Days
from jaxkf.models.renewal.lags import Chain

State = Float[Array, " state"]


class Parameters(NamedTuple):
    """What is learned for each location.

    Attributes:
        roughness: How fast log R changes: its daily step's standard deviation, if it only walks.
        walk_share: How much of that is a random walk, from 0 to 1. The rest bends its slope.
        jump_chance: The daily chance that R jumps.
        size: Of the negative binomial: a day's count m has variance m (1 + clustering) + m² / size.
        clustering: See `size`.
        feedback: How far a surprise in the count is a surprise in infections, from 0 to 1.
        outlier_chance: The chance that a report is far off, as on a holiday.
        reversion: The share of log R that fades each day.
    """

    roughness: Any
    walk_share: Any
    jump_chance: Any
    size: Any
    clustering: Any
    feedback: Any
    outlier_chance: Any
    reversion: Any

    @property
    def walk(self) -> Any:
        """The variance of log R's daily step."""
        return self.roughness**2 * self.walk_share

    @property
    def bend(self) -> Any:
        """The variance of its slope's daily step, which moves log R as far in about a week."""
        return (self.roughness / 4) ** 2 * (1 - self.walk_share)


PRIORS = Parameters(
    roughness=Prior(0.06, 0.8, "log"),
    walk_share=Prior(0.6, 3.5, "logit"),
    jump_chance=Prior(0.008, 1.2, "logit"),
    size=Prior(200.0, 3.5, "log"),
    clustering=Prior(0.1, 2.5, "log"),
    feedback=Prior(0.7, 3.0, "logit"),
    outlier_chance=Prior(0.002, 1.5, "logit"),
    reversion=Prior(0.025, 1.1, "logit"),
)
JUMP = 0.6  # The standard deviation of a jump in log R.
SLOPE_KEPT = 0.92
_MOST_SURPRISE = 10  # Beyond this multiple of what was expected, a count infects nobody.
# Without cases, log R forgets its past and returns to this spread about 0.
LAPSED_KEPT, LAPSED_SPREAD = 0.9, 0.6
# Infections before a first report: their ratio to it, the spread of its logarithm,
# and that between stages.
_UNSEEN, _UNSEEN_SPREAD, _UNSEEN_TILT = 0.4, 1.5, 0.3


def with_scores(scores: Float[Any, "parameter *shape"]) -> Parameters:
    """The priors, each standing at the given standard score."""
    pairs = zip(PRIORS, scores, strict=True)
    return Parameters(*(eqx.tree_at(lambda prior: prior.raw, *pair) for pair in pairs))


def from_scores(scores: Float[Any, "parameter *shape"]) -> Parameters:
    """The values at these standard scores of the priors."""
    return resolve(with_scores(scores))


class Lags(eqx.Module):
    """The generation time's chain and the delay's, as arrays over the whole state.

    Attributes:
        ageing: Tomorrow's stages from today's.
        spreading: Tomorrow's stages from a case that can infect others.
        pending: Tomorrow's stages from a case that is yet to be reported.
        infectious: The stages' weights in today's infections.
        due: Their weights in today's reports.
        at_once: The share of infections that are reported the same day.
    """

    ageing: Float[Any, "state state"]
    spreading: Float[Any, " state"]
    pending: Float[Any, " state"]
    infectious: Float[Any, " state"]
    due: Float[Any, " state"]
    at_once: Float[Any, ""]

    @classmethod
    def of(cls, generation: Chain, delay: Chain) -> "Lags":
        """Lay the two chains out after log R and its slope."""
        size = 3 + generation.weights.size + delay.weights.size
        ageing, entries, outputs, first = np.zeros((size, size)), [], [], 2
        for chain in (generation, delay):
            stages = np.eye(chain.weights.size, size, first)
            ageing += (1 - chain.rate) * stages.T @ stages + chain.rate * stages[1:].T @ stages[:-1]
            entries.append(chain.rate * stages[:1].sum(axis=0))
            outputs.append(chain.weights @ stages)
            first += len(stages)
        return cls(ageing, entries[0], entries[1], outputs[0], outputs[1], np.array(delay.today))

    @property
    def size(self) -> int:
        """Of the state."""
        return len(self.ageing)

    def flows(self, state: State) -> tuple[Array, Array]:
        """The day's expected infections, and its expected reports without the weekday's factor."""
        contents = jnp.exp(state)
        infections = contents[0] * (self.infectious * contents).sum()
        return infections, self.at_once * infections + (self.due * contents).sum()


def system(
    lags: Lags, parameters: Parameters, days: Days, jump_variance: Float[Array, " day"]
) -> NonlinearModel:
    """One location's model, in which log R's step has `jump_variance` added."""
    before = jax.tree.map(lambda series: jnp.roll(series, 1), days)
    variances = jnp.zeros(lags.size).at[0].set(LAPSED_SPREAD**2)
    return NonlinearModel(
        Partial(_advance, lags, parameters),
        Partial(_noise, parameters),
        Partial(_signal, lags),
        jnp.zeros((1, 1)),
        Gaussian(jnp.zeros(lags.size), jnp.diag(variances)),
        (before, days, jump_variance),
    )


def daily_size(parameters: Parameters, usual: Any) -> Any:
    """The negative binomial's size for one day's count."""
    return 1 / (1 / parameters.size + parameters.clustering / (usual + 1))


def expected_report(lags: Lags, state: State, day: Days) -> Float[Array, ""]:
    """The mean of a report that ended on this day."""
    return jnp.where(day.span > 1, jnp.exp(state)[-1], 0) + day.weight * lags.flows(state)[1]


def _signal(lags: Lags, state: State, inputs: tuple) -> Float[Array, ""]:
    return jnp.log(expected_report(lags, state, inputs[1]))


def _advance(lags: Lags, parameters: Parameters, state: State, inputs: tuple) -> State:
    # Whole-state arithmetic with masks compiles to far fewer kernels than slices would.
    (before, day, _), entry = inputs, np.arange(lags.size)
    infections, expected = lags.flows(state)[0], expected_report(lags, state, before)
    seen = ~jnp.isnan(before.count)
    credible = jnp.minimum(jnp.where(seen, before.count, 0), _MOST_SURPRISE * (expected + 2))
    surprise = jnp.where(seen, credible / expected - 1, 0)
    spreading = infections * (1 + parameters.feedback * surprise)
    spreading = jnp.where(before.lapsed, before.seed, spreading) + before.imported + NONE
    contents = (lags.ageing * jnp.exp(state)[None]).sum(axis=1)
    contents += lags.spreading * spreading + lags.pending * infections
    contents = jnp.where((entry < 2) | (entry == entry[-1]), expected, contents)
    return jnp.where(
        entry < 2,
        jnp.where(
            entry == 0,
            jnp.where(
                day.lapsed, LAPSED_KEPT * state[0], (1 - parameters.reversion) * state[0] + state[1]
            ),
            jnp.where(day.lapsed, 0, SLOPE_KEPT * state[1]),
        ),
        jnp.log(jnp.where(day.lapsed, _UNSEEN * (day.seed + NONE), contents)),
    )


def _noise(parameters: Parameters, state: State, inputs: tuple) -> Float[Array, "state state"]:
    (_, day, jump_variance), unit = inputs, np.eye(state.size)
    anew = LAPSED_SPREAD**2 * (1 - LAPSED_KEPT**2)
    walk = jnp.where(day.lapsed, anew, parameters.walk + jump_variance)
    bend = parameters.bend * jnp.where(day.lapsed, 1 / (1 - SLOPE_KEPT**2), 1)
    stages = unit[2:-1].sum(axis=0)
    unseen = _UNSEEN_SPREAD**2 * np.outer(stages, stages) + _UNSEEN_TILT**2 * np.diag(stages)
    return walk * np.diag(unit[0]) + bend * np.diag(unit[1]) + jnp.where(day.seed > 0, unseen, 0)
