"""Running the renewal model forward, for a forecast."""

import numpy as np
from jaxtyping import Float

from jaxkf.models.renewal.days import NONE
from jaxkf.models.renewal.dynamics import COURSE, Belief, Lags
from jaxkf.models.renewal.parameters import JUMP_SCATTER, Parameters, daily_size, wave

_MOST_R = 20.0
# Nothing else stands for immunity or behaviour, and weeks of compounding make the upper quantiles
# absurd. So in a forecast at least this share of log R fades each day.
_LEAST_REVERSION = 0.12


def draw_states(beliefs: Belief, chosen: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A state from each of the `chosen` beliefs, with the draws on the last axis."""
    values, vectors = np.linalg.eigh(beliefs.covariance)
    roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None])[chosen]
    noise = random.normal(size=roots.shape[:2])
    return (np.asarray(beliefs.mean)[chosen] + np.einsum("sij,sj->si", roots, noise)).T


def draw_counts(
    lags: Lags,
    parameters: Parameters,
    state: Float[np.ndarray, "state sample"],
    weights: Float[np.ndarray, " day"],
    arrivals: float,
    most: float,
    random: np.random.Generator,
) -> Float[np.ndarray, "sample day"]:
    """Daily counts from the day of `state` on.

    Args:
        lags: The generation time and the delay.
        parameters: With a value for each sample.
        state: Drawn for the first day.
        weights: The weekday's factor for each day.
        arrivals: Cases a day that start from outside.
        most: A ceiling on a day's infections, since nothing else stops growth.
        random: The source of randomness.
    """
    log_r, slope, earlier = state[:COURSE]
    first, second, _, bend = wave(parameters)
    kept = 1 - np.maximum(parameters.reversion, _LEAST_REVERSION)
    stages, counts = np.exp(state.T), []
    for weight in weights:
        infections = np.minimum(np.exp(log_r) * (stages @ lags.infectious), most)
        rate = lags.at_once * infections + stages @ lags.due
        size = daily_size(parameters, rate)
        counts.append(random.poisson(random.gamma(size, weight * rate / size)))
        surprise = counts[-1] / (weight * rate + NONE) - 1
        spreading = infections * (1 + parameters.feedback * surprise)
        spreading += random.poisson(arrivals, log_r.shape)
        stages = stages @ lags.ageing.T
        stages += np.outer(spreading, lags.spreading) + np.outer(infections, lags.pending)
        jump = parameters.jump_size * random.normal(
            random.choice([-1, 1], len(log_r)), JUMP_SCATTER
        )
        step = random.normal(slope, parameters.walk)
        step += np.where(random.random(len(log_r)) < parameters.jump_chance, jump, 0)
        log_r = np.minimum(kept * log_r + step, np.log(_MOST_R))
        slope, earlier = random.normal(first * slope + second * earlier, np.sqrt(bend)), slope
    return np.stack(counts, axis=1)
