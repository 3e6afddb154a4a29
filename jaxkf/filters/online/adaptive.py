"""An extended Kalman filter that re-estimates its model's parameters at every step.

Each new observation moves the parameters to the maximum of the likelihood of a window of recent
observations, filtered again from the belief that was held before them. The filter then takes one
step with the new parameters.

Matrix products are written as sums of broadcasts and readings are taken one at a time, so that
the whole scan holds no library call and can compile to one kernel. With the predict and update of
`core.kernels`, even written without library calls, the SEIRD model takes 1.6 times as long.
"""

import functools
from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkf._runtime.snapshots import compiled
from jaxkf.filters.core.audit import possible
from jaxkf.filters.core.checks import whole
from jaxkf.filters.core.kernels import LOG_TWO_PI, symmetric
from jaxkf.filters.core.padding import scan_live
from jaxkf.filters.core.types import Gaussian
from jaxkf.filters.online.newton import minimise, positive_inverse, solve_free

State = Float[Array, " state"]
Parameters = Float[Array, " parameter"]
Reading = Float[Array, " observed"]


class AdaptiveModel(eqx.Module):
    """Subclass this. The parameters are positive, and are estimated on the log scale.

    Attributes:
        lower: The least value of each parameter.
        upper: The greatest.
        stiffness: The precision of each log-parameter's change from one estimate to the next.
        observed: Which entries of the state are observed.
        tolerance: The Newton step in the log-parameters that is small enough to stop at.
    """

    lower: Parameters
    upper: Parameters
    stiffness: Parameters
    observed: tuple[int, ...] = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    @abstractmethod
    def transition(self, state: State, parameters: Parameters) -> State:
        """One step of the dynamics. Its Jacobian comes from autodiff.

        Args:
            state: [state].
            parameters: [parameter], not on the log scale.

        Returns:
            The next state, [state].
        """

    @abstractmethod
    def process_noise(self, state: State, parameters: Parameters) -> Float[Array, "state state"]:
        """What the step from `state` adds, set before that step's estimate.

        Args:
            state: [state].
            parameters: The estimate before this step, [parameter].

        Returns:
            A covariance, [state, state].
        """

    @abstractmethod
    def observation_noise(self, value: Reading) -> Reading:
        """The readings' noise, which is independent.

        Args:
            value: The readings, [observed]. A missing one is passed as 0.

        Returns:
            Each one's variance, [observed].
        """

    def constrain(self, state: State) -> State:
        """Keep the mean possible after each update. By default it is left alone.

        Args:
            state: [state].

        Returns:
            The nearest state that is possible, [state].
        """
        return state


class AdaptiveBelief(eqx.Module):
    """The state, the parameters, and the window of steps that the next estimate draws on.

    Attributes:
        state: After the latest step.
        log_parameters: The latest estimate, with the inverse Hessian as its covariance.
        starts: The state before each step of the window, oldest first.
        values: The window's observations, then NaN where it is not yet full.
        noises: The window's process noise.
        filled: How many steps the window holds.
    """

    state: Gaussian
    log_parameters: Gaussian
    starts: Gaussian
    values: Float[Array, "window observed"]
    noises: Float[Array, "window state state"]
    filled: Int[Array, ""]


class AdaptiveFiltered(eqx.Module):
    """The adaptive filter's output.

    Attributes:
        states: At each step, given the data so far.
        log_parameters: The estimate at each step.
        predictions: Each observation given the data and the estimate before it.
        log_likelihoods: The log-density of each observation under its prediction.
        final: The belief after the last step, which can start the next stretch of data.
    """

    states: Gaussian
    log_parameters: Gaussian
    predictions: Gaussian
    log_likelihoods: Float[Array, " time"]
    final: AdaptiveBelief

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The log-likelihood of all the observations, each one out of sample."""
        return self.log_likelihoods.sum(axis=-1)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the likelihood is finite, and the data possible."""
        return possible(self.log_likelihood)


def adaptive_start(
    model: AdaptiveModel, state: Gaussian, parameters: Parameters, window: int
) -> AdaptiveBelief:
    """The belief of `adaptive_filter` before any data.

    Args:
        model: The dynamics and the parameters' bounds.
        state: One step before the first observation, [state].
        parameters: The first estimate, positive, [parameter].
        window: How many steps each estimate draws on.

    Returns:
        The belief, with an empty window.

    Raises:
        InputError: If the window is not a whole number from 1 up.
    """
    window = whole("window", window)
    starts = jax.tree.map(lambda leaf: jnp.zeros((window, *leaf.shape), leaf.dtype), state)
    values = jnp.full((window, len(model.observed)), jnp.nan, state.mean.dtype)
    estimate = Gaussian(jnp.log(parameters), jnp.diag(1 / model.stiffness))
    return AdaptiveBelief(state, estimate, starts, values, starts.covariance, jnp.zeros((), int))


@compiled
def adaptive_filter(
    model: AdaptiveModel,
    initial: AdaptiveBelief,
    observations: Float[Array, "time observed"],
    live: Bool[Array, " time"] | None = None,
) -> AdaptiveFiltered:
    """An extended Kalman filter that re-estimates its parameters at every step.

    Newton's method moves them to the penalised maximum of the likelihood of a window of recent
    observations. Gradients pass through the estimates by the implicit function theorem.

    Args:
        model: The dynamics and the parameters' bounds.
        initial: From `adaptive_start`, or an earlier result's `final`.
        observations: [time, observed]. NaN marks a missing component.
        live: [time]. False at steps that are only padding, which leave the belief as it is and give
            zeros.

    Returns:
        The states, the estimates and the likelihood. `ok` is false if the likelihood is not finite.

    References:
        Song et al. (2021), Maximum likelihood-based extended Kalman filter for COVID-19 prediction.
    """
    observed = jnp.array(model.observed)

    def step(belief: AdaptiveBelief, value: Reading) -> tuple[AdaptiveBelief, tuple]:
        former = jnp.exp(belief.log_parameters.mean)
        noise = model.process_noise(belief.state.mean, former)
        prior = _predict(model, belief.state, former, noise)
        prediction = Gaussian(
            prior.mean[observed],
            prior.covariance[observed][:, observed]
            + jnp.diag(model.observation_noise(jnp.nan_to_num(value))),
        )
        log_likelihood = _update(model, prior, value)[1]

        belief = _remember(belief, value, noise)
        estimate = jax.lax.cond(
            jnp.isnan(value).all(), lambda _, held: held.log_parameters, _estimate, model, belief
        )
        prior = _predict(model, belief.state, jnp.exp(estimate.mean), noise)
        state = _update(model, prior, value)[0]
        state = Gaussian(model.constrain(state.mean), symmetric(state.covariance))
        belief = eqx.tree_at(lambda b: (b.state, b.log_parameters), belief, (state, estimate))
        return belief, (state, estimate, prediction, log_likelihood)

    final, outputs = scan_live(step, initial, observations, live)
    return AdaptiveFiltered(*outputs, final)  # type: ignore[call-arg]


def _predict(
    model: AdaptiveModel, belief: Gaussian, parameters: Parameters, noise: Array
) -> Gaussian:
    jacobian = jax.jacfwd(model.transition)(belief.mean, parameters)
    half = (jacobian[:, :, None] * belief.covariance[None]).sum(axis=1)
    covariance = (jacobian[:, :, None] * half.T[None]).sum(axis=1) + noise
    return Gaussian(model.transition(belief.mean, parameters), covariance)


def _update(model: AdaptiveModel, belief: Gaussian, value: Reading) -> tuple[Gaussian, Array]:
    seen = ~jnp.isnan(value)
    value = jnp.where(seen, value, 0)
    noise, count = model.observation_noise(value), seen.astype(value.dtype)
    mean, covariance, deviance = belief.mean, belief.covariance, count.sum() * LOG_TWO_PI
    for k, entry in enumerate(model.observed):
        cross, error = covariance[entry], value[k] - mean[entry]
        spread = jnp.where(seen[k], cross[entry] + noise[k], 1)
        precision = count[k] / spread
        gain = cross * precision
        mean, covariance = mean + gain * error, covariance - gain[:, None] * cross[None, :]
        deviance += error * error * precision + jnp.log(spread)
    return Gaussian(mean, covariance), -deviance / 2


def _remember(belief: AdaptiveBelief, value: Reading, noise: Array) -> AdaptiveBelief:
    """Add a step to the window, in place of the oldest once it is full."""
    size = belief.values.shape[0]
    full, slot = belief.filled == size, jnp.minimum(belief.filled, size - 1)

    def add(window: Array, newest: Array) -> Array:
        here = jax.lax.broadcasted_iota(slot.dtype, window.shape, 0) == slot
        return jnp.where(here, newest[None], jnp.where(full, jnp.roll(window, -1, axis=0), window))

    held = (belief.starts, belief.values, belief.noises)
    starts, values, noises = jax.tree.map(add, held, (belief.state, value, noise))
    return AdaptiveBelief(belief.state, belief.log_parameters, starts, values, noises, slot + 1)


def _cost(model: AdaptiveModel, belief: AdaptiveBelief, log_parameters: Parameters) -> Array:
    """Minus the window's log-likelihood, plus the penalty for leaving the last estimate."""
    parameters = jnp.exp(log_parameters)

    def step(state: Gaussian, row: tuple) -> tuple[Gaussian, Array]:
        return _update(model, _predict(model, state, parameters, row[1]), row[0])

    oldest = jax.tree.map(lambda leaf: leaf[0], belief.starts)
    log_densities = jax.lax.scan(step, oldest, (belief.values, belief.noises))[1]
    change = log_parameters - belief.log_parameters.mean
    return (model.stiffness * change**2).sum() / 2 - log_densities.sum()


@jax.custom_jvp
def _estimate(model: AdaptiveModel, belief: AdaptiveBelief) -> Gaussian:
    cost = functools.partial(_cost, model, belief)
    bounds = jnp.log(model.lower), jnp.log(model.upper)
    point, curvature = minimise(cost, belief.log_parameters.mean, *bounds, model.tolerance)
    return Gaussian(point, positive_inverse(curvature))


@_estimate.defjvp
def _estimate_jvp(primals: tuple, tangents: tuple) -> tuple[Gaussian, Gaussian]:
    """The minimum moves so that the gradient stays zero. Its covariance is held constant."""
    model, belief = primals
    estimate = _estimate(model, belief)
    point, slope = estimate.mean, jax.grad(_cost, argnums=2)
    push = jax.jvp(lambda *inputs: slope(*inputs, point), primals, tangents)[1]
    curvature = jax.jacfwd(slope, argnums=2)(model, belief, point)
    low, high = point <= jnp.log(model.lower), point >= jnp.log(model.upper)
    held = jnp.where(low, tangents[0].lower / model.lower, 0)
    held += jnp.where(high, tangents[0].upper / model.upper, 0)
    push += (curvature * held[None, :]).sum(axis=1)
    moved = held - solve_free(curvature, push, ~(low | high))
    return estimate, Gaussian(moved, jnp.zeros_like(estimate.covariance))
