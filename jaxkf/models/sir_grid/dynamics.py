"""The stochastic SIR model as a model for the grid filter.

The state is (active, removed), and the susceptible are the rest of the population.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkf.filters.core.kernels import normalise
from jaxkf.filters.core.types import Gaussian
from jaxkf.filters.online.grid import GridBelief, GridFiltered, GridModel, grid_filter
from jaxkf.filters.online.moments import Entry, Moments, observe


class SirDynamics(GridModel):
    """One day of an epidemic. The grid's axes, and so `moves`, are (recovery, infection).

    Attributes:
        recovery_rates: The grid's values of gamma.
        infection_rates: The grid's values of beta.
        population: In the units of the state.
        observation_noise: A reading's variance in people squared, for each person counted.
        flow_noise: The relative standard deviation of a day's (removals, infections), on top of
            their Poisson noise.
        person: One person in the units of the state: 1 for counts, 1 / population for fractions.
    """

    recovery_rates: Float[Array, " recovery"]
    infection_rates: Float[Array, " infection"]
    population: Float[Array, ""]
    observation_noise: Float[Array, ""]
    flow_noise: Float[Array, " 2"]
    person: Float[Array, ""] | float = 1.0

    def predict(self, moments: Moments) -> Moments:
        """The exact mean and covariance a day later, in a form that subtracts no large terms."""
        beta, gamma = self.infection_rates[None, None, :], self.recovery_rates[None, :, None]
        (active, removed), ((aa,), (ar, rr)) = moments.mean, moments.triangle
        each = 1 / self.population
        susceptible = jnp.maximum(1 - (active + removed) * each, 0)
        with_active, own = -(aa + ar) * each, (aa + 2 * ar + rr) * each * each  # Of susceptible.
        infections, removals = beta * (susceptible * active + with_active), gamma * active
        by_removed = -beta * active * each
        by_active = 1 + beta * susceptible + by_removed - gamma
        # The least variance lets a location with no active cases believe in its next one.
        gained = self.person * jnp.maximum(infections, self.person)
        gained += (self.flow_noise[1] * infections) ** 2
        lost = self.person * jnp.maximum(removals, 0) + (self.flow_noise[0] * removals) ** 2
        linear = by_active**2 * aa + 2 * by_active * by_removed * ar + by_removed**2 * rr
        curved = beta**2 * (own * aa + with_active**2)
        cross = by_active * (gamma * aa + ar) + by_removed * (gamma * ar + rr) - lost
        aa, ar, rr = (
            linear + curved + gained + lost,
            cross,
            gamma * (gamma * aa + 2 * ar) + rr + lost,
        )
        # No level can be less certain than the population is large, however long the data pause.
        bounded = 1 / jnp.maximum((aa + rr) * each * each, 1)
        levels = active + infections - removals, removed + removals
        return Moments(levels, ((aa * bounded,), (ar * bounded, rr * bounded)))

    def update(self, moments: Moments, value: Float[Array, " 2"]) -> tuple[Moments, Entry]:
        """Read both levels, each with a variance in proportion to its predicted size."""
        scale = self.observation_noise * self.person
        noise = tuple(scale * jnp.maximum(level, self.person) for level in moments.mean)
        moments, log_density = observe(moments, value, noise)
        levels = tuple(jnp.clip(level, 0, self.population) for level in moments.mean)
        return Moments(levels, moments.triangle), log_density

    def start(
        self,
        levels: Float[Array, " 2"],
        rates: Float[Array, " 2"],
        spreads: Float[Array, " 2"],
        components: int = 1,
    ) -> GridBelief:
        """A belief around the first day's `levels`, with Poisson variance.

        Args:
            levels: Active and removed.
            rates: The prior means of (gamma, beta).
            spreads: Their standard deviations.
            components: For each cell. They lie evenly within a fifth of `levels`.

        Returns:
            Arrays shaped (component, recovery, infection), for `sir_filter`.
        """
        shape = (components, self.recovery_rates.size, self.infection_rates.size)
        middles = (jnp.arange(components, dtype=levels.dtype) + 0.5) / components
        scale = jnp.broadcast_to((0.8 + 0.4 * middles)[:, None, None], shape)
        variance = jnp.full(shape, self.person * jnp.maximum(levels[0], self.person))
        moments = Moments(
            (levels[0] * scale, levels[1] * scale), ((variance,), (0 * variance, variance))
        )
        recovery = ((self.recovery_rates - rates[0]) / spreads[0])[None, :, None]
        infection = ((self.infection_rates - rates[1]) / spreads[1])[None, None, :]
        log_weights = jnp.broadcast_to(-(recovery**2 + infection**2) / 2, shape)
        return GridBelief(moments, normalise(log_weights)[0])


class SirSummary(eqx.Module):
    """A belief collapsed over the grid: (active, removed) and (gamma, beta)."""

    levels: Gaussian
    rates: Gaussian


def sir_filter(
    dynamics: SirDynamics,
    initial: GridBelief,
    levels: Float[Array, "time 2"],
    live: Bool[Array, " time"] | None = None,
) -> GridFiltered:
    """Filter an SIR epidemic's levels over a grid of rates. It works under `jit`, `grad` and
    `vmap`.

    Each day the cells exchange weight and beliefs by the chances in `moves`, then predict and
    update under their own rates. With one component a cell, the likelihood is smooth.

    Args:
        dynamics: The grid and the noises.
        initial: The belief on the day before `levels`, from `dynamics.start`.
        levels: Active and removed by day, shaped (time, 2). NaN where one was not reported.
        live: Shaped (time,), and False on days that are only padding.

    Returns:
        The log-likelihoods, the final belief, and as `summaries` each day's Gaussians of the
        `levels` (active, removed) and the `rates` (gamma, beta).

    References:
        Gaglione, Braca, Millefiori, Soldi, Forti, Marano, Willett and Pattipati (2020), Adaptive
        Bayesian learning and forecasting of epidemic evolution—data analysis of the COVID-19
        outbreak.
    """

    def summarise(belief: GridBelief) -> SirSummary:
        weights, moments = jnp.exp(belief.log_weights), belief.moments
        rates = dynamics.recovery_rates[None, :, None], dynamics.infection_rates[None, None, :]
        exact = Moments.build(rates, lambda i, j: jnp.zeros((), weights.dtype))
        return SirSummary(_collapse(moments, weights), _collapse(exact, weights))

    return grid_filter(dynamics, initial, levels, live, summarise)


class SirProblem(NamedTuple):
    """All that the filter needs for one location, or with a leading axis for many."""

    dynamics: SirDynamics
    first: Float[np.ndarray, "*location 2"]
    prior: Float[np.ndarray, "*location 2 2"]  # The means of (gamma, beta), then their spreads.
    levels: Float[np.ndarray, "*location day 2"]
    live: Bool[np.ndarray, "*location day"]


class FilterSir(eqx.Module):
    """Filter one problem, giving each day's summary and log-likelihood."""

    components: int = eqx.field(static=True)

    def __call__(self, problem: SirProblem) -> tuple[SirSummary, Array]:
        dynamics, first, prior, levels, live = jax.tree.map(jnp.asarray, problem)
        initial = dynamics.start(first, prior[0], prior[1], self.components)
        result = sir_filter(dynamics, initial, levels, live)
        return result.summaries, result.log_likelihoods


def _collapse(parts: Moments, weights: Entry) -> Gaussian:
    mean = [(weights * entry).sum() for entry in parts.mean]
    offsets = [entry - centre for entry, centre in zip(parts.mean, mean, strict=True)]
    return Moments.build(
        mean, lambda i, j: (weights * (parts.covariance(i, j) + offsets[i] * offsets[j])).sum()
    ).gaussian()
