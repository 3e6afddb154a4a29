"""Models and results shared by the filters.

A model's initial state is the state one step before the first observation: every step
predicts, then updates. So a result's `final` state can start the next stretch of data.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Gaussian(eqx.Module):
    """A normal distribution, or a stack of them."""

    mean: Float[Array, "*stack size"]
    covariance: Float[Array, "*stack size size"]

    @property
    def variance(self) -> Float[Array, "*stack size"]:
        """The diagonal of the covariance."""
        return self.covariance.diagonal(axis1=-2, axis2=-1)


class Mixture(eqx.Module):
    """One Gaussian for each regime, and the regimes' probabilities.

    A cloud of particles is a mixture whose covariances are zero.
    """

    mean: Float[Array, "*stack regime size"]
    covariance: Float[Array, "*stack regime size size"]
    log_weights: Float[Array, "*stack regime"]

    @property
    def probabilities(self) -> Float[Array, "*stack regime"]:
        """The probability of each regime."""
        return jnp.exp(self.log_weights)


class LinearModel(eqx.Module):
    """x' = transition x + offset + process noise, and y = observation x + offset + noise.

    The noises are covariance matrices. Any field but `initial` may lead with a time axis; entry
    t then leads into, and observes, step t. Known inputs u enter as an offset, `u @ B.T`.
    """

    transition: Float[Array, "*#time state state"]
    process_noise: Float[Array, "*#time state state"]
    observation: Float[Array, "*#time observed state"]
    observation_noise: Float[Array, "*#time observed observed"]
    initial: Gaussian
    transition_offset: Float[Array, "*#time state"] | None = None
    observation_offset: Float[Array, "*#time observed"] | None = None

    def advance(self, state: Float[Array, " state"]) -> Gaussian:
        """The next state given this one, for the model of a single step."""
        return Gaussian(_shift(self.transition @ state, self.transition_offset), self.process_noise)

    def observe(self, state: Float[Array, " state"]) -> Gaussian:
        """The observation given the state, for the model of a single step."""
        mean = _shift(self.observation @ state, self.observation_offset)
        return Gaussian(mean, self.observation_noise)


def _shift(mean: Array, offset: Array | None) -> Array:
    return mean if offset is None else mean + offset


def _as_tree(field: Any) -> Any:
    """Wrap a bare function, so that the model can be an argument of `jax.jit`."""
    bare = callable(field) and jax.tree_util.all_leaves([field])
    return jax.tree_util.Partial(field) if bare else field


class NonlinearModel(eqx.Module):
    """x' = transition(x) + process noise, and y = observation(x) + observation noise.

    Attributes:
        transition: A function of the state, or an Equinox module that holds its parameters.
        process_noise: A covariance matrix, or a function of the earlier state that returns one.
        observation: A function of the state.
        observation_noise: A covariance matrix, or a function of the state that returns one.
        initial: The state one step before the first observation.
        inputs: Arrays that lead with a time axis. If given, each function takes the current
            step's inputs as its second argument.
    """

    transition: Callable[..., Array] = eqx.field(converter=_as_tree)
    process_noise: Float[Array, "*#time state state"] | Callable[..., Array] = eqx.field(
        converter=_as_tree
    )
    observation: Callable[..., Array] = eqx.field(converter=_as_tree)
    observation_noise: Float[Array, "*#time observed observed"] | Callable[..., Array] = eqx.field(
        converter=_as_tree
    )
    initial: Gaussian
    inputs: Any = None

    def advance(self, state: Float[Array, " state"]) -> Gaussian:
        """The next state given this one, for the model of a single step."""
        mean = jnp.atleast_1d(self._evaluate(self.transition, state))
        return Gaussian(mean, self._evaluate(self.process_noise, state))

    def observe(self, state: Float[Array, " state"]) -> Gaussian:
        """The observation given the state, for the model of a single step."""
        mean = jnp.atleast_1d(self._evaluate(self.observation, state))
        return Gaussian(mean, self._evaluate(self.observation_noise, state))

    def _evaluate(self, field: Any, state: Array) -> Array:
        if callable(field):
            field = field(state) if self.inputs is None else field(state, self.inputs)
        return jnp.asarray(field, state.dtype)


Regime = LinearModel | NonlinearModel


class SwitchingModel(eqx.Module):
    """Linear or nonlinear models that take turns by a Markov chain.

    Attributes:
        regimes: One model for each regime, all with the same state and observation sizes.
        switching: Entry (i, j) is the probability that regime j follows regime i.
        initial_probabilities: Of each regime, one step before the first observation.
    """

    regimes: tuple[Regime, ...]
    switching: Float[Array, "*time regime regime"]
    initial_probabilities: Float[Array, " regime"]


StateSpaceModel = LinearModel | NonlinearModel | SwitchingModel


class Filtered(eqx.Module):
    """A filter's output.

    Attributes:
        states: The state at each step given the data so far, collapsed over any regimes.
        predictions: Each observation given the data before it.
        log_likelihoods: Each step's share of the likelihood; 0 where nothing was observed.
        final: The belief after the last step.
        regimes: For a switching filter, the state under each regime at each step.
        effective_particles: For a particle filter, the effective sample size at each step.
    """

    states: Gaussian
    predictions: Gaussian
    log_likelihoods: Float[Array, " time"]
    final: Gaussian | Mixture
    regimes: Mixture | None = None
    effective_particles: Float[Array, " time"] | None = None

    @property
    def log_likelihood(self) -> Float[Array, "*batch"]:
        """The log-likelihood of all the observations."""
        return self.log_likelihoods.sum(axis=-1)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the likelihood and states are finite and no covariance has turned negative."""
        return jnp.isfinite(self.log_likelihood) & _sound(self.states)


class Smoothed(eqx.Module):
    """A smoother's output.

    Attributes:
        states: The state at each step given all the data, collapsed over any regimes.
        filtered: The forward pass.
        regimes: For a switching model, the state under each regime at each step.
    """

    states: Gaussian
    filtered: Filtered
    regimes: Mixture | None = None

    @property
    def log_likelihood(self) -> Float[Array, "*batch"]:
        """The log-likelihood of all the observations."""
        return self.filtered.log_likelihood

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the likelihood and states are finite and no covariance has turned negative."""
        return self.filtered.ok & _sound(self.states)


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


class Sampled(eqx.Module):
    """One random path of a model. `regimes` holds a switching model's regime numbers."""

    states: Float[Array, "*time state"]
    observations: Float[Array, "*time observed"]
    regimes: Int[Array, "*time"] | None = None


@jax.jit
def _sound(states: Gaussian) -> Bool[Array, "*batch"]:
    # Correlations make the test blind to units. A diffuse state, of infinite variance, drops out.
    scale = jnp.where(states.variance == 0, 1, jnp.abs(states.variance)) ** -0.5
    covariance = jnp.where(jnp.isposinf(states.covariance), 0, states.covariance)
    eigenvalues = jnp.linalg.eigvalsh(covariance * scale[..., :, None] * scale[..., None, :])
    slack = jnp.finfo(scale.dtype).eps ** 0.5
    return ((eigenvalues >= -slack) & jnp.isfinite(states.mean)).all(axis=(-2, -1))
