"""Models and results shared by the filters.

A model's initial state is the state one step before the first observation: every step
predicts, then updates. So a result's `final` state can start the next stretch of data.
"""

import equinox as eqx
from jaxtyping import Array, Float


class Gaussian(eqx.Module):
    """A normal distribution, or a stack of them."""

    mean: Float[Array, "*stack size"]
    covariance: Float[Array, "*stack size size"]


class Mixture(eqx.Module):
    """One Gaussian for each regime, and the regimes' probabilities."""

    mean: Float[Array, "*stack regime size"]
    covariance: Float[Array, "*stack regime size size"]
    log_weights: Float[Array, "*stack regime"]


class LinearModel(eqx.Module):
    """x' = transition x + process noise, and y = observation x + observation noise."""

    transition: Float[Array, "state state"]
    process_noise: Float[Array, "state state"]
    observation: Float[Array, "observed state"]
    observation_noise: Float[Array, "observed observed"]
    initial: Gaussian


class SwitchingModel(eqx.Module):
    """Linear models that take turns by a Markov chain.

    Attributes:
        regimes: One model for each regime, all with the same state and observation sizes.
        switching: Entry (i, j) is the probability that regime j follows regime i.
        initial_probabilities: Of each regime, one step before the first observation.
    """

    regimes: tuple[LinearModel, ...]
    switching: Float[Array, "regime regime"]
    initial_probabilities: Float[Array, " regime"]


class Filtered(eqx.Module):
    """A filter's output.

    Attributes:
        states: The state at each step given the data so far, collapsed over any regimes.
        predictions: Each observation given the data before it.
        log_likelihoods: Each step's share of the likelihood; 0 where nothing was observed.
        final: The belief after the last step.
        regimes: For a switching filter, the state under each regime at each step.
    """

    states: Gaussian
    predictions: Gaussian
    log_likelihoods: Float[Array, " time"]
    final: Gaussian | Mixture
    regimes: Mixture | None = None

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The log-likelihood of all the observations."""
        return self.log_likelihoods.sum(axis=-1)


class Predicted(eqx.Module):
    """States and observations at steps that have no data yet.

    Attributes:
        states: Collapsed over any regimes.
        observations: Collapsed over any regimes.
        regimes: For a switching model, the state under each regime at each step.
    """

    states: Gaussian
    observations: Gaussian
    regimes: Mixture | None = None
