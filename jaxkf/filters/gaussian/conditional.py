"""The conditional state-space model: what one series says about the states, as another's prior."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkf.filters.core.checks import checked
from jaxkf.filters.core.kernels import innovation, symmetric
from jaxkf.filters.core.timeline import scan_steps
from jaxkf.filters.core.types import Gaussian, LinearModel


@checked(LinearModel)
def conditional_model(
    model: LinearModel,
    reference: Float[Array, "time observed"],
    observation: Float[Array, "*#time target state"],
    observation_noise: Float[Array, "*#time target target"],
) -> LinearModel:
    """The model of a target series, given the whole of a reference series on the same states.

    Given the reference, the states still form a Markov chain, whose matrices change with time.
    Filtering a target through the result equals conditioning on both series at once: on the
    target so far and on all of the reference. Pad the reference with NaN to go past its end.

    Args:
        model: Observes the reference. Its observation noise must not be singular.
        reference: NaN marks a missing value.
        observation: How the target is observed.
        observation_noise: The target's, independent of the reference's.
    """

    # Going back, the reference from this step on has the log-likelihood pull.x - x.precision.x / 2
    # in the state x. Unlike the smoother's route to the same chain, this inverts no covariance.
    def step(now: LinearModel, later: tuple[Array, Array], value: Array) -> tuple[tuple, tuple]:
        zero = jnp.zeros_like(later[1])
        seen, error, noise = innovation(now.observe(zero), value)
        rows = jnp.where(seen[:, None], now.observation, 0)
        weighted = rows / noise if seen.size == 1 else jnp.linalg.solve(noise, rows)
        precision, pull = later[0] + weighted.T @ rows, later[1] + weighted.T @ error
        drift = now.advance(zero)
        shrink, tilted = _tilt(drift, precision, pull)
        transition = shrink @ now.transition
        earlier = (
            symmetric(now.transition.T @ precision @ transition),
            transition.T @ (pull - precision @ drift.mean),
        )
        return earlier, (transition, tilted)

    nothing = jnp.zeros_like(model.initial.covariance), jnp.zeros_like(model.initial.mean)
    everything, (transitions, shocks) = scan_steps(step, model, nothing, reference, reverse=True)
    _, initial = _tilt(model.initial, *everything)
    return LinearModel(
        transitions, shocks.covariance, observation, observation_noise, initial, shocks.mean
    )


def _tilt(prior: Gaussian, precision: Array, pull: Array) -> tuple[Array, Gaussian]:
    """The weight that the prior's mean keeps under a likelihood, and the posterior."""
    identity = jnp.eye(len(pull), dtype=pull.dtype)
    shrink = jnp.linalg.inv(identity + prior.covariance @ precision)
    covariance = symmetric(shrink @ prior.covariance)
    return shrink, Gaussian(shrink @ prior.mean + covariance @ pull, covariance)
