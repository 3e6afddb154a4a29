"""Switching between two SIR models finds a lockdown. docs/filters.md quotes these results."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxkf import filters
from jaxkf.filters import Gaussian, NonlinearModel, SwitchingModel
from jaxkf.learning import Bounded, Positive, maximise, resolve

REMOVAL, POPULATION, DAYS = 0.1, 1e7, 70


def sir_step(infection, state):
    """The state is the susceptible share and the logarithm of the number infectious."""
    susceptible, log_infectious = state
    infected = infection * susceptible * jnp.exp(log_infectious) / POPULATION
    growth = jnp.log1p(infection * susceptible - REMOVAL)
    return jnp.array([susceptible - infected, log_infectious + growth])


def log_cases(state):
    return state[1] + jnp.log(REMOVAL)


def two_sirs(parameters):
    start = Gaussian(jnp.array([1.0, 7.0]), jnp.diag(jnp.array([0.0, 4.0])))
    drift, noise = jnp.diag(jnp.array([0, 1e-4])), parameters["noise"] * jnp.eye(1)
    regimes = tuple(
        NonlinearModel(jax.tree_util.Partial(sir_step, rate), drift, log_cases, noise, start)
        for rate in parameters["infection"]
    )
    leave = parameters["leave"]
    return SwitchingModel(regimes, jnp.array([[1 - leave, leave], [0, 1]]), jnp.array([1.0, 0]))


def likelihood(parameters, values):
    return filters.gpb2_filter(two_sirs(parameters), values).log_likelihood


@jax.jit
def regime_two(parameters, values):
    result = filters.kim_smoother(two_sirs(parameters), values)
    return result.regimes.probabilities[:, 1], result.filtered.regimes.probabilities[:, 1]


def find_lockdown(cases):
    """The reproduction numbers, and the chance of lockdown with and without hindsight."""
    start = {
        "infection": Bounded([0.3, 0.1], 0, 1),
        "leave": Bounded(0.05, 0, 1),
        "noise": Positive(0.1),
    }
    optimum = maximise(likelihood, start, np.log(cases))
    assert optimum.status == "ok"
    parameters = resolve(optimum.model)
    return jax.device_get(
        (parameters["infection"] / REMOVAL, *regime_two(parameters, np.log(cases)))
    )


def settles(chances):
    """The day from which lockdown stays the likelier regime."""
    return np.flatnonzero(chances < 0.5)[-1] + 1


@pytest.mark.parametrize("seed", range(5))
def test_a_simulated_lockdown_on_day_25(seed):
    rng = np.random.default_rng(seed)
    susceptible, infectious, cases = POPULATION, 500, []
    for day in range(DAYS):
        infected = rng.poisson((0.3 if day < 25 else 0.06) * infectious * susceptible / POPULATION)
        removed = rng.binomial(infectious, REMOVAL)
        susceptible, infectious = susceptible - infected, infectious + infected - removed
        cases.append(REMOVAL * infectious * rng.lognormal(0, 0.15))
    reproduction, smoothed, filtered = find_lockdown(cases)
    assert reproduction == pytest.approx([3.0, 0.6], abs=0.1)
    assert abs(settles(smoothed) - 25) <= 1
    assert 25 <= settles(filtered) <= 28


def test_lombardias_lockdown_of_8_march_shows_in_the_cases_a_week_later(data_dir):
    table = pd.read_csv(data_dir / "italy" / "dpc-covid19-ita-regioni-lombardia.csv")[:DAYS]
    reproduction, smoothed, filtered = find_lockdown(table["nuovi_positivi"].to_numpy(float))
    dates = table["data"].str[:10]
    assert reproduction == pytest.approx([2.9, 0.77], abs=0.02)
    assert (dates[settles(smoothed)], dates[settles(filtered)]) == ("2020-03-15", "2020-03-17")
    assert filtered[:5].max() > 0.5 > smoothed[:5].max()
