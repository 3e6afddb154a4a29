"""The SEIRD model as a model for the adaptive extended Kalman filter.

The state is (exposed, active, recovered, dead), and the susceptible are the rest of the
population. The parameters are the daily rates of (infection, recovery, death).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkf.filters.core.types import Gaussian
from jaxkf.filters.online.adaptive import (
    AdaptiveFiltered,
    AdaptiveModel,
    Parameters,
    Reading,
    State,
    adaptive_filter,
    adaptive_start,
)

COMPARTMENTS = ("exposed", "active", "recovered", "dead")
RATES = ("infection_rate", "recovery_rate", "death_rate")

# What one infection, onset, recovery and death (rows) each do to the state (columns).
STOICHIOMETRY = np.array([[1, 0, 0, 0], [-1, 1, 0, 0], [0, -1, 1, 0], [0, -1, 0, 1]])


def seird_step(state: State, rates: Parameters, incubation: Array, population: Array) -> State:
    """The state a day later, without noise."""
    infections, onsets, recoveries, deaths = _flows(state, rates, incubation, population)
    return state + jnp.stack(
        [infections - onsets, onsets - recoveries - deaths, recoveries, deaths]
    )


def _flows(state: State, rates: Parameters, incubation: Array, population: Array) -> list[Array]:
    exposed, active, recovered, dead = state
    susceptible = 1 - (exposed + active + recovered + dead) * (1 / population)
    infections = rates[0] * susceptible * active
    return [infections, incubation * exposed, rates[1] * active, rates[2] * active]


class SeirdDynamics(AdaptiveModel):
    """One day of an epidemic. `observed` is (1, 2, 3), for active, recovered and dead.

    Attributes:
        population: In the units of the state.
        incubation_rate: The share of the exposed who become active each day.
        reading_noise: A reading's variance in people squared, for each person counted.
        flow_noise: The relative standard deviation of each of the four flows, on top of their
            Poisson noise.
        person: One person in the units of the state: 1 for counts, 1 / population for fractions.
            In float32 use counts, because the Hessian of fractions overflows.
    """

    population: Float[Array, ""]
    incubation_rate: Float[Array, ""]
    reading_noise: Float[Array, ""]
    flow_noise: Float[Array, " 4"]
    person: Float[Array, ""] | float = 1.0

    def transition(self, state: State, parameters: Parameters) -> State:
        return seird_step(state, parameters, self.incubation_rate, self.population)

    def process_noise(self, state: State, parameters: Parameters) -> Float[Array, "4 4"]:
        flows = jnp.abs(jnp.stack(_flows(state, parameters, self.incubation_rate, self.population)))
        variances = self.person * (self.person + flows) + (self.flow_noise * flows) ** 2
        effects = (STOICHIOMETRY[:, :, None] * STOICHIOMETRY[:, None, :]).astype(flows.dtype)
        return (variances[:, None, None] * effects).sum(axis=0)

    def observation_noise(self, value: Reading) -> Reading:
        return self.reading_noise * self.person * (self.person + jnp.abs(value))

    def constrain(self, state: State) -> State:
        return jnp.clip(state, 0, self.population)


def seird_filter(
    dynamics: SeirdDynamics,
    first: Float[Array, " 4"],
    rates: Parameters,
    levels: Float[Array, "time 3"],
    live: Bool[Array, " time"] | None = None,
    window: int = 7,
) -> AdaptiveFiltered:
    """Filter daily (active, recovered, dead) levels, and estimate the three rates as they change.

    It is `adaptive_filter` from a start that trusts the first levels and doubts the exposed. It
    works under `jit` and `vmap`.

    Args:
        dynamics: The model.
        first: Exposed, active, recovered and dead on the day before `levels`, shaped (4,). The
            number of exposed is only a guess.
        rates: The first guess at the daily rates of infection, recovery and death, shaped (3,).
        levels: Shaped (time, 3), with NaN where a level was not reported.
        live: Shaped (time,), and False on days that are only padding.
        window: The days that each estimate of the rates draws on.

    Returns:
        For each day the state, the logarithms of the rates, the prediction and its log-likelihood.

    References:
        Song, Xie, Gao, Zhong, Gu and Choi (2021), Maximum likelihood-based extended Kalman filter
        for COVID-19 prediction.
    """
    guess = (first[:1] + dynamics.person) ** 2
    state = Gaussian(
        first, jnp.diag(jnp.concatenate([guess, dynamics.observation_noise(first[1:])]))
    )
    return adaptive_filter(dynamics, adaptive_start(dynamics, state, rates, window), levels, live)
